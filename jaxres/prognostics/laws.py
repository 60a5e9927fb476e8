"""Growth laws: the shapes that a fault's progression may take after its onset.

A law gives only a shape. Its age runs from 0 at the onset to 1 at the last reading, and the
level and the amount of growth are inferred apart, so one law suits any units and either direction.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxres.errors import InputError
from jaxres.prognostics.priors import FITTED, KINDS, USUAL_ONSETS, Histogram, Prior

Curve = Callable[..., Array]
"""`curve(age, ends, *parameters)`: growth that never falls with `age`.

Each parameter is an array that broadcasts with `age`. `ends` holds the series' first and last
levels, in its own units.
"""


@dataclass(frozen=True)
class GrowthLaw:
    """A family of curves, and how likely it and its parameters are. Make your own with `rate_law`.

    Where the curve depends on its age, not only on its level, `predates` lets the onset lie before
    the first reading. A `normalised` curve is known to run from 0 to 1 over that age.
    """

    name: str
    curve: Curve
    prior: Prior
    predates: bool = False
    normalised: bool = False

    @property
    def parameters(self) -> int:
        return len(self.prior.parameters)

    @property
    def weight(self) -> float:
        return self.prior.weights[0]


def _power_of(base: Array, exponent: Array) -> Array:
    return jnp.exp(exponent * jnp.log(jnp.maximum(base, 1e-12)))


def _linear(age: Array, ends: Array) -> Array:
    return age


def _exponential(age: Array, ends: Array, bend: Array) -> Array:
    """The rate has grown by `bend` e-folds since the onset; a negative bend levels off."""
    bend = jnp.where(jnp.abs(bend) < 1e-6, 1e-6, bend)
    return jnp.expm1(jnp.minimum(bend * age, 60)) / bend


def _power(age: Array, ends: Array, exponent: Array) -> Array:
    return _power_of(age, exponent)


def _logarithmic(age: Array, ends: Array, slowing: Array) -> Array:
    """Ever slower, but with no ceiling, as in oxidation."""
    return jnp.log(1 + slowing * age)


def _runaway(age: Array, ends: Array, bend: Array, order: Array) -> Array:
    """The rate is a power above 1 of the distance from an unknown origin, as in Paris's law.

    The rate has grown by `bend` e-folds since the onset.
    """
    spent = -jnp.expm1(bend / order - bend)  # of the time until the growth is unbounded
    return _power_of(1 - spent * age, 1 / (1 - order))


def _two_stage(age: Array, ends: Array, knee: Array, late: Array) -> Array:
    """One straight line and then another, which may be level: growth that has stopped."""
    return (1 - late) * jnp.minimum(age, knee) + late * jnp.maximum(age - knee, 0)


def _two_term(age: Array, ends: Array, share: Array, exponent: Array) -> Array:
    """Steady wear plus a power of the age: running in if that is below 1, else wearing out."""
    return (1 - share) * age + share * _power_of(age, exponent)


def _incubation(age: Array, ends: Array, steepness: Array, middle: Array) -> Array:
    """A rate that builds up and then stays steady, as in erosion by cavitation."""
    past = steepness * (age - middle)
    return jnp.maximum(past, 0) + jnp.log(1 + jnp.exp(-jnp.abs(past)))


def _logistic(age: Array, ends: Array, steepness: Array, middle: Array) -> Array:
    """An S that is steepest at the age `middle`. Long before then, this is an exponential."""
    return 1 / (1 + jnp.exp(steepness * (middle - age)))


def _bathtub(age: Array, ends: Array, bend: Array, run_in: Array, quickness: Array) -> Array:
    """A rate that falls while the part runs in, and then rises: the three stages of creep."""
    return _exponential(age, ends, bend) - run_in * jnp.exp(-quickness * age)


_CURVES: dict[str, Curve] = {
    "linear": _linear,
    "exponential": _exponential,
    "power": _power,
    "logarithmic": _logarithmic,
    "runaway": _runaway,
    "two-stage": _two_stage,
    "run-in": _two_term,
    "two-term": _two_term,
    "incubation": _incubation,
    "logistic": _logistic,
    "bathtub": _bathtub,
}
DEFAULT_LAWS = tuple(
    GrowthLaw(name, curve, FITTED[name], predates=curve is _power)
    for name, curve in _CURVES.items()
)


def as_chosen(laws: Sequence[GrowthLaw]) -> tuple[GrowthLaw, ...]:
    """The laws with the priors that suit this choice of them.

    The fitted priors of the parameters lean so that the default laws make up for each other. They
    would bias a law that is used without the rest, so there all bins are equally likely.
    """
    if set(DEFAULT_LAWS) <= set(laws):
        return tuple(laws)
    return tuple(
        replace(law, prior=law.prior.evened()) if law in DEFAULT_LAWS else law for law in laws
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

    def ages(ends: Array, *given: Array) -> Float[Array, " levels"]:
        import diffrax

        values = dict(zip(ranges, given, strict=True))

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
    def curve(age: Array, ends: Array, *values: Array) -> Array:
        tabulate = jnp.vectorize(ages, signature=f"(2){',()' * len(ranges)}->(n)")
        look_up = jnp.vectorize(jnp.interp, signature="(),(n),(n)->()")
        return look_up(age, tabulate(ends, *values), _PROGRESS)

    uniform = tuple(Histogram(tuple(bounds), (1.0,)) for bounds in ranges.values())
    prior = Prior((weight,) * len(KINDS), USUAL_ONSETS, uniform)
    return GrowthLaw(name, curve, prior, normalised=True)


PARIS = rate_law("paris", lambda length, m: length ** (m / 2), {"m": (2.0, 5.0)})
"""Paris's law for a crack's length under a constant stress range, in any unit of length."""
