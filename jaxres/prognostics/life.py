"""Remaining useful life, as a distribution."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal, overload

import numpy as np
from jaxtyping import Float

from jaxres.batching import Progress
from jaxres.errors import InputError
from jaxres.prognostics.fitting import FEWEST_READINGS, Model, forecast_all
from jaxres.prognostics.forecasts import DRAWS, Forecast
from jaxres.prognostics.laws import DEFAULT_LAWS, GrowthLaw
from jaxres.prognostics.online import History
from jaxres.prognostics.requirement import Requirement
from jaxres.prognostics.series import Series
from jaxres.prognostics.sources import series_of, value_columns
from jaxres.tables import Table

Direction = Literal["rising", "falling"]
Status = Literal["degrading", "flat", "never", "failed", "too_short"]

_MESSAGES = {
    "degrading": "heading for its end of life",
    "flat": "flat: no growth can be told from the noise",
    "never": "not expected to reach its end of life",
    "failed": "already failed",
    "too_short": f"too short: a forecast needs {FEWEST_READINGS} readings",
}


@dataclass(frozen=True, eq=False)
class Prognosis:
    """One series' remaining life, counted from `time`, in the series' unit of time.

    `samples` are equally likely lives in rising order; infinity is never. A series that is too
    short has none, and its quantiles and probabilities are NaN. `forecast` is None only where
    there is no reading at all.
    """

    name: str
    time: float
    status: Status
    samples: Float[np.ndarray, " draws"]
    forecast: Forecast | None
    direction: Direction | None = None
    notes: tuple[str, ...] = ()

    @property
    def message(self) -> str:
        """The status in words."""
        return _MESSAGES[self.status]

    def quantile(self, probability: float) -> float:
        """The life that is used up with this probability."""
        if not 0 <= probability <= 1:
            raise InputError(f"probability: {probability} is outside 0 to 1")
        count = len(self.samples)
        return float(self.samples[min(int(probability * count), count - 1)]) if count else math.nan

    @property
    def median(self) -> float:
        return self.quantile(0.5)

    @property
    def level(self) -> float:
        """The series' median level at `time`, free of noise."""
        if self.forecast is None:
            return math.nan
        if self.time > self.forecast.start:
            return float(np.median(self.forecast.at(self.time)))
        return float(np.clip(np.median(self.forecast.level), *self.forecast.bounds))

    @property
    def interval(self) -> tuple[float, float]:
        """The central 90% interval."""
        return self.quantile(0.05), self.quantile(0.95)

    def probability_within(self, wait: float) -> float:
        """The probability of failing no later than `wait` after `time`."""
        failing = np.isfinite(self.samples) & (self.samples <= wait)
        return float(failing.mean()) if len(failing) else math.nan

    def record(self) -> dict[str, Any]:
        """The answer as plain data for JSON, in which null is never, or not known."""
        lives = {"low": self.interval[0], "median": self.median, "high": self.interval[1]}
        models = self.forecast.models if self.forecast else {}
        return {
            "format": 1,
            "name": self.name,
            "rul": {key: life if math.isfinite(life) else None for key, life in lives.items()},
            "status": self.status,
            "time": self.time,
            "level": self.level if self.forecast else None,
            "direction": self.direction,
            "models": {name: round(share, 4) for name, share in models.items()},
            "notes": list(self.notes),
        }


@overload
def prognose(
    series: Series | History,
    *,
    threshold: float | None = ...,
    direction: Direction | None = ...,
    requirement: Requirement | None = ...,
    together: bool = ...,
    bounds: tuple[float, float] | None = ...,
    model: Model = ...,
    laws: Sequence[GrowthLaw] = ...,
    progress: Progress | None = ...,
) -> Prognosis: ...
@overload
def prognose(
    series: Table | Sequence[Series | History],
    *,
    threshold: float | Sequence[float] | None = ...,
    direction: Direction | None = ...,
    requirement: Requirement | None = ...,
    together: bool = ...,
    bounds: tuple[float, float] | None = ...,
    model: Model = ...,
    laws: Sequence[GrowthLaw] = ...,
    progress: Progress | None = ...,
) -> list[Prognosis]: ...
def prognose(
    series: Series | History | Table | Sequence[Series | History],
    *,
    threshold: float | Sequence[float] | None = None,
    direction: Direction | None = None,
    requirement: Requirement | None = None,
    together: bool = False,
    bounds: tuple[float, float] | None = None,
    model: Model = "growth",
    laws: Sequence[GrowthLaw] = DEFAULT_LAWS,
    progress: Progress | None = None,
) -> Prognosis | list[Prognosis]:
    """Predict when a series ends its part's life. A table or a list is one batch, and gives a list.

    Life ends at a `threshold` (one, or one for each series), or when a `requirement` fails. Then
    each series is named after one of the plant's faults; they are separate cases unless they grow
    `together` in one plant. `direction` says which side of the threshold is failure. By default
    it is the side on which the series did not begin, but a series that begins above and rises has
    failed. Futures are held within `bounds`, or within the fault's range under a requirement.

    >>> time = np.arange(0, 490, 10)
    >>> leak = time / 1200 + np.random.default_rng(1).normal(0, 0.005, len(time))
    >>> life = prognose(Series(time, leak), threshold=0.8)
    >>> life.status, life.interval[0] < 480 < life.interval[1], life.probability_within(100)
    ('degrading', True, 0.0)
    """
    if (threshold is None) == (requirement is None):
        raise InputError("give either a threshold or a requirement")
    if direction not in (None, "rising", "falling"):
        raise InputError(f"direction: {direction!r} is not 'rising' or 'falling'")
    fleet: Sequence[Series | History]
    if isinstance(series, Series | History):
        fleet = [series]
    elif isinstance(series, Table):
        (fleet,) = series_of(series, value_columns(series)).values()
    else:
        fleet = series
    if requirement is None:
        thresholds = _thresholds(threshold, len(fleet))
        forecasts = forecast_all(fleet, [bounds] * len(fleet), model, laws, progress)
        results = _by_threshold(fleet, forecasts, thresholds, direction)
    else:
        ranges = [requirement.bounds(one.name) for one in fleet]
        if together and len({one.name for one in fleet}) < len(fleet):
            raise InputError("series that grow together must each track a different fault")
        forecasts = forecast_all(fleet, [bounds or own for own in ranges], model, laws, progress)
        pairs = list(zip(fleet, forecasts, strict=True))
        groups = [pairs] if together and pairs else [[pair] for pair in pairs]
        results = [result for group in groups for result in _by_requirement(group, requirement)]
    return results[0] if isinstance(series, Series | History) else results


def _thresholds(threshold: float | Sequence[float] | None, count: int) -> np.ndarray:
    values = np.asarray(threshold, dtype=float)
    if values.shape not in ((), (count,)) or not np.isfinite(values).all():
        raise InputError("threshold: give one finite number, or one for each series")
    return np.broadcast_to(values, count)


def _side(forecast: Forecast, threshold: float) -> tuple[Direction, tuple[str, ...]]:
    """Which side of the threshold is failure, and a remark where the series leaves that open."""
    moved = float(forecast.level.mean()) - forecast.first
    if forecast.still > 0.5 and forecast.models.get("flat", 1) > 0.5:
        moved = 0
    side: Direction = "rising" if forecast.first <= threshold or moved > 0 else "falling"
    if (threshold - forecast.first) * moved > 0 or (moved == 0 and side == "rising"):
        return side, ()
    where, other = ("above", "falling") if side == "rising" else ("below", "rising")
    return side, (f"failure is taken to lie {where} the threshold; if not, set direction {other}",)


def _by_threshold(
    fleet: Sequence[Series | History],
    forecasts: Sequence[Forecast | None],
    thresholds: np.ndarray,
    direction: Direction | None,
) -> list[Prognosis]:
    sides = [
        _side(forecast, threshold) if forecast and not direction else (direction, ())
        for forecast, threshold in zip(forecasts, thresholds, strict=True)
    ]
    signs = np.array([-1.0 if side == "falling" else 1.0 for side, _ in sides])
    waits = np.full((len(fleet), DRAWS), np.inf)
    for kind in {type(forecast) for forecast in forecasts if forecast}:
        alike = {row: found for row, found in enumerate(forecasts) if isinstance(found, kind)}
        rows = list(alike)
        waits[rows] = kind.crossings(list(alike.values()), thresholds[rows], signs[rows])
    results = []
    for row, (one, forecast) in enumerate(zip(fleet, forecasts, strict=True)):
        lives = waits[row]
        if forecast:
            furthest = forecast.bounds[int(signs[row] > 0)]
            reachable = signs[row] * (furthest - thresholds[row]) >= 0
            lives = np.maximum(lives - (one.end - forecast.start), 0) + (0 if reachable else np.inf)
        results.append(_conclude(one.name, one.end, forecast, lives, *sides[row]))
    return results


def _by_requirement(
    group: Sequence[tuple[Series | History, Forecast | None]], requirement: Requirement
) -> list[Prognosis]:
    now = max(one.end for one, _ in group)
    known = {one.name: forecast for one, forecast in group if forecast}
    lives = requirement.waits(known, now) if known else np.full(DRAWS, np.inf)
    return [_conclude(one.name, now, forecast, lives) for one, forecast in group]


def _conclude(
    name: str,
    now: float,
    forecast: Forecast | None,
    lives: np.ndarray,
    direction: Direction | None = None,
    notes: tuple[str, ...] = (),
) -> Prognosis:
    lives = np.sort(lives)
    median = lives[DRAWS // 2]
    status: Status
    if forecast is None or (median > 0 and not forecast.enough):
        return Prognosis(name, now, "too_short", np.empty(0), forecast, direction)
    if median == 0:
        status = "failed"
    elif median < np.inf:
        status = "degrading"
    else:
        status = "flat" if forecast.still > 0.5 else "never"
    return Prognosis(name, now, status, lives, forecast, direction, forecast.notes + notes)
