"""Growth laws: the shapes that a fault's progression may take after its onset.

A law gives only a shape. Its age runs from 0 at the onset to 1 at the last reading, and the
level and the amount of growth are inferred apart, so one law suits any units and either direction.
"""

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxres.errors import InputError

Curve = Callable[[Array, Sequence[Array], Array], Array]
"""`curve(age, quantiles, ends)`: growth that never falls with `age`.

Each shape parameter is given as its quantile in its prior, in an array that broadcasts with
`age`. `ends` holds the series' first and last levels, in its own units.
"""


@dataclass(frozen=True)
class GrowthLaw:
    """A family of curves with a prior `weight`. Make your own with `rate_law`.

    Where the curve depends on its age, not only on its level, `predates` lets the onset lie before
    the first reading. A `normalised` curve is known to run from 0 to 1 over that age.
    `if_wandering` multiplies the weight for a series whose level takes a random walk.
    """

    name: str
    curve: Curve
    parameters: int
    weight: float
    predates: bool = False
    normalised: bool = False
    if_wandering: float = 1.0


def _through(quantile: Array, points: Mapping[float, float]) -> Array:
    """The value at a quantile of a prior that is given by a few of its quantiles."""
    value = jnp.full_like(quantile, points[0])
    for (left, low), (right, high) in itertools.pairwise(points.items()):
        value += (high - low) * jnp.clip((quantile - left) / (right - left), 0, 1)
    return value


def _power_of(base: Array, exponent: Array) -> Array:
    return jnp.exp(exponent * jnp.log(jnp.maximum(base, 1e-12)))


def _linear(age: Array, quantiles: Sequence[Array], ends: Array) -> Array:
    return age


def _exponential(age: Array, quantiles: Sequence[Array], ends: Array) -> Array:
    """The rate has grown by `bend` e-folds since the onset; a negative bend levels off."""
    slowing = {0: -10, 0.03: -2.5, 0.08: -0.4}
    quickening = {0.09: 0.08, 0.41: 0.32, 0.68: 0.85, 0.89: 2.2, 0.97: 7, 1: 20}
    bend = _through(quantiles[0], slowing | quickening)
    bend = jnp.where(jnp.abs(bend) < 1e-6, 1e-6, bend)
    return jnp.expm1(jnp.minimum(bend * age, 60)) / bend


def _power(age: Array, quantiles: Sequence[Array], ends: Array) -> Array:
    prior = {0: 0.25, 0.13: 0.75, 0.15: 1.25, 0.85: 2.9, 1: 5}
    return _power_of(age, _through(quantiles[0], prior))


def _logarithmic(age: Array, quantiles: Sequence[Array], ends: Array) -> Array:
    """Ever slower, but with no ceiling, as in creep and oxidation."""
    return jnp.log(1 + 0.4 * _power_of(jnp.array(100.0), quantiles[0]) * age)


def _runaway(age: Array, quantiles: Sequence[Array], ends: Array) -> Array:
    """The rate is a power above 1 of the distance from an unknown origin, as in Paris's law."""
    # The share that has passed of the time from the onset until the growth is unbounded.
    spent = _through(quantiles[0], {0: 0.08, 0.2: 0.19, 0.85: 0.43, 0.95: 0.65, 1: 0.98})
    order = _through(quantiles[1], {0: 1.25, 0.75: 2, 1: 2.6})
    return _power_of(1 - spent * age, 1 / (1 - order))


def _two_stage(age: Array, quantiles: Sequence[Array], ends: Array) -> Array:
    """One straight line and then another, which may be level: growth that has stopped."""
    knee = 0.03 + 0.95 * quantiles[0]
    late = _through(quantiles[1], {0: 0, 0.3: 0, 0.5: 0.35, 0.55: 0.62, 1: 0.98})
    return (1 - late) * jnp.minimum(age, knee) + late * jnp.maximum(age - knee, 0)


def _two_term(age: Array, quantiles: Sequence[Array], ends: Array) -> Array:
    """Steady wear plus a power of the age: running in if that is below 1, else wearing out."""
    share = 0.05 + 0.7 * quantiles[0]
    power = jnp.where(quantiles[1] < 0.2, 0.35 + 1.5 * quantiles[1], 1.5 + 2.5 * quantiles[1])
    return (1 - share) * age + share * _power_of(age, power)


def _incubation(age: Array, quantiles: Sequence[Array], ends: Array) -> Array:
    """A rate that builds up and then stays steady, as in erosion by cavitation."""
    steepness, middle = 2.5 * _power_of(jnp.array(5.0), quantiles[0]), 0.1 + 0.7 * quantiles[1]
    past = steepness * (age - middle)
    return jnp.maximum(past, 0) + jnp.log(1 + jnp.exp(-jnp.abs(past)))


def _logistic(age: Array, quantiles: Sequence[Array], ends: Array) -> Array:
    """An S, whose steepest point is near or past. Long before it, this is an exponential."""
    steepness, past = 2 * _power_of(jnp.array(6.0), quantiles[0]), 4 * quantiles[1] - 1.5
    return 1 / (1 + jnp.exp(steepness * (1 - age) - past))


# A straight line needs little prior weight: with no parameter to pay for, it wins when it is right.
# The last four can mimic the others' beginnings, so they too must earn their place from the data.
# A random walk with a steady drift is the usual model of rough wear, and hides a gentle bend.
DEFAULT_LAWS = (
    GrowthLaw("linear", _linear, 0, 0.04, if_wandering=32),
    GrowthLaw("exponential", _exponential, 1, 0.39),
    GrowthLaw("power", _power, 1, 0.18, predates=True),
    GrowthLaw("logarithmic", _logarithmic, 1, 0.02),
    GrowthLaw("runaway", _runaway, 2, 0.27),
    GrowthLaw("two-stage", _two_stage, 2, 0.025),
    GrowthLaw("two-term", _two_term, 2, 0.035),
    GrowthLaw("incubation", _incubation, 2, 0.025),
    GrowthLaw("logistic", _logistic, 2, 0.015),
)

# The levels at which a rate law is tabulated, as multiples of the growth seen so far.
_SEEN = 32
_PROGRESS = np.concatenate([np.linspace(0, 1, _SEEN + 1), np.geomspace(1, 1e3, 97)[1:]], dtype="f")


def rate_law(
    name: str,
    rate: Callable[..., Array],
    parameters: Mapping[str, tuple[float, float]] | None = None,
    *,
    weight: float = 1.0,
) -> GrowthLaw:
    """The law `d level / dt = C * rate(level, **parameters)`, with the constant C inferred.

    `rate` is a JAX function of scalars, in the series' own units, and is positive wherever the
    fault moves. Each parameter has a uniform prior between its two bounds. `weight` is the law's
    prior weight; those of `DEFAULT_LAWS` add up to 1.

    >>> rate_law("wear", lambda depth, k: 1 + k * depth**2, {"k": (0, 5)}).parameters
    1
    """
    ranges = dict(parameters or {})
    for key, (low, high) in ranges.items():
        if not -math.inf < low < high < math.inf:
            raise InputError(f"law {name!r}: {key}: the bounds must be finite, the lower first")
    if not 0 < weight < math.inf:
        raise InputError(f"law {name!r}: the weight must be above 0, not {weight}")

    def ages(ends: Array, *quantiles: Array) -> Float[Array, " levels"]:
        import diffrax

        values = {
            key: low + (high - low) * quantile
            for (key, (low, high)), quantile in zip(ranges.items(), quantiles, strict=True)
        }

        def slowness(progress: Array, *_: object) -> Array:
            speed = rate(ends[0] + progress * (ends[1] - ends[0]), **values)
            relative = speed / rate(ends[1], **values)
            return 1 / jnp.where(relative > 1e-20, relative, 1e-20)

        # Time is integrated over the level, which stays finite where the level itself runs away.
        clock = diffrax.diffeqsolve(
            diffrax.ODETerm(slowness),  # type: ignore[arg-type]
            diffrax.Midpoint(),
            t0=_PROGRESS[0],
            t1=_PROGRESS[-1],
            dt0=None,
            y0=jnp.zeros(()),
            stepsize_controller=diffrax.StepTo(jnp.asarray(_PROGRESS)),
            saveat=diffrax.SaveAt(t0=True, steps=True),
            max_steps=len(_PROGRESS) - 1,
            adjoint=diffrax.ForwardMode(),
            throw=False,
        ).ys
        return clock / clock[_SEEN]

    @jax.jit
    def curve(age: Array, quantiles: Sequence[Array], ends: Array) -> Array:
        tabulate = jnp.vectorize(ages, signature=f"(2){',()' * len(ranges)}->(n)")
        look_up = jnp.vectorize(jnp.interp, signature="(),(n),(n)->()")
        return look_up(age, tabulate(ends, *quantiles[: len(ranges)]), _PROGRESS)

    return GrowthLaw(name, curve, len(ranges), weight, normalised=True)


PARIS = rate_law("paris", lambda length, m: length ** (m / 2), {"m": (2.0, 5.0)})
"""Paris's law for a crack's length under a constant stress range, in any unit of length."""
