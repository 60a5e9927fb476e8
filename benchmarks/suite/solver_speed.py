"""The batched solve against `vmap` over a dense Newton solve."""

import numpy as np

import jaxres
from benchmarks.baselines.dense import ITERATIONS, dense_solve
from benchmarks.harness import Options, Section, Table, Target, first_and_best
from benchmarks.networks import random_points
from jaxres.batching import Kernel

_CASES = 200_000
_DENSE_CASES = 20_480


def run(options: Options) -> Section:
    plant = jaxres.load("fuel")
    controls, faults = random_points(plant, _CASES)
    first, best = first_and_best(lambda: jaxres.simulate(plant, controls, faults), 5)
    exact = jaxres.simulate(plant, controls, faults)

    dense, sample = Kernel(dense_solve, plant), (controls[:_DENSE_CASES], faults[:_DENSE_CASES])
    timings = {
        size: first_and_best(lambda n=size: dense.map_rows(*sample, size=n)) for size in (256, 2048)
    }
    size = min(timings, key=lambda n: timings[n][1])
    dense_first, dense_best = timings[size]
    errors = abs(dense.map_rows(*sample, size=size) - exact.sensors[:_DENSE_CASES]).max(axis=1)
    ours, theirs = best / _CASES * 1e6, dense_best / _DENSE_CASES * 1e6
    return Section(
        "Solver: speed",
        f"Cold solves of the fuel system at {_CASES:,} random and corner-case points, from NumPy "
        f"arrays to NumPy arrays, on all cores. The peer takes {ITERATIONS} Newton steps with a dense "
        f"solve for the junctions' pressures under `vmap`, on {_DENSE_CASES:,} of the points, in the "
        "better of two chunk sizes and on all cores too; it does not test for convergence.",
        [Target("times faster than the dense solve", theirs / ours, at_least=15)],
        [
            Table(
                "Time for one case.",
                ["solver", "µs", "compile (s)", "share that converged"],
                [
                    ["sparse, along the lanes", ours, first - best, exact.converged.mean()],
                    [
                        "dense, under vmap (to 1e-6)",
                        theirs,
                        dense_first - dense_best,
                        np.mean(errors < 1e-6),
                    ],
                ],
            )
        ],
    )
