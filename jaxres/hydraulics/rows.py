"""Gathers and scatters of whole rows, which are all that the solver's kernels are made of."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

Indices = np.ndarray | Array

_IN_RANGE: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


def take(table: Array, rows: Indices) -> Array:
    """Rows of a table, by indices that are known to be in range."""
    return table.at[rows].get(**_IN_RANGE)


def add(table: Array, rows: Indices, values: Array) -> Array:
    return table.at[rows].add(values, **_IN_RANGE)


def subtract(table: Array, rows: Indices, values: Array) -> Array:
    return table.at[rows].subtract(values, **_IN_RANGE)


def put(table: Array, rows: Indices, values: Array) -> Array:
    """A table with some distinct rows replaced."""
    return table.at[rows].set(values, unique_indices=True, **_IN_RANGE)


def sum_rows(table: Array) -> Array:
    """One row of sums, by a scatter, which XLA's CPU backend runs several times as fast."""
    two_rows = jnp.zeros((2, table.shape[1]), table.dtype)
    return add(two_rows, np.zeros(len(table), np.int32), table)[:1]


def any_rows(mask: Array) -> Array:
    return sum_rows(mask.astype(jnp.float32))[0] > 0
