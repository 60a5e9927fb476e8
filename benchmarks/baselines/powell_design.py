"""Test design without gradients: SciPy's bounded Powell over every control of every step.

One FMU instance is called directly through FMPy, in this process.
"""

import contextlib
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations, permutations

import numpy as np
from scipy.optimize import minimize

from jaxres.fmi.evaluator import CaseFailed, Evaluator
from jaxres.fmi.plant import FmuPlant
from jaxres.plant import bounds

Objective = Callable[[np.ndarray], float]

_NUDGE, _LONGEST_STEP, _SMALL_STEP, _MOST_STEPS = 1e-5, 0.1, 1e-3, 10
_BAND_PRICE = 1000.0


class _OutOfTime(Exception):
    pass


@dataclass(frozen=True)
class Design:
    """The best objective reached, and whether the search was `stopped` before it ended."""

    objective: float
    seconds: float
    cpu_seconds: float
    stopped: bool


class PowellDesigner:
    """Objectives for candidates with one fault each, read by the sensors that are `used`."""

    def __init__(self, plant: FmuPlant, candidates: Mapping[str, float], used: np.ndarray) -> None:
        self._plant, self._candidates, self._used = plant, candidates, used
        self._fmu, self._nominal = Evaluator(plant.setup), plant.fault_vector()

    def _readings(self, rows: np.ndarray, fault: str, size: float) -> np.ndarray:
        faults = self._nominal.copy()
        faults[self._plant.fault_names.index(fault)] = size
        return np.array([self._fmu(np.concatenate([row, faults])) for row in rows])

    def distance(self, rows: np.ndarray) -> float:
        """The paper's objective."""
        readings = [self._readings(rows, *one)[:, self._used] for one in self._candidates.items()]
        return float(sum(((a - b) ** 2).sum() for a, b in combinations(readings, 2)))

    def separation(self, rows: np.ndarray, bands: Mapping[str, Sequence[float]]) -> float:
        """The worst pair's separation after refitting, less a price for leaving a band."""
        weights = self._used / self._plant.noise
        true = {name: self._readings(rows, name, size) for name, size in self._candidates.items()}
        worst = np.inf
        for truth, rival in permutations(true, 2):
            size, there = self._candidates[rival], true[rival]
            for _ in range(_MOST_STEPS):
                residual = ((true[truth] - there) * weights).ravel()
                slope = ((self._readings(rows, rival, size + _NUDGE) - there) * weights).ravel()
                step = _NUDGE * (slope @ residual) / (slope @ slope + 1e-300)
                if abs(step) < _SMALL_STEP:
                    residual -= slope * step / _NUDGE
                    break
                size = float(np.clip(size + np.clip(step, -_LONGEST_STEP, _LONGEST_STEP), 0, 1))
                there = self._readings(rows, rival, size)
            worst = min(worst, float(np.linalg.norm(residual)))
        for name, (low, high) in bands.items():
            flows = np.array(
                [one[:, self._plant.sensor_names.index(name)] for one in true.values()]
            )
            worst -= (
                _BAND_PRICE * np.maximum(np.maximum(low - flows, flows - high), 0).max(axis=0).sum()
            )
        return worst

    def maximise(self, objective: Objective, steps: int, *, cpu_seconds: float) -> Design:
        """Search from the nominal settings, until Powell ends or the time is spent."""
        began, cpu_began, best = time.perf_counter(), time.process_time(), -np.inf

        def loss(flat: np.ndarray) -> float:
            nonlocal best
            if time.process_time() - cpu_began > cpu_seconds:
                raise _OutOfTime
            try:
                value = objective(flat.reshape(steps, -1))
            except CaseFailed:
                return 1e30
            best = max(best, value)
            return -value

        ranges = list(zip(*bounds(self._plant.controls), strict=True)) * steps
        with contextlib.suppress(_OutOfTime):
            start = np.tile(self._plant.control_vector(), steps)
            minimize(loss, start, method="Powell", bounds=ranges)
        spent = time.process_time() - cpu_began
        return Design(best, time.perf_counter() - began, spent, spent > cpu_seconds)
