"""The default model: Bayesian growth laws, fitted to a fleet of series in one batch."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Self

import jax
import numpy as np

from jaxres.batching import Kernel, Progress, pad
from jaxres.errors import ConvergenceError
from jaxres.prognostics import posterior
from jaxres.prognostics.evidence import Scaled
from jaxres.prognostics.forecasts import Forecast
from jaxres.prognostics.laws import GrowthLaw
from jaxres.prognostics.series import Readings

POINTS = 32
_CHUNK = 16
_FLEET = 256  # below this many series, compiling for chunks costs more than it saves
_TIMES_CHUNK = 16
_NOISE_FLOOR = 3e-4  # of the series' range: exact data must not ask for an exact search
_STATED_NOISE_COUNT = 10.0  # stated deviations are believed as much as this many readings
_UNKNOWN_NOISE_COUNT = 0.5

Laws = tuple[GrowthLaw, ...]


@dataclass(frozen=True, eq=False, kw_only=True)
class GrowthForecast(Forecast):
    """Futures in closed form. A scaled value is `offset + scale * value` in the series' units."""

    laws: Laws
    draws: posterior.Draws
    offset: float
    scale: float

    def _unclipped(self, waits: np.ndarray) -> np.ndarray:
        time, draws = 1 + waits / self.span, [np.asarray(part)[None] for part in self.draws]
        parts = [
            _run(_paths, self.laws, [pad(time[at : at + _TIMES_CHUNK], _TIMES_CHUNK)[None], *draws])
            for at in range(0, len(time), _TIMES_CHUNK)
        ]
        return self.offset + self.scale * np.concatenate(parts, axis=1, dtype=float)[0, : len(time)]

    @classmethod
    def crossings(
        cls, forecasts: Sequence[Self], thresholds: np.ndarray, signs: np.ndarray
    ) -> np.ndarray:
        offset, scale, span = np.array([(f.offset, f.scale, f.span) for f in forecasts]).T
        draws = map(np.array, zip(*(forecast.draws for forecast in forecasts), strict=True))
        arrays = ((thresholds - offset) / scale, signs, *draws)
        return span[:, None] * _run(_crossings, forecasts[0].laws, arrays)


def _apply(constants: tuple[Callable[..., Any], Laws], *arrays: jax.Array) -> Any:
    """Scaled series need only float32, which is twice as fast."""
    function, laws = constants
    with jax.enable_x64(False):
        return jax.vmap(functools.partial(function, laws))(*arrays)


def _sample(laws: Laws, *series: jax.Array) -> posterior.Posterior:
    return posterior.sample(laws, Scaled(*series))


def _paths(laws: Laws, time: jax.Array, *draws: jax.Array) -> jax.Array:
    return posterior.paths(laws, posterior.Draws(*draws), time)


def _crossings(laws: Laws, threshold: jax.Array, sign: jax.Array, *draws: jax.Array) -> jax.Array:
    return posterior.crossings(laws, posterior.Draws(*draws), threshold, sign)


@functools.lru_cache(maxsize=32)
def _kernel(function: Callable[..., Any], laws: Laws) -> Kernel:
    return Kernel(_apply, (function, laws))


def _run(
    function: Callable[..., Any],
    laws: Laws,
    arrays: Sequence[np.ndarray],
    progress: Progress | None = None,
) -> Any:
    size = _CHUNK if len(arrays[0]) >= _FLEET else 1
    narrow = [np.clip(a, -1e30, 1e30).astype(np.float32) if a.dtype == float else a for a in arrays]
    return _kernel(function, laws).map_rows(*narrow, size=size, progress=progress)


def _scaled(readings: Readings) -> tuple[Scaled, np.ndarray, np.ndarray, np.ndarray]:
    """The series in units that the priors know, with their offsets, scales and spans."""
    used, weight = readings.count > 0, readings.weights()
    rows, first = np.arange(len(used)), used.argmax(axis=1)
    last = used.shape[1] - 1 - used[:, ::-1].argmax(axis=1)
    ends = np.stack([readings.value[rows, first], readings.value[rows, last]], axis=1)
    value = np.where(used, readings.value - ends[:, :1], 0)
    began = readings.time[rows, first]
    span = readings.time[:, -1] - began
    usual_weight = weight.sum(axis=1) / used.sum(axis=1)
    stated = (readings.variance > 0).any(axis=1)
    stated_std = np.where(stated, usual_weight**-0.5, 0)
    scale = np.max([np.ptp(value, axis=1), stated_std, 1e-12 * np.abs(ends[:, 0])], axis=0)
    scale = np.where(scale > 0, scale, 1e-100)
    prior_count = np.where(stated, _STATED_NOISE_COUNT, _UNKNOWN_NOISE_COUNT)
    arrays = (
        np.maximum(readings.time - began[:, None], 0) / span[:, None],
        value / scale[:, None],
        weight / usual_weight[:, None],
        readings.jumped.astype(float),
        prior_count,
        prior_count * (stated_std / scale) ** 2 + used.sum(axis=1) * _NOISE_FLOOR**2,
        ends,
    )
    return Scaled._make(arrays), ends[:, 0], scale, span


def fit(readings: Readings, laws: Laws, progress: Progress | None = None) -> list[Forecast]:
    """A forecast for each row of readings, which are clean and have `POINTS` points."""
    series, offset, scale, span = _scaled(readings)
    found = _run(_sample, laws, [np.asarray(part) for part in series], progress)
    if not np.isfinite(found.probabilities).all():
        raise ConvergenceError(
            "the growth laws could not be fitted: check that each rate is finite"
        )
    names = [*(law.name for law in laws), "flat"]
    level = offset[:, None] + scale[:, None] * found.draws.level
    return [
        GrowthForecast(
            start=float(readings.time[row, -1]),
            span=float(span[row]),
            first=float(offset[row]),
            level=level[row],
            models=dict(zip(names, found.probabilities[row].tolist(), strict=True)),
            still=float(found.still[row]),
            laws=laws,
            draws=posterior.Draws(*(part[row] for part in found.draws)),
            offset=offset[row],
            scale=scale[row],
        )
        for row in range(len(offset))
    ]
