"""Missions and made-up networks for the planner's benchmarks and tests, and brute force."""

import itertools
from collections.abc import Iterator

import numpy as np

from jaxres.network import Network
from jaxres.planning import Mission, read_mission
from jaxres.plant import Plant

# The best resilience at 20 s steps, from scoring every setting at each step. Even leaks mirror odd.
REACHABLE = {
    "linear-leak": (0.801, 0.838, 0.883, 0.848),
    "exponential-leak": (0.802, 0.843, 0.891, 0.856),
}
TEN_HOURS = {"static-leak": 0.897, "worsening-leak": 0.922}
UNREPAIRABLE = {"leak_7", "leak_8"}
THIRTY_VALVE_FAULTS = (
    {"leak_2_4": {"profile": "linear", "change": 1, "per": 1200, "limit": 0.8}},
    {"leak_1_3": 0.8, "cross_1_1.stuck": 0},
    {"leak_1_2": 0.8, "leak_2_4": 0.8, "leak_3_6": 0.75},
)


def with_leak(name: str, leak: int) -> Mission:
    """A bundled half-hour mission, with its leak moved."""
    mission = read_mission(name)
    return mission.replace(faults={f"leak_{leak}": next(iter(mission.faults.values()))})


def half_hour_missions() -> Iterator[tuple[str, Mission, float]]:
    """Eight leaks by two profiles: a label, the mission, and the resilience that is reachable."""
    for (name, figures), leak in itertools.product(REACHABLE.items(), range(1, 9)):
        yield f"{name} at {leak}", with_leak(name, leak), figures[(leak - 1) // 2]


def continuous_mission(leak: int) -> Mission:
    """A constant leak of 0.8, with continuous controls and net loss."""
    actions = {"valve_step": 0, "pump_step": 0, "pump_range": (0, 5)}
    return read_mission("linear-leak").replace(
        faults={f"leak_{leak}": 0.8}, loss="net", actions=actions
    )


def ladder(lines: int, sections: int, crossings: list[int], seed: int | None = None) -> Network:
    """Parallel lines of valves, with shut cross valves between neighbours after some sections.

    Each line has a leak in each section. With a `seed`, the sizes of the parts are random.
    """
    random = np.random.default_rng(seed)

    def about(value: float) -> float:
        return value if seed is None else value * random.uniform(0.75, 1.3)

    def pipe(start: str, end: str, drop: float) -> dict[str, object]:
        return {"from": start, "to": end, "laminar": (0.1, drop / 50), "rated": (1.0, about(drop))}

    parts: dict[str, dict[str, object]] = {
        key: {} for key in ("boundaries", "pumps", "pipes", "valves", "leaks", "sensors")
    }
    for line in range(1, lines + 1):
        parts["boundaries"] |= {f"tank_{line}": {"pressure": 0.15}, f"user_{line}": {"pressure": 0}}
        parts["pumps"][f"pump_{line}"] = {
            **{"from": f"tank_{line}", "to": f"n{line}_0", "speed_range": (0, 5)},
            **{"rated_speed": 3.0, "shutoff_pressure": 1.1, "runout_flow": about(4.4)},
        }
        for at in range(1, sections + 1):
            before, middle, after = f"n{line}_{at - 1}", f"m{line}_{at}", f"n{line}_{at}"
            parts["pipes"][f"pipe_{line}_{at}"] = pipe(before, middle, 0.005)
            parts["valves"][f"gate_{line}_{at}"] = {"from": middle, "to": after, "capacity": 25.0}
            parts["leaks"][f"leak_{line}_{at}"] = {
                **{"at": middle, "capacity": 200.0},
                **{"seat_leakage": 1e-6, "characteristic": "exponential"},
            }
            if line < lines and at in crossings:
                parts["valves"][f"cross_{line}_{at}"] = {
                    **{"from": after, "to": f"n{line + 1}_{at}"},
                    **{"capacity": about(1.2), "opening": 0.0},
                }
        parts["pipes"][f"inlet_{line}"] = pipe(f"n{line}_{sections}", f"user_{line}", 0.95)
        parts["sensors"][f"supply_{line}"] = {"flow": f"pump_{line}", "noise": 0.001}
        parts["sensors"][f"delivery_{line}"] = {"flow": f"inlet_{line}", "noise": 0.001}
    return Network(**parts)


def thirty_valves() -> Network:
    """Three lines of six valves, and twelve cross valves."""
    return ladder(3, 6, [1, 2, 3, 4, 5, 6])


def ladder_mission(lines: int, **keys: object) -> Mission:
    """A half-hour mission on a `ladder`, but for the `keys` given."""
    entries = [
        {"supply": f"supply_{at}", "delivery": f"delivery_{at}", "demand": 1, "reserve": 3600}
        for at in range(1, lines + 1)
    ]
    usual = {"horizon": 1800, "step": 20, "actions": {"pump_step": 1}, "lines": entries}
    return Mission(**(usual | keys))


def small_network(seed: int) -> Network:
    """Five valves and two pumps, of random sizes."""
    return ladder(2, 2, [2], seed)


def small_mission(seed: int) -> Mission:
    """Three steps on a `small_network`, with a random leak, tight reserves and random rules."""
    random = np.random.default_rng(seed)
    leak = {"profile": "linear", "initial": random.uniform(0.45, 0.6), "per": 300}
    faults: dict[str, object] = {
        f"leak_{random.integers(1, 3)}_{random.integers(1, 3)}": {
            **leak,
            "change": random.uniform(0, 0.15),
        }
    }
    mission = ladder_mission(
        2,
        horizon=300,
        step=100,
        tolerance=random.uniform(0.2, 0.5),
        weights=(share := random.uniform(0.3, 0.9), 1 - share),
        loss=str(random.choice(["net", "per_line"])),
        pooled_reserve=bool(random.random() < 0.3),
        actions={"pump_step": 1, "pump_range": (2, 4)},
        faults=faults,
    )
    lines = [dict(line) | {"reserve": random.uniform(270, 480)} for line in mission.lines]
    return mission.replace(lines=lines)


def brute_force(
    mission: Mission, plant: Plant, settings: np.ndarray, instants: int = 41
) -> float | None:
    """The best resilience over every sequence of `settings`; None if none keeps the requirements.

    It is written from the definition, and shares no code with the planner's rules.
    """
    supplies = [plant.sensor_names.index(line.supply) for line in mission.lines]
    deliveries = [plant.sensor_names.index(line.delivery) for line in mission.lines]
    demands, reserves = mission.demands, mission.reserves
    costs, drawn = np.zeros(1), np.zeros((1, len(demands)))
    for start in np.arange(0, mission.horizon, mission.step):
        time = np.linspace(start, start + mission.step, instants)
        readings = np.asarray(plant(settings[:, None], mission.trajectory.at(plant, time)))
        kept = (abs(readings[..., deliveries] / demands - 1) <= mission.tolerance).all(axis=(1, 2))
        supply, delivery = readings[kept][..., supplies], readings[kept][..., deliveries]
        gap = supply - delivery
        lost = abs(gap.sum(axis=2)) if mission.loss == "net" else abs(gap).sum(axis=2)
        missed = abs(delivery - demands).sum(axis=2) / demands.sum() / mission.horizon
        rate = mission.weights[0] * missed + mission.weights[1] * lost / reserves.sum()
        costs = (costs[:, None] + np.trapezoid(rate, time)).ravel()
        drawn = (drawn[:, None] + np.trapezoid(supply, time, axis=1)).reshape(-1, len(demands))
        spare = reserves - drawn
        alive = spare.sum(axis=1) >= 0 if mission.pooled_reserve else (spare >= 0).all(axis=1)
        costs, drawn = costs[alive], drawn[alive]
    return 1 - float(costs.min()) if len(costs) else None


def small_settings(plant: Plant) -> np.ndarray:
    """Every setting that a `small_mission` allows."""
    levels = [(2, 3, 4) if control.kind == "pump" else (0, 1) for control in plant.controls]
    return np.array(list(itertools.product(*levels)), dtype=float)
