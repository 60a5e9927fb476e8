"""A steady model for a plant that lags: readings count for less while they change quickly."""

from typing import Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxres.plant import Control, ModelError, Plant, Solution
from jaxres.wrapping import Wrapper

_MARGIN = 3.0  # a lag errs the same way in every row, so it is taken as this many times larger
_LAGS_TO_REST = 10
_SLOPE_NOISE, _STEP_NOISE = 4.0, 6.0  # standard deviations that are put down to noise


class Restless(Wrapper):
    """A plant with one more condition, last: its extra error, in units of each sensor's noise."""

    @classmethod
    def of(cls, plant: Plant) -> Self:
        extra = Control("unrest of the readings", 0.0, 0.0, 1e12, "condition")
        return cls((*plant.controls, extra), plant.faults, plant.sensors, plant)

    def solve_cases(self, controls: Array, faults: Array, guess: Array | None) -> Solution:
        return self.inner.solve_cases(controls[:, :-1], faults, guess)

    def model_error(self, controls: Array, faults: Array) -> ModelError:
        own = self.inner.model_error(controls[:, :-1], faults)
        extra = controls[:, -1, None, None] * np.diag(self.noise)
        if own is None:
            return ModelError(extra, extra[:, :, :0])
        return ModelError(jnp.concatenate([own.per_row, extra], axis=2), own.shared)


def unrest(
    time: Float[np.ndarray, " rows"],
    readings: Float[np.ndarray, "rows sensors"],
    lag: float,
    at_rest_since: Float[np.ndarray, " rows"],
) -> Float[np.ndarray, " rows"]:
    """How far each row may trail its steady value: the `lag` times its fastest rate of change.

    It is in units of the noise, as the `readings` are, and is rounded up to a power of two, so
    that rows can still be fitted together.
    """
    level = np.zeros(len(time))
    if len(time) > 1:
        steps = np.nan_to_num(np.diff(readings, axis=0))
        jumps = np.maximum(abs(steps) - _STEP_NOISE, 0).max(axis=1) / np.diff(time)
        lever = time - time.mean()
        slope = abs(lever[1:] @ steps.cumsum(axis=0)).max() / (lever @ lever)
        unseen = _SLOPE_NOISE / np.sqrt(lever @ lever)
        # Soon after a move, the readings may still be creeping too slowly for that to be seen.
        drift = slope if slope > unseen else unseen * (time < at_rest_since + _LAGS_TO_REST * lag)
        level = np.maximum(np.maximum(np.append(jumps, 0), np.append(0, jumps)), drift)
    level *= _MARGIN * lag
    return np.where(level > 0.5, np.exp2(np.ceil(np.log2(level.clip(1, 1e9)))), 0.0)
