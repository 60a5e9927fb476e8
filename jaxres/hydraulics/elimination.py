"""Solves a network of linear conductances for its pressures, with cases along the last axis."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxres.hydraulics.ordering import Round, order

PerLink = Float[Array, "links cases"]
PerJunction = Float[Array, "junctions+1 cases"]
"""The last row stands for all boundaries. As a pressure it is zero; as a flow it is ignored."""

_MOST_UNROLLED_ARMS = 4
_IN_RANGE: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


def take(table: Array, rows: np.ndarray) -> Array:
    """Rows of a table, by indices that are known to be in range."""
    return table.at[rows].get(**_IN_RANGE)


def _add(table: Array, rows: np.ndarray, values: Array) -> Array:
    return table.at[rows].add(values, **_IN_RANGE)


def any_rows(mask: Array) -> Array:
    """`mask.any(axis=0)` as a scatter, which XLA's CPU backend runs several times as fast."""
    two_rows = jnp.zeros((2, mask.shape[1]), jnp.float32)
    return _add(two_rows, np.zeros(len(mask), np.int32), mask.astype(jnp.float32))[0] > 0


class Factors(NamedTuple):
    """An elimination: each arm's share of its hub, by round, and each junction's resistance."""

    shares: list[Array]
    resistances: PerJunction


class Graph:
    """Links between nodes, of which the first `junctions` have an unknown pressure.

    Junctions are renumbered: the caller's junction `j` is row `position[j]` of every array.
    """

    def __init__(self, junctions: int, starts: np.ndarray, ends: np.ndarray) -> None:
        inner = (starts < junctions) & (ends < junctions) & (starts != ends)
        plan = order(junctions, zip(starts[inner].tolist(), ends[inner].tolist(), strict=True))
        self.junctions, self.position = junctions, plan.position
        self.rounds, self._slot_count = plan.rounds, plan.slot_count
        # To the linear system, all boundaries are one more node, whose pressure does not move.
        rows = np.append(plan.position, np.int32(junctions))
        self.starts, self.ends = (rows[np.minimum(nodes, junctions)] for nodes in (starts, ends))
        pairs = np.sort([self.starts, self.ends], axis=0).T.tolist()
        unused = plan.slot_count
        self._slots = np.array(
            [unused if low == high else plan.slots.get((low, high), low) for low, high in pairs],
            dtype=np.int32,
        )

    def drops(self, pressures: PerJunction) -> PerLink:
        """Each link's pressure drop, with the boundaries at zero."""
        return take(pressures, self.starts) - take(pressures, self.ends)

    def inflows(self, flows: PerLink) -> PerJunction:
        """The net flow into each junction."""
        total = jnp.zeros((self.junctions + 1, flows.shape[1]), flows.dtype)
        return _add(total, self.ends, flows).at[self.starts].subtract(flows, **_IN_RANGE)

    def factor(self, conductances: PerLink) -> Factors:
        """Eliminate every junction.

        Conductances span many decades, so nothing is ever subtracted: a pivot is the sum of the
        conductances that still meet at its junction.
        """
        # Two more slots: one takes the links between boundaries, and the last stays zero.
        table = jnp.zeros((self._slot_count + 2, conductances.shape[1]), conductances.dtype)
        table = _add(table, self._slots, conductances)
        shares, resistances = [], []
        for step in self.rounds:
            resistances.append(1 / _pivots(table, step))
            shares.append(take(table, step.arm_slot) * take(resistances[-1], step.arm_hub))
            fills = take(shares[-1], step.fill_arm) * take(table, step.fill_source)
            table = _add(table, step.fill_slot, fills)
        return Factors(shares, jnp.concatenate([*resistances, jnp.zeros_like(table[:1])]))

    def substitute(self, factors: Factors, injections: PerJunction) -> PerJunction:
        """The pressures at which the conductances carry `injections` away to the boundaries."""
        steps = list(zip(self.rounds, factors.shares, strict=True))
        for step, shares in steps:
            passed_on = shares * take(injections, step.first + step.arm_hub)
            injections = _add(injections, step.arm_rim, passed_on)
        pressures = injections * factors.resistances
        for step, shares in reversed(steps):
            inherited = shares * take(pressures, step.arm_rim)
            pressures = _add(pressures, step.first + step.arm_hub, inherited)
        return pressures

    def solve(self, conductances: PerLink, injections: PerJunction) -> PerJunction:
        """`substitute` after `factor`, with derivatives that reuse the factors."""
        factors = self.factor(lax.stop_gradient(conductances))
        inside = (np.arange(self.junctions + 1) < self.junctions)[:, None]
        return lax.custom_linear_solve(
            lambda pressures: -self.inflows(conductances * self.drops(pressures * inside)) * inside,
            injections,
            lambda _, right_side: self.substitute(factors, right_side),
            symmetric=True,
        )


def _pivots(table: Array, step: Round) -> Array:
    own = table[step.first : step.first + step.count]
    rank = np.arange(len(step.arm_hub)) - np.searchsorted(step.arm_hub, step.arm_hub)
    width = rank.max(initial=-1) + 1
    if width > _MOST_UNROLLED_ARMS:
        return _add(own, step.arm_hub, take(table, step.arm_slot))
    # A few gathers fuse into one loop with the division, which a scatter does not.
    slots = np.full((width, step.count), len(table) - 1, dtype=np.int32)
    slots[rank, step.arm_hub] = step.arm_slot
    return sum((take(table, row) for row in slots), start=own)
