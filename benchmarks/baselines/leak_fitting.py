"""Leak scenarios on L-Town simulated by EPANET, and their diagnosis by EPANET alone."""

import tempfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import tomli_w
from scipy.optimize import minimize_scalar
from scipy.sparse import coo_array
from scipy.sparse.csgraph import dijkstra

import jaxres
from benchmarks.baselines.epanet import Epanet, installed_networks
from jaxres.diagnosis.windows import Rows
from jaxres.epanet import EpanetPlant
from jaxres.network.epanet import read_inp

SENSORS, ROWS = 30, 10
NOISE = 0.02  # metres
LEAK_FLOWS = (3.0, 20.0)  # cubic metres an hour
LEVELS, DRIFT = (0.6, 1.3), 0.1  # of all demands, where those vary: between windows, and in one
_LARGEST_LEAK = 50.0
_SMALL_GAIN, _SMALL_SHARE = 0.2, 1e-3  # in chi-square: where jaxres's own fits stop
_MOST_STEPS = 10


@dataclass(frozen=True)
class Scenario:
    node: str
    readings: np.ndarray  # rows by sensors
    multipliers: np.ndarray | None = None  # of all demands in each row, where that is logged


class Town:
    """L-Town, with pressure sensors spread as far apart as its pipes allow."""

    def __init__(self) -> None:
        self.path = installed_networks()["epyt/L-TOWN"]
        network = read_inp(self.path)
        self.junctions = list(network.junctions)
        self.number = {node: at for at, node in enumerate(network.nodes)}
        links = network.links.values()
        ends = np.array([(self.number[link.start], self.number[link.end]) for link in links]).T
        lengths = [getattr(link, "length", 1.0) for link in links]
        graph = coo_array((lengths, tuple(ends)), shape=(len(self.number),) * 2)
        self.distances = dijkstra(graph, directed=False)
        chosen = [0]
        while len(chosen) < SENSORS:
            chosen.append(int(self.distances[chosen, : len(self.junctions)].min(axis=0).argmax()))
        self.gauged = [self.junctions[at] for at in chosen]

    def plant(self, demand_spread: float = 0.0) -> EpanetPlant:
        sidecar = {
            "inp": str(self.path),
            "sensors": {f"pressure_{node}": NOISE for node in self.gauged},
            "leaks": {"largest": _LARGEST_LEAK},
            "uncertainty": {"demand": demand_spread},
        }
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder) / "town.toml"
            path.write_text(tomli_w.dumps(sidecar))
            return jaxres.load(path)

    def scenarios(self, count: int, seed: int, demand_spread: float = 0.0) -> list[Scenario]:
        """Each is an emitter at a random junction. Demands stray anew in every row."""
        rng, found = np.random.default_rng(seed), []
        with Epanet(self.path) as epanet:
            epanet.solve()
            pressures = dict(zip(self.junctions, epanet.pressures(self.junctions), strict=True))
            bases = {node: np.array(epanet.base_demands(node)) for node in self.junctions}
            for node in rng.choice(self.junctions, count).tolist():
                epanet.set_emitter(node, rng.uniform(*LEAK_FLOWS) / np.sqrt(pressures[node]))
                rows = []
                for _ in range(ROWS if demand_spread else 1):
                    for junction, own in bases.items() if demand_spread else ():
                        epanet.set_base_demands(junction, own * rng.normal(1, demand_spread))
                    epanet.solve()
                    rows.append(epanet.pressures(self.gauged))
                epanet.set_emitter(node, 0.0)
                found.append(Scenario(node, rows + rng.normal(0, NOISE, (ROWS, SENSORS))))
        return found

    def varying_scenarios(self, count: int, seed: int) -> list[Scenario]:
        """Each is a leak at a random junction, under logged demands that no two rows share."""
        rng, found = np.random.default_rng(seed), []
        with Epanet(self.path) as epanet:
            for node in rng.choice(self.junctions, count).tolist():
                multipliers = rng.uniform(*LEVELS) * np.linspace(1 - DRIFT, 1 + DRIFT, ROWS)
                flow, rows = rng.uniform(*LEAK_FLOWS), []
                for multiplier in multipliers:
                    epanet.set_multiplier(multiplier)
                    epanet.set_leak(node, flow)
                    epanet.solve()
                    rows.append(epanet.pressures(self.gauged))
                epanet.set_leak(node, 0.0)
                noise = rng.normal(0, NOISE, (ROWS, SENSORS))
                found.append(Scenario(node, rows + noise, multipliers))
        return found

    def distance(self, one: str, other: str) -> float:
        return float(self.distances[self.number[one], self.number[other]])


def as_rows(plant: EpanetPlant, scenario: Scenario) -> Rows:
    controls, faults = (
        np.broadcast_to(vector, (ROWS, len(vector)))
        for vector in (plant.control_vector(), plant.fault_vector())
    )
    if scenario.multipliers is not None:
        controls = np.array([plant.control_vector({"multiplier": m}) for m in scenario.multipliers])
    return Rows(np.arange(ROWS, dtype=float), controls, faults, scenario.readings)


class EpanetFitter:
    """Fits a leak at every junction by Gauss-Newton with secant slopes, warm-started throughout.

    A junction's first secant is the same for every scenario, so it is worked out only once.
    """

    def __init__(self, town: Town, epanet: Epanet) -> None:
        self._town, self._epanet, self.solves = town, epanet, 0
        epanet.solve()
        self._healthy, self._first_size = epanet.pressures(town.gauged), np.mean(LEAK_FLOWS)
        self._first = {node: self._shift(node, self._first_size) for node in town.junctions}
        self.solves = 0

    def rank(self, scenario: Scenario) -> list[str]:
        """All junctions, the best fit first."""
        seen = self._seen(scenario)
        return sorted(self._town.junctions, key=lambda node: self._misfit(node, seen))

    def rank_with_scipy(self, scenario: Scenario) -> list[str]:
        """The same by a bounded Brent search, to a hundredth of a flow unit, sharing nothing."""
        seen = self._seen(scenario)

        def least_misfit(node: str) -> float:
            return minimize_scalar(
                lambda size: np.sum((seen - self._shift(node, size)) ** 2),
                bounds=(0, _LARGEST_LEAK),
                options={"xatol": 0.01},
            ).fun

        return sorted(self._town.junctions, key=least_misfit)

    def rank_row_by_row(self, scenario: Scenario) -> list[str]:
        """The same where demands vary. All junctions step together, for the nearest warm starts."""
        nodes, count = self._town.junctions, len(self._town.junctions)

        def shifts(chosen: np.ndarray, sizes: np.ndarray) -> np.ndarray:
            rows = []
            for multiplier in scenario.multipliers:
                self._epanet.set_multiplier(multiplier)
                rows.append(
                    [self._shift(nodes[at], q) for at, q in zip(chosen, sizes, strict=True)]
                )
            self._epanet.set_multiplier(1.0)
            return np.hstack(rows) / np.sqrt(ROWS)

        healthy = shifts(np.zeros(1, int), np.zeros(1))
        seen = (scenario.readings - self._healthy).ravel() / NOISE - healthy[0]
        size, shift = np.full(count, self._first_size), np.array([*self._first.values()])
        shift = np.tile(shift, ROWS) / np.sqrt(ROWS)
        slope, going = shift / self._first_size, np.ones(count, bool)
        for taken in range(_MOST_STEPS):
            residual = seen - shift
            free = size + (slope * residual).sum(axis=1) / ((slope**2).sum(axis=1) + 1e-300)
            step, misfit = np.clip(free, 0, _LARGEST_LEAK) - size, (residual**2).sum(axis=1)
            promised = ((residual - step[:, None] * slope) ** 2).sum(axis=1)
            going &= step != 0
            if taken:
                going &= misfit - promised > _SMALL_GAIN + _SMALL_SHARE * misfit
            if not len(at := np.flatnonzero(going)):
                break
            size[at] += step[at]
            moved = shifts(at, size[at]) - healthy
            # The shared first secant belongs to other demands, so the next goes through no leak.
            run = step[at] if taken else np.where(size[at] > 0, size[at], np.inf)
            slope[at], shift[at] = (moved - shift[at] * bool(taken)) / run[:, None], moved
        return [nodes[at] for at in np.argsort(promised, kind="stable")]

    def _seen(self, scenario: Scenario) -> np.ndarray:
        return (scenario.readings.mean(axis=0) - self._healthy) * np.sqrt(ROWS) / NOISE

    def _shift(self, node: str, size: float) -> np.ndarray:
        self._epanet.set_leak(node, size)
        self._epanet.solve_again()
        self._epanet.set_leak(node, 0.0)
        self.solves += 1
        return (self._epanet.pressures(self._town.gauged) - self._healthy) * np.sqrt(ROWS) / NOISE

    def _misfit(self, node: str, seen: np.ndarray) -> float:
        size, shift = self._first_size, self._first[node]
        slope = shift / size
        for taken in range(_MOST_STEPS):
            residual = seen - shift
            free = size + slope @ residual / (slope @ slope + 1e-300)
            step = min(max(free, 0.0), _LARGEST_LEAK) - size
            misfit, promised = residual @ residual, np.sum((residual - step * slope) ** 2)
            if step == 0 or (taken and misfit - promised <= _SMALL_GAIN + _SMALL_SHARE * misfit):
                break
            moved = self._shift(node, size + step)
            size, shift, slope = size + step, moved, (moved - shift) / step
        return float(promised)
