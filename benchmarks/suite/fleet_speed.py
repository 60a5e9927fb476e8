"""A thousand vessels in real time, and then a soak, on one set of services."""

import time

import numpy as np

from benchmarks.fleet import MISSION, ROLES, Deployment, Fleet, deployed
from benchmarks.harness import Options, Section, Table, Target
from benchmarks.planning_cases import with_leak
from jaxres.planning import read_mission
from jaxres.plant import Plant
from jaxres.runtime.nats.subjects import Voyage
from jaxres.runtime.vessel import Vessel

_VESSELS, _PERIOD, _ROUNDS = 1000, 10.0, 6
_LEAKING = 10
_SENT_TOGETHER = 5
_MISSIONS, _HEALTHY_IN_THE_SOAK = 10, 2
_PROCESSES = (*ROLES, "nats-server")


def run(options: Options) -> Section:
    plant = read_mission(MISSION).load()
    with deployed() as deployment:
        fleet = Fleet(deployment.link)
        memory = _soak(deployment, fleet, plant)
        fleet.latencies.clear()
        vessels = _vessels(plant)
        began = _cpu_seconds(deployment)
        backlogs = _hold(deployment, fleet, vessels)
        latencies, held = np.array(fleet.latencies), _cpu_seconds(deployment)
        for _ in range(2):
            fleet.advance(vessels)
            deployment.drain()
        ended = _cpu_seconds(deployment)

    steady, bursts = (held - began) / (_ROUNDS * _VESSELS), (ended - held) / (2 * _VESSELS)
    percentiles = np.percentile(latencies, [50, 90, 99, 100])
    rounds = backlogs.reshape(_ROUNDS, -1, len(ROLES))
    growth = (memory[-1] / memory[len(memory) // 2 - 1] - 1)[: len(ROLES)].max()
    return Section(
        "A fleet on NATS",
        f"One process for each service, the server and {_VESSELS:,} simulated vessels share this "
        f"machine. Each vessel sends 10 rows every 10 s, evenly spread, for {_ROUNDS * _PERIOD:g} "
        f"s; {_LEAKING} of them spring a leak in that time, and obey their commands. Latency runs "
        "from when a window is due to be sent until its diagnosis is stored and heard. A backlog "
        "that grows never drains, so the target is its least value over the last 10 s. Two more "
        "windows from every vessel at once give the cost in full batches. The soak comes first: "
        f"{_MISSIONS} half-hour missions with growing leaks, one after another, beside "
        f"{_HEALTHY_IN_THE_SOAK} healthy vessels on one five-hour voyage, each window sent as soon "
        "as the last is answered. Code that is compiled on first use adds memory early on. "
        "If it is not yet in the cache, it also delays the first windows by several seconds.",
        [
            Target("share of windows diagnosed", len(latencies) / (_ROUNDS * _VESSELS), 1, 1),
            Target("backlog left in any service (messages)", rounds[-1].min(0).max(), at_most=100),
            Target("99th percentile of latency (s)", percentiles[2], at_most=_PERIOD),
            Target("memory growth in the soak's second half (%)", 100 * growth, at_most=2),
        ],
        [
            Table(
                "Latency of a diagnosis, in milliseconds.",
                ["median", "90%", "99%", "most"],
                [(1000 * percentiles).tolist()],
            ),
            Table(
                "Mean backlog in each 10 s, in messages.",
                ["from (s)", *ROLES],
                [[_PERIOD * at, *each.mean(0)] for at, each in enumerate(rounds)],
            ),
            Table(
                "Processor time for a window. A core's vessels each send one every 10 s.",
                ["process", "at this load (ms)", "in full batches (ms)", "vessels for a core"],
                [
                    [name, 1000 * paced, 1000 * full, round(_PERIOD / full, -2)]
                    for name, paced, full in zip(
                        (*_PROCESSES, "all"),
                        (*steady, steady.sum()),
                        (*bursts, bursts.sum()),
                        strict=True,
                    )
                ],
            ),
            Table(
                "Resident memory after each mission of the soak, in MB.",
                ["mission", *_PROCESSES],
                [[number, *each] for number, each in enumerate(memory.tolist(), start=1)],
            ),
        ],
    )


def _cpu_seconds(deployment: Deployment) -> np.ndarray:
    return np.array([each.cpu_seconds() for each in (*deployment.services, deployment.server)])


def _vessels(plant: Plant) -> list[tuple[Voyage, Vessel]]:
    healthy = read_mission(MISSION).without_faults()
    missions = [healthy] * _VESSELS
    for number in range(_LEAKING):
        onset = number / _LEAKING * (_ROUNDS - 2) * _PERIOD
        leak = {"profile": "linear", "onset": onset, "initial": 0.2, "change": 0.001, "limit": 0.8}
        faults = {f"leak_{number % 8 + 1}": leak}
        missions[number * _VESSELS // _LEAKING] = healthy.replace(faults=faults)
    return [
        (Voyage.of(f"v{number}"), Vessel(mission, plant, name=f"v{number}", seed=number))
        for number, mission in enumerate(missions)
    ]


def _hold(deployment: Deployment, fleet: Fleet, vessels: list[tuple[Voyage, Vessel]]) -> np.ndarray:
    """Send in real time, whatever the services do. Gives their backlogs, twice a second."""
    backlogs, began = [], time.monotonic()
    for sent in range(0, _ROUNDS * _VESSELS, _SENT_TOGETHER):
        due = began + sent * _PERIOD / _VESSELS
        time.sleep(max(due - time.monotonic(), 0))
        if sent % 50 == 0:
            backlogs.append(deployment.backlogs())
        fleet.advance(vessels[sent % _VESSELS :][:_SENT_TOGETHER], due)
    deployment.drain()
    return np.array(backlogs)


def _soak(deployment: Deployment, fleet: Fleet, plant: Plant) -> np.ndarray:
    """Each process's memory after each mission."""
    mission = read_mission(MISSION)
    long = mission.without_faults().replace(horizon=_MISSIONS * mission.horizon)
    names = [f"healthy{number}" for number in range(_HEALTHY_IN_THE_SOAK)]
    healthy = [
        (Voyage.of(name), Vessel(long, plant, name=name, seed=seed))
        for seed, name in enumerate(names)
    ]
    memory = []
    for number in range(_MISSIONS):
        leaking = with_leak(MISSION, (1, 3, 5, 7, 6)[number % 5])
        vessel = Vessel(leaking, plant, name="leaking", seed=number)
        vessels = [(Voyage.of(vessel.name), vessel), *healthy]
        for _ in range(vessel.windows):
            fleet.advance(vessels)
            deployment.drain()
        memory.append([each.megabytes() for each in (*deployment.services, deployment.server)])
    return np.array(memory)
