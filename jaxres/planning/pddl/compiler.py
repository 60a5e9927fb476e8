"""From a `Task` to the programs of a `Machine`."""

import math
from collections import defaultdict
from collections.abc import Iterable
from typing import Any

import jax
import numpy as np

from jaxres.planning.pddl.distance import Distance
from jaxres.planning.pddl.machine import WORD, Machine
from jaxres.planning.pddl.problem import Effect
from jaxres.planning.pddl.program import Builder, Op, Value, constant, size_class
from jaxres.planning.pddl.task import CLOCK, Task
from jaxres.planning.pddl.terms import ROUNDING, TOLERANCE, Formula, make
from jaxres.precision import float64

_NOTHING = constant(0.0)


@float64
def compile_task(task: Task, step: float) -> Machine:
    """`step` sets only the scale on which the distance to the goal counts waiting."""
    size = size_class(len(task.leaves), 16)
    choosing, reacting, judging = Builder(size), Builder(size), Builder(size)
    # These two read a state within a step, and then the state at the step's start.
    flowing, watching = Builder(2 * size), Builder(2 * size)
    possible, effects, targets = _actions(task, choosing, size)
    verdict = [
        judging.formula(task.goal, TOLERANCE),
        judging.formula(task.cost),
        Distance(task, judging, step).value(),
    ]
    listings = [
        choosing.listing(possible, effects),
        judging.listing(verdict),
        reacting.listing(*_events(task, reacting, size)),
        flowing.listing(*_rates(task, flowing, size)),
        watching.listing(*_watches(task, watching, size)),
    ]
    # Few size classes mean few compilations. Spare registers cost a little, instructions nothing.
    length = size_class(max(len(listing.codes) for listing in listings), 2**14, 16)
    programs = []
    for alike in (listings[:2], listings[2:]):
        spare = size_class(max(listing.spare for listing in alike), 2 * size, 4)
        programs += [listing.program(length, spare) for listing in alike]
    choices, judgement, reactions, rates, watches = programs
    classical = not (task.events or task.temporal)
    targets = jax.device_put(targets)
    return Machine(choices, targets, reactions, rates, watches, judgement, classical)


def _padded(values: list[Any], length: int, filler: Any = _NOTHING) -> list[Any]:
    return values + [filler] * (length - len(values))


def _outcome(
    builder: Builder, guarded: Iterable[tuple[Formula, Effect]], slack: float
) -> dict[int, Value]:
    """Each changed variable's new value. Effects read the old state; increases add up."""
    new: dict[int, Value] = {}
    for condition, effect in guarded:
        [at] = effect.target.args
        old, value = new.get(at, Value(at)), builder.formula(effect.value)
        applies = builder.formula(condition, slack)
        if effect.op == "increase":
            new[at] = builder.op(Op.ADD, old, builder.op(Op.GATE, applies, value))
        else:
            new[at] = builder.choose(applies, value, old)
    return new


def _actions(
    task: Task, builder: Builder, size: int
) -> tuple[list[Value], list[list[Value]], np.ndarray]:
    # While an invariant is broken, all that can happen is that durative actions end.
    sound = builder.formula(task.invariant, TOLERANCE)
    words, outcomes = [_NOTHING] * math.ceil(len(task.actions) / WORD), []
    # Where time does not pass by itself, each action takes one unit of it.
    tick = {} if task.temporal else {CLOCK: Value(CLOCK, offset=1.0)}
    for number, action in enumerate(task.actions):
        possible = builder.formula(action.condition, TOLERANCE)
        if action.role != "end":
            possible = builder.op(Op.GATE, sound, possible)
        word, bit = divmod(number, WORD)
        words[word] = builder.op(Op.ADD, words[word], possible.affine(2.0**bit))
        guarded = [(effect.condition, effect) for effect in action.effects]
        outcomes.append(_outcome(builder, guarded, TOLERANCE) | tick)
    count = size_class(len(outcomes), size if size > 16 else 4, 4)
    width = size_class(max(map(len, outcomes), default=0), 8)
    outcomes = _padded(outcomes, count, {})
    return (
        _padded(words, math.ceil(count / WORD)),
        [_padded(list(outcome.values()), width) for outcome in outcomes],
        np.array([_padded(list(outcome), width, size) for outcome in outcomes], np.int32),
    )


def _events(task: Task, builder: Builder, size: int) -> tuple[list[Value], list[Value]]:
    guarded = [
        (make("and", event.condition, effect.condition), effect)
        for event in task.events
        for effect in event.effects
    ]
    new = _outcome(builder, guarded, ROUNDING)
    fires = builder.formula(make("or", *(event.condition for event in task.events)))
    return [new.get(at, Value(at)) for at in range(size)], [fires]


def _rates(task: Task, builder: Builder, size: int) -> tuple[list[Value], list[Value]]:
    summands = defaultdict(list)
    for process in task.processes:
        for effect in process.effects:
            active = builder.formula(make("and", process.condition, effect.condition), shift=size)
            rate = builder.op(Op.GATE, active, builder.formula(effect.value))
            summands[effect.target.args[0]].append(rate)
    rates = [builder.fold(Op.ADD, summands[at] or [_NOTHING]) for at in range(size)]
    room = builder.formula(task.room, shift=size)
    return rates, [builder.op(Op.GATE, builder.formula(task.invariant, TOLERANCE, size), room)]


def _watches(task: Task, builder: Builder, size: int) -> tuple[list[list[Value]], list[Value]]:
    gaps = [builder.formula(watch.gap) for watch in task.watches]
    before = [builder.formula(watch.gap, shift=size) for watch in task.watches]
    armed = [builder.formula(watch.armed, shift=size) for watch in task.watches]
    count = size_class(len(gaps), size, 4)
    rows = [
        _padded(gaps, count, constant(-math.inf)),
        _padded(before, count),
        _padded(armed, count),
    ]
    return rows, [builder.formula(task.invariant, TOLERANCE)]
