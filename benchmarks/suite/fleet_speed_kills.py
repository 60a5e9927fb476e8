"""A mission in which each service, and then the server, is killed."""

from collections import Counter

from benchmarks.deployment import stored
from benchmarks.fleet import MISSION, ROLES, deployed
from benchmarks.harness import Options, Section, Table, Target
from jaxres.planning import read_mission
from jaxres.runtime import run as fly
from jaxres.runtime.nats.bus import NatsBus
from jaxres.runtime.nats.subjects import Voyage

_SPEED = 30
_KILLED_AFTER = (15, 35, 60, 100)  # windows
_WINDOWS_DOWN = 6


def run(options: Options) -> Section:
    mission = read_mission(MISSION)
    model = mission.load()
    rows, faulty = [], 0
    with deployed(("diagnosis", *ROLES)) as deployment:
        victims = (*deployment.services[1:], deployment.server)
        for name, kills in (("undisturbed", ()), ("killed in turn", _KILLED_AFTER)):

            def harm(done: int, total: int, kills: tuple[int, ...] = kills) -> None:
                for window, victim in zip(kills, victims, strict=False):
                    if done == window:
                        victim.kill()
                    elif done == window + _WINDOWS_DOWN:
                        victim.start()

            voyage = Voyage.of("vessel")
            bus = NatsBus(deployment.link, voyage)
            flown = fly(mission, model=model, bus=bus, speed=_SPEED, progress=harm)
            bus.flush()
            deployment.drain()
            windows = len(flown.log["time"]) // 10
            counts = Counter(
                each["window"] for each in stored(deployment.link, "diagnosis", voyage)
            )
            faulty += sum(counts[window] != 1 for window in range(windows))
            commands = len(flown.commands), len(flown.dropped)
            rows.append([name, flown.resilience, windows, counts.total(), *commands])
    change = abs(rows[0][1] - rows[1][1])
    rows.append(["no action", flown.no_action.resilience, windows, 0, 0, 0])
    moments = ", ".join(str(10 * window) for window in _KILLED_AFTER)
    return Section(
        "Killing the services and the server",
        f"The mission {MISSION} is flown twice at {_SPEED} times real time, against two diagnosis "
        "workers, a prognosis service, a planner and a server, each a process. In the second "
        "flight a diagnosis worker, the prognosis service, the planner and the server get SIGKILL "
        f"in turn, at {moments} s. Each is started again {10 * _WINDOWS_DOWN} s of mission time "
        "later, and the plant waits neither for that nor for its imports and compilation.",
        [
            Target("windows with no stored diagnosis, or several", faulty, at_most=0),
            Target("change in resilience", change, at_most=0.05),
        ],
        [
            Table(
                "Diagnoses are counted in the server's store.",
                ["flight", "resilience", "windows", "diagnoses", "commands obeyed", "stale"],
                rows,
            )
        ],
    )
