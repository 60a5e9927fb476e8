"""Bounded Gauss-Newton for a chunk of fits at once, each with one or two fault sizes to find.

A lane is one row of one fit. Every array has one entry for each lane, or one for each fit. With as
many places for fits as there are lanes, one compiled shape serves any window length.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxres.diagnosis.response import Solved, Tabulated
from jaxres.diagnosis.warp import Warp

Numbers = Any  # JAX arrays in the kernel, and NumPy arrays outside it

MOST_STARTS = 8
# A fit ends when one more step would gain less than this in chi-square. That step is still taken,
# on the linear model, so the error left is of second order.
_SMALL_GAIN, _SMALL_SHARE = 0.2, 0.04
_LEAST_STRIDE = 1e-4
_RIDGE = 1e-9


class Lanes(NamedTuple):
    """`weights` whiten a reading, and `targets` are whitened. See `likelihood.Groups`."""

    inputs: Float[Numbers, "lanes controls+faults"]
    targets: Float[Numbers, "lanes sensors"]
    weights: Float[Numbers, "lanes sensors"] | Float[Numbers, "lanes sensors sensors"]
    shared: Float[Numbers, "lanes sensors unknowns"]
    guess: Float[Numbers, "lanes state"]
    fit: Int[Numbers, " lanes"]


class Optimum(NamedTuple):
    """Near `progress`, chi-square is `misfit - 2 pull.d + d.curvature.d` for a change `d`."""

    sizes: Float[Numbers, "fits chosen"]
    progress: Float[Numbers, "fits chosen"]
    misfit: Float[Numbers, " fits"]
    pull: Float[Numbers, "fits chosen"]
    curvature: Float[Numbers, "fits chosen chosen"]
    settled: Bool[Numbers, " fits"]
    linearised_at: Float[Numbers, "fits chosen"]  # the sizes behind the lanes' readings and slopes


class _Point(NamedTuple):
    sizes: Array
    progress: Array
    gram: Array  # of the whitened residual and the whitened slopes
    curves: Array  # the readings, then their slopes


class _Search(NamedTuple):
    best: _Point
    step: Array
    gain: Array
    stride: Array
    guess: Array
    turn: Array


def minimise(
    model: tuple[Solved | Tabulated, Warp],
    lanes: Lanes,
    which: Int[Array, "fits chosen"],
    starts: Float[Array, "fits starts chosen"],
    budget: Int[Array, "2"],
) -> tuple[Optimum, Float[Array, "lanes 1+chosen sensors"], Float[Array, "lanes state"]]:
    """Try `budget[0]` starts, then take up to `budget[1]` steps from the best of them.

    Beside the optimum come each lane's readings and slopes there, and its solver's last state.
    """
    response, warp = model
    count, chosen = which.shape
    known = jnp.maximum(which, 0)

    def unfinished(search: _Search) -> Array:
        going = ~_is_small(search.gain, search.best.gram[:, 0, 0]) & (search.stride > _LEAST_STRIDE)
        return (search.turn < budget[0]) | (jnp.any(going) & (search.turn < budget.sum()))

    def advance(search: _Search) -> _Search:
        starting = search.turn < budget[0]
        stepped = warp.size(known, search.best.progress + search.stride[:, None] * search.step)
        sizes = jnp.where(starting, starts[:, jnp.minimum(search.turn, budget[0] - 1)], stepped)
        progress, pace = warp.progress(known, sizes)
        predicted = response(lanes.inputs, which[lanes.fit], sizes[lanes.fit], search.guess)
        curves = jnp.concatenate([predicted.readings[None], predicted.slopes])
        scale = jnp.pad(1 / pace, ((0, 0), (1, 0)), constant_values=1)
        gram = _gram(lanes, curves, count) * scale[:, :, None] * scale[:, None, :]
        better = jnp.isfinite(gram).all(axis=(1, 2)) & (gram[:, 0, 0] < search.best.gram[:, 0, 0])
        better_lanes = better[lanes.fit, None]
        best = _Point(
            jnp.where(better[:, None], sizes, search.best.sizes),
            jnp.where(better[:, None], progress, search.best.progress),
            jnp.where(better[:, None, None], gram, search.best.gram),
            jnp.where(better_lanes, curves, search.best.curves),
        )
        stride = jnp.where(better, jnp.minimum(2 * search.stride, 1), search.stride / 4)
        step, gain = _bounded_step(best.progress, best.gram)
        stride = jnp.where(starting, 1.0, stride)
        return _Search(best, step, gain, stride, predicted.state, search.turn + 1)

    nowhere = jnp.zeros((count, chosen))
    unseen = jnp.zeros((count, chosen + 1, chosen + 1)).at[:, 0, 0].set(jnp.inf)
    unsolved = jnp.full((chosen + 1, *lanes.targets.shape), jnp.nan)
    best = _Point(starts[:, 0], nowhere, unseen, unsolved)
    begun = _Search(best, nowhere, jnp.zeros(count), jnp.ones(count), lanes.guess, jnp.int32(0))
    end = lax.while_loop(unfinished, advance, begun)

    misfit, pull, curvature = _parts(end.best.gram)
    # Where steps stopped helping, as at a kink, the linear model's promise is not believed.
    trusted = _is_small(end.gain, misfit) & (budget[1] > 0)
    step = jnp.where(trusted[:, None], end.step, 0.0)
    progress = end.best.progress + step
    optimum = Optimum(
        sizes=warp.size(known, progress),
        progress=progress,
        misfit=jnp.where(trusted, misfit - end.gain, misfit),
        pull=jnp.where(trusted[:, None] | (budget[1] == 0), pull - _times(curvature, step), 0.0),
        curvature=curvature,
        settled=trusted | (end.stride <= _LEAST_STRIDE),
        linearised_at=end.best.sizes,
    )
    return optimum, end.best.curves.transpose(1, 0, 2), end.guess


def _is_small(gain: Array, misfit: Array) -> Array:
    return gain <= _SMALL_GAIN + _SMALL_SHARE * misfit


def _total(terms: Array) -> Array:
    """The sum along the last axis. XLA's CPU backend is slow to reduce a short one."""
    if terms.shape[-1] > 16:
        return terms.sum(axis=-1)
    return sum((terms[..., index] for index in range(1, terms.shape[-1])), start=terms[..., 0])


def _times(matrices: Array, vectors: Array) -> Array:
    return _total(matrices * vectors[:, None, :])


def _parts(gram: Array) -> tuple[Array, Array, Array]:
    # The ridge keeps a fault that the readings do not see, or two that look the same, solvable.
    curvature = gram[:, 1:, 1:]
    ridge = jnp.eye(curvature.shape[1]) * _RIDGE * (1 + 1e-3 * abs(curvature))
    return gram[:, 0, 0], gram[:, 1:, 0], curvature + ridge


def _gram(lanes: Lanes, curves: Array, fits: int) -> Array:
    """For each fit, the products of its whitened residual and slopes with one another."""
    if lanes.weights.ndim == 2:
        white = jnp.where(lanes.weights > 0, curves * lanes.weights, 0.0)
    else:
        used = jnp.diagonal(lanes.weights, axis1=1, axis2=2) > 0
        white = _total(lanes.weights * jnp.where(used, curves, 0.0)[:, :, None, :])
    white = white.at[0].set(lanes.targets - white[0])

    def by_fit(values: Array) -> Array:
        return jax.ops.segment_sum(values, lanes.fit, fits, mode="promise_in_bounds")

    gram = by_fit(_total(white[:, None] * white).transpose(2, 0, 1))
    if lanes.shared.shape[-1]:
        absorbed = by_fit(jnp.einsum("als,lsu->lau", white, lanes.shared))
        gram -= jnp.einsum("fau,fbu->fab", absorbed, absorbed)
    return gram


def _bounded_step(progress: Array, gram: Array) -> tuple[Array, Array]:
    """The step that minimises the quadratic model with progress kept in [0, 1], and its gain."""
    _, pull, curvature = _parts(gram)

    def within(step: Array) -> Array:
        return jnp.clip(step, -progress, 1 - progress)

    def gain(step: Array) -> Array:
        return _total(step * (2 * pull - _times(curvature, step)))

    own = jnp.diagonal(curvature, axis1=1, axis2=2)
    if progress.shape[1] == 1:
        return within(pull / own), gain(within(pull / own))
    cross = curvature[:, :1, 1]
    free = (own[:, ::-1] * pull - cross * pull[:, ::-1]) / (own[:, :1] * own[:, 1:] - cross**2)
    # The answer holds one of the two at its clipped value, and gives the other its best.
    held = within(free)
    replies = within((pull - cross * held[:, ::-1]) / own)
    first, second = (jnp.where(jnp.arange(2) == kept, held, replies) for kept in (0, 1))
    step = jnp.where((gain(first) >= gain(second))[:, None], first, second)
    return step, gain(step)
