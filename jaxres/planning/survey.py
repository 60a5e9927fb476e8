"""Where in a mission to look for better settings, to fill the catalogue."""

import numpy as np

from jaxres.planning.budget import Budget
from jaxres.planning.catalogue import Catalogue, measure
from jaxres.planning.grid import Grid
from jaxres.planning.objective import Objective
from jaxres.planning.prices import reserve_prices
from jaxres.planning.settings import MOST_POINTS, WIDTH, Explorer, Question
from jaxres.planning.short_plans import nearest_settings, one_switch

_MOST_CELLS = 1 << 21  # of a catalogue that lists every setting
_SIDE_BY_SIDE = 2  # searches; the same on any machine, so that plans are too
_FIRST_SHARE = 0.2  # of the work, for the worst step, where the new routes are found
_LATER_SHARE = 0.05
_LEAST_CASES = 2500


class Survey:
    """Searches one step at a time, each from the best settings that the others have found."""

    def __init__(
        self, catalogue: Catalogue, grid: Grid, explorer: Explorer, budget: Budget
    ) -> None:
        self._catalogue, self._grid = catalogue, grid
        self._explorer, self._budget = explorer, budget
        self.listed_all = False

    def extend(
        self, objective: Objective, strict: bool, available: np.ndarray | None, cases: float
    ) -> None:
        """Spend about so many `cases` on the catalogue."""
        catalogue, budget = self._catalogue, self._budget
        if self.listed_all or self._list_all(cases):
            return
        if strict and objective.actions_are_dear and available is not None:
            self._take_nearest(objective, available, cases / 2)
        timeline, last_case = catalogue.timeline, budget.cases + cases
        asked: set[bytes] = set()
        visited: list[int] = []
        while not visited or (budget.cases < last_case and budget.seconds_left):
            share = _LATER_SHARE if visited else _FIRST_SHARE
            questions = self._questions(objective, strict, available, asked, visited)
            if not questions:
                return
            if len(timeline.distinct[0]) <= len(questions[0][0].weights):
                share *= 2  # there is no other step to save for
            allowance, seconds = max(share * cases, _LEAST_CASES), 2 * share * budget.seconds_left
            # Following a setting through the whole mission has its own cost.
            taken = max(int(allowance / 4 / len(timeline.distinct[0])), 2)
            answers = self._explorer.best(questions, allowance, seconds, budget)
            catalogue.add(np.concatenate([found[:taken] for found in answers]))

    def _questions(
        self,
        objective: Objective,
        strict: bool,
        available: np.ndarray | None,
        asked: set[bytes],
        visited: list[int],
    ) -> list[tuple[Question, np.ndarray]]:
        """A pair of questions not yet `asked`, with their seeds; a lone one is put twice."""
        catalogue, timeline = self._catalogue, self._catalogue.timeline
        costs, draw = catalogue.costs(objective, strict), catalogue.effects.draw
        prices = np.zeros(draw.shape[2])
        if visited and available is not None:
            prices = reserve_prices(costs, draw, available)
        reach = objective.action * catalogue.distances[:, None] / timeline.steps
        priced = costs + draw @ prices + reach
        tank_prices = prices.reshape(-1, len(catalogue.simulator.rules.demand)).sum(axis=0)
        terms = objective, tank_prices, np.asarray(np.ptp(timeline.edges)), np.array(strict)
        questions = []
        for _ in range(_SIDE_BY_SIDE):
            for first, stop in self._places(priced, strict, visited, objective):
                faults, weights = timeline.part(first, stop).sample(MOST_POINTS)
                key = faults.tobytes() + np.round(4 * np.log1p(100 * tank_prices)).tobytes()
                if key not in asked:
                    seeds = catalogue.settings[self._seeds(priced, first)]
                    questions.append((Question(faults, weights, *terms), seeds))
                    asked.add(key)
                    visited.append(first)
                    break
        return (questions * _SIDE_BY_SIDE)[:_SIDE_BY_SIDE]

    def _list_all(self, cases: float) -> bool:
        size, timeline = self._grid.size, self._catalogue.timeline
        needed = size * len(timeline.distinct[0])
        fits = needed <= cases and size * timeline.steps <= _MOST_CELLS
        if fits and self._budget.affords(needed):
            self._catalogue.add(self._grid.every_setting())
            self.listed_all = True
        return self.listed_all

    def _take_nearest(self, objective: Objective, available: np.ndarray, cases: float) -> None:
        """Add the nearest setting, if any, to which one switch keeps the requirements."""
        catalogue, timeline = self._catalogue, self._catalogue.timeline
        current, points = catalogue.settings[0], len(timeline.distinct[0])
        most = min(cases / points, _MOST_CELLS / timeline.steps)
        for ring in nearest_settings(self._grid, current, most):
            if not self._budget.affords(len(ring) * points):
                return
            settings = np.vstack([current, ring])
            effects = measure(catalogue.simulator, settings, timeline)
            costs = np.where(effects.breach == 0, effects.cost(objective), np.inf)
            switching = objective.action * (settings != current).sum(axis=1)
            rows = one_switch(costs, effects.draw, available, switching)
            if rows is not None:
                catalogue.add(settings[rows[-1:]])
                return

    def _places(
        self, priced: np.ndarray, strict: bool, visited: list[int], objective: Objective
    ) -> list[tuple[int, int]]:
        """Spans of steps, the most promising first.

        A better setting is likeliest where the cost is highest, where the bands are first lost,
        and where two settings cross, the farther from a step already searched the better.
        """
        catalogue, timeline = self._catalogue, self._catalogue.timeline
        travel, durations = timeline.travel()[timeline.firsts], np.diff(timeline.edges)
        if not visited:
            idle = np.nan_to_num(priced[0], posinf=1e9) / durations + catalogue.effects.breach[0]
            worst = timeline.steps - 1 - int(idle[::-1].argmax())
            return [(worst, worst + 1)]
        chosen = priced.argmin(axis=0)
        crossing = np.diff(chosen, prepend=chosen[0]) != 0
        crossing[:-1] |= crossing[1:]
        crossing[0] = True  # the first step is the one that a controller acts on
        unkept = np.isin(np.arange(timeline.steps), catalogue.unkept_steps) & strict
        rate = priced.min(axis=0) / durations
        stake = (rate - rate.min()) / max(np.ptp(rate), 1e-300) + 0.02
        apart = np.abs(travel[:, None] - travel[visited]).min(axis=1) + 1e-3
        promise = np.sqrt(apart * stake) * (1 + 3 * crossing) * np.where(unkept, 0.3, 1)
        # Every second search goes to where the bands are first lost.
        promise[unkept & ~np.roll(unkept, 1)] = np.inf if len(visited) % 2 else 0
        steps = np.argsort(-promise, kind="stable")[:64]
        # When actions are dear, the best setting is one that serves throughout.
        whole = [(0, timeline.steps)] if objective.actions_are_dear and timeline.steps > 1 else []
        return whole + [(step, step + 1) for step in steps.tolist()]

    def _seeds(self, priced: np.ndarray, step: int) -> list[int]:
        """The best here, whether or not they keep the bands, and the best of the nearest steps."""
        chosen = priced.argmin(axis=0)
        nearby = chosen[np.argsort(np.abs(np.arange(len(chosen)) - step), kind="stable")]
        best = np.argsort(priced[:, step], kind="stable")
        rows = [*best[: WIDTH // 4], *nearby, *best[: WIDTH // 2]]
        return list(dict.fromkeys(rows))

    def simplify(self, rows: np.ndarray, objective: Objective) -> bool:
        """Add settings that would spare the plan an action at little cost, and say if any was."""
        catalogue, timeline = self._catalogue, self._catalogue.timeline
        firsts = np.flatnonzero(np.diff(rows, prepend=-1))
        held = catalogue.settings[[0, *rows[firsts], rows[-1]]]
        worthy = []
        for run, (first, stop) in enumerate(zip(firsts, [*firsts[1:], len(rows)], strict=True), 1):
            setting = held[run]
            variants = [
                np.where(np.arange(len(setting)) == control, neighbour, setting)
                for neighbour in (held[run - 1], held[run + 1])
                for control in np.flatnonzero(neighbour != setting)
            ]
            if not variants:
                continue
            middle = (first + stop) // 2
            part = timeline.part(middle, middle + 1)
            effects = measure(catalogue.simulator, np.array([setting, *variants]), part)
            repeats = (timeline.edges[stop] - timeline.edges[first]) / np.ptp(part.edges)
            costs, breach = effects.cost(objective)[:, 0] * repeats, effects.breach[:, 0]
            fine = (costs <= costs[0] + 2 * objective.action) & (breach <= breach[0])
            worthy += [variant for variant, ok in zip(variants, fine[1:], strict=True) if ok]
        return bool(worthy) and catalogue.add(np.array(worthy))
