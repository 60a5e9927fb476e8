"""Diagnosis of the eight leaks against the paper's method: Powell on the FMU, on both cores."""

import os
import tempfile
from pathlib import Path

import numpy as np

import jaxres
from benchmarks import trials
from benchmarks.baselines.powell import PowellDiagnoser
from benchmarks.harness import Options, Section, Table, Target, first_and_best, process, seconds
from jaxres.diagnosis.windows import Rows
from jaxres.fmi import fmu_plant
from jaxres.plant import Plant

_WINDOWS = 10_000
_BASELINE_WINDOWS = {"varying": 100, "steady": 500}
_SINGLE_WINDOWS, _TURNS = 20, 15
_RUNS = 5
_LEAKS = [f"leak_{number}" for number in range(1, 9)]


def _log(plant: Plant, steady: bool) -> Rows:
    """One window in nine is healthy; the others have one leak of 0.2 to 0.8."""
    rng = np.random.default_rng(0)
    picks = zip(rng.integers(9, size=_WINDOWS), rng.uniform(0.2, 0.8, _WINDOWS), strict=True)
    truths = [{_LEAKS[leak]: size} if leak < 8 else {} for leak, size in picks]
    log = trials.windows_of(plant, truths, steady=steady, seed=1)
    log.sensors[:, 8:] = np.nan
    return log


def run(options: Options) -> Section:
    plant = jaxres.load("fuel")
    logs = {"varying": _log(plant, False), "steady": _log(plant, True)}
    singles = [logs["varying"][10 * at : 10 * at + 10] for at in range(_SINGLE_WINDOWS)]

    def ours(log: Rows) -> object:
        return jaxres.diagnose(plant, log, faults=_LEAKS)[-1]

    def each_alone() -> float:
        return seconds(lambda: [ours(single) for single in singles])

    first = each_alone()
    with PowellDiagnoser(fmu_plant("fuel")) as baseline:

        def powell(log: Rows) -> float:
            windows = [part.reshape(len(log) // 10, 10, -1) for part in (log.controls, log.sensors)]
            return seconds(lambda: baseline.diagnose(*windows, plant.noise, _LEAKS))

        turns = [(each_alone(), sum(map(powell, singles))) for _ in range(_TURNS)]
        best, by_powell = np.min(turns, axis=0).tolist()
        all_by_powell = {
            name: min(powell(logs[name][: 10 * count]) for _ in range(_RUNS)) * _WINDOWS / count
            for name, count in _BASELINE_WINDOWS.items()
        }

    each = [total / _SINGLE_WINDOWS for total in (best, by_powell)]
    rows = [["one window, once compiled", *each, first - best]]
    with tempfile.TemporaryDirectory() as folder:
        os.environ["JAX_COMPILATION_CACHE_DIR"] = f"{folder}/compiled"
        os.environ["JAXRES_CACHE"] = folder
        for name, log in logs.items():
            first, best = first_and_best(lambda log=log: ours(log), _RUNS)
            rows.append(
                [
                    f"{name} controls, once compiled",
                    best,
                    all_by_powell[name],
                    max(first - best, 0.0),
                ]
            )
            path = trials.write_log(plant, log, Path(folder, f"{name}.csv"))
            command = ("-m", "jaxres", "diagnose", "fuel", path, "--faults", "leak_*", "--json")
            first, *later = (process(*command)[0] for _ in range(1 + _RUNS))
            rows.append(
                [
                    f"{name} controls, whole process",
                    min(later),
                    all_by_powell[name],
                    max(first - min(later), 0.0),
                ]
            )
    ratio = {row[0]: row[2] / row[1] for row in rows}
    wanted = [
        ("one window, once compiled", 50),
        ("varying controls, whole process", 100),
        ("steady controls, once compiled", 500),
    ]
    return Section(
        "Diagnosis: speed",
        f"The 8 leaks are fitted to {_WINDOWS:,} windows of 10 rows and 8 flow sensors; one "
        "window in nine is healthy. Varying controls differ in every row, as they do in the "
        f"{_SINGLE_WINDOWS} single windows, at which both sides take {_TURNS} turns and keep their "
        "best. The whole process is `jaxres diagnose --json` from start to exit, "
        "reading the CSV file and printing every line, with its compilation cache filled by an "
        "earlier run. The baseline is bounded Powell for each leak on the FMU, in a pool on all "
        "cores that is already up, with equal rows evaluated once; it is timed on the first "
        f"{_BASELINE_WINDOWS['varying']} varying and {_BASELINE_WINDOWS['steady']} steady windows "
        "and scaled, with nothing added for starting or reading. On the long logs each side has "
        f"the best of {_RUNS} runs. The goal for a whole process is 1,000 times.",
        [Target(f"times faster: {case}", ratio[case], at_least=least) for case, least in wanted],
        [
            Table(
                "Seconds.",
                ["case", "jaxres", "Powell on the FMU", "first run's extra", "times faster"],
                [[*row, ratio[row[0]]] for row in rows],
            )
        ],
    )
