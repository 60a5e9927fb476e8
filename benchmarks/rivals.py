"""Curves that fit the same readings but have another life, which no method can tell apart."""

from collections.abc import Sequence

import numpy as np

from benchmarks.shapes import NOISE, THRESHOLD, Shape

_ONSETS = np.linspace(0, 0.8, 161)  # as shares of the series' span
_SHARES_SEEN = np.geomspace(1 / 3, 3 / 4, 17)  # of the time from onset to a curve's end
_WAITS = np.linspace(0, 4, 2001)  # in times since the onset


def distance_to_rival(shape: Shape, others: Sequence[Shape]) -> float:
    """How near one of the `others` comes to the exact readings, in deviations of the noise.

    It may have any onset, pace, size and offset, but no answer may be within 20% of both lives.
    """
    time, exact, truth = shape.readings()
    lasted = time[-1] * (1 - _ONSETS)
    age = np.maximum(1 + (time - time[-1]) / lasted[:, None], 0)

    def nearest(other: Shape, seen: float) -> float:
        past = other.curve(seen * age)
        with np.errstate(all="ignore"):  # a crack's length has a pole
            future = np.fmax.accumulate(other.curve(seen * (1 + _WAITS)))
        centred = past - past.mean(axis=1, keepdims=True)
        size = centred @ exact / (centred**2).sum(axis=1)
        distance = np.linalg.norm(exact - exact.mean() - size[:, None] * centred, axis=1) / NOISE
        needed = (THRESHOLD - exact.mean()) / size + past.mean(axis=1)
        life = np.interp(needed, future, _WAITS) * lasted / truth
        return float(distance[np.abs(np.log(life)) > np.log(1.2 / 0.8)].min(initial=np.inf))

    return min(nearest(other, seen) for other in others for seen in _SHARES_SEEN)
