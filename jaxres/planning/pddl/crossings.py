"""Where within a step the first watched gap rises through zero, for a batch of states at once."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxres.planning.hints import one_kernel
from jaxres.planning.pddl.program import Program, Taps, row
from jaxres.planning.pddl.terms import TOLERANCE

Columns = Float[Array, "places lanes"]
Lanes = Float[Array, " lanes"]
Flags = Bool[Array, " lanes"]

LANDING = TOLERANCE / 5  # time stops this far past a crossing: > holds there, and so does =
_MOST_REFINEMENTS = 12


class Crossing(NamedTuple):
    share: Lanes  # of the step
    watch: Int[Array, " lanes"]  # -1 where the whole step is taken
    sound: Flags  # the invariant holds there


class _Bracket(NamedTuple):
    """Shares of a step on either side of the first crossing."""

    low: Lanes
    high: Lanes
    low_registers: Array
    high_registers: Array
    ratio: Lanes  # of a gap at the high end to its want at the low end, for the first to cross
    weight: Lanes  # on the ratio, against an end that sticks
    side: Lanes  # 1 where the high end moved last, and -1 where the low end did
    trial: Lanes
    watch: Lanes
    sound: Flags
    done: Flags
    rounds: Array


class Watches(eqx.Module):
    """The gaps at which a wait may stop early."""

    arming: Program  # each gap if its crossing may stop time, or else minus infinity
    gaps: Program  # each gap, and the invariant
    count: Int[Array, ""]

    def first_crossing(
        self, start: Columns, at: Callable[[Lanes], Columns], watchful: Flags
    ) -> Crossing:
        """`at` gives the states at some shares of the step from `start`."""
        [before] = self.arming(start)
        before = jnp.where(watchful, before - LANDING, -jnp.inf)
        gaps, invariant = self.gaps.results

        def narrow(old: _Bracket) -> _Bracket:
            registers = self.gaps.registers(at(old.trial))
            ends = old.low_registers, old.high_registers
            survey = _survey(gaps, self.count, before, old.low > 0, registers, *ends)
            return _narrowed(old, registers, survey, invariant.read(registers)[0] > 0.5)

        zero, no = jnp.zeros(len(watchful)), jnp.zeros(len(watchful), bool)
        one, blank = zero + 1, jnp.zeros((len(start) + self.gaps.spare, len(watchful)))
        found = jax.lax.while_loop(
            lambda bracket: ~bracket.done.all() & (bracket.rounds < _MOST_REFINEMENTS),
            narrow,
            _Bracket(zero, one, blank, blank, zero, one, zero, one, zero, no, no, jnp.int32(0)),
        )
        return Crossing(
            found.high, jnp.where(found.high < 1, found.watch, -1).astype(int), found.sound
        )


@one_kernel
def _survey(
    taps: Taps, count: Array, before: Array, moved: Flags, trial: Array, low: Array, high: Array
) -> Float[Array, "4 lanes"]:
    """The greatest gap at a trial, its watch, and the ratio if the trial is the high or low end."""

    def one_watch(watch: Array, found: tuple[Array, ...]) -> tuple[Array, ...]:
        worst, leader, if_high, if_low = found
        register, scale, offset = (row(part, watch) for part in taps)
        now, lower, upper = (
            row(x, register) * scale + offset - LANDING for x in (trial, low, high)
        )
        start = row(before, watch)
        armed = start > -jnp.inf
        as_high, as_low = now / -jnp.where(moved, lower, start), upper / -now
        return (
            jnp.where(armed & (now > worst), now, worst),
            jnp.where(armed & (now > worst), watch, leader),
            jnp.where(armed & (now > 0) & (as_high > if_high), as_high, if_high),
            jnp.where(armed & (upper > 0) & (as_low > if_low), as_low, if_low),
        )

    zero = jnp.zeros(len(moved))
    return jnp.stack(jax.lax.fori_loop(0, count, one_watch, (zero - jnp.inf, zero, zero, zero)))


def _narrowed(old: _Bracket, registers: Array, survey: Array, sound: Flags) -> _Bracket:
    """One round of false position, with Anderson and Björck's rule against an end that sticks."""
    worst, leader, if_high, if_low = survey
    past = ~old.done & ((old.rounds == 0) | (worst > -LANDING / 2))
    short = ~old.done & ~past
    low, high = jnp.where(short, old.trial, old.low), jnp.where(past, old.trial, old.high)
    ratio, side = jnp.where(past, if_high, if_low), jnp.where(past, 1.0, -1.0)
    gain = 1 - jnp.where(past, ratio / old.ratio, old.ratio / ratio)
    gain = jnp.where(gain > 0, gain, 0.5)
    weight = jnp.where(side == old.side, old.weight * jnp.where(past, 1 / gain, gain), 1)
    share = 1 / (1 + weight * ratio)
    return _Bracket(
        low=low,
        high=high,
        low_registers=jnp.where(short, registers, old.low_registers),
        high_registers=jnp.where(past, registers, old.high_registers),
        ratio=ratio,
        weight=weight,
        side=side,
        trial=low + (high - low) * jnp.where(share > 0, share, 0.5),
        watch=jnp.where(past, leader, old.watch),
        sound=jnp.where(past, sound, old.sound),
        done=old.done | (past & (worst <= LANDING)),
        rounds=old.rounds + 1,
    )
