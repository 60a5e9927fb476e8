"""SOAP (Vyas et al., 2024), which optax lacks: Adam in the eigenbasis of each matrix's gradients.

On smooth regression it needs far fewer steps than Adam. Each side's covariance is estimated from
gradients that are whitened on the other side, as in KL-Shampoo (Lin et al., 2025).
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array

_MOMENTUM, _MEMORY = 0.95, 0.99
_STEPS_TO_A_BASIS = 40
_TINY = 1e-12


class _Side(NamedTuple):
    """A basis for a matrix's rows or columns, and the gradients' covariance in that basis."""

    basis: Array
    covariance: Array


class _Moments(NamedTuple):
    """Adam's moments, in the bases of the `sides`. A vector has no sides."""

    mean: Array
    square: Array
    sides: tuple[_Side, ...]


class _State(NamedTuple):
    steps: Array
    moments: list[_Moments]


def scale_by_soap() -> optax.GradientTransformation:
    """The direction of ascent, of about unit size, for a pytree of vectors and matrices."""
    return optax.GradientTransformation(_init, _update)


def _init(parameters: Any) -> _State:
    def moments(leaf: Array) -> _Moments:
        eyes = [jnp.eye(size, dtype=leaf.dtype) for size in leaf.shape if leaf.ndim == 2]
        sides = tuple(_Side(eye, 1e-3 * eye) for eye in eyes)
        return _Moments(jnp.zeros_like(leaf), jnp.zeros_like(leaf), sides)

    return _State(jnp.int32(0), [moments(leaf) for leaf in jax.tree.leaves(parameters)])


def _update(updates: Any, state: _State, params: Any = None) -> tuple[Any, _State]:
    gradients, tree = jax.tree.flatten(updates)
    count = state.steps + 1
    unbias = jnp.sqrt(1 - _MEMORY**count) / (1 - _MOMENTUM**count)
    stepped = [_advance(*pair) for pair in zip(gradients, state.moments, strict=True)]
    moments = jax.lax.cond(
        count % _STEPS_TO_A_BASIS == 0,
        lambda every: [_rebased(one) if one.sides else one for one in every],
        lambda every: every,
        [one for _, one in stepped],
    )
    return jax.tree.unflatten(tree, [unbias * step for step, _ in stepped]), _State(count, moments)


def _advance(gradient: Array, moments: _Moments) -> tuple[Array, _Moments]:
    sides = moments.sides
    if sides:
        rows, columns = sides
        gradient = rows.basis.T @ gradient @ columns.basis
        sides = (_observed(rows, gradient, columns), _observed(columns, gradient.T, rows))
    mean = _MOMENTUM * moments.mean + (1 - _MOMENTUM) * gradient
    square = _MEMORY * moments.square + (1 - _MEMORY) * gradient**2
    step = mean / (jnp.sqrt(square) + _TINY)
    if sides:
        step = sides[0].basis @ step @ sides[1].basis.T
    return step, _Moments(mean, square, sides)


def _observed(side: _Side, gradient: Array, other: _Side) -> _Side:
    white = gradient * jax.lax.rsqrt((jnp.diag(other.covariance) + _TINY) * len(other.basis))
    return side._replace(covariance=_MEMORY * side.covariance + (1 - _MEMORY) * (white @ white.T))


def _rebased(moments: _Moments) -> _Moments:
    """Turn each basis to its covariance's eigenvectors, and the moments with it."""
    turns, sides = [], []
    for side in moments.sides:
        variances, turn = jnp.linalg.eigh(side.covariance)
        variances = jnp.maximum(variances, 1e-7 * variances[-1])  # below that is rounding
        turns.append(turn)
        sides.append(_Side(side.basis @ turn, jnp.diag(variances)))
    left, right = turns
    mean, square = left.T @ moments.mean @ right, (left**2).T @ moments.square @ right**2
    return _Moments(mean, square, tuple(sides))
