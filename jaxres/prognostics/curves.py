"""Candidate curves, and the search for those that fit a series best.

A curve is a point in a space where the prior is a standard normal: the first coordinate sets the
onset and the others the law's parameters. Arrays of points have the coordinates first.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.special import ndtri

from jaxres.prognostics.evidence import Scaled
from jaxres.prognostics.laws import GrowthLaw

ALREADY_GROWING = 0.4  # below this quantile, the onset is no later than the first reading
# One search starts in each of these ranges of the onset's quantile.
_ONSET_RANGES = ((0.0, ALREADY_GROWING), (ALREADY_GROWING, 1.0))
_TRIALS = 16  # for each start, in each of the two rounds
_ITERATIONS = 6  # in each round
_NUDGE = 2e-3
_LATEST_IF_GROWING = float(ndtri(ALREADY_GROWING)) - 2 * _NUDGE
_HOPELESS = 6.0  # in log probability, below the best fit of all


def halton(count: int, dimensions: int) -> Float[np.ndarray, "dimensions count"]:
    """Evenly spread points of the open unit cube. With them, forecasts need no seed."""
    primes = [n for n in range(2, 200) if all(n % d for d in range(2, n))][:dimensions]
    points = np.zeros((dimensions, count))
    for row, base in zip(points, primes, strict=True):
        index, scale = np.arange(count), 1.0
        while index.any():
            scale /= base
            # Multiplying the digits breaks the alignment between large bases.
            row += scale * (index % base * round(0.38 * base) % base)
            index //= base
        row += scale / 2
    return points


def quantiles(points: Array) -> Array:
    """Where each coordinate lies in its prior."""
    return (1 + jax.lax.erf(points / np.sqrt(2))) / 2


def duration(law: GrowthLaw, quantile: Array) -> Array:
    """The time from the onset to the last reading. Recent onsets get a finer share of the prior."""
    inside = jnp.maximum((1 - quantile) / (1 - ALREADY_GROWING), 1e-3) ** 2
    before = 1 + law.predates * 0.3 * (1 - quantile / ALREADY_GROWING) ** 4
    return jnp.where(quantile < ALREADY_GROWING, before, inside)


def growth(law: GrowthLaw, shape: Array, ends: Array) -> Callable[[Array], Array]:
    """A law's growth as a function of scaled time: 0 at 0, and 1 at 1. `shape` holds quantiles."""
    pace = 1 / duration(law, shape[0])
    values = [prior.value_at(shape[1 + at]) for at, prior in enumerate(law.prior.parameters)]

    def curve(time: Array | float) -> Array:
        return law.curve(jnp.maximum(1 + (time - 1) * pace, 0), ends, *values)

    if law.normalised:
        return curve
    first = curve(0.0)
    scale = 1 / (curve(1.0) - first)
    return lambda time: (curve(time) - first) * scale


def growths(
    laws: Sequence[GrowthLaw],
    points: Float[Array, "coordinates laws *draws"],
    time: Array,
    ends: Array,
) -> Float[Array, "laws ..."]:
    """Each law's curves at these times, which broadcast with the draws."""
    branches = [lambda shape, law=law: growth(law, shape, ends)(time) for law in laws]

    def of_law(case: tuple[Array, Array]) -> Array:
        return jax.lax.switch(case[0], branches, case[1])

    # A loop, because XLA does not vectorise what it fuses into a concatenation.
    cases = jnp.arange(len(laws)), jnp.swapaxes(quantiles(points), 0, 1)
    return jax.lax.map(of_law, cases)


def cholesky(matrix: Float[Array, "n n ..."]) -> list[list[Array]]:
    """The rows of the lower factor of a matrix that includes the prior's, so no pivot is below 1.

    It is unrolled, as LAPACK is slow on many tiny matrices.
    """
    rows: list[list[Array]] = []
    for i in range(len(matrix)):
        rows.append([])
        for j in range(i + 1):
            rest = matrix[i, j] - sum(rows[i][k] * rows[j][k] for k in range(j))
            rows[i].append(jnp.sqrt(jnp.maximum(rest, 1)) if i == j else rest / rows[j][j])
    return rows


def back_substitute(factor: list[list[Array]], vector: Sequence[Array] | Array) -> Array:
    """Solve `factor.T @ x = vector`."""
    solved: dict[int, Array] = {}
    for i in reversed(range(len(factor))):
        solved[i] = (vector[i] - sum(factor[k][i] * x for k, x in solved.items())) / factor[i][i]
    return jnp.stack([solved[i] for i in range(len(factor))])


def _solve(matrix: Array, vector: Array) -> Array:
    factor = cholesky(matrix)
    forward: list[Array] = []
    for i, row in enumerate(factor):
        forward.append((vector[i] - sum(row[k] * forward[k] for k in range(i))) / row[i])
    return back_substitute(factor, forward)


class Modes(NamedTuple):
    """Local best fits, with the data's information about each and its negative log posterior."""

    point: Float[Array, "coordinates laws starts"]
    information: Float[Array, "coordinates coordinates laws starts"]
    gradient: Float[Array, "coordinates laws starts"]
    cost: Float[Array, "laws starts"]


def _residuals(laws: Sequence[GrowthLaw], points: Array, series: Scaled) -> Array:
    """What weighted least squares leaves, with the level and the amount of growth free."""
    curves = growths(laws, points[..., None], series.time, series.ends)
    share = series.weight / series.weight.sum()
    value = series.value - share @ series.value
    curves -= (curves @ share)[..., None]
    amount = curves @ (share * value) / (curves**2 @ share + 1e-30)
    return jnp.sqrt(series.weight) * (value - amount[..., None] * curves)


def _cost(series: Scaled, points: Array, misfit: Array) -> tuple[Array, Array]:
    squares = series.prior_squares + misfit
    cost = (series.freedom * jnp.log(squares) + (points**2).sum(axis=0)) / 2
    return jnp.where(jnp.isnan(cost), jnp.inf, cost), series.freedom / squares


def _starts(laws: Sequence[GrowthLaw], series: Scaled, found: Modes, again: Array) -> Array:
    """The best of a few trials in each range of onsets.

    A sharp onset is easily missed. So when searching `again`, every law tries the onset that has
    fitted best under any of them, in place of its own worst start if that is hopeless.
    """
    size, _, starts = found.point.shape
    spread = halton(starts * _TRIALS, size).reshape(size, starts, _TRIALS)
    for index, (low, high) in enumerate(_ONSET_RANGES):
        spread[0, index] = low + (high - low) * spread[0, index]
    trials = jnp.asarray(ndtri(spread).reshape(size, 1, -1))
    onset = found.point[0].ravel()[found.cost.argmin()]
    trials = trials.at[0].set(jnp.where(again, onset, trials[0])).repeat(len(laws), axis=1)
    cost, _ = _cost(series, trials, (_residuals(laws, trials, series) ** 2).sum(axis=-1))
    in_range = cost.reshape(-1, starts, _TRIALS).argmin(axis=-1) + _TRIALS * np.arange(starts)
    best = jnp.where(again, cost.argmin(axis=-1, keepdims=True), in_range)
    worst = np.arange(starts) == found.cost.argmax(axis=-1, keepdims=True)
    kept = again & (~worst | (found.cost < found.cost.min() + _HOPELESS))
    return jnp.where(kept, found.point, jnp.take_along_axis(trials, best[None], axis=-1))


def find_modes(laws: Sequence[GrowthLaw], series: Scaled) -> Modes:
    """Gauss-Newton from several onsets. Differences smooth the kink that an onset makes."""
    size = 1 + max(law.parameters for law in laws)
    identity = np.eye(size)[..., None, None]
    nudges = _NUDGE * np.eye(size, size + 1, 1)[:, None, None]
    is_slope = np.arange(size + 1)[:, None] > 0

    def examine(point: Array) -> Modes:
        nudged = (point[..., None] + nudges).reshape(size, len(laws), -1)
        both = _residuals(laws, nudged, series).reshape(len(laws), -1, size + 1, len(series.time))
        # The residuals, and then their slope along each coordinate.
        rows = jnp.where(is_slope, (both - both[:, :, :1]) / _NUDGE, both)
        # Not a broadcast product and a sum, which jaxlib 0.10 miscompiles for a batch of one.
        products = jnp.einsum("lsit,lsjt->ijls", rows, rows, precision="highest")
        cost, precision = _cost(series, point, products[0, 0])
        return Modes(point, precision * products[1:, 1:], precision * products[1:, 0] + point, cost)

    def improve(_: int, carried: tuple[Modes, Array]) -> tuple[Modes, Array]:
        best, reach = carried
        step = _solve(best.information + identity, best.gradient)
        point = best.point - step * reach / jnp.maximum(jnp.abs(step).max(axis=0), 1)
        # Early onsets are a plateau with much of the prior. A fit at its sharp edge would miss it.
        held = (np.arange(len(_ONSET_RANGES)) == 0) & (best.point[0] <= _LATEST_IF_GROWING)
        tried = examine(point.at[0].min(jnp.where(held, _LATEST_IF_GROWING, jnp.inf)))
        better = tried.cost < best.cost
        best = jax.tree.map(lambda new, old: jnp.where(better, new, old), tried, best)
        return best, jnp.where(better, jnp.minimum(2 * reach, 1), reach / 4)

    ones = jnp.ones((len(laws), len(_ONSET_RANGES)))
    zeros = jnp.zeros((size, *ones.shape))
    unexamined = Modes(zeros, jnp.zeros((size, *zeros.shape)), zeros, jnp.inf * ones)

    def search(turn: Array, found: Modes) -> Modes:
        start = _starts(laws, series, found, turn > 0)
        kept = (turn > 0) & (start == found.point).all(axis=0)
        fresh = unexamined._replace(point=start)
        found = jax.tree.map(functools.partial(jnp.where, kept), found, fresh)
        return jax.lax.fori_loop(0, _ITERATIONS, improve, (found, ones))[0]

    return jax.lax.fori_loop(0, 2, search, unexamined)
