"""Draws from the posterior over growth laws, by importance sampling around the best fits."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from scipy.special import ndtri

from jaxres.prognostics import curves
from jaxres.prognostics.evidence import Roughness, Scaled, filter_curves, log_evidence
from jaxres.prognostics.forecasts import DRAWS, HORIZON
from jaxres.prognostics.laws import GrowthLaw
from jaxres.prognostics.priors import KINDS

_CANDIDATES = 112  # for each law
_FLAT_WEIGHT = 10.0  # of no growth at all, beside all the laws together
# Each kind of series has a prior probability, and a share of the candidates.
_SMOOTH, _LEVEL, _RATE, _NOISE = range(len(KINDS))
_KIND_PRIORS = np.array([0.945, 0.015, 0.025, 0.015])
_KIND_SHARES = np.array([0.55, 0.17, 0.16, 0.12])
# Rough series fit many curves, so their candidates are spread wider than the best fit suggests.
_WIDTHS = np.array([1.2, 4.0, 16.0])
_WIDTH_SHARES_IF_SMOOTH = np.array([0.8, 0.15, 0.05])
_WIDTH_SHARES_IF_ROUGH = np.array([0.3, 0.4, 0.3])
# A bend may not go on as it began, whatever law fits it. So the future rate wanders by this much,
# or by less where it has lately changed by under `_CLEAR_BEND` e-folds.
_BEND_DOUBT = 0.1
_CLEAR_BEND = 0.3
_BISECTIONS = 9


class Draws(NamedTuple):
    """Equally likely futures, in scaled units. A `law` past the last one means no growth."""

    law: Int[Array, " draws"]
    kind: Int[Array, " draws"]
    shape: Float[Array, "coordinates draws"]
    level: Float[Array, " draws"]
    rate: Float[Array, " draws"]
    level_wander: Float[Array, " draws"]
    rate_wander: Float[Array, " draws"]
    ends: Float[Array, " 2"]


class Posterior(NamedTuple):
    draws: Draws
    probabilities: Float[Array, " laws+1"]  # of each law, and then of no growth
    still: Float[Array, ""]  # the probability that growth never began, or has stopped


def _kinds(quantile: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The kind of series at each quantile, and how strongly it is of that kind, from 0 to 1."""
    edges = np.append(0, _KIND_SHARES.cumsum())
    kind, strength = np.divmod(np.interp(quantile, edges, np.arange(len(edges))), 1)
    return kind.astype(int), strength


def _roughness(kind: np.ndarray, strength: np.ndarray) -> Roughness:
    def between(which: int, low: float, high: float) -> Array:
        return jnp.asarray((kind == which) * low * (high / low) ** strength)

    return Roughness(
        between(_LEVEL, 2, 60) ** 2, between(_RATE, 10, 1000) ** 2, between(_NOISE, 0.7, 20)
    )


def _log_prior(
    laws: Sequence[GrowthLaw], kind: np.ndarray, onset: Array
) -> Float[Array, "laws draws"]:
    """The prior of each candidate's law, kind and range of onsets, over their share as drawn."""
    weights = np.array([law.prior.weights for law in laws])[:, kind]
    weights = weights / weights.sum(axis=0) * (_KIND_PRIORS / _KIND_SHARES)[kind]
    early, late = np.array([law.prior.onsets for law in laws]).T[..., None]
    return jnp.where(
        onset < ndtri(curves.ALREADY_GROWING),
        np.log(weights * early / curves.ALREADY_GROWING),
        np.log(weights * late / (1 - curves.ALREADY_GROWING)),
    )


def _propose(modes: curves.Modes, smooth: np.ndarray, cube: np.ndarray) -> tuple[Array, Array]:
    """Candidates from a mixture of normals, and the log of their prior over that density."""
    size, law_count, starts = modes.point.shape
    pick, normal = cube[0], ndtri(cube[1:])
    precision = modes.information[..., None] / _WIDTHS**2 + np.eye(size)[..., None, None, None]
    factor = curves.cholesky(precision.reshape(size, size, law_count, -1))
    centre = jnp.repeat(modes.point, len(_WIDTHS), axis=-1)
    height = jnp.prod(jnp.stack([row[-1] for row in factor]), axis=0)
    mass = -jnp.minimum(modes.cost, 1e30) - jnp.log(height[:, :: len(_WIDTHS)])
    mode_shares = 0.85 * jax.nn.softmax(mass) + 0.15 / starts
    width_shares = np.where(smooth[:, None], _WIDTH_SHARES_IF_SMOOTH, _WIDTH_SHARES_IF_ROUGH).T

    width = (pick > width_shares.cumsum(axis=0)[:-1]).sum(axis=0)
    within = (width_shares.cumsum(axis=0) - pick) / width_shares
    within = within[width, np.arange(len(pick))]
    mode = (within > mode_shares.cumsum(axis=1)[:, :-1, None]).sum(axis=1)

    def chosen(values: Array) -> Array:
        return jnp.take_along_axis(values, mode * len(_WIDTHS) + width, axis=1, mode="clip")

    own_factor = [[chosen(entry) for entry in row] for row in factor]
    points = jax.vmap(chosen)(centre) + curves.back_substitute(own_factor, list(normal))

    offset = points[:, :, None] - centre[..., None]
    distance = sum(
        sum(factor[k][i][..., None] * offset[k] for k in range(i, size)) ** 2 for i in range(size)
    )
    shares = (mode_shares[..., None, None] * width_shares).reshape(law_count, -1, len(pick))
    parts = shares * height[..., None] * jnp.exp(-jnp.minimum(distance, 100) / 2)
    density = sum(jnp.unstack(parts, axis=1))  # a reduction over so few would not be vectorised
    return points, -(points**2).sum(axis=0) / 2 - jnp.log(density * len(pick))


def sample(laws: Sequence[GrowthLaw], series: Scaled) -> Posterior:
    """Weigh every law against one series, and draw its futures."""
    modes = curves.find_modes(laws, series)
    size = len(modes.point)
    cube = curves.halton(_CANDIDATES, 2 + size)
    kind, strength = _kinds(cube[0])
    points, log_ratio = _propose(modes, kind == _SMOOTH, cube[1:])
    log_ratio += _log_prior(laws, kind, points[0])

    # The very first candidate gives its place to the hypothesis of no growth.
    grows = np.arange(log_ratio.size) > 0
    growth = curves.growths(laws, points, series.time[:, None], series.ends).at[0, :, 0].set(0)
    roughness = _roughness(kind, strength)
    state = jax.tree.map(jnp.ravel, filter_curves(series, growth, roughness))
    log_prior = jnp.where(grows, log_ratio.ravel(), np.log(_FLAT_WEIGHT))
    weights = jax.nn.softmax(log_evidence(series, state, jnp.asarray(grows)) + log_prior)
    by_law = (weights * grows).reshape(len(laws), -1).sum(axis=1)

    picked = jnp.searchsorted(weights.cumsum(), (np.arange(DRAWS) + 0.5) / DRAWS)
    state = jax.tree.map(lambda part: part[picked], state)
    kinds, roughness = jax.tree.map(
        lambda part: jnp.asarray(part)[picked % _CANDIDATES], (kind, roughness)
    )
    law = jnp.where(picked > 0, picked // _CANDIDATES, len(laws))
    points = points.reshape(size, -1)[:, picked]
    for_rate, for_rate_wander, for_level_wander, for_level, for_noise = ndtri(
        curves.halton(DRAWS, 5)
    )
    # Wilson and Hilferty's approximation to a chi-squared draw.
    ninth = 2 / (9 * series.freedom)
    chi_squared = series.freedom * jnp.maximum(1 - ninth + for_noise * jnp.sqrt(ninth), 0.1) ** 3
    noise = jnp.sqrt(state.squares / chi_squared)
    rate_std = jnp.sqrt(jnp.maximum(state.rate_variance, 1e-12))
    shared = state.covariance / rate_std
    own = jnp.sqrt(state.determinant) / rate_std
    level = state.level + noise * (shared * for_rate + own * for_level)
    rate = jnp.where(picked > 0, state.rate + noise * rate_std * for_rate, 0)

    draws = Draws(law, kinds, curves.quantiles(points), level, rate, level, level, series.ends)
    relative_variance = roughness.rate * noise**2 / (state.rate**2 + (noise * rate_std) ** 2)
    bend, stopped = _outlook(laws, law, points, series.ends)
    relative_variance += (_BEND_DOUBT * jnp.minimum(bend / _CLEAR_BEND, 1)) ** 2
    draws = draws._replace(
        level_wander=for_level_wander * noise * jnp.sqrt(roughness.level),
        rate_wander=for_rate_wander * jnp.sqrt(relative_variance / 3),
    )
    return Posterior(draws, jnp.append(by_law, weights[0]), jnp.mean(stopped))


def _growth(laws: Sequence[GrowthLaw], draws: Draws) -> Callable[[Array], Array]:
    """Each draw's growth under its own law, as a function of scaled time."""
    each = [curves.growth(law, draws.shape, draws.ends) for law in laws]

    def at(time: Array) -> Array:
        grown = jnp.ones(jnp.broadcast_shapes(time.shape, draws.law.shape))
        for index, own in enumerate(each):
            grown = jnp.where(draws.law == index, own(time), grown)
        return grown

    return at


def _outlook(
    laws: Sequence[GrowthLaw], law: Array, points: Array, ends: Array
) -> tuple[Array, Array]:
    """Each draw's change of rate since a quarter of the way, in e-folds, and whether it stops."""
    lasted = curves.duration(laws[0], curves.quantiles(points[0]))
    time = jnp.vstack([1 - lasted * np.array([[0.75], [0.7], [0.05]]), jnp.full_like(lasted, 2)])
    # A law at a time, as XLA does not vectorise a loop that holds them all.
    each = curves.growths(laws, points[:, None].repeat(len(laws), axis=1), time, ends)
    own = jnp.select([law == index for index in range(len(laws))], list(each), 1)
    once, soon_after, lately, ahead = own
    early, late = jnp.maximum(soon_after - once, 1e-9), jnp.maximum(1 - lately, 1e-9)
    return jnp.abs(jnp.log(late / early)), ahead < 1 + 1e-4


def paths(laws: Sequence[GrowthLaw], draws: Draws, time: Array) -> Float[Array, "times draws"]:
    """Each future at scaled times (times, 1 or draws)."""
    return _level(draws, _growth(laws, draws)(time))


def _level(draws: Draws, grown: Array) -> Array:
    """Wander is drawn once for a path, with the right spread at each time, so paths are smooth."""
    further = jnp.minimum(grown - 1, 1e12)
    root = jnp.sqrt(jnp.maximum(further, 0))
    wander = draws.rate_wander * root
    # Close to exp(wander), but mild enough that a path never turns back.
    stretch = (1 + jnp.maximum(wander, 0)) / (1 - jnp.minimum(wander, 0))
    return draws.level + draws.rate * further * stretch + draws.level_wander * root


def crossings(
    laws: Sequence[GrowthLaw], draws: Draws, threshold: Array, sign: Array
) -> Float[Array, " draws"]:
    """The scaled time from the last reading until `sign * (path - threshold)` reaches 0."""

    grown = _growth(laws, draws)

    def excess(wait: Array) -> Array:
        return sign * (_level(draws, grown(1 + wait)) - threshold)

    def halve(turn: Array, bracket: tuple[Array, ...]) -> tuple[Array, ...]:
        low, high, under, over = bracket
        middle = jnp.where(turn == 0, high, jnp.sqrt(low * high))  # the horizon is tried first
        there = excess(middle)
        return jax.tree.map(
            functools.partial(jnp.where, there >= 0),
            (low, middle, under, there),
            (middle, high, there, over),
        )

    now = sign * (draws.level - threshold)
    ones = jnp.ones_like(now)
    bracket = (1e-7 * ones, HORIZON * ones, now, -ones)
    low, high, under, over = jax.lax.fori_loop(0, 1 + _BISECTIONS, halve, bracket)
    wait = jnp.where(over >= 0, low + (high - low) * under / (under - over), jnp.inf)
    return jnp.where(now >= 0, 0, wait)
