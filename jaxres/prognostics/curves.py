"""Candidate curves, and the search for those that fit a series best.

A curve is a point in a space where the prior is a standard normal: the first coordinate sets the
onset and the others the law's parameters. Arrays of points have the coordinates first.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.special import ndtri

from jaxres.prognostics.evidence import Scaled
from jaxres.prognostics.laws import GrowthLaw

_ALREADY_GROWING = 0.4  # the prior probability that the onset is no later than the first reading
# One search starts in each of these ranges of the onset's quantile.
_ONSET_RANGES = ((0.0, _ALREADY_GROWING), (_ALREADY_GROWING, 0.65), (0.65, 1.0))
_TRIALS = 16
_ITERATIONS = 7
_NUDGE = 2e-3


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
    inside = jnp.maximum((1 - quantile) / (1 - _ALREADY_GROWING), 1e-3) ** 2
    before = 1 + law.predates * 0.3 * (1 - quantile / _ALREADY_GROWING) ** 4
    return jnp.where(quantile < _ALREADY_GROWING, before, inside)


def growth(law: GrowthLaw, shape: Array, time: Array | float, ends: Array) -> Array:
    """A law's growth at scaled times: 0 at time 0, and 1 at time 1. `shape` holds quantiles."""
    lasted = duration(law, shape[0])

    def curve(at: Array | float) -> Array:
        age = jnp.maximum(1 + (at - 1) * (1 / lasted), 0)
        return law.curve(age, list(shape[1:]), ends)

    if law.normalised:
        return curve(time)
    first, last = curve(0.0), curve(1.0)
    return (curve(time) - first) * (1 / (last - first))


def growths(
    laws: Sequence[GrowthLaw], points: Float[Array, "coordinates laws draws"], series: Scaled
) -> Float[Array, "laws draws points"]:
    """Each law's curves at the series' times."""
    branches = [functools.partial(growth, law) for law in laws]

    def of_law(case: tuple[Array, Array]) -> Array:
        return jax.lax.switch(case[0], branches, case[1][..., None], series.time, series.ends)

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
    curves = growths(laws, points, series)
    share = series.weight / series.weight.sum()
    value = series.value - share @ series.value
    curves -= (curves @ share)[..., None]
    amount = curves @ (share * value) / (curves**2 @ share + 1e-30)
    return jnp.sqrt(series.weight) * (value - amount[..., None] * curves)


def _cost(series: Scaled, points: Array, residuals: Array) -> tuple[Array, Array]:
    squares = series.prior_squares + (residuals**2).sum(axis=-1)
    cost = (series.freedom * jnp.log(squares) + (points**2).sum(axis=0)) / 2
    return jnp.where(jnp.isnan(cost), jnp.inf, cost), series.freedom / squares


def _first_guesses(laws: Sequence[GrowthLaw], series: Scaled, size: int) -> Array:
    cube = np.tile(halton(_TRIALS, size)[:, None], (1, len(_ONSET_RANGES), 1))
    for index, (low, high) in enumerate(_ONSET_RANGES):
        cube[0, index] = low + (high - low) * cube[0, index]
    trials = jnp.broadcast_to(ndtri(cube)[:, None], (size, len(laws), *cube.shape[1:]))
    flat = trials.reshape(size, len(laws), -1)
    cost, _ = _cost(series, flat, _residuals(laws, flat, series))
    best = cost.reshape(trials.shape[1:]).argmin(axis=-1)
    return jnp.take_along_axis(trials, best[None, ..., None], axis=-1)[..., 0]


def find_modes(laws: Sequence[GrowthLaw], series: Scaled) -> Modes:
    """Gauss-Newton from several onsets. Differences smooth the kink that an onset makes."""
    size = 1 + max(law.parameters for law in laws)
    identity = np.eye(size)[..., None, None]
    nudges = _NUDGE * np.eye(size, size + 1, 1)[:, None, :, None]

    def examine(point: Array) -> Modes:
        nudged = (point[:, :, None] + nudges).reshape(size, len(laws), -1)
        both = _residuals(laws, nudged, series).reshape(len(laws), size + 1, -1, len(series.time))
        both = jnp.swapaxes(both, 0, 1)
        residuals, slopes = both[0], (both[1:] - both[0]) / _NUDGE
        cost, precision = _cost(series, point, residuals)
        # Not a broadcast product and a sum, which jaxlib 0.10 miscompiles for a batch of one.
        information = precision * jnp.einsum("ilst,jlst->ijls", slopes, slopes, precision="highest")
        return Modes(
            point, information, precision * (slopes * residuals).sum(axis=-1) + point, cost
        )

    def improve(_: int, carried: tuple[Modes, Array]) -> tuple[Modes, Array]:
        best, reach = carried
        step = _solve(best.information + identity, best.gradient)
        tried = examine(best.point - step * reach / jnp.maximum(jnp.abs(step).max(axis=0), 1))
        better = tried.cost < best.cost
        best = jax.tree.map(lambda new, old: jnp.where(better, new, old), tried, best)
        return best, jnp.where(better, jnp.minimum(2 * reach, 1), reach / 4)

    point = _first_guesses(laws, series, size)
    ones = jnp.ones(point.shape[1:])
    unexamined = Modes(point, jnp.zeros((size, *point.shape)), 0 * point, jnp.inf * ones)
    return jax.lax.fori_loop(0, _ITERATIONS, improve, (unexamined, ones))[0]
