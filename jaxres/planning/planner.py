"""One run of the planner: survey the settings, put them in sequence, and check by replaying."""

import dataclasses
import math

import numpy as np

from jaxres.errors import ConvergenceError
from jaxres.planning.budget import Budget
from jaxres.planning.catalogue import Catalogue, effects_of
from jaxres.planning.grid import Grid
from jaxres.planning.objective import Objective
from jaxres.planning.obstacles import Obstacle, Prover
from jaxres.planning.schedule import Schedule
from jaxres.planning.scoring import Outcome, Situation
from jaxres.planning.sequencing import Sequencer
from jaxres.planning.settings import Explorer
from jaxres.planning.survey import Survey

MOST_STEPS = 4000
"""Past this many steps, decisions are taken at every second one, every third, and so on."""

_CASES_AT_EFFORT_1 = 300_000
_USUAL_CONTROLS = 12  # with more, the same effort buys more solves
_USUAL_STATE_SIZE = 150  # with a larger plant, fewer
# The search looks at instants that are this far apart, in shares of a fault's range.
_FAULT_SPACING = (0.002, 0.02)
_POINTS_AT_EFFORT_1 = 150
# Left in each tank where that costs as little: rules of integration differ by about this much.
_RESERVE_MARGIN = 5e-4
_MOST_REPAIRS = 6
_MOST_SIMPLIFICATIONS = 4


class Planner:
    """Holds what is learnt about one situation. Each plan that is replayed joins `outcomes`."""

    def __init__(
        self,
        situation: Situation,
        current: np.ndarray,
        instants: int,
        effort: float,
        seed: int,
        budget: Budget,
    ) -> None:
        mission, plant = situation.mission, situation.plant
        self._situation, self._current, self._budget = situation, current, budget
        all_steps = len(mission.decision_times())
        self._stride = math.ceil(all_steps / MOST_STEPS)
        times = mission.decision_times(situation.since)[:: self._stride]
        self._fine = situation.timeline(times, instants)
        self._stuck = self._stuck_steps()
        whole_grid = Grid.of(mission, plant)
        self._grid = whole_grid.around(current, np.logical_and.reduce(self._stuck))
        travel = self._fine.travel()[-1] * len(situation.trajectories)
        spacing = float(np.clip(travel / (_POINTS_AT_EFFORT_1 * effort), *_FAULT_SPACING))
        self._catalogue = Catalogue(situation.simulator, self._fine.thinned(spacing), current)
        explorer = Explorer(plant, situation.rules, whole_grid, self._grid, current, seed)
        self._survey = Survey(self._catalogue, self._grid, explorer, budget)
        self._sequencer = Sequencer(self._catalogue, min(all_steps, MOST_STEPS), budget)
        left = 1 - situation.rules.by_tank(situation.drawn) / situation.rules.reserve
        self._available = np.resize(left, self._catalogue.effects.draw.shape[2])
        self._replayed: dict[bytes, Outcome] = {}
        self._passed_over: list[Outcome] = []
        # Rounds of the beam in each step: fewer in a long mission, where each step matters less.
        self._patience = int(np.clip(8 * effort * min(1, 100 / self._fine.steps), 2, 32))
        self.no_action = self._replay(np.zeros(self._fine.steps, int))

    @property
    def outcomes(self) -> list[Outcome]:
        kept = [each for each in self._replayed.values() if each not in self._passed_over]
        return kept if self.no_action in kept else [self.no_action, *kept]

    @property
    def is_exact(self) -> bool:
        """Whether every setting is in the catalogue, so that more effort finds no other."""
        return self._survey.listed_all and not self._grid.continuous.any()

    def cases_for(self, effort: float) -> float:
        """The solves that an effort buys."""
        size = (self._grid.counts > 1).sum() / _USUAL_CONTROLS
        dearness = max(self._situation.plant.state_size / _USUAL_STATE_SIZE, 1)
        return effort * _CASES_AT_EFFORT_1 * float(np.clip(size, 1, 4)) / dearness

    def keep_requirements(self, objective: Objective, effort: float) -> Obstacle | None:
        """Look for the best plan that keeps every requirement. Says what stops it, if none does."""
        cases, available = self.cases_for(effort), self._available
        self._survey.extend(objective, True, available - _RESERVE_MARGIN, cases)
        if self._grid.continuous.any() and len(self._catalogue.unkept_steps):
            rows = self._catalogue.costs(objective, True).argmin(axis=0)
            self._refine(rows, objective, True, None, effort)
        prover = Prover(self._situation, self._catalogue, self._grid, 3 * cases, self._budget)
        obstacle = prover.band(objective)
        if obstacle or self.settle(objective, True, True, effort):
            return self._qualified(obstacle)
        if obstacle := prover.band(objective):  # the replay has seen what the search did not
            return self._qualified(obstacle)
        tried_all = prover.take_thriftiest(objective, available)
        if tried_all and self.settle(objective, True, True, effort):
            return None
        return self._qualified(prover.reserve(objective, available, tried_all))

    def _qualified(self, obstacle: Obstacle | None) -> Obstacle | None:
        """Nothing is proved of the decisions that were passed over."""
        if obstacle and self._stride > 1:
            return dataclasses.replace(obstacle, proved=False)
        return obstacle

    def limit_damage(
        self, objective: Objective, strict: bool, obstacle: Obstacle, effort: float
    ) -> Outcome:
        """The plan of least damage. If it can, it counts on no fuel that is not there."""
        # Even if `strict`: the search so far has sought the lost band, not how to do without it.
        available = self._available - _RESERVE_MARGIN
        self._survey.extend(objective, False, available, self.cases_for(effort) / 2)
        hopeless = strict and obstacle.requirement == "reserve"
        for with_reserves in (False,) if hopeless else (True, False):
            found = self.settle(objective, strict, with_reserves, effort)
            if found and (strict or found.resilience >= self.no_action.resilience):
                return found
        return self.no_action

    def settle(
        self, objective: Objective, strict: bool, with_reserves: bool, effort: float
    ) -> Outcome | None:
        """The best plan from the catalogue as it is, refined, simplified and replayed.

        If `strict`, it breaks no band that can be kept. None if it cannot keep what is asked.
        """
        if not with_reserves:
            return self._checked(objective, strict, None, effort)
        found = self._checked(objective, strict, self._available, effort)
        rules = self._situation.rules
        if found and (rules.by_tank(found.drawn) > (1 - _RESERVE_MARGIN) * rules.reserve).any():
            safer = self._checked(objective, strict, self._available - _RESERVE_MARGIN, 0)
            costs = [objective.total(each, self._situation) for each in (safer, found) if each]
            if safer and safer is not found and costs[0] - costs[1] < _RESERVE_MARGIN:
                self._passed_over.append(found)
                return safer
        return found

    def _checked(
        self, objective: Objective, strict: bool, available: np.ndarray | None, effort: float
    ) -> Outcome | None:
        """Sequence and replay, until the replay brings no bad news."""
        for repair in range(_MOST_REPAIRS):
            rows = self._best_rows(objective, strict, available, 0 if repair else effort)
            if rows is None:
                break
            cells = rows, np.arange(len(rows))
            expected = self._catalogue.effects.breach[cells]
            try:
                outcome = self._replay(rows)
            except ConvergenceError:
                continue  # the catalogue now knows where the model has no answer
            dry = any(each.requirement == "reserve" for each in outcome.violations)
            if available is not None and dry:
                available = available - _RESERVE_MARGIN * 2**repair
            elif not strict or (self._catalogue.effects.breach[cells] <= expected).all():
                return outcome
        return None

    def _best_rows(
        self, objective: Objective, strict: bool, available: np.ndarray | None, effort: float
    ) -> np.ndarray | None:
        """The best sequence of catalogue rows; with some `effort`, refined and simplified."""

        def cheapest(available: np.ndarray | None = available) -> np.ndarray | None:
            patience = self._patience if self._budget.seconds_left > 1 else 2
            return self._sequencer.cheapest(objective, strict, available, patience)

        rows = cheapest()
        if effort and self._grid.continuous.any():
            start = cheapest(None) if rows is None else rows
            if start is not None and self._refine(start, objective, strict, available, effort):
                rows = cheapest()
        for _ in range(_MOST_SIMPLIFICATIONS if effort else 0):
            if rows is None or not self._budget.seconds_left:
                break
            if not self._survey.simplify(rows, objective):
                break
            before, rows = rows, cheapest()
            if rows is None or (rows == before).all():
                return before
        return rows

    def _refine(
        self,
        rows: np.ndarray,
        objective: Objective,
        strict: bool,
        available: np.ndarray | None,
        effort: float,
    ) -> bool:
        from jaxres.planning.refinement import refine  # optax is slow to import

        iterations = int(np.clip(500 * math.sqrt(effort), 100, 2000))
        catalogue, grid = self._catalogue, self._grid
        return catalogue.add(
            refine(catalogue, rows, grid, objective, strict, available, iterations, self._budget)
        )

    def _stuck_steps(self) -> np.ndarray:
        """For each step and control, whether it is overridden throughout, on every trajectory."""
        plant, fine = self._situation.plant, self._fine
        stuck = np.zeros((fine.steps, len(plant.controls)), bool)
        for column, fault in enumerate(plant.faults):
            if fault.overrides:
                always = (fine.faults[..., column] != fault.nominal).all(axis=0)
                control = plant.control_names.index(fault.overrides)
                stuck[:, control] |= np.logical_and.reduceat(always, fine.firsts)
        return stuck

    def _replay(self, rows: np.ndarray) -> Outcome:
        """Replay a plan at every instant, and tell the catalogue of any bad news."""
        situation, fine, catalogue = self._situation, self._fine, self._catalogue
        settings = catalogue.settings[rows]
        for step in np.flatnonzero(self._stuck.any(axis=1)):  # no order goes to a stuck control
            before = settings[step - 1] if step else self._current
            settings[step] = np.where(self._stuck[step], before, settings[step])
        key = settings.tobytes()
        if key not in self._replayed:
            flows = situation.replay(settings, fine)
            catalogue.correct(rows, effects_of(flows[None], fine, situation.rules))
            schedule = Schedule(situation.plant.controls, fine.edges[:-1], settings, self._current)
            self._replayed[key] = situation.outcome(schedule.compact(), fine, flows)
        return self._replayed[key]
