"""Solves a network of linear conductances for its pressures, with cases along the last axis."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxres.hydraulics.ordering import order
from jaxres.hydraulics.rows import add, put, subtract, take
from jaxres.hydraulics.sweeps import Factors, Unrolled, sweep_for

PerLink = Float[Array, "links cases"]
PerJunction = Float[Array, "junctions+1 cases"]
"""The last row stands for all boundaries. As a pressure it is zero; as a flow it is ignored."""


class Gains(NamedTuple):
    """How strongly each lopsided link's flow answers to the pressure at its start and its end."""

    start: Float[Array, "lopsided cases"]
    end: Float[Array, "lopsided cases"]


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
        self.rounds, self._sweep = plan.rounds, sweep_for(plan)
        self.inside = (np.arange(junctions + 1) < junctions)[:, None]  # all but the boundaries' row
        self.unrolled = isinstance(self._sweep, Unrolled)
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
        return subtract(add(total, self.ends, flows), self.starts, flows)

    def factor(self, conductances: PerLink, gains: Gains | None = None) -> Factors:
        """Eliminate every junction.

        Conductances span many decades, so nothing is ever subtracted: a pivot is the sum of the
        conductances that still meet at its junction.
        """
        table = jnp.zeros((self._sweep.rows, conductances.shape[1]), conductances.dtype)
        table = add(table, self._slots, conductances)
        if len(self.lopsided):
            own = take(conductances, self.lopsided)
            each_way = jnp.concatenate([own * gain for gain in gains or (1, 1)])
            table = add(table, self._lopsided_slots, each_way)
            table = add(table, self._back_slots, take(conductances, self._stored_twice))
        return self._sweep.factor(table)

    def substitute(
        self, factors: Factors, injections: PerJunction, *, transposed: bool = False
    ) -> PerJunction:
        """The pressures at which the conductances carry `injections` away to the boundaries."""
        return self._sweep.substitute(factors, injections, transposed)

    def solve(
        self, conductances: PerLink, injections: PerJunction, gains: Gains | None = None
    ) -> PerJunction:
        """`substitute` after `factor`, with derivatives that reuse the factors."""
        factors = self.factor(lax.stop_gradient(conductances), gains)
        inside = self.inside
        return lax.custom_linear_solve(
            lambda rises: -self.inflows(conductances * self.drops(rises * inside, gains)) * inside,
            injections,
            lambda _, right_side: self.substitute(factors, right_side),
            lambda _, right_side: self.substitute(factors, right_side, transposed=True),
            symmetric=gains is None,
        )
