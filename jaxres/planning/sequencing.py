"""The search through time: which of the catalogue's settings to hold in each step.

Steps are tied to each other only by the reserves and by the price of actions. While no reserve
binds, one state a setting is enough and the search is exact among the candidates. Otherwise it is a
beam, ordered by a Lagrangian lower bound on the cost still to come.
"""

import time
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxres.batching import pad
from jaxres.planning.budget import Budget
from jaxres.planning.catalogue import GROUPS, Catalogue
from jaxres.planning.objective import Objective
from jaxres.planning.prices import reserve_prices, spread
from jaxres.planning.scoring import ROUNDING
from jaxres.planning.search import Assessment, Space, search
from jaxres.planning.short_plans import one_switch

_CANDIDATES = 48
_LIKENESS = 2e-3  # in a whole mission's cost, and in shares of a reserve
_DRAW_RESOLUTION = 1e-7  # of a reserve: states closer than this are one


class _Partial(NamedTuple):
    step: Int[Array, " states"]  # the next to be decided
    held: Int[Array, " states"]  # which candidate of the step before
    cost: Float[Array, " states"]
    drawn: Float[Array, "states reserves"]


class _Sequences(Space):
    """Arrays have a row for each step, and one more; rows past that only keep shapes alike."""

    steps: Int[np.ndarray, ""]
    settings: Float[np.ndarray, "rows candidates controls"]  # row 0 is before the first step
    costs: Float[np.ndarray, "rows candidates"]
    draw: Float[np.ndarray, "rows candidates reserves"]
    action_price: Float[np.ndarray, ""]
    available: Float[np.ndarray, " reserves"]
    least_draw: Float[np.ndarray, "rows reserves"]  # from each step to the end
    prices: Float[np.ndarray, "prices reserves"]
    priced_rest: Float[np.ndarray, "rows prices"]

    def successors(self, states: _Partial) -> tuple[_Partial, Array]:
        step = states.step[0]  # a layer is one step
        before = self.settings[step][states.held]
        actions = (before[:, None] != self.settings[step + 1]).sum(axis=-1)
        cost = states.cost[:, None] + self.costs[step] + self.action_price * actions
        drawn = states.drawn[:, None] + self.draw[step]
        spare = self.available + ROUNDING - drawn
        allowed = (spare >= jnp.maximum(self.least_draw[step + 1], 0)).all(axis=-1)
        held = jnp.broadcast_to(jnp.arange(_CANDIDATES), cost.shape)
        return _Partial(jnp.full_like(held, step + 1), held, cost, drawn), allowed & (
            cost < jnp.inf
        )

    def identity(self, states: _Partial) -> tuple[tuple[Array, ...], Array]:
        tag = states.drawn @ jnp.sqrt(jnp.arange(2.0, 2 + len(self.available)))
        return (states.step, states.held, jnp.round(tag / _DRAW_RESOLUTION)), states.cost

    def assess(self, states: _Partial) -> Assessment:
        rest = self.priced_rest[states.step] + (states.drawn - self.available) @ self.prices.T
        done = states.step == self.steps
        hope = states.cost + jnp.where(done, 0, rest.max(axis=1))
        return Assessment(~done, done, hope, hope, later=jnp.ones_like(done), niche=states[:2])


class Sequencer:
    """Finds the cheapest sequence of catalogue rows. `rows` shapes the compiled code."""

    def __init__(self, catalogue: Catalogue, rows: int, budget: Budget) -> None:
        self._catalogue, self._budget = catalogue, budget
        self._rows = max(128, 1 << (rows + 1).bit_length())
        self._lines = len(catalogue.simulator.rules.demand)
        self._last = np.zeros(catalogue.timeline.steps, int)  # the latest plan
        self._used = np.zeros(1, int)  # its distinct rows

    def cheapest(
        self, objective: Objective, strict: bool, available: np.ndarray | None, patience: int
    ) -> Int[np.ndarray, " steps"] | None:
        """A row for each step, drawing no more than is `available`; None if none was found."""
        costs, draw = self._catalogue.costs(objective, strict), self._catalogue.effects.draw
        nothing = np.zeros(draw.shape[2])
        rows = self._search(objective, costs, 0 * draw, nothing, nothing, 1)
        if rows is not None and available is not None:
            peak = draw[rows, np.arange(len(rows))].cumsum(axis=0).max(axis=0)
            if (peak > available + ROUNDING).any():
                prices = reserve_prices(costs, draw, available)
                varied = np.where(self._unlike(costs, draw)[:, None], costs, np.inf)
                found = [self._search(objective, varied, draw, available, prices, patience)]
                if objective.actions_are_dear:
                    switching = objective.action * self._catalogue.distances
                    found.append(one_switch(costs, draw, available, switching))
                plans = [each for each in found if each is not None]
                rows = min(plans, key=lambda each: self._cost(objective, costs, each), default=None)
        if rows is not None:
            self._last, self._used = rows, np.unique(rows)
        return rows

    def _cost(self, objective: Objective, costs: np.ndarray, rows: np.ndarray) -> float:
        actions = np.count_nonzero(np.diff(self._catalogue.settings[[0, *rows]], axis=0))
        return float(costs[rows, np.arange(len(rows))].sum() + objective.action * actions)

    def _unlike(self, costs: np.ndarray, draw: np.ndarray) -> np.ndarray:
        """One of each set of settings that do the same, and those near the last plan's own.

        Mixing settings to fit the reserves calls for variety, and twins would crowd it out.
        """
        settings, usable = self._catalogue.settings, np.isfinite(costs)
        totals = np.column_stack([np.where(usable, costs, 1).sum(axis=1), draw.sum(axis=1)])
        order = np.argsort(self._catalogue.distances, kind="stable")
        _, firsts = np.unique(np.round(totals[order] / _LIKENESS), axis=0, return_index=True)
        kept = np.zeros(len(settings), bool)
        kept[order[firsts]] = True
        for row in self._used:
            kept |= (settings != settings[row]).sum(axis=1) <= 1
        return kept | (len(settings) <= _CANDIDATES)

    def _candidates(
        self, objective: Objective, costs: np.ndarray, draw: np.ndarray, prices: np.ndarray
    ) -> Int[np.ndarray, "steps candidates"]:
        """In each step: the best at each price, those nearest to hand, and the last plan's own."""
        count, steps = costs.shape
        if count <= _CANDIDATES:
            return np.tile(np.arange(count), (steps, 1))
        columns = np.arange(steps)
        reach = objective.action * self._catalogue.distances[:, None]
        views = [costs + draw @ price + reach / steps for price in np.unique(prices, axis=0)]
        views += [costs + reach, costs + reach + costs.sum(axis=1, keepdims=True)]
        place = np.full(costs.shape, np.inf)
        for view in views:
            best = np.argpartition(view, _CANDIDATES, axis=0)[:_CANDIDATES]
            best = np.take_along_axis(best, np.argsort(view[best, columns], 0, kind="stable"), 0)
            place[best, columns] = np.minimum(place[best, columns], np.arange(_CANDIDATES)[:, None])
        place[self._used] = np.minimum(place[self._used], _CANDIDATES // 8)
        place[0] = place[self._last, columns] = -1
        place[np.isinf(costs)] = np.inf
        return np.argsort(place, axis=0, kind="stable")[:_CANDIDATES].T

    def _search(
        self,
        objective: Objective,
        costs: np.ndarray,
        draw: np.ndarray,
        available: np.ndarray,
        best_prices: np.ndarray,
        patience: int,
    ) -> np.ndarray | None:
        prices = spread(best_prices, self._lines)
        rows = self._candidates(objective, costs, draw, prices if draw.any() else 0 * prices)
        steps, count = rows.shape
        rows = pad(rows.T, _CANDIDATES).T
        at = rows, np.arange(steps)[:, None]
        costs, draw = np.where(np.arange(_CANDIDATES) < count, costs[at], np.inf), draw[at]
        settings = self._catalogue.settings[np.vstack([0 * rows[0], rows])]

        def to_the_end(amounts: np.ndarray) -> np.ndarray:
            sums = np.vstack([amounts, np.zeros(amounts.shape[1])])
            return pad(sums[::-1].cumsum(axis=0)[::-1], self._rows)

        def widened(array: np.ndarray) -> np.ndarray:
            missing = GROUPS * self._lines - array.shape[-1]
            return np.pad(array, [(0, 0)] * (array.ndim - 1) + [(0, missing)])

        usable = np.where(np.isfinite(costs)[..., None], draw, np.inf)
        space = _Sequences(
            steps=np.array(steps),
            settings=pad(settings, self._rows),
            costs=pad(costs, self._rows),
            draw=widened(pad(draw, self._rows)),
            action_price=objective.action,
            available=widened(available),
            least_draw=widened(to_the_end(usable.min(axis=1))),
            prices=widened(prices),
            priced_rest=to_the_end((costs[..., None] + draw @ prices.T).min(axis=1)),
        )
        zero = np.zeros(1, int)
        start = _Partial(zero, zero, np.zeros(1), np.zeros((1, GROUPS * self._lines)))  # type: ignore[arg-type]
        began = time.perf_counter()
        found = search(
            space,
            start,
            width=_CANDIDATES,
            backlog=8 * _CANDIDATES,
            memory=1 << 15,
            patience=patience,
        )
        self._budget.excuse(time.perf_counter() - began - found.seconds)
        if not found.moves:
            return None
        return rows[np.arange(steps), found.moves[0]]
