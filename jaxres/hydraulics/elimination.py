"""Solves a network of linear conductances for its pressures, with cases along the last axis."""

from collections.abc import Sequence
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


def put(table: Array, rows: np.ndarray, values: Array) -> Array:
    """A table with some distinct rows replaced."""
    return table.at[rows].set(values, unique_indices=True, **_IN_RANGE)


def any_rows(mask: Array) -> Array:
    """`mask.any(axis=0)` as a scatter, which XLA's CPU backend runs several times as fast."""
    two_rows = jnp.zeros((2, mask.shape[1]), jnp.float32)
    return _add(two_rows, np.zeros(len(mask), np.int32), mask.astype(jnp.float32))[0] > 0


class Gains(NamedTuple):
    """How strongly each lopsided link's flow answers to the pressure at its start and its end."""

    start: Float[Array, "lopsided cases"]
    end: Float[Array, "lopsided cases"]


class Factors(NamedTuple):
    """An elimination: each arm's share of its hub, by round, and each junction's resistance."""

    outward: list[Array]
    inward: list[Array]
    resistances: PerJunction

    def transposed(self) -> "Factors":
        return Factors(self.inward, self.outward, self.resistances)


class Graph:
    """Links between nodes, of which the first `junctions` have an unknown pressure.

    Junctions are renumbered: the caller's junction `j` is row `position[j]` of every array.
    The links at `lopsided` join two junctions, and may be given `Gains`.
    """

    def __init__(
        self, junctions: int, starts: np.ndarray, ends: np.ndarray, lopsided: Sequence[int] = ()
    ) -> None:
        self.lopsided = np.array(lopsided, dtype=np.int32)
        inner = (starts < junctions) & (ends < junctions) & (starts != ends)
        edges = (
            zip(starts[at].tolist(), ends[at].tolist(), strict=True)
            for at in (inner, self.lopsided)
        )
        plan = order(junctions, *edges)
        self.junctions, self.position = junctions, plan.position
        self.rounds, self._slot_count = plan.rounds, plan.slot_count
        # To the linear system, all boundaries are one more node, whose pressure does not move.
        rows = np.append(plan.position, np.int32(junctions))
        self.starts, self.ends = (rows[np.minimum(nodes, junctions)] for nodes in (starts, ends))

        def slots(froms: np.ndarray, tos: np.ndarray) -> np.ndarray:
            pairs = zip(froms.tolist(), tos.tolist(), strict=True)
            found = np.array([plan.slots.get(pair, min(pair)) for pair in pairs], dtype=np.int32)
            return np.where(froms == tos, np.int32(plan.slot_count), found)

        self._slots, back = slots(self.starts, self.ends), slots(self.ends, self.starts)
        self._lopsided_slots = np.concatenate([self._slots[self.lopsided], back[self.lopsided]])
        self._slots[self.lopsided] = back[self.lopsided] = plan.slot_count
        self._stored_twice = np.flatnonzero(back != self._slots).astype(np.int32)
        self._back_slots = back[self._stored_twice]

    def drops(self, pressures: PerJunction, gains: Gains | None = None) -> PerLink:
        """Each link's pressure drop, with the boundaries at zero."""
        drops = take(pressures, self.starts) - take(pressures, self.ends)
        if gains is None:
            return drops
        start, end = (take(pressures, nodes[self.lopsided]) for nodes in (self.starts, self.ends))
        return put(drops, self.lopsided, gains.start * start - gains.end * end)

    def inflows(self, flows: PerLink) -> PerJunction:
        """The net flow into each junction."""
        total = jnp.zeros((self.junctions + 1, flows.shape[1]), flows.dtype)
        return _add(total, self.ends, flows).at[self.starts].subtract(flows, **_IN_RANGE)

    def factor(self, conductances: PerLink, gains: Gains | None = None) -> Factors:
        """Eliminate every junction.

        Conductances span many decades, so nothing is ever subtracted: a pivot is the sum of the
        conductances that still meet at its junction.
        """
        # Two more slots: one takes the links between boundaries, and the last stays zero.
        table = jnp.zeros((self._slot_count + 2, conductances.shape[1]), conductances.dtype)
        table = _add(table, self._slots, conductances)
        if len(self.lopsided):
            own = take(conductances, self.lopsided)
            each_way = jnp.concatenate([own * gain for gain in gains or (1, 1)])
            table = _add(table, self._lopsided_slots, each_way)
            table = _add(table, self._back_slots, take(conductances, self._stored_twice))
        outward, inward, resistances = [], [], []
        for step in self.rounds:
            resistances.append(1 / _pivots(table, step))
            of_hubs = take(resistances[-1], step.arm_hub)
            outward.append(take(table, step.arm_slot) * of_hubs)
            inward.append(take(table, step.arm_back) * of_hubs if step.lopsided else outward[-1])
            fills = take(inward[-1], step.fill_arm) * take(table, step.fill_source)
            table = _add(table, step.fill_slot, fills)
        return Factors(outward, inward, jnp.concatenate([*resistances, jnp.zeros_like(table[:1])]))

    def substitute(self, factors: Factors, injections: PerJunction) -> PerJunction:
        """The pressures at which the conductances carry `injections` away to the boundaries."""
        for step, shares in zip(self.rounds, factors.outward, strict=True):
            passed_on = shares * take(injections, step.first + step.arm_hub)
            injections = _add(injections, step.arm_rim, passed_on)
        pressures = injections * factors.resistances
        for step, shares in zip(self.rounds[::-1], factors.inward[::-1], strict=True):
            inherited = shares * take(pressures, step.arm_rim)
            pressures = _add(pressures, step.first + step.arm_hub, inherited)
        return pressures

    def solve(
        self, conductances: PerLink, injections: PerJunction, gains: Gains | None = None
    ) -> PerJunction:
        """`substitute` after `factor`, with derivatives that reuse the factors."""
        factors = self.factor(lax.stop_gradient(conductances), gains)
        inside = (np.arange(self.junctions + 1) < self.junctions)[:, None]
        return lax.custom_linear_solve(
            lambda rises: -self.inflows(conductances * self.drops(rises * inside, gains)) * inside,
            injections,
            lambda _, right_side: self.substitute(factors, right_side),
            lambda _, right_side: self.substitute(factors.transposed(), right_side),
            symmetric=gains is None,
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
