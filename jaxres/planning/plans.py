"""`plan`, and what it returns."""

import math
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
from jax.typing import ArrayLike

from jaxres.batching import Progress
from jaxres.errors import InputError, InputWarning, suggest
from jaxres.files import PathLike
from jaxres.planning.budget import Budget
from jaxres.planning.mission import Mission
from jaxres.planning.objective import METRICS, Metric, Objective
from jaxres.planning.obstacles import Obstacle
from jaxres.planning.planner import Planner
from jaxres.planning.profiles import Trajectory
from jaxres.planning.schedule import Action, Schedule
from jaxres.planning.scoring import INSTANTS, Outcome, Situation
from jaxres.plant import Plant
from jaxres.precision import float64

ACTION_COST = 2e-5
_FIRST_EFFORT = 0.1  # under a time budget, so that there is a whole plan early
_MOST_EFFORT = 1000.0
_BACKWARD = 0.1  # of the demand: more than seeps back through an idle line


@dataclass(frozen=True, eq=False)
class Plan:
    """The best `outcome` found, the `alternatives` after it in rank, and that of no action.

    If the requirements cannot be kept, `obstacle` says why, and the plan is that of least damage.
    `cases` counts the plant's solves, and `seconds` leaves compilation out.
    """

    mission: Mission
    outcome: Outcome
    alternatives: tuple[Outcome, ...]
    no_action: Outcome
    obstacle: Obstacle | None
    cases: int
    seconds: float

    @property
    def schedule(self) -> Schedule:
        return self.outcome.schedule

    @property
    def actions(self) -> tuple[Action, ...]:
        return self.outcome.schedule.actions

    @property
    def resilience(self) -> float:
        return self.outcome.resilience

    @property
    def feasible(self) -> bool:
        return self.outcome.feasible


@float64
def plan(
    mission: Mission | PathLike,
    *,
    plant: Plant | None = None,
    faults: Trajectory | Sequence[Trajectory] | None = None,
    since: float = 0.0,
    controls: ArrayLike | Sequence[float] | None = None,
    drawn: ArrayLike | Sequence[float] | None = None,
    metric: Metric = "resilience",
    effort: float | None = None,
    budget: float | None = None,
    alternatives: int = 0,
    action_cost: float = ACTION_COST,
    least_damage: Literal["resilience", "bands"] = "resilience",
    instants: int = INSTANTS,
    seed: int = 0,
    progress: Progress | None = None,
) -> Plan:
    """Find the timed actions that keep a mission's requirements and are best by `metric`.

    `plant` and `faults` stand in for the mission's own. With several trajectories, the plan has
    the best weighted mean and keeps the requirements on all. To replan, give the time `since`, the
    `controls` in force and the fuel `drawn` by each line; figures then count only what is to come.

    `effort` scales the work, repeatably; it is 1 by default. `budget` is a limit in seconds, within
    which, if no effort is given, the effort doubles for as long as the plan improves. An action is
    taken only if it gains `action_cost` in resilience. If the requirements cannot be kept, the plan
    has the highest resilience, or with `least_damage="bands"` keeps each band wherever it can.
    Every plan is checked by replaying it at so many `instants`.

    >>> from jaxres.planning import plan
    >>> best = plan("static-leak")
    >>> best.feasible, round(best.resilience, 2), round(best.no_action.resilience, 2)
    (True, 0.9, 0.43)
    """
    _check_choice("metric", metric, METRICS)
    _check_choice("least_damage", least_damage, ("resilience", "bands"))
    if effort is not None and not 0 < effort <= _MOST_EFFORT:
        raise InputError(f"effort: must be above 0 and at most {_MOST_EFFORT:g}, not {effort:g}")
    amounts = {"budget": budget or 0, "action_cost": action_cost, "alternatives": alternatives}
    for name, value in amounts.items():
        if not 0 <= value < math.inf:
            raise InputError(f"{name}: must be a finite number, 0 or more, not {value:g}")
    situation = Situation.of(mission, plant, faults, since, drawn)
    clock = Budget(situation.simulator, math.inf if budget is None else budget, progress)
    _note_backward_flows(situation)
    planner = Planner(situation, _in_force(situation, controls), instants, effort or 1, seed, clock)
    clock.expected_cases = round(1.2 * planner.cases_for(effort or 1))
    wanted = Objective.of(metric, situation, action_cost)
    resilience = Objective.of("resilience", situation, action_cost)

    def ranked() -> list[Outcome]:
        def key(outcome: Outcome) -> tuple[bool, float]:
            return not outcome.feasible, (wanted if outcome.feasible else resilience).total(
                outcome, situation
            )

        return sorted(planner.outcomes, key=key)

    best, obstacle = planner.no_action, None
    for level in _efforts(effort, timed=budget is not None):
        before = best
        if not (obstacle and obstacle.proved):
            obstacle = planner.keep_requirements(wanted, level)
        if obstacle:
            best = planner.limit_damage(resilience, least_damage == "bands", obstacle, level)
        if ranked()[0].feasible:
            best, obstacle = ranked()[0], None
        if not clock.seconds_left or planner.is_exact or (level > 1 and best is before):
            break
    if alternatives and not obstacle:
        for other in (each for each in METRICS if each != metric and clock.seconds_left):
            planner.settle(Objective.of(other, situation, action_cost), True, True, 0)
        best = ranked()[0]
    others = [outcome for outcome in ranked() if outcome is not best and outcome.feasible]
    return Plan(
        situation.mission,
        best,
        tuple(others[:alternatives]),
        planner.no_action,
        obstacle,
        clock.cases,
        clock.spent,
    )


def _check_choice(name: str, value: str, known: Sequence[str]) -> None:
    if value not in known:
        raise InputError(
            f"{name}: {value!r} is not one of {', '.join(known)}{suggest(value, known)}"
        )


def _note_backward_flows(situation: Situation) -> None:
    """A meter that faces the wrong way makes a draining tank look as if it were filling."""
    mission, plant = situation.mission, situation.plant
    start = mission.starting_controls(plant)
    flows = situation.simulator.flows(start[None], plant.fault_vector()[None]).reshape(2, -1)
    for side, index in np.argwhere(flows < -_BACKWARD * mission.demands):
        key = ("supply", "delivery")[side]
        message = (
            f"{mission.source}: lines.{index}.{key}: {getattr(mission.lines[index], key)!r} reads "
            f"{flows[side, index]:.3g} at the start with no fault, but flow from tank to consumer "
            "must read positive: check which way its link runs"
        )
        warnings.warn(message, InputWarning, stacklevel=4)


def _in_force(situation: Situation, controls: ArrayLike | Sequence[float] | None) -> np.ndarray:
    start = situation.mission.starting_controls(situation.plant)
    current = start if controls is None else np.asarray(controls, dtype=float)
    if current.shape != start.shape or not np.isfinite(current).all():
        raise InputError(f"controls: give one finite value for each of the {len(start)} controls")
    return current


def _efforts(effort: float | None, timed: bool) -> Iterator[float]:
    """The effort of each pass."""
    if timed and (effort or 1) > _FIRST_EFFORT:
        yield _FIRST_EFFORT
    level = effort or 1.0
    yield level
    while timed and effort is None and level < _MOST_EFFORT:
        level *= 2
        yield level
