"""One run of the planner: survey the settings, put them in sequence, and check by replaying."""

import dataclasses
import math

import numpy as np

from jaxres.planning.budget import Budget
from jaxres.planning.catalogue import Catalogue, effects_of
from jaxres.planning.grid import Grid
from jaxres.planning.objective import Objective
from jaxres.planning.obstacles import Obstacle, Prover
from jaxres.planning.schedule import Schedule
from jaxres.planning.scoring import ROUNDING, Outcome, Situation
from jaxres.planning.sequencing import Sequencer
from jaxres.planning.settings import Explorer
from jaxres.planning.survey import Survey

MOST_STEPS = 4000
"""Past this many steps, decisions are taken at every second one, every third, and so on."""

_CASES_AT_EFFORT_1 = 300_000
_USUAL_CONTROLS = 12  # with more, the same effort is more work
_FAULT_SPACING = 0.02  # of a fault's range, between the instants that the search looks at
_RESERVE_MARGIN = 1e-3  # left in each tank if it can be, as integration rules differ by that much
_MOST_REPAIRS = 6
_MOST_SIMPLIFICATIONS = 4


class Planner:
    """Holds what is learnt about one situation. Each plan that is replayed joins `outcomes`."""

    def __init__(
        self, situation: Situation, current: np.ndarray, instants: int, seed: int, budget: Budget
    ) -> None:
        mission, plant = situation.mission, situation.plant
        self._situation, self._current, self._budget = situation, current, budget
        all_steps = len(mission.decision_times())
        self._stride = math.ceil(all_steps / MOST_STEPS)
        times = mission.decision_times(situation.since)[:: self._stride]
        self._fine = situation.timeline(times, instants)
        self._stuck = self._stuck_steps()
        whole_grid = Grid.of(mission, plant)
        self._grid = whole_grid.around(current, self._stuck.all(axis=0))
        self._catalogue = Catalogue(
            situation.simulator, self._fine.thinned(_FAULT_SPACING), current
        )
        explorer = Explorer(plant, situation.rules, whole_grid, self._grid, current, seed)
        self._survey = Survey(self._catalogue, self._grid, explorer, budget)
        self._sequencer = Sequencer(self._catalogue, min(all_steps, MOST_STEPS), budget)
        left = 1 - situation.rules.by_tank(situation.drawn) / situation.rules.reserve
        self._available = np.resize(left, self._catalogue.effects.draw.shape[2])
        self._replayed: dict[bytes, Outcome] = {}
        self.no_action = self._replay(np.zeros(self._fine.steps, int))

    @property
    def outcomes(self) -> list[Outcome]:
        return list(self._replayed.values())

    @property
    def is_exact(self) -> bool:
        """Whether every setting is in the catalogue, so that more effort finds no other."""
        return self._survey.listed_all and not self._grid.continuous.any()

    def cases_for(self, effort: float) -> float:
        size = (self._grid.counts > 1).sum() / _USUAL_CONTROLS
        return effort * _CASES_AT_EFFORT_1 * float(np.clip(size, 1, 4))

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
        return (
            dataclasses.replace(obstacle, proved=False)
            if obstacle and self._stride > 1
            else obstacle
        )

    def limit_damage(
        self, objective: Objective, strict: bool, obstacle: Obstacle, effort: float
    ) -> Outcome:
        """The plan of least damage. Where it is the bands that fail, reserves are kept if they can be."""
        sparing = obstacle.requirement == "band"
        if not strict:
            available = self._available - _RESERVE_MARGIN if sparing else None
            self._survey.extend(objective, False, available, self.cases_for(effort) / 2)
        for with_reserves in (True, False) if sparing else (False,):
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
        for margin in (_RESERVE_MARGIN, 0.0) if with_reserves else (0.0,):
            available = self._available - margin if with_reserves else None
            for repair in range(_MOST_REPAIRS):
                rows = self._best_rows(objective, strict, available, 0 if repair else effort)
                if rows is None:
                    break
                expected = self._catalogue.effects.breach[rows, np.arange(len(rows))]
                outcome = self._replay(rows)
                surprised = self._catalogue.effects.breach[rows, np.arange(len(rows))] > expected
                dry = any(each.requirement == "reserve" for each in outcome.violations)
                if available is not None and dry:
                    available = available - _RESERVE_MARGIN * 2**repair
                elif not (strict and surprised.any()):
                    return outcome
        return None

    def _best_rows(
        self, objective: Objective, strict: bool, available: np.ndarray | None, effort: float
    ) -> np.ndarray | None:
        patience = int(np.clip(8 * effort * min(1, 100 / self._fine.steps), 2, 8))

        def cheapest(available: np.ndarray | None = available) -> np.ndarray | None:
            return self._sequencer.cheapest(objective, strict, available, patience)

        rows = cheapest()
        if effort and self._grid.continuous.any():
            start = cheapest(None) if rows is None else rows
            if start is not None and self._refine(start, objective, strict, available, effort):
                rows = cheapest()
        for _ in range(_MOST_SIMPLIFICATIONS if effort else 0):
            if (
                rows is None
                or not self._budget.seconds_left
                or not self._survey.simplify(rows, objective)
            ):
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
        """Replay a plan at every instant, and tell the catalogue of any band that it breaks."""
        situation, fine, catalogue = self._situation, self._fine, self._catalogue
        settings = catalogue.settings[rows]
        for step in np.flatnonzero(self._stuck.any(axis=1)):  # no order goes to a stuck control
            before = settings[step - 1] if step else self._current
            settings[step] = np.where(self._stuck[step], before, settings[step])
        key = settings.tobytes()
        if key not in self._replayed:
            flows = situation.replay(settings, fine)
            cells = rows, np.arange(len(rows))
            seen = effects_of(flows[None], fine, situation.rules).breach[0]
            known = catalogue.effects.breach[cells]
            catalogue.effects.breach[cells] = np.where(seen > known + ROUNDING, seen, known)
            schedule = Schedule(situation.plant.controls, fine.edges[:-1], settings, self._current)
            self._replayed[key] = situation.outcome(schedule.compact(), fine, flows)
        return self._replayed[key]
