"""A trained network as a Plant."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxres.plant import Control, Fault, ModelError, Plant, Sensor, Solution, Status
from surrogates.assessment import SensorAccuracy
from surrogates.domain import Domain
from surrogates.network import Function
from surrogates.recipes import Recipe
from surrogates.regression import Regression
from surrogates.uncertainty import Uncertainty

_BEYOND_THE_WORST = 2.0
_CASES_IN_CACHE = 256  # so many cases' layers stay in a processor's nearest caches


class Surrogate(Plant):
    """A neural stand-in for another Plant. `train` makes one, and `jaxres.load` opens its file.

    The ranges of its controls and faults are those that it was trained on; a case outside them is
    NaN, with `Status.OUT_OF_RANGE`. `accuracy` follows `sensors`. `true_model` is the MODEL that it
    stands for, or None when that is not at hand.
    """

    controls: tuple[Control, ...] = eqx.field(static=True)
    faults: tuple[Fault, ...] = eqx.field(static=True)
    sensors: tuple[Sensor, ...] = eqx.field(static=True)
    accuracy: tuple[SensorAccuracy, ...] = eqx.field(static=True)
    recipe: Recipe = eqx.field(static=True)
    true_model: str | None = eqx.field(static=True)
    regression: Regression
    uncertainty: Uncertainty

    @property
    def tolerances(self) -> Float[np.ndarray, " sensors"]:
        """For each sensor, an error so large that the true model is not the one that was learnt."""
        worst = np.array([sensor.worst for sensor in self.accuracy])
        return np.maximum(_BEYOND_THE_WORST * worst, self.noise)

    @property
    def batch_size(self) -> int:
        return 2 * _CASES_IN_CACHE

    @property
    def _domain(self) -> Domain:
        return Domain(self.controls, self.faults, self.sensors)

    def solve_cases(self, controls: Array, faults: Array, guess: Array | None) -> Solution:
        solve = functools.partial(_solve, self._domain, self.regression.function())
        pieces, left_over = divmod(len(controls), _CASES_IN_CACHE)
        if pieces < 2 or left_over or jax.default_backend() != "cpu":
            return solve(controls, faults)
        split = [x.reshape(pieces, _CASES_IN_CACHE, x.shape[1]) for x in (controls, faults)]
        solved = jax.lax.map(lambda piece: solve(*piece), split)
        return Solution(*(part.reshape(len(controls), *part.shape[2:]) for part in solved))

    def model_error(self, controls: Array, faults: Array) -> ModelError:
        """The surrogate's own error at these cases, with any one more fault."""
        return self.uncertainty(self._domain.points(jnp.hstack([controls, faults])))


def _solve(domain: Domain, regression: Function, controls: Array, faults: Array) -> Solution:
    # The transposes cancel: all the work is done with the cases along the vector lanes.
    inputs = jnp.vstack([controls.T, faults.T]).T
    flaws = jnp.where(jnp.isfinite(inputs.T), ~domain.covers(inputs), jnp.int32(2))
    # XLA's CPU backend is slow to reduce a short axis.
    worst = functools.reduce(jnp.maximum, list(flaws)) if len(flaws) <= 64 else flaws.max(0)
    status = jnp.array([Status.OK, Status.OUT_OF_RANGE, Status.BAD_INPUT], jnp.int32)[worst]
    # A product, so that the derivatives of a failed case are NaN too.
    validity = jnp.where(worst == 0, 1.0, jnp.nan)
    readings = regression(domain.points(inputs)) * validity[:, None]
    return Solution(readings, status, jnp.zeros((len(inputs), 0)))
