"""A stream's bounded memory: pure functions over a state that can be stored as JSON."""

import math
from typing import Literal, Self

import numpy as np
from pydantic import Field, model_validator

from jaxres.errors import InputError
from jaxres.prognostics.cleaning import clean
from jaxres.prognostics.series import LARGEST, Readings, condense
from jaxres.schema import Spec

CAPACITY = 256
_KEPT_WHOLE = 64  # the newest readings are never merged, so that their outliers can still be found
_MERGED = 128

# The fields of `Readings`. A variance that is not known is None.
_Point = tuple[float, float, float | None, float, bool]


class History(Spec):
    """What is remembered of a stream: at most 256 points, of which the oldest are averages.

    Store it with `model_dump_json`, and read it back with `History.model_validate_json`.
    """

    format: Literal[1] = 1
    name: str = "series"
    points: tuple[_Point, ...] = Field(default=(), max_length=CAPACITY)

    @model_validator(mode="after")
    def _check(self) -> Self:
        time, _, variance, count, _ = self.readings()
        if (np.diff(time) <= 0).any() or (variance < 0).any() or (count <= 0).any():
            raise ValueError("times must rise, counts be positive and variances not be negative")
        return self

    @property
    def end(self) -> float:
        """The time of the last reading."""
        return self.points[-1][0] if self.points else 0.0

    def readings(self) -> Readings:
        time, value, variance, count, jumped = (
            np.array(self.points, float).reshape(-1, 5).T[:, None]
        )
        return Readings(time, value, variance, count, jumped > 0)


def init(name: str = "series") -> History:
    """The state of a stream with no readings yet."""
    return History(name=name)


def step(history: History, time: float, value: float, std: float | None = None) -> History:
    """Remember one more estimate, with its standard deviation if that is known.

    A value that is NaN, or a time no later than the last, leaves the state as it is, so a message
    that is delivered twice does no harm. Pass the state to `forecast` or `prognose`.

    >>> from jaxres.prognostics import init, prognose, step
    >>> state = init("leak")
    >>> for second in range(1000):
    ...     state = step(state, second, 0.0005 * second, std=0.001)
    >>> len(state.points) <= 256, round(prognose(state, threshold=0.8).median, -1)
    (True, 600.0)
    """
    if not abs(time) < LARGEST or abs(value) > LARGEST:
        raise InputError(f"{history.name}: the value {value} at time {time} is not a usable number")
    if std is not None and (std < 0 or std > LARGEST):
        raise InputError(f"{history.name}: time {time}: {std} cannot be a standard deviation")
    if math.isnan(value) or (history.points and time <= history.end):
        return history
    variance = None if std is None or math.isnan(std) else float(std) ** 2
    kept = history.points if len(history.points) < CAPACITY else _compacted(history)
    point = (float(time), float(value), variance, 1.0, False)
    return history.model_copy(update={"points": (*kept, point)})


def _compacted(history: History) -> tuple[_Point, ...]:
    whole = history.readings()
    cleaned = clean(whole)
    old = cleaned.readings.columns(slice(-_KEPT_WHOLE))
    # Steps among the newest readings stay in them, to be found again.
    old = old._replace(value=old.value - cleaned.shift[:, -_KEPT_WHOLE, None])
    rows = zip(*(part[0].tolist() for part in condense(old, _MERGED)), strict=True)
    merged = tuple(
        (time, value, None if math.isnan(variance) else variance, count, jumped)
        for time, value, variance, count, jumped in rows
        if count > 0
    )
    return merged + history.points[-_KEPT_WHOLE:]
