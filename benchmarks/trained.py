"""Surrogates of the fuel system's FMU, trained once and shared by the benchmarks."""

import json
import os
import time
from typing import TYPE_CHECKING, NamedTuple

from jaxres.files import cache_folder, write_text

if TYPE_CHECKING:
    from surrogates import Surrogate


class Trained(NamedTuple):
    """A surrogate and what it took. Processor time includes the FMU's workers."""

    surrogate: "Surrogate"
    wall_seconds: float
    processor_seconds: float


def trained(preset: str) -> Trained:
    """A preset's surrogate. It is kept in jaxres's cache folder until its recipe changes."""
    import surrogates
    from jaxres.fmi import fmu_plant

    path = cache_folder("benchmarks") / f"{preset}.eqx"
    times = path.with_suffix(".json")
    recipe = surrogates.Recipe.preset(preset)
    if not (path.exists() and times.exists() and surrogates.load(path).recipe == recipe):
        oracle = fmu_plant("fuel")
        wall, processor = time.perf_counter(), sum(os.times()[:4])
        surrogate = surrogates.train(oracle, recipe=recipe).surrogate  # no checkpoint shortens it
        oracle.close()  # a worker's time is counted when it ends
        taken = [time.perf_counter() - wall, sum(os.times()[:4]) - processor]
        surrogates.save(surrogate, path)
        write_text(times, json.dumps(taken))
    return Trained(surrogates.load(path), *json.loads(times.read_text()))
