"""Seeded random networks and operating points, for tests and benchmarks."""

import numpy as np

from jaxres.network import Boundary, Leak, Meter, Network, Pipe, Pump, Valve
from jaxres.plant import Plant, bounds


def random_network(seed: int, junctions: int = 12) -> Network:
    """A network with loops and parallel links, in odd units, with a sensor on everything."""
    rng = np.random.default_rng(seed)
    flow, pressure = 10 ** rng.uniform(-3, 3), 10 ** rng.uniform(-1, 5)
    boundaries = {f"b{i}": Boundary(pressure=pressure * rng.uniform(-0.2, 1)) for i in range(3)}
    inner = [f"n{i}" for i in range(junctions)]
    nodes = [*boundaries, *inner]
    tree = [(nodes[rng.integers(max(0, i - 6), i)], nodes[i]) for i in range(3, len(nodes))]
    loops = [rng.choice(nodes, 2, replace=False).tolist() for _ in range(junctions // 2)]

    def about(size: float) -> float:
        return size * 10 ** rng.uniform(-1, 1)

    pumps, pipes, valves = {}, {}, {}
    for index, (start, end) in enumerate([*tree, *loops]):
        draw = rng.random()
        # A stopped pump has no resistance, so a loop or a path of pumps alone has no steady state.
        if index < len(tree) and draw < 0.2:
            pumps[f"pump{index}"] = Pump(
                start=start,
                end=end,
                rated_speed=1.0,
                shutoff_pressure=about(pressure),
                runout_flow=about(flow),
                speed_range=(-2, 2),
            )
        elif draw < 0.6:
            rated = (about(flow), about(pressure))
            laminar = (rated[0] / 10, rated[1] / rng.uniform(10, 300))
            pipes[f"pipe{index}"] = Pipe(start=start, end=end, laminar=laminar, rated=rated)
        else:
            valves[f"valve{index}"] = Valve(
                start=start,
                end=end,
                capacity=about(3 * flow / pressure**0.5),
                seat_leakage=10 ** rng.uniform(-6, -2),
                characteristic=str(rng.choice(["linear", "exponential"])),
            )
    leaks = {
        f"leak{index}": Leak(
            at=node,
            capacity=about(flow / pressure**0.5),
            seat_leakage=1e-6,
            characteristic="exponential",
        )
        for index, node in enumerate(inner[::3])
    }
    sensors = {f"q_{part}": Meter(flow=part, noise=flow / 1e3) for part in pumps | pipes | valves}
    sensors |= {f"q_{part}": Meter(flow=part, noise=flow / 1e3) for part in leaks}
    sensors |= {f"p_{node}": Meter(pressure=node, noise=pressure / 1e3) for node in nodes}
    return Network(
        boundaries=boundaries, pumps=pumps, pipes=pipes, valves=valves, leaks=leaks, sensors=sensors
    )


def random_points(plant: Plant, count: int, seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """Controls and faults. In every other case most values are at an end of their range, or 0."""
    rng = np.random.default_rng(seed)

    def draw(low: np.ndarray, high: np.ndarray) -> np.ndarray:
        values = rng.uniform(low, high, (count, len(low)))
        corners = np.choose(rng.integers(3, size=values.shape), [low, high, np.clip(0, low, high)])
        in_a_corner = (rng.random(values.shape) < 0.75) & (np.arange(count) % 2 == 1)[:, None]
        return np.where(in_a_corner, corners, values)

    controls, faults = draw(*bounds(plant.controls)), draw(*bounds(plant.faults))
    return controls, np.where(rng.random(faults.shape) < 0.15, faults, plant.fault_vector())
