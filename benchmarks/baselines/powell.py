"""The paper's diagnosis: SciPy's bounded Powell for each hypothesis on the FMU, in a process pool.

Each process holds one FMU instance for its whole life and calls it directly through FMPy. Equal
rows of controls in a window are evaluated once. The processes import no JAX.
"""

import multiprocessing
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from typing import TYPE_CHECKING, Self

import numpy as np
from scipy.optimize import minimize

from jaxres.fmi.evaluator import CaseFailed, Evaluator, Setup

if TYPE_CHECKING:
    from jaxres.fmi.plant import FmuPlant

_LOSS_OF_A_FAILED_CASE = 1e30
_TASKS_PER_PROCESS = 16  # enough to even out the load, and few enough that sending them is free

_evaluator: Evaluator


@dataclass(frozen=True)
class Fits:
    """For each window and fault, the best magnitude and its sum of squared, weighted errors."""

    estimates: np.ndarray
    losses: np.ndarray
    fmu_calls: int


class PowellDiagnoser:
    """A pool that stays up between calls. Use it in a `with` block, which waits until it is up."""

    def __init__(self, plant: "FmuPlant", processes: int | None = None) -> None:
        from jaxres.batching import cpu_count

        self._plant = plant
        self._processes = processes or cpu_count()
        context = multiprocessing.get_context("spawn")
        ready = context.Barrier(self._processes)
        self._pool = ProcessPoolExecutor(self._processes, context, _start, (plant.setup, ready))

    def __enter__(self) -> Self:
        list(self._pool.map(abs, range(self._processes)))
        return self

    def __exit__(self, *error: object) -> None:
        self._pool.shutdown(cancel_futures=True)

    def diagnose(
        self, controls: np.ndarray, readings: np.ndarray, noise: np.ndarray, faults: Sequence[str]
    ) -> Fits:
        """Fit each of `faults` alone to each window.

        `controls` and `readings` have the axes (window, row, name). A NaN reading is not used.
        """
        healthy = self._plant.fault_vector()
        columns = [len(self._plant.controls) + self._plant.fault_names.index(f) for f in faults]
        windows = [
            _Window.of(rows, values, noise, healthy)
            for rows, values in zip(controls, readings, strict=True)
        ]
        tasks = [
            (w, column, self._plant.setup.ranges[column]) for w in windows for column in columns
        ]
        chunk = max(1, len(tasks) // (self._processes * _TASKS_PER_PROCESS))
        fitted = np.array(list(self._pool.map(_fit, tasks, chunksize=chunk)))
        estimates, losses, calls = fitted.T.reshape(3, len(windows), len(faults))
        return Fits(estimates, losses, int(calls.sum()))


@dataclass(frozen=True)
class _Window:
    """A window's distinct cases, each with the mean and the weight of its readings."""

    cases: np.ndarray
    means: np.ndarray
    weights: np.ndarray
    scatter: float  # the part of the loss that no fault changes

    @classmethod
    def of(
        cls, controls: np.ndarray, readings: np.ndarray, noise: np.ndarray, healthy: np.ndarray
    ) -> Self:
        distinct, group = np.unique(controls, axis=0, return_inverse=True)
        members = (group.ravel() == np.arange(len(distinct))[:, None]).astype(float)
        counts = members @ np.isfinite(readings)
        means = members @ np.nan_to_num(readings) / np.maximum(counts, 1)
        scatter = np.nansum(((readings - means[group.ravel()]) / noise) ** 2)
        cases = np.hstack([distinct, np.tile(healthy, (len(distinct), 1))])
        return cls(cases, means, counts / noise**2, float(scatter))


def _start(setup: Setup, ready: "multiprocessing.synchronize.Barrier") -> None:
    global _evaluator
    _evaluator = Evaluator(setup)
    ready.wait()


def _fit(task: tuple[_Window, int, tuple[float, float]]) -> tuple[float, float, int]:
    window, column, (low, high) = task
    cases = window.cases.copy()

    def loss(magnitude: np.ndarray) -> float:
        cases[:, column] = magnitude[0]
        try:
            errors = np.array([_evaluator(case) for case in cases]) - window.means
        except CaseFailed:
            return _LOSS_OF_A_FAILED_CASE
        return float(np.vdot(window.weights * errors, errors))

    best = minimize(loss, [(low + high) / 2], method="Powell", bounds=[(low, high)])
    return float(best.x[0]), float(best.fun) + window.scatter, best.nfev * len(cases)
