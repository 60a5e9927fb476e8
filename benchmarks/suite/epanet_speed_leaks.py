"""The time to find a leak on L-Town, against fitting every junction with EPANET."""

import dataclasses
import time
from collections.abc import Callable

import numpy as np

import jaxres
from benchmarks.baselines import leak_fitting as town_leaks
from benchmarks.baselines.epanet import Epanet
from benchmarks.baselines.leak_fitting import EpanetFitter, Scenario, Town, as_rows
from benchmarks.harness import Clock, Options, Section, Table, Target, seconds
from jaxres.batching import cpu_count
from jaxres.diagnosis.windows import Rows

SCENARIOS, PEER_SCENARIOS = 60, 10
VARYING, PEER_VARYING = 20, 2
_REPEATS = 3


def _afresh(
    plant: jaxres.Plant,
    healthy: Rows,
    work: Callable[[jaxres.Plant], object],
    clock: Clock = time.perf_counter,
) -> float:
    """The least time on a copy of the plant that has seen one healthy window, and no leak."""

    def once() -> float:
        copy = dataclasses.replace(plant)
        jaxres.diagnose(copy, healthy)
        return seconds(lambda: work(copy), clock)

    return min(once() for _ in range(_REPEATS))


def run(options: Options) -> Section:
    town, rng = Town(), np.random.default_rng(1)
    plant, scenarios = town.plant(), town.scenarios(SCENARIOS, seed=1)
    varying, sample = town.varying_scenarios(VARYING, seed=1), scenarios[:PEER_SCENARIOS]
    logs, moving = ([as_rows(plant, one) for one in some] for some in (scenarios, varying))
    first = seconds(lambda: jaxres.diagnose(plant, logs))

    def noisy(readings: np.ndarray) -> Rows:
        noise = rng.normal(0, town_leaks.NOISE, (town_leaks.ROWS, town_leaks.SENSORS))
        return as_rows(plant, Scenario("", readings + noise))

    healthy = noisy(np.asarray(plant()))
    leaking = np.asarray(plant(faults=plant.fault_vector({f"leak_{sample[0].node}": 10})))
    lasting = [noisy(leaking) for _ in range(SCENARIOS)]

    def each(logs: list[Rows], clock: Clock = time.perf_counter) -> float:
        return _afresh(plant, healthy, lambda copy: jaxres.diagnose(copy, logs), clock) / len(logs)

    together, row_by_row = each(logs), each(moving)
    alone = _afresh(plant, healthy, lambda copy: [jaxres.diagnose(copy, log) for log in logs])
    ours = {
        "jaxres, all windows in one call": together,
        "the same, in CPU time": each(logs, time.process_time),
        "jaxres, one window a call": alone / SCENARIOS,
        "jaxres, one leak that lasts through all windows": each(lasting),
    }
    with Epanet(town.path) as epanet:
        fitter = EpanetFitter(town, epanet)
        peer = seconds(lambda: [fitter.rank(one) for one in sample]) / PEER_SCENARIOS
        solves = fitter.solves / PEER_SCENARIOS / len(town.junctions)
        plain = seconds(lambda: [fitter.rank_with_scipy(one) for one in sample[:2]]) / 2
        peer_rows = seconds(lambda: [*map(fitter.rank_row_by_row, varying[:PEER_VARYING])])
        peer_rows /= PEER_VARYING
    low, high = town_leaks.LEVELS
    return Section(
        title="EPANET files: time to find a leak",
        method=(
            f"The first {SCENARIOS} scenarios with known demands above; jaxres has {cpu_count()} "
            "cores, and each timing starts with no leak's solve remembered. "
            f"The baseline is timed on the first {PEER_SCENARIOS}. It runs EPANET in this process, "
            "warm-started, with secant Gauss-Newton steps and a stopping rule like jaxres's, and "
            f"takes {solves:.1f} solves a junction. "
            "Neither its first solve of each junction, which all scenarios share, nor jaxres's "
            f"healthy slopes and its first call, which took {first:.0f} s to compile, is counted. "
            "The usual way, SciPy's bounded search at each junction, is timed on two scenarios. "
            f"In {VARYING} more, the logged demands are {low:g} to {high:g} times the file's and "
            f"drift by ±{town_leaks.DRIFT:.0%} within the window, so no two rows share a solve; "
            f"the baseline is timed on {PEER_VARYING}."
        ),
        targets=[
            Target(f"times as fast as EPANET with {how}", theirs / together, at_least=50)
            for how, theirs in (("SciPy's search", plain), ("shared secants", peer))
        ],
        tables=[
            Table(
                "Time for one window",
                ("method", "ms", "times as fast"),
                [
                    ("EPANET at every junction, SciPy's search", 1e3 * plain, peer / plain),
                    ("EPANET at every junction, shared secants", 1e3 * peer, 1),
                    *((how, 1e3 * t, peer / t) for how, t in ours.items()),
                ],
            ),
            Table(
                "Time for one window whose demands change in every row",
                ("method", "ms", "times as fast"),
                [
                    ("EPANET at every junction and row, secants", 1e3 * peer_rows, 1),
                    ("jaxres, all windows in one call", 1e3 * row_by_row, peer_rows / row_by_row),
                ],
            ),
        ],
    )
