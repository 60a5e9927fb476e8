"""The batched solve against `vmap` over a dense Newton solve."""

import functools
from time import process_time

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
    sparse = functools.partial(jaxres.simulate, plant, controls, faults, throw=False)
    sample = (controls[:_DENSE_CASES], faults[:_DENSE_CASES])
    dense = functools.partial(Kernel(dense_solve, plant).map_rows, *sample, size=256)
    exact = {}
    rows = []
    for name, work, cases in (("sparse", sparse, _CASES), ("dense", dense, _DENSE_CASES)):
        first, best = first_and_best(work, 5, process_time)
        wall = first_and_best(work)[1]
        exact[name] = work()
        rows.append([name, best / cases * 1e6, wall / cases * 1e6, first - best])
    errors = abs(exact["dense"] - exact["sparse"].sensors[:_DENSE_CASES]).max(axis=1)
    rows[0].append(exact["sparse"].converged.mean())
    rows[1].append(np.mean(errors < 1e-6))
    header = ["solver", "processor µs", "wall µs", "compile (processor s)", "share converged"]
    return Section(
        "Solver: speed",
        f"Cold solves of the fuel system at {_CASES:,} random and corner-case points, from NumPy "
        f"arrays to NumPy arrays. The peer takes {ITERATIONS} Newton steps with a dense solve for "
        f"the junctions' pressures under `vmap`, on {_DENSE_CASES:,} of the points. That is about "
        "as many as ours takes, but plain Newton needs several times more to come within 1e-6, so "
        "the ratio understates the gain. It is of "
        "processor time, since the peer makes less use of a second core.",
        [
            Target("times faster than the dense solve", rows[1][1] / rows[0][1], at_least=15),
            Target("share of the points that converged", rows[0][4], at_least=1),
        ],
        [Table("Time for one case.", header, rows)],
    )
