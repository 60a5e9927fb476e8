"""How well each candidate curve explains a series, with level, rate and noise integrated out.

With g a curve's growth (0 at the first reading, 1 at the last), the model is
`d level = rate * dg`, and a reading is the level plus noise. The level and the rate may also
wander as g advances, so a Kalman filter gives the evidence. Variances are in units of the noise's,
which has a conjugate prior.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln
from jaxtyping import Array, Float

_DIFFUSE = 1e9
_STEP_VARIANCE = 10.0  # what is left unknown of a step that was taken out, in its point's variances
_GROWTH_PRIOR_STD = 4.0  # in ranges of the series


class Scaled(NamedTuple):
    """One series with time from 0 to 1, values of range 1, and weights of mean 1.

    The noise's prior is worth `prior_count` readings whose squares sum to `prior_squares`.
    `ends` holds the first and the last level in the series' own units.
    """

    time: Float[Array, " points"]
    value: Float[Array, " points"]
    weight: Float[Array, " points"]
    jumped: Float[Array, " points"]
    prior_count: Float[Array, ""]
    prior_squares: Float[Array, ""]
    ends: Float[Array, " 2"]

    @property
    def freedom(self) -> Float[Array, ""]:
        """The noise's degrees of freedom, once a level and a rate are fitted."""
        return self.prior_count + jnp.sum(self.weight > 0) - 2


class Roughness(NamedTuple):
    """How a series strays from its curve. All zeros is the curve plus even noise."""

    level: Float[Array, " draws"]  # the variance that the level gains for each unit of growth
    rate: Float[Array, " draws"]  # the same for the rate
    noise: Float[Array, " draws"]  # how much the noise's deviation grows with it


class Filtered(NamedTuple):
    """The state at the last reading, and the sums that make up the evidence."""

    level: Array
    rate: Array
    level_variance: Array
    covariance: Array
    rate_variance: Array
    determinant: Array  # of the covariance; carrying it spares every subtraction of variances
    squares: Array
    log_spread: Array


def filter_curves(
    series: Scaled, growth: Float[Array, "*laws points draws"], roughness: Roughness
) -> Filtered:
    """Run one Kalman filter for each curve."""

    def advance(state: Filtered, point: tuple[Array, ...]) -> tuple[Filtered, None]:
        index, value, weight, jump = point
        # Indexed where it lies: to scan over the points, all of it would be transposed.
        before, grown = (growth[..., at, :] for at in (jnp.maximum(index - 1, 0), index))
        step = jnp.maximum(grown - before, 0)
        wander, slip = roughness.rate * step, roughness.level * step + jump
        rate_variance = state.rate_variance + wander
        covariance = state.covariance + step * (state.rate_variance + wander / 2)
        level_variance = (state.level_variance + slip) + step * (
            2 * state.covariance + step * (state.rate_variance + wander / 3)
        )
        swept = step * (state.covariance + step * (state.rate_variance / 3 + wander / 12))
        determinant = (
            state.determinant + slip * rate_variance + wander * (state.level_variance + swept)
        )
        level = state.level + step * state.rate
        noise = (1 + roughness.noise * grown * (weight > 0)) ** 2
        total = noise + weight * level_variance
        inverse = 1 / total
        gain, kept, miss = weight * inverse, noise * inverse, value - level
        return Filtered(
            kept * level + gain * level_variance * value,
            state.rate + gain * covariance * miss,
            kept * level_variance,
            kept * covariance,
            kept * rate_variance + gain * determinant,
            kept * determinant,
            state.squares + gain * miss**2,
            state.log_spread + jnp.log(total),
        ), None

    initial = (0, 0, _DIFFUSE, 0, _DIFFUSE, _DIFFUSE**2, series.prior_squares, 0)
    start = Filtered(*(jnp.full_like(growth[..., 0, :], value) for value in initial))
    jumps = series.jumped * _STEP_VARIANCE / jnp.where(series.weight > 0, series.weight, 1)
    points = (jnp.arange(len(jumps)), series.value, series.weight, jumps)
    return jax.lax.scan(advance, start, points)[0]


def log_evidence(series: Scaled, state: Filtered, grows: Array) -> Float[Array, " draws"]:
    """Up to a constant. A curve that never `grows` has no rate to pay for."""
    freedom = series.freedom
    growing = gammaln(freedom / 2) - freedom / 2 * jnp.log(state.squares)
    level = gammaln((freedom + 1) / 2) - (freedom + 1) / 2 * jnp.log(state.squares)
    # The filter starts with a diffuse rate; here its real prior takes that one's place.
    spread = _GROWTH_PRIOR_STD**2 + state.rate_variance * state.squares / freedom
    prior = jnp.log(_DIFFUSE / (2 * spread)) / 2 - state.rate**2 / (2 * spread)
    evidence = jnp.where(grows, growing + prior, level) - state.log_spread / 2
    return jnp.where(jnp.isfinite(evidence), evidence, -jnp.inf)
