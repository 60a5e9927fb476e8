"""From series of any lengths to forecasts, through one batch."""

import dataclasses
from collections import defaultdict
from collections.abc import Sequence
from itertools import chain
from typing import Literal

import numpy as np

from jaxres.batching import Progress, side_by_side
from jaxres.errors import InputError, suggest
from jaxres.prognostics import growth, narmax
from jaxres.prognostics.cleaning import Cleaned, clean, detected
from jaxres.prognostics.forecasts import DRAWS, Forecast, TabulatedForecast
from jaxres.prognostics.laws import DEFAULT_LAWS, GrowthLaw, as_chosen
from jaxres.prognostics.online import History
from jaxres.prognostics.series import Readings, Series, condense

FEWEST_READINGS = 4
_CLEANED_AT_ONCE = 2**14  # readings; it bounds the memory of the running medians

Model = Literal["growth", "narmax"]
_POINTS = {"growth": growth.POINTS, "narmax": narmax.POINTS}


def forecast(
    series: Series | History,
    *,
    bounds: tuple[float, float] | None = None,
    model: Model = "growth",
    laws: Sequence[GrowthLaw] = DEFAULT_LAWS,
) -> Forecast:
    """Learn one series' progression. Its futures are held within `bounds`.

    With fewer than four readings, the forecast holds the last value.

    >>> ahead = forecast(Series([0, 10, 20, 30, 40, 50], [0.0, 0.1, 0.2, 0.3, 0.4, 0.5]))
    >>> round(float(np.median(ahead.at([80]))), 2)
    0.8
    """
    (found,) = forecast_all([series], [bounds], model, laws)
    if found is None:
        raise InputError(f"{series.name}: there are no readings to forecast from")
    return found


def forecast_all(
    fleet: Sequence[Series | History],
    bounds: Sequence[tuple[float, float] | None],
    model: Model,
    laws: Sequence[GrowthLaw],
    progress: Progress | None = None,
) -> list[Forecast | None]:
    """A forecast for each series that has a reading."""
    _check(bounds, model, laws)
    given = [series.readings() for series in fleet]
    rows = [detected(row) for row in given]
    by_length = defaultdict(list)
    for index, row in enumerate(rows):
        by_length[row.time.size].append(index)

    results: list[Forecast | None] = [None] * len(fleet)
    blocks = []
    for length, members in by_length.items():
        if length < FEWEST_READINGS:
            for index in members if length else ():
                results[index] = _held(rows[index])
            continue
        size = max(_CLEANED_AT_ONCE // length, 1)
        blocks += [members[at : at + size] for at in range(0, len(members), size)]

    def prepare(block: Sequence[int]) -> tuple[Readings, list[tuple[float, tuple[str, ...]]]]:
        cleaned = clean(_stacked([rows[index] for index in block]))
        facts = list(zip(cleaned.first.tolist(), _remarks(cleaned), strict=True))
        return condense(cleaned.readings, _POINTS[model]), facts

    if blocks:
        condensed, facts = zip(*side_by_side(prepare, blocks), strict=True)
        readings = _stacked(condensed)
        if model == "narmax":
            fitted = narmax.fit(readings, progress)
        else:
            fitted = growth.fit(readings, as_chosen(laws), progress)
        for index, found, (first, notes) in zip(chain(*blocks), fitted, chain(*facts), strict=True):
            one = fleet[index]
            if rows[index] is not given[index]:
                first = float(given[index].value[0, 0])
                notes = (
                    f"readings of exactly {first:.12g} are taken as too small to detect",
                    *notes,
                )
            first -= one.shift if isinstance(one, History) else 0
            results[index] = dataclasses.replace(found, first=first, notes=notes)
    return [
        dataclasses.replace(found, bounds=limits) if found and limits else found
        for found, limits in zip(results, bounds, strict=True)
    ]


def _check(
    bounds: Sequence[tuple[float, float] | None], model: str, laws: Sequence[GrowthLaw]
) -> None:
    if model not in _POINTS:
        raise InputError(f"model: {model!r} is not 'growth' or 'narmax'{suggest(model, _POINTS)}")
    if not laws or len({"flat", *(law.name for law in laws)}) <= len(laws):
        raise InputError("laws: give at least one, each with its own name, which is not 'flat'")
    for low, high in filter(None, bounds):
        if not low <= high:
            raise InputError(f"bounds: {low} to {high} is not a range")


def _stacked(rows: Sequence[Readings]) -> Readings:
    return Readings(*map(np.concatenate, zip(*rows, strict=True)))


def _held(row: Readings) -> Forecast:
    level = np.full(DRAWS, row.value[0, -1])
    return TabulatedForecast(
        start=float(row.time[0, -1]),
        span=float(np.ptp(row.time)),
        first=float(row.value[0, 0]),
        level=level,
        enough=False,
        waits=np.zeros(1),
        values=level[None],
    )


def _remarks(cleaned: Cleaned) -> list[tuple[str, ...]]:
    remarks = []
    for time, outliers, steps in zip(
        cleaned.readings.time, cleaned.outliers, cleaned.steps, strict=True
    ):
        said = []
        if count := np.count_nonzero(outliers[:-1]):
            said.append(
                f"{count} outlying {'reading was' if count == 1 else 'readings were'} left out"
            )
        if count := np.count_nonzero(steps):
            which = "a step" if count == 1 else f"{count} steps, the last"
            said.append(f"the level moved by {which} at time {time[steps][-1]:.12g}")
        if outliers[-1]:
            said.append("the last reading jumps, and is left out until another confirms it")
        remarks.append(tuple(said))
    return remarks
