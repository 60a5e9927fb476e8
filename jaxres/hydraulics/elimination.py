"""Solves a network of linear conductances for its pressures, with cases along the last axis."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxres.hydraulics.ordering import order

PerLink = Float[Array, "links cases"]
PerJunction = Float[Array, "junctions cases"]


def take(table: Array, rows: np.ndarray) -> Array:
    """Rows of a table, by indices that are known to be in range."""
    return table.at[rows].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _add(table: Array, rows: np.ndarray, values: Array) -> Array:
    return table.at[rows].add(values, mode="promise_in_bounds", wrap_negative_indices=False)


class Factors(NamedTuple):
    """One round of an elimination: each arm's share of its hub, and each hub's resistance."""

    shares: Array
    resistances: Array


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
        grounded = jnp.pad(pressures, ((0, 1), (0, 0)))
        return take(grounded, self.starts) - take(grounded, self.ends)

    def inflows(self, flows: PerLink) -> PerJunction:
        """The net flow into each junction."""
        total = jnp.zeros((self.junctions + 1, flows.shape[1]), flows.dtype)
        return _add(_add(total, self.ends, flows), self.starts, -flows)[:-1]

    def factor(self, conductances: PerLink) -> list[Factors]:
        """Eliminate every junction.

        Conductances span many decades, so nothing is ever subtracted: a pivot is the sum of the
        conductances that still meet at its junction.
        """
        table = jnp.zeros((self._slot_count + 1, conductances.shape[1]), conductances.dtype)
        table = _add(table, self._slots, conductances)
        factors = []
        for step in self.rounds:
            arms = take(table, step.arm_slot)
            resistances = 1 / _add(table[step.first : step.first + step.count], step.arm_hub, arms)
            shares = arms * take(resistances, step.arm_hub)
            fills = take(shares, step.fill_arm) * take(table, step.fill_source)
            table = _add(table, step.fill_slot, fills)
            factors.append(Factors(shares, resistances))
        return factors

    def substitute(self, factors: list[Factors], injections: PerJunction) -> PerJunction:
        """The pressures at which the conductances carry `injections` away to the boundaries."""
        rises = []
        for step, (shares, resistances) in zip(self.rounds, factors, strict=True):
            own = injections[step.first : step.first + step.count]
            injections = _add(injections, step.arm_rim, shares * take(own, step.arm_hub))
            rises.append(own * resistances)
        pressures = jnp.zeros_like(injections)
        for step, (shares, _), rise in reversed(
            list(zip(self.rounds, factors, rises, strict=True))
        ):
            solved = _add(rise, step.arm_hub, shares * take(pressures, step.arm_rim))
            pressures = lax.dynamic_update_slice_in_dim(pressures, solved, step.first, axis=0)
        return pressures

    def solve(self, conductances: PerLink, injections: PerJunction) -> PerJunction:
        """`substitute` after `factor`, with derivatives that reuse the factors."""
        if not self.junctions:
            return injections
        factors = self.factor(lax.stop_gradient(conductances))
        return lax.custom_linear_solve(
            lambda pressures: -self.inflows(conductances * self.drops(pressures)),
            injections,
            lambda _, right_side: self.substitute(factors, right_side),
            symmetric=True,
        )
