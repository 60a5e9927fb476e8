"""A surrogate's rate against the FMU's and the native model's, on one core each."""

import os
from typing import TYPE_CHECKING

import numpy as np

from benchmarks.harness import (
    REPEATS,
    Options,
    Section,
    Table,
    Target,
    Unavailable,
    microseconds,
    seconds,
)

if TYPE_CHECKING:
    from jaxres.plant import Plant

_JAX_POINTS = 102_400
_FMU_POINTS = 5_120


def _untrained(plant: "Plant", preset: str) -> "Plant":
    from surrogates import Recipe, Surrogate
    from surrogates.domain import Domain
    from surrogates.regression import Regression
    from surrogates.uncertainty import Uncertainty

    domain, recipe = Domain.of(plant), Recipe.preset(preset)
    return Surrogate(
        controls=domain.controls,
        faults=domain.faults,
        sensors=domain.sensors,
        accuracy=(),
        recipe=recipe,
        true_model=None,
        regression=Regression.untrained(domain, recipe),
        uncertainty=Uncertainty.untrained(domain),
    )


def _measure() -> list[list]:
    """For each model: its name, microseconds a case, its rate over the FMU's, and compile time."""
    import jaxres
    from jaxres.fmi import fmu_plant
    from jaxres.fmi.evaluator import Evaluator
    from jaxres.fmi.points import random_points

    native = jaxres.load("fuel")
    oracle = fmu_plant(native)
    controls, faults = random_points(native, _JAX_POINTS, np.random.default_rng(0))
    evaluate, cases = Evaluator(oracle.setup), np.hstack([controls, faults])[:_FMU_POINTS]
    fmu = microseconds(lambda: [evaluate(case) for case in cases], _FMU_POINTS)

    def row(name: str, plant: "Plant") -> list:
        def work() -> object:
            return jaxres.simulate(plant, controls, faults)

        first, again = seconds(work), seconds(work)
        each = microseconds(work, _JAX_POINTS)
        return [name, each, fmu / each, max(first - again, 0.0)]

    return [
        row("surrogate, default", _untrained(oracle, "default")),
        row("surrogate, the paper's network", _untrained(oracle, "paper")),
        row("native model", native),
        ["FMU", fmu, 1.0, 0.0],
    ]


def run(options: Options) -> Section:
    if not hasattr(os, "sched_setaffinity"):
        raise Unavailable("this system cannot hold a process to one core")
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(cores)})  # before JAX is imported and starts its threads
    try:
        rows = _measure()
    finally:
        os.sched_setaffinity(0, cores)
    header = ["model", "µs a case", "rate over the FMU's", "compile, s"]
    return Section(
        title="A surrogate's speed",
        method=(
            "The fuel system, in one process that is held to one core. The surrogates and the "
            f"native model go through `simulate`, with its range checks, on {_JAX_POINTS:,} random "
            f"points. The FMU is called directly on the first {_FMU_POINTS:,} of them. A network's "
            "time does not depend on its weights, so these are not trained. Times are the least "
            f"processor time of {REPEATS} runs."
        ),
        targets=[Target("The default surrogate over the FMU's rate", rows[0][2], at_least=20)],
        tables=[Table("Time for one case", header, rows)],
    )
