"""The batched JAX solve against the FMU's rate, on one core each."""

import os
import tempfile

import numpy as np

from benchmarks.harness import (
    REPEATS,
    TEST_DATA,
    Options,
    Section,
    Table,
    Target,
    Unavailable,
    microseconds,
    seconds,
)

_JAX_POINTS = 102_400
_FMU_POINTS = 10_240


def _measure(model: object) -> list[float]:
    """Microseconds a case for the FMU and JAX, their ratio, and seconds to compile each."""
    import jaxres
    from jaxres.fmi import export_fmu, fmu_plant
    from jaxres.fmi.evaluator import Evaluator
    from jaxres.fmi.points import random_points

    plant = jaxres.load(model)
    controls, faults = random_points(plant, _JAX_POINTS, np.random.default_rng(0))
    with tempfile.TemporaryDirectory() as folder:
        os.environ["JAXRES_CACHE"] = folder  # so that the build is timed, and not the cache
        build = seconds(lambda: export_fmu(plant, f"{folder}/model.fmu"))
        oracle = fmu_plant(plant)
    evaluate = Evaluator(oracle.setup)
    cases = np.hstack([controls, faults])[:_FMU_POINTS]

    def batched() -> np.ndarray:
        return jaxres.simulate(plant, controls, faults).sensors

    def one_by_one() -> list[np.ndarray]:
        return [evaluate(case) for case in cases]

    compile_time = seconds(batched)
    np.testing.assert_allclose(batched()[:_FMU_POINTS], one_by_one(), rtol=0, atol=1e-6)
    fmu, ours = microseconds(one_by_one, _FMU_POINTS), microseconds(batched, _JAX_POINTS)
    return [fmu, ours, fmu / ours, build, compile_time]


def run(options: Options) -> Section:
    if not hasattr(os, "sched_setaffinity"):
        raise Unavailable("this system cannot hold a process to one core")
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(cores)})  # before JAX is imported and starts its threads
    try:
        fuel, cooling = _measure("fuel"), _measure(TEST_DATA / "cooling.toml")
    finally:
        os.sched_setaffinity(0, cores)
    header = [
        "network",
        "FMU, µs a case",
        "JAX, µs a case",
        "ratio",
        "FMU build, s",
        "JAX compile, s",
    ]
    return Section(
        title="The batched solve against the FMU",
        method=(
            "Both run in one process that is held to one core, and agree within 1e-6. "
            "`simulate` solves "
            f"{_JAX_POINTS:,} random points from a cold start, and the FMU the first "
            f"{_FMU_POINTS:,} of them. The FMU is compiled C with a sparse Newton solver that "
            "starts from its last solution, and one instance is called directly through FMPy with "
            f"reused buffers. Times are the least processor time of {REPEATS} runs."
        ),
        targets=[Target("Batched solve over the FMU's rate, fuel system", fuel[2], at_least=40)],
        tables=[Table("Time for one case", header, [["fuel", *fuel], ["cooling", *cooling]])],
    )
