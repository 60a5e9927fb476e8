"""From the search's moves to a timed plan that holds in continuous time.

The moves are first given exact times. The plan is then run as it will be written, twice: with the
processes a hair ahead of the clock and a hair behind, so that it does not hang on rounding.
"""

import math
from collections.abc import Sequence
from itertools import groupby
from typing import NamedTuple

import numpy as np

from jaxres.planning.pddl.evaluation import evaluator
from jaxres.planning.pddl.plans import DECIMALS, TimedAction, TimedPlan
from jaxres.planning.pddl.simulator import Flaw, Simulator
from jaxres.planning.pddl.space import WAIT, Move
from jaxres.planning.pddl.task import Operator
from jaxres.planning.pddl.terms import TOLERANCE, Formula, variables

FINER = 10  # the check looks at this many instants for each one that the search does

_SKEW = 1e-10
_HAIR = 2e-8
_MOST_SLIPS = 100


class GoalUndone(Flaw):
    """The goal holds when the plan ends, but not after the last timed literal."""


class _Timing(NamedTuple):
    separation: float  # between happenings whose order matters, where a plan's lines have none
    rounding: float = 0.0  # a crossing's time is rounded up to this
    leeway: float = 0.0  # ... unless it is no more than this past a round time
    nudge: float = 0.0  # each wait on the grid lasts this much longer
    margin: float = 0.0  # after a process has run up to its own limit, which validators see late


# The neatest times come first. Exact ones, a hair early or late, suit equalities and tight limits.
_TIMINGS_WITH_ATTACHMENTS = (_Timing(1e-3, 1e-3, 1e-7), _Timing(1e-5, nudge=_HAIR))
_TIMINGS = (
    _Timing(1e-3, 1e-3, 1e-7, margin=0.02),
    _Timing(1e-3, 1e-3, 1e-7),
    _Timing(1e-3, 1e-3, -1e-7),
    _Timing(1e-5, nudge=-_HAIR),
    _Timing(1e-5, nudge=_HAIR),
    _Timing(_HAIR, nudge=-2 * _HAIR),
    _Timing(0.0),
    _Timing(1e-5, nudge=10 * _HAIR),
)


class _Happening(NamedTuple):
    time: float
    operator: Operator


def checked_plan(
    simulator: Simulator, moves: Sequence[Move], step: float, spacing: float, sign: float
) -> TimedPlan:
    """The plan for these moves, or a `Flaw`. The metric is the cost times `sign`."""
    flaws: list[Flaw] = []
    tried, attached = [], bool(simulator.task.attached_outputs)
    with np.errstate(all="ignore"):
        for timing in _TIMINGS_WITH_ATTACHMENTS if attached else _TIMINGS:
            try:
                schedule = _Timer(simulator, timing, step, step if attached else spacing).run(moves)
                if schedule not in tried:
                    tried.append(schedule)
                    cost = _check(simulator, *schedule, spacing)
                    return TimedPlan(_lines(schedule[0]), schedule[1], sign * cost + 0.0)
            except Flaw as flaw:
                flaws.append(flaw)
    raise next((flaw for flaw in flaws if isinstance(flaw, GoalUndone)), flaws[0])


class _Timer:
    """Follows the moves in continuous time, where crossings fall a little differently."""

    def __init__(self, simulator: Simulator, timing: _Timing, step: float, spacing: float) -> None:
        self._simulator, self._task = simulator, simulator.task
        self._timing, self._step = timing, step
        self._happenings: list[_Happening] = []
        self._windows: dict[str, tuple[float, float]] = {}  # when each running action may end
        self._waits = 0
        simulator.restart(spacing)

    def run(self, moves: Sequence[Move]) -> tuple[list[_Happening], float]:
        simulator = self._simulator
        for waiting, run in groupby(moves, lambda move: move.action == WAIT):
            if waiting:
                self._wait(list(run))
                continue
            for move in run:
                if not self._task.temporal:
                    simulator.advance(move.time)
                self._act(self._task.actions[move.action])
        self._leave_margin(self._task.goal)
        happenings = sorted(self._happenings, key=lambda happening: happening.time)
        return happenings, round(simulator.time, DECIMALS)

    def _wait(self, run: list[Move]) -> None:
        simulator, timing, last = self._simulator, self._timing, run[-1]
        self._waits += 1
        if last.watch < 0:
            timed = any(abs(last.time - time) < TOLERANCE for time in self._task.literal_times)
            self._go_to(last.time + (0 if timed else self._waits * timing.nudge))
            return
        began = run[-2].time if len(run) > 1 else simulator.time
        simulator.advance(min(began, last.time - self._step / FINER))
        watch = self._task.watches[last.watch]
        due = simulator.time > last.time - self._step / (2 * FINER)
        if not (due and evaluator(watch.gap)(simulator.state) > 0):
            simulator.advance(last.time + self._step / 2, watch)
        if timing.rounding:
            turns = math.ceil((simulator.time - timing.leeway) / timing.rounding)
            self._go_to(turns * timing.rounding + timing.margin * simulator.met_a_limit)
        else:
            self._go_to(simulator.time + max(timing.nudge, _HAIR))

    def _leave_margin(self, condition: Formula) -> None:
        simulator, margin = self._simulator, self._timing.margin
        read = variables(condition)
        limits = [evaluator(gap) for gap in self._task.limits if variables(gap) & read]
        if not (margin and limits):
            return
        holds = evaluator(condition, TOLERANCE)
        for _ in range(_MOST_SLIPS):  # earlier margins may have put it off
            if holds(simulator.state):
                break
            self._go_to(simulator.time + margin)
        at_limit = any(abs(gap(simulator.state)) < TOLERANCE for gap in limits)
        if at_limit and simulator.met_a_limit:
            self._go_to(simulator.time + margin)

    def _go_to(self, time: float) -> None:
        self._simulator.advance(round(time, DECIMALS))

    def _act(self, action: Operator) -> None:
        simulator, separation = self._simulator, self._timing.separation
        earliest, latest = self._windows.pop(action.name, (0.0, math.inf))
        self._go_to(earliest)
        if action.role != "end":
            self._leave_margin(action.condition)
        before = [t for t in self._task.literal_times if t <= simulator.time + 10**-DECIMALS][-1:]
        for other in reversed(self._happenings):
            if other.time <= simulator.time - separation:
                break
            # A plan has no line for an end, so it cannot say what comes first at that instant.
            lined_up = self._task.ordered and "end" not in (action.role, other.operator.role)
            if not lined_up and action.interferes(other.operator):
                before.append(other.time)
        if before:
            self._go_to(min(max(before) + separation, latest))
        if action.role == "start":
            bounds = [simulator.time + evaluator(each)(simulator.state) for each in action.duration]
            self._windows[action.name] = bounds[0], bounds[1]
        self._happenings.append(_Happening(round(min(simulator.time, latest), DECIMALS), action))
        simulator.apply(action._replace(condition=1.0))  # conditions are for the check to judge


def _check(simulator: Simulator, happenings: list[_Happening], end: float, spacing: float) -> float:
    """Run a plan, and return its cost."""
    task = simulator.task
    goal = evaluator(task.goal, TOLERANCE)
    for at, first in enumerate(happenings):
        for second in happenings[at + 1 :]:
            if second.time - first.time > (0 if task.ordered else 2 * TOLERANCE):
                break
            lined_up = task.ordered and "end" not in (first.operator.role, second.operator.role)
            if not lined_up and first.operator.interferes(second.operator):
                names = f"{first.operator.name} and {second.operator.name}"
                raise Flaw(f"at time {first.time:.9g}, {names} interfere")
    for skew in (_SKEW, -_SKEW) if task.processes and not task.attached_outputs else (0.0,):
        simulator.restart(spacing, skew)
        for time, operator in happenings:
            simulator.advance(time)
            simulator.apply(operator)
        simulator.advance(end)
        cost = float(evaluator(task.cost)(simulator.state))
        if not goal(simulator.state) or not math.isfinite(cost):
            raise simulator.flaw("the plan has ended and the goal does not hold")
        simulator.advance(max(task.literal_times, default=0.0))  # as validators do
        if not goal(simulator.state):
            raise GoalUndone(f"at time {simulator.time:.9g}, a timed literal has undone the goal")
    return cost


def _lines(happenings: list[_Happening]) -> tuple[TimedAction, ...]:
    lines: list[TimedAction] = []
    started: dict[str, int] = {}
    for time, operator in happenings:
        if operator.role == "end":
            start = lines[started[operator.name]].time
            lines[started[operator.name]] = TimedAction(start, operator.name, time - start)
        else:
            started[operator.name] = len(lines)
            lines.append(TimedAction(time, operator.name))
    return tuple(lines)
