"""Two ways to run one plan of elimination: written out round by round, or as a loop.

Written out, a round is about ten kernels to compile. That is quickest to run while rounds are few.
The loop takes the same multiply-adds in blocks of one size, so it compiles in the same time for
any network.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxres.hydraulics.ordering import Ordering, Round
from jaxres.hydraulics.rows import Indices, add, take

_MOST_UNROLLED_ROUNDS = 8
_MOST_UNROLLED_ARMS = 4
_BLOCK_SIZES = (16, 24, 32, 48, 64, 96, 128, 256)
_ROWS_IN_A_STEP = 24  # what a turn of the loop costs by itself, in rows of work


class Factors(NamedTuple):
    """Each junction's resistance as it is eliminated, and its arms' shares or conductances."""

    arms: list[Array]
    back_arms: list[Array]
    resistances: Float[Array, "junctions+1 cases"]


class Unrolled:
    """The table has the plan's slots, one that takes what is not wanted, and one of zeros."""

    def __init__(self, plan: Ordering) -> None:
        self._rounds, self.rows = plan.rounds, plan.slot_count + 2

    def factor(self, table: Array) -> Factors:
        outward, inward, resistances = [], [], []
        for step in self._rounds:
            resistances.append(1 / _pivots(table, step))
            of_hubs = take(resistances[-1], step.arm_hub)
            outward.append(take(table, step.arm_slot) * of_hubs)
            inward.append(take(table, step.arm_back) * of_hubs if step.lopsided else outward[-1])
            fills = take(inward[-1], step.fill_arm) * take(table, step.fill_source)
            table = add(table, step.fill_slot, fills)
        return Factors(outward, inward, jnp.concatenate([*resistances, jnp.zeros_like(table[:1])]))

    def substitute(self, factors: Factors, injections: Array, transposed: bool) -> Array:
        outward, inward = factors[1::-1] if transposed else factors[:2]
        for step, shares in zip(self._rounds, outward, strict=True):
            passed_on = shares * take(injections, step.first + step.arm_hub)
            injections = add(injections, step.arm_rim, passed_on)
        pressures = injections * factors.resistances
        for step, shares in zip(self._rounds[::-1], inward[::-1], strict=True):
            inherited = shares * take(pressures, step.arm_rim)
            pressures = add(pressures, step.first + step.arm_hub, inherited)
        return pressures


class Rolled:
    """The table has the plan's slots, one that takes what is not wanted, ones, and the pivots."""

    def __init__(self, plan: Ordering) -> None:
        junctions, unwanted = len(plan.position), plan.slot_count
        self._ones, self._first_pivot = unwanted + 1, unwanted + 2
        self.rows = self._first_pivot + junctions
        factoring, forwards, backwards = [], [], []
        for step in plan.rounds:
            hubs, arm_hubs = step.first + np.arange(step.count), step.first + step.arm_hub
            summed, owners = np.append(hubs, step.arm_slot), np.append(hubs, arm_hubs)
            ones = np.full(len(summed), self._ones)
            pivots = self._first_pivot + arm_hubs[step.fill_arm]
            factoring.append([self._first_pivot + owners, summed, ones, ones])
            factoring.append(
                [step.fill_slot, step.arm_back[step.fill_arm], step.fill_source, pivots]
            )
            forwards.append([step.arm_rim, arm_hubs, step.arm_slot, step.arm_back])
            backwards.append([arm_hubs, step.arm_rim, step.arm_back, step.arm_slot])
        self._factoring = _in_blocks(factoring, [unwanted, *[self._ones] * 3])
        self._passing = _in_blocks(forwards + backwards[::-1], [junctions] * 2 + [self._ones] * 2)

    def factor(self, table: Array) -> Factors:
        def fill(table: Array, block: Indices) -> tuple[Array, None]:
            target, arm, other, pivot = block
            return add(
                table, target, take(table, arm) * take(table, other) / take(table, pivot)
            ), None

        table = lax.scan(fill, table.at[self._ones].set(1.0), self._factoring)[0]
        return Factors([table], [], jnp.pad(1 / table[self._first_pivot :], ((0, 1), (0, 0))))

    def substitute(self, factors: Factors, injections: Array, transposed: bool) -> Array:
        (table,), _, resistances = factors

        def pass_on(sums: Array, block: Indices) -> tuple[Array, None]:
            target, source, arm = block[0], block[1], block[3 if transposed else 2]
            pressures = take(sums, source) * take(resistances, source)
            return add(sums, target, take(table, arm) * pressures), None

        return lax.scan(pass_on, injections, self._passing)[0] * resistances


def sweep_for(plan: Ordering) -> Unrolled | Rolled:
    return Unrolled(plan) if len(plan.rounds) <= _MOST_UNROLLED_ROUNDS else Rolled(plan)


def _in_blocks(
    phases: Sequence[Sequence[np.ndarray]], idle: Sequence[int]
) -> Int[np.ndarray, "steps indices block"]:
    """Operations in blocks that lie within one phase, filled up with one that does nothing."""
    lengths = np.array([len(phase[0]) for phase in phases])
    size = min(
        _BLOCK_SIZES, key=lambda size: (size + _ROWS_IN_A_STEP) * np.ceil(lengths / size).sum()
    )
    filled = [
        np.hstack([phase, np.tile(np.array(idle)[:, None], -length % size)])
        for phase, length in zip(phases, lengths, strict=True)
    ]
    return np.hstack(filled).astype(np.int32).reshape(len(idle), -1, size).transpose(1, 0, 2)


def _pivots(table: Array, step: Round) -> Array:
    own = table[step.first : step.first + step.count]
    rank = np.arange(len(step.arm_hub)) - np.searchsorted(step.arm_hub, step.arm_hub)
    width = rank.max(initial=-1) + 1
    if width > _MOST_UNROLLED_ARMS:
        return add(own, step.arm_hub, take(table, step.arm_slot))
    # A few gathers fuse into one loop with the division, which a scatter does not.
    slots = np.full((width, step.count), len(table) - 1, dtype=np.int32)
    slots[rank, step.arm_hub] = step.arm_slot
    return sum((take(table, row) for row in slots), start=own)
