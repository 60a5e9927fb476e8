"""End of life as a requirement on the system: forecasts are pushed through the Plant."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from jaxres.batching import Kernel
from jaxres.errors import ConvergenceError, InputError, suggest
from jaxres.plant import Plant, Status
from jaxres.prognostics.forecasts import DRAWS, Forecast, first_failure

Controls = Mapping[str, float]


class Requirement:
    """What a plant must go on doing. Life ends when it first fails to.

    `bands` keeps named sensors between two values. `fails` is given every sensor's values by name,
    as NumPy arrays, and returns where the system has failed. `controls` changes the nominal
    settings, either for good or as a schedule: a list of (time, settings), each held until the
    next. `faults` are present throughout, beside those that are forecast.

    >>> import jaxres
    >>> from jaxres.prognostics import Series, prognose
    >>> fed = Requirement(jaxres.load("fuel"), bands={"flow_7": (0.7, 1.3)})
    >>> leak = Series(range(0, 400, 10), [t / 1200 for t in range(0, 400, 10)], name="leak_5")
    >>> prognose(leak, requirement=fed).status
    'degrading'
    """

    def __init__(
        self,
        plant: Plant,
        *,
        bands: Mapping[str, tuple[float, float]] | None = None,
        fails: Callable[[Mapping[str, np.ndarray]], ArrayLike] | None = None,
        controls: Controls | Sequence[tuple[float, Controls]] | None = None,
        faults: Mapping[str, float] | None = None,
    ) -> None:
        if not bands and fails is None:
            raise InputError("a requirement needs `bands`, `fails` or both")
        for name, (low, high) in (bands or {}).items():
            if name not in plant.sensor_names:
                known = plant.sensor_names
                raise InputError(f"the model has no sensor {name!r}{suggest(name, known)}")
            if not low <= high:
                raise InputError(f"{name}: the band {low} to {high} is not a range")
        schedule = [(-np.inf, controls)] if isinstance(controls, Mapping) else [*(controls or ())]
        changes = np.array([time for time, _ in schedule], dtype=float)
        if np.isnan(changes).any() or (np.diff(changes) <= 0).any():
            raise InputError("controls: a schedule's times must rise")
        self._plant, self._bands, self._fails = plant, dict(bands or {}), fails
        self._changes = changes
        self._controls = np.array(
            [plant.control_vector(), *(plant.control_vector(row) for _, row in schedule)]
        )
        self._faults = plant.fault_vector(faults)
        self._kernel = Kernel(_solve, plant)

    def bounds(self, name: str) -> tuple[float, float]:
        """The range of the fault that a series of this name tracks."""
        names = self._plant.fault_names
        if name not in names:
            raise InputError(f"the model has no fault {name!r}{suggest(name, names)}")
        fault = self._plant.faults[names.index(name)]
        return fault.low, fault.high

    def waits(self, forecasts: Mapping[str, Forecast], now: float) -> Float[np.ndarray, " draws"]:
        """The time from `now` until the requirement fails, with these faults growing together."""
        columns = [self._plant.fault_names.index(name) for name in forecasts]
        # Draws are in the same order in every forecast; shuffling makes the faults independent.
        orders = [np.random.default_rng(column).permutation(DRAWS) for column in columns]

        def failed(waits: np.ndarray, wanted: np.ndarray) -> np.ndarray:
            # The change times are compared as waits, exactly as the search was given them.
            row = np.searchsorted(self._changes - now, waits, side="right")
            faults = np.tile(self._faults, (DRAWS, 1))
            for column, order, forecast in zip(columns, orders, forecasts.values(), strict=True):
                faults[order, column] = forecast.each_at(now + waits[None, order])[0]
            verdicts = np.zeros(DRAWS, dtype=bool)
            verdicts[wanted] = self._violated(self._controls[row[wanted]], faults[wanted])
            return verdicts

        span = max(forecast.span for forecast in forecasts.values())
        changes = self._changes[self._changes > now] - now
        just_before = changes * (1 - 1e-9)
        return first_failure(failed, span, np.concatenate([just_before, changes]))

    def _violated(self, controls: np.ndarray, faults: np.ndarray) -> np.ndarray:
        # Futures that rest at a bound are one case, which matters to a slow plant.
        cases, case_of = np.unique(np.hstack([controls, faults]), axis=0, return_inverse=True)
        inputs = np.hsplit(cases, [controls.shape[1]])
        sensors, status = self._kernel.map_rows(*inputs, size=min(self._plant.batch_size, 64))
        if status.any():
            raise ConvergenceError(
                f"the model gave no answer for a forecast fault: {Status(status.max()).message}"
            )
        named = dict(zip(self._plant.sensor_names, sensors.T, strict=True))
        violated = np.zeros(len(cases), dtype=bool)
        for name, (low, high) in self._bands.items():
            violated |= (named[name] < low) | (named[name] > high)
        if self._fails is not None:
            verdict = np.asarray(self._fails(named))
            if verdict.dtype != bool or verdict.shape != violated.shape:
                raise InputError("fails: it must return one true or false for each case")
            violated |= verdict
        return violated[case_of]


def _solve(plant: Plant, controls: Array, faults: Array) -> tuple[Array, Array]:
    solution = plant.solve_cases(controls, faults, None)
    return solution.sensors, solution.status
