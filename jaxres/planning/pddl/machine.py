"""What happens in a task, as JAX functions. States are columns, with a lane for each."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxres.planning.hints import one_kernel, stored
from jaxres.planning.pddl.crossings import Columns, Flags, Lanes, Watches
from jaxres.planning.pddl.program import Program, row
from jaxres.planning.pddl.task import CLOCK
from jaxres.planning.pddl.terms import ROUNDING

WORD = 32  # actions to a register, in which each has a bit that says whether it is possible
MOST_EVENT_ROUNDS = 1000


class Settled(NamedTuple):
    values: Columns
    fired: Flags
    endless: Flags


class Passage(NamedTuple):
    """Where some waiting ended, whether it may be done, and the watch that cut it short, or -1."""

    values: Columns
    allowed: Flags
    watch: Int[Array, " lanes"]


def _anywhere(test: Callable[[Lanes, Lanes], Flags]) -> Callable[[Columns, Columns], Flags]:
    """Row by row, since XLA would go down each column one number at a time."""

    @one_kernel
    def anywhere(a: Columns, b: Columns) -> Flags:
        def one_row(at: Array, count: Lanes) -> Lanes:
            return count + test(row(a, at), row(b, at))

        none = jnp.zeros(a.shape[1])
        return (jax.lax.fori_loop(0, len(a), one_row, none) if len(a) else none) > 0

    return anywhere


differ = _anywhere(lambda a, b: (a != b) & ~(jnp.isnan(a) & jnp.isnan(b)))
lost = _anywhere(lambda before, after: jnp.isfinite(before) & ~jnp.isfinite(after))
"""Whether some number became undefined, or overflowed."""
_drives_undefined = _anywhere(lambda value, rate: jnp.isnan(value) & (rate != 0))


def set_bits(words: Array, turns: Array) -> tuple[Array, Array]:
    """In each row of words, where the set bits with these numbers are, and how many are set."""
    counts = jax.lax.population_count(words).astype(jnp.int32)
    tally = counts.cumsum(axis=1, dtype=jnp.int32)
    index = (tally[:, None, :-1] <= turns[..., None]).sum(axis=2, dtype=jnp.int32)
    word, before = (jnp.take_along_axis(x, index, 1, mode="clip") for x in (words, tally - counts))
    bit = jnp.zeros_like(word)
    for halving in range(1, WORD.bit_length()):
        trial = bit + (WORD >> halving)
        below = jax.lax.population_count(word & ((1 << trial) - 1)).astype(jnp.int32)
        bit = jnp.where(before + below <= turns, trial, bit)
    return index * WORD + bit.astype(jnp.int32), tally[:, -1]


class Actions(eqx.Module):
    """Effects that need no arithmetic are masks on the words at a state's end."""

    choices: Program  # which actions are possible, in words, and the values that each sets
    targets: Int[Array, "actions effects"]  # the places of those values
    changed: Int[Array, "actions tail"]
    raised: Int[Array, "actions tail"]  # the changed bits that become true

    def __len__(self) -> int:
        return len(self.targets)

    def __call__(
        self, values: Float[Array, "lanes places"], skip: Lanes, count: int, copies: int
    ) -> tuple[Float[Array, "lanes children places"], Int[Array, "lanes children"], Flags]:
        """Apply `count` of the possible actions, passing over the first `skip`.

        Returns the states, followed by some unchanged `copies`; the actions (-1 where there is
        none); and whether any is left.
        """
        size, registers = values.shape[1], self.choices.registers(values.T)
        possible, effects = self.choices.results
        column = jnp.arange(count + copies, dtype=jnp.int32)
        turn = skip.astype(jnp.int32)[:, None] + column
        action, total = set_bits(possible.read(registers).T.astype(jnp.uint32), turn)
        exists = (turn < total[:, None]) & (column < count)
        action = stored(jnp.where(exists, action, 0))

        head, tail = jnp.split(values[:, None], [size - self.changed.shape[1]], axis=2)
        changed = jnp.where(exists[..., None], self.changed[action], 0)
        words = tail.astype(jnp.int32) & ~changed | self.raised[action]
        head = jnp.broadcast_to(head, (*action.shape, head.shape[2]))
        children = jnp.concatenate([head, jnp.where(changed != 0, words, tail)], axis=2)

        taps = effects.at(action)
        targets = jnp.where(exists[..., None], self.targets[action], size)
        lane, slot, _ = np.indices(targets.shape, np.int32, sparse=True)
        new = registers[taps.register, lane] * taps.scale + taps.offset
        defined = (jnp.isfinite(new) | (targets == size)).all(axis=2)
        children = children.at[lane, slot, targets].set(new, mode="drop")
        return children, jnp.where(exists & defined, action, -1), skip + count < total


class Machine(eqx.Module):
    """A compiled task."""

    actions: Actions
    reactions: Program  # the state after one round of events, and whether any fired
    rates: Program  # each variable's rate, and how long time may pass
    watches: Watches
    verdict: Program  # the goal, the cost, and the distance to the goal
    classical: bool = eqx.field(static=True)  # nothing happens but actions

    @property
    def size(self) -> int:
        return len(self.reactions.results[0].register)

    def settle(self, values: Columns) -> Settled:
        """Fire events until none is enabled. A state that comes round again never will settle."""

        def one_round(carry: tuple) -> tuple:
            rounds, _, landmark, (values, fired, endless) = carry
            after, [fires] = self.reactions(values)
            going = (fires > 0.5) & ~endless
            endless |= going & (~differ(after, landmark) | (rounds >= MOST_EVENT_ROUNDS))
            landmark = jnp.where(rounds & (rounds - 1) == 0, after, landmark)  # Brent's method
            settled = Settled(jnp.where(going, after, values), fired | going, endless)
            return rounds + 1, (going & ~endless).any(), landmark, settled

        no = jnp.zeros(values.shape[1], bool)
        start = (1, True, values, Settled(values, no, no))
        return jax.lax.while_loop(lambda carry: carry[1], one_round, start)[-1]

    def flow(self, values: Columns, until: Lanes, watchful: Flags) -> Passage:
        """One Runge-Kutta step to the time `until`, cut short by a deadline or a watch."""
        wanted = until - values[CLOCK]

        def stage(carry: tuple[Array, Array], share: Any) -> tuple[tuple[Array, Array], Array]:
            slope, span = carry
            rates, [room] = self.rates(jnp.concatenate([values + share * span * slope, values]))
            return (rates, jnp.where(room < wanted - ROUNDING, room, wanted)), rates

        start = (jnp.zeros_like(values), wanted)
        (_, span), (k1, k2, k3, k4) = jax.lax.scan(stage, start, np.array([0, 0.5, 0.5, 1]))
        # The method's own cubic, written so that a constant rate is followed exactly.
        square, cube = (k2 - k1) + (k3 - k1) - (k4 - k1) / 2, ((k1 - k2) + (k4 - k3)) * (2 / 3)

        def at(share: Lanes) -> Columns:
            return values + share * span * (k1 + share * (square + share * cube))

        share, watch, sound = self.watches.first_crossing(values, at, watchful)
        elapsed = share * span
        time = jnp.where(elapsed == wanted, until, values[CLOCK] + elapsed)
        after = at(share).at[CLOCK].set(time)
        undefined = _drives_undefined(values, k1) | lost(values, after)
        return Passage(after, (span > ROUNDING) & sound & ~undefined, watch)
