"""What happens in a task, as JAX functions. States are columns, with a lane for each."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxres.planning.pddl.program import Program
from jaxres.planning.pddl.task import CLOCK
from jaxres.planning.pddl.terms import ROUNDING, TOLERANCE

Columns = Float[Array, "variables lanes"]
Lanes = Float[Array, " lanes"]
Flags = Bool[Array, " lanes"]

WORD = 32  # actions to a register, in which each has a bit that says whether it is possible
MOST_EVENT_ROUNDS = 1000
LANDING = TOLERANCE / 5  # time stops this far past a crossing: > holds there, and so does =
_MOST_REFINEMENTS = 12


class Settled(NamedTuple):
    values: Columns
    fired: Flags
    endless: Flags


class Passage(NamedTuple):
    """Where some waiting ended, whether it may be done, and the watch that cut it short, or -1."""

    values: Columns
    allowed: Flags
    watch: Int[Array, " lanes"]


class _Bracket(NamedTuple):
    """Shares of a step on either side of the first crossing, and the watches' gaps at both."""

    low: Lanes
    high: Lanes
    low_gaps: Array
    high_gaps: Array
    trial: Lanes
    side: Lanes
    sound: Flags
    done: Flags
    rounds: Array


def same(a: Columns, b: Columns) -> Flags:
    return ((a == b) | (jnp.isnan(a) & jnp.isnan(b))).all(axis=0)


def lost(before: Columns, after: Columns) -> Flags:
    """Whether some number became undefined, or overflowed."""
    return (jnp.isfinite(before) & ~jnp.isfinite(after)).any(axis=0)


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


class Machine(eqx.Module):
    """A compiled task."""

    choices: Program  # which actions are possible, in words, and the values that each sets
    targets: Int[Array, "actions effects"]
    reactions: Program  # the state after one round of events, and whether any fired
    rates: Program  # each variable's rate, and how long time may pass
    watches: Program  # each watch's gap, its gap at the start and its arming; the invariant
    verdict: Program  # the goal, the cost, and the distance to the goal
    classical: bool = eqx.field(static=True)  # nothing happens but actions

    @property
    def size(self) -> int:
        return len(self.reactions.results[0].register)

    def act(
        self, values: Columns, skip: Lanes, count: int, copies: int
    ) -> tuple[Float[Array, "lanes children variables"], Int[Array, "lanes count"], Flags]:
        """Apply `count` of the possible actions, passing over the first `skip`.

        Returns the states, followed by some unchanged `copies`; the actions (-1 where there is
        none); and whether any is left.
        """
        registers = self.choices.registers(values)
        possible, effects = self.choices.results
        turn = skip.astype(jnp.int32)[:, None] + jnp.arange(count, dtype=jnp.int32)
        action, total = set_bits(possible.read(registers).T.astype(jnp.uint32), turn)
        exists = turn < total[:, None]
        action = jnp.where(exists, action, 0)
        taps, targets = effects.at(action), self.targets[action]
        lane, slot, _ = np.indices(targets.shape, np.int32, sparse=True)
        new = registers[taps.register, lane] * taps.scale + taps.offset
        defined = (jnp.isfinite(new) | (targets == self.size)).all(axis=2)
        children = jnp.repeat(values.T[:, None], count + copies, axis=1)
        children = children.at[lane, slot, targets].set(new, mode="drop")
        return children, jnp.where(exists & defined, action, -1), turn[:, -1] + 1 < total

    def settle(self, values: Columns) -> Settled:
        """Fire events until none is enabled. A state that comes round again never will settle."""

        def one_round(carry: tuple) -> tuple:
            rounds, _, landmark, (values, fired, endless) = carry
            after, [fires] = self.reactions(values)
            going = (fires > 0.5) & ~endless
            endless |= going & (same(after, landmark) | (rounds >= MOST_EVENT_ROUNDS))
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

        def narrow(old: _Bracket) -> _Bracket:
            (gaps, before, armed), [sound] = self.watches(jnp.concatenate([at(old.trial), values]))
            counts = (armed > 0.5) & (before < LANDING) & watchful
            gaps = jnp.where(counts & ~jnp.isnan(gaps), gaps - LANDING, -jnp.inf)
            low_gaps = jnp.where(old.rounds == 0, before - LANDING, old.low_gaps)
            return _narrowed(old._replace(low_gaps=low_gaps), gaps, sound > 0.5)

        zero, no = jnp.zeros_like(span), jnp.zeros(len(span), bool)
        gaps = jnp.zeros((self.watches.results[0].register.shape[1], len(span)))
        found = jax.lax.while_loop(
            lambda bracket: ~bracket.done.all() & (bracket.rounds < _MOST_REFINEMENTS),
            narrow,
            _Bracket(zero, zero + 1, gaps, gaps, zero + 1, zero, no, no, jnp.int32(0)),
        )
        elapsed = found.high * span
        time = jnp.where(elapsed == wanted, until, values[CLOCK] + elapsed)
        after = at(found.high).at[CLOCK].set(time)
        undefined = (jnp.isnan(values) & (k1 != 0)).any(axis=0) | lost(values, after)
        watch = jnp.where(found.high < 1, found.high_gaps.argmax(axis=0), -1)
        return Passage(after, (span > ROUNDING) & found.sound & ~undefined, watch)


def _narrowed(old: _Bracket, gaps: Array, sound: Flags) -> _Bracket:
    """One round of false position, with the Illinois rule against a side that sticks."""
    worst, first = gaps.max(axis=0), old.rounds == 0
    past = ~old.done & (first | (worst > -LANDING / 2))
    short = ~old.done & ~past
    low, high = jnp.where(short, old.trial, old.low), jnp.where(past, old.trial, old.high)
    low_gaps = jnp.where(short, gaps, old.low_gaps * jnp.where(past & (old.side > 0), 0.5, 1))
    high_gaps = jnp.where(past, gaps, old.high_gaps * jnp.where(short & (old.side < 0), 0.5, 1))
    shares = jnp.where(high_gaps > 0, low_gaps / (low_gaps - high_gaps), 1).min(axis=0)
    return _Bracket(
        low=low,
        high=high,
        low_gaps=low_gaps,
        high_gaps=high_gaps,
        trial=low + (high - low) * jnp.where(jnp.isnan(shares), 0.5, shares),
        side=jnp.where(past, 1.0, -1.0),
        sound=jnp.where(past, sound, old.sound),
        done=old.done | (past & (worst <= LANDING)),
        rounds=old.rounds + 1,
    )
