"""The search among the settings of one instant, where a move is an action or a few at once.

No one action isolates a leak, and most make things worse. Three things cross that plateau: the best
setting of each pattern of flows is expanded before any second-best one, however poor it is; each
setting weighs the bands differently in its priority; and some moves change several controls.
"""

import time
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxres.batching import pad
from jaxres.planning.budget import Budget
from jaxres.planning.catalogue import BREACH_TIE_BREAK
from jaxres.planning.grid import Grid
from jaxres.planning.hashing import fingerprint, uniform
from jaxres.planning.objective import Objective
from jaxres.planning.rules import Rules, solve_flows
from jaxres.planning.scoring import ROUNDING
from jaxres.planning.search import Assessment, Space, search
from jaxres.plant import Plant

WIDTH = 32
MOST_POINTS = 16
_KEPT = 8
_MOST_SINGLE_MOVES = 96
_COMPOUND_CHANCES = np.array([1.0, 1.0, 0.6, 0.3])  # that a move has a first change, a second...
_NICHE_SIZE = 0.15  # of the demand
_BAND_PRICE = 100.0
_BAND_PULL = (0.03, 3.0)


class Question(NamedTuple):
    """Which settings cost least, on a weighted sample of fault vectors, if held for `seconds`?"""

    faults: Float[np.ndarray, "points faults"]
    weights: Float[np.ndarray, " points"]
    objective: Objective
    draw_prices: Float[np.ndarray, " lines"]  # for the whole of each reserve
    seconds: Float[np.ndarray, ""]
    strict: np.ndarray  # bands come before cost


class _Settings(NamedTuple):
    levels: Int[Array, "states controls"]
    cost: Float[Array, " states"]
    breach: Float[Array, " states"]
    flows: Float[Array, "states flows"]


class _SettingSpace(Space):
    plant: Plant
    rules: Rules
    question: Question
    points: Int[np.ndarray, ""]
    table: Float[np.ndarray, "controls levels"]
    counts: Int[np.ndarray, " controls"]
    current: Int[np.ndarray, " controls"]
    single_moves: Int[np.ndarray, "moves 2"]  # a control, and a shift of its level
    movable: Int[np.ndarray, " controls"]  # those with a choice come first
    seed: np.ndarray

    def _dice(self, states: _Settings, *shape: int) -> Array:
        return uniform(fingerprint(states.levels) + self.seed, *shape)

    def successors(self, states: _Settings) -> tuple[_Settings, Array]:
        shifts = jnp.concatenate([self._single(states), self._compound(states)], axis=1)
        levels = (states.levels[:, None] + shifts) % self.counts  # past fully open comes shut
        rest = (jnp.repeat(leaf[:, None], shifts.shape[1], axis=1) for leaf in states[1:])
        return _Settings(levels, *rest), jnp.ones(shifts.shape[:2], bool)

    def _single(self, states: _Settings) -> Array:
        total = len(self.single_moves)
        offset = (self._dice(states, 1) * total).astype(int)
        moves = self.single_moves[(offset + jnp.arange(min(total, _MOST_SINGLE_MOVES))) % total]
        return jnp.where(moves[..., :1] == jnp.arange(len(self.counts)), moves[..., 1:], 0)

    def _compound(self, states: _Settings) -> Array:
        moves = int(np.clip(len(self.counts) // 2, 8, 32))
        dice = self._dice(states, 4, moves, len(_COMPOUND_CHANCES))
        which, happens, kind, size = (dice[:, row] for row in range(4))
        control = self.movable[(which * (self.counts > 1).sum()).astype(int)]
        reach = (self.counts[control] - 1.0) ** jnp.where(kind % 0.5 < 0.25, size, 0)
        shift = jnp.round(reach).astype(jnp.int32) * jnp.where(kind < 0.5, 1, -1)
        hit = (control[..., None] == jnp.arange(len(self.counts))) & (happens < _COMPOUND_CHANCES)[
            ..., None
        ]
        return jnp.where(hit, shift[..., None], 0).sum(axis=2, dtype=jnp.int32)

    def identity(self, states: _Settings) -> tuple[Array, None]:
        return states.levels, None

    @property
    def simulation_batch(self) -> int:
        return min(self.plant.batch_size, 256)

    def simulate(self, states: _Settings) -> _Settings:
        question, rules = self.question, self.rules
        controls = self.table[jnp.arange(len(self.counts)), states.levels]

        def add_point(point: Array, sums: _Settings) -> _Settings:
            faults = jnp.tile(question.faults[point], (len(controls), 1))
            flows = solve_flows(self.plant, rules.sensors, controls, faults)
            rates, weight = rules.rates(flows), question.weights[point]
            rate = question.objective.cost(rates) + rates.draw @ (
                question.draw_prices / rules.reserve
            )
            broken = jnp.where(rates.excess > ROUNDING, rates.excess + 0.05, 0).mean(axis=1)
            return sums._replace(
                cost=sums.cost + weight * rate * question.seconds,
                breach=sums.breach + jnp.maximum(weight, 0.05) * broken,
                flows=sums.flows + weight * flows,
            )

        zeros = _Settings(states.levels, *map(jnp.zeros_like, states[1:]))
        return jax.lax.fori_loop(0, self.points, add_point, zeros)

    def assess(self, states: _Settings) -> Assessment:
        question = self.question
        cost = states.cost + question.objective.action * (states.levels != self.current).sum(axis=1)
        cost /= 1 + question.draw_prices.sum()
        weakest, strongest = _BAND_PULL
        pull = weakest * (strongest / weakest) ** self._dice(states, 2)[:, 1]
        breached = states.breach + (states.breach > 0)
        answered = jnp.isfinite(cost)
        return Assessment(
            alive=answered,
            goal=answered,
            cost=cost + jnp.where(question.strict, _BAND_PRICE, BREACH_TIE_BREAK) * breached,
            priority=cost + jnp.where(question.strict, pull, 0.1 * pull) * states.breach,
            niche=jnp.round(states.flows / (_NICHE_SIZE * jnp.tile(self.rules.demand, 2))),
        )


class Explorer:
    """Answers questions on one grid. `shape` is the mission's whole grid, which fixes the code."""

    def __init__(
        self, plant: Plant, rules: Rules, shape: Grid, grid: Grid, current: np.ndarray, seed: int
    ) -> None:
        self._plant, self._rules, self._grid = plant.for_fitting(), rules, grid
        self._current = grid.nearest(current[None])[0]
        self._random = np.random.default_rng(seed)
        width = max(32, 1 << int(shape.counts.max()).bit_length())
        self._table = np.stack([pad(levels, width) for levels in grid.levels])
        moves = [(control, 1) for control in range(len(current))]
        moves += [(control, -1) for control in np.flatnonzero(shape.counts > 2)]
        self._single_moves = np.array(moves, dtype=np.int32)

    def best(
        self, question: Question, seeds: np.ndarray, cases: float, seconds: float, budget: Budget
    ) -> Float[np.ndarray, "n controls"]:
        """The best settings found from these seeds, each with a different pattern of flows."""
        points, counts = len(question.weights), self._grid.counts
        space = _SettingSpace(
            plant=self._plant,
            rules=self._rules,
            question=question._replace(
                faults=pad(question.faults, MOST_POINTS), weights=pad(question.weights, MOST_POINTS)
            ),
            points=np.array(points),
            table=self._table,
            counts=counts,
            current=self._current,
            single_moves=self._single_moves,
            movable=np.argsort(counts == 1, kind="stable"),
            seed=self._random.integers(1 << 63, size=(), dtype=np.uint64),
        )
        levels = self._scattered(self._grid.nearest(seeds[: WIDTH // 2]))
        blank = np.zeros(WIDTH), np.zeros(WIDTH), np.zeros((WIDTH, len(self._rules.sensors)))
        began = time.perf_counter()
        found = search(
            space,
            _Settings(levels, *blank),  # type: ignore[arg-type]
            width=WIDTH,
            backlog=16 * WIDTH,
            keep=_KEPT,
            memory=1 << 17,
            max_states=cases / points,
            seconds=seconds,
        )
        budget.excuse(time.perf_counter() - began - found.seconds)
        budget.charge(found.distinct * points)
        return self._grid.values(found.states.levels)

    def _scattered(self, seeds: np.ndarray) -> np.ndarray:
        """A full frontier: the seeds, the setting in force, and wild variations of them."""
        seeds = np.vstack([self._current, seeds])
        others = seeds[self._random.integers(len(seeds), size=WIDTH - len(seeds))]
        anything = self._random.integers(self._grid.counts, size=others.shape, dtype=np.int32)
        return np.vstack(
            [seeds, np.where(self._random.random(others.shape) < 0.35, anything, others)]
        )
