"""How often the parts name the right faults, beside the whole system."""

from collections.abc import Callable, Sequence

import numpy as np

import jaxres
from benchmarks.design_cases import held, logged, moving
from benchmarks.harness import Options, Section, Table, Target
from jaxres.diagnosis import Diagnosis
from jaxres.diagnosis.subsystems import split
from jaxres.diagnosis.windows import Rows
from jaxres.fmi import fmu_plant

WINDOWS, ROWS = 96, 10
Faults = dict[str, float]


def _figures(found: Sequence[Diagnosis], truths: Sequence[Faults]) -> tuple[float, float, float]:
    """The shares named rightly and explained, and that of right answers' intervals that hold."""
    pairs = list(zip(found, truths, strict=True))
    right = [(one.best, true) for one, true in pairs if one.best.faults.keys() == true.keys()]
    holds = [
        low <= true[name] <= high
        for best, true in right
        for name, (low, high) in best.intervals.items()
    ]
    explained = float(np.mean([one.explained for one in found]))
    return len(right) / len(pairs), explained, float(np.mean(holds)) if holds else np.nan


def run(options: Options) -> Section:
    model, random = jaxres.load("fuel"), np.random.default_rng(0)
    fmu, parts = fmu_plant(model), split(model)
    leaks = [[fault.name for fault in part.plant.faults if fault.kind == "leak"] for part in parts]
    every = [name for names in leaks for name in names]

    def single(size: float) -> Callable[[int], Faults]:
        return lambda window: {every[window % len(every)]: size}

    def several(count: int) -> Callable[[int], Faults]:
        return lambda _: {
            str(random.choice(leaks[part])): random.uniform(0.4, 0.75)
            for part in random.permutation(len(parts))[:count]
        }

    cases: dict[str, Callable[[int], Faults]] = {
        "healthy": lambda _: {},
        **{f"one leak of {size}": single(size) for size in (0.25, 0.5, 0.75)},
        "leaks in two parts": several(2),
        "leaks in three parts": several(3),
    }
    rows, right = [], {}
    for settings in ("nominal", "moving"):
        for case, draw in cases.items():
            truths = [draw(window) for window in range(WINDOWS)]
            windows = []
            for at, true in enumerate(truths):
                controls = (
                    held(model, ROWS) if settings == "nominal" else moving(model, ROWS, random)
                )
                windows.append(logged(fmu, controls, true, random, start=at * ROWS)[0])
            log = Rows.join(windows)
            whole = jaxres.diagnose(model, log, max_faults=2 if len(truths[0]) > 1 else 1)
            apart = jaxres.diagnose(model, log, subsystems=True)
            figures = np.array([_figures(found, truths) for found in (whole, apart)])
            right[settings, case] = figures[1, 0]
            cells = ("" if np.isnan(share) else f"{share:.0%}" for share in figures.T.ravel())
            rows.append([case, settings, *cells])
    columns = [
        f"{a}, {b}" for a in ("right", "explained", "in interval") for b in ("whole", "parts")
    ]
    counts = [len(names) for names in leaks]
    return Section(
        title="Subsystems: accuracy",
        method=(
            f"The fuel system splits into {len(parts)} parts, with {', '.join(map(str, counts))} "
            f"leaks. Each line is {WINDOWS} windows of {ROWS} rows of all twelve sensors, "
            "simulated with the FMU, at the nominal settings or with valves and pumps moving at "
            "random. Several leaks have sizes from 0.4 to 0.75; the whole system then searches all "
            "pairs, and the parts only single faults. An answer is right if its first candidate "
            "has just the true faults. Intervals are 90%."
        ),
        targets=[
            Target(
                "the parts are the paper's, with 2, 4 and 2 leaks",
                float(counts == [2, 4, 2]),
                at_least=1,
            ),
            Target(
                "share of leaks in two parts named rightly, with moving settings",
                right["moving", "leaks in two parts"],
                at_least=0.95,
            ),
        ],
        tables=[Table("Whole system and parts", ["faults", "settings", *columns], rows)],
    )
