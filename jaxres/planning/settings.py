"""The search among the settings of one instant, where a move is an action or a few at once.

No one action isolates a leak, and most make things worse. Three things cross that plateau: the best
setting of each pattern of flows is expanded before any second-best one, however poor it is; each
setting weighs the bands differently in its priority; and some moves change several controls.
"""

import threading
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxres.batching import pad, threads_for
from jaxres.planning.budget import Budget
from jaxres.planning.catalogue import BREACH_TIE_BREAK
from jaxres.planning.grid import Grid
from jaxres.planning.hashing import fingerprint, uniform
from jaxres.planning.objective import Objective
from jaxres.planning.rules import Rules
from jaxres.planning.scoring import ROUNDING
from jaxres.planning.search import Assessment, Found, Space, search
from jaxres.plant import Plant

WIDTH = 32
MOST_POINTS = 16
_KEPT = 8
# Small, as the last batch of each round is only partly filled. A power of two is slower.
_BATCH = 144
_DUPLICATES_A_CASE = 4  # more than this, and the neighbourhood is spent
_MOST_SINGLE_MOVES = 96
_COMPOUND_CHANCES = np.array([1.0, 1.0, 0.6, 0.3])  # that a move has a first change, a second...
_NICHE_SIZE = 0.15  # of the demand
_WILDNESS = 0.35  # the chance that a variation of a seed draws a control anew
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
    levels: Int[Any, "states controls"]
    cost: Float[Any, " states"]
    breach: Float[Any, " states"]
    flows: Float[Any, "states flows"]


class _SettingSpace(Space):
    plant: Plant
    rules: Rules
    question: Question
    points: Int[np.ndarray, ""]
    table: Float[np.ndarray, "controls levels"]
    counts: Int[np.ndarray, " controls"]
    current: Int[np.ndarray, " controls"]
    single_moves: Int[np.ndarray, "moves controls"]  # each shifts one level
    movable: Int[np.ndarray, " controls"]  # those with a choice come first
    seed: np.ndarray

    def _dice(self, states: _Settings, *shape: int) -> Array:
        return uniform(fingerprint(states.levels) + self.seed, *shape)

    def successors(self, states: _Settings) -> tuple[_Settings, Array]:
        control, shift = self._compound(states)
        shifts = jnp.pad(self._single(states), ((0, 0), (0, shift.shape[1]), (0, 0)))
        state, move, _ = np.indices(shift.shape, np.int32, sparse=True)
        shifts = shifts.at[state, shifts.shape[1] - shift.shape[1] + move, control].add(shift)
        levels = states.levels[:, None] + shifts
        counts = self.counts.astype(jnp.int32)
        wrapped = levels + jnp.where(levels < 0, counts, jnp.where(levels >= counts, -counts, 0))
        levels = jnp.clip(wrapped, 0, counts - 1).astype(jnp.int32)  # past open comes shut
        rest = (jnp.repeat(leaf[:, None], shifts.shape[1], axis=1) for leaf in states[1:])
        return _Settings(levels, *rest), jnp.ones(shifts.shape[:2], bool)

    def _single(self, states: _Settings) -> Array:
        total = len(self.single_moves)
        if total <= _MOST_SINGLE_MOVES:
            return jnp.tile(self.single_moves, (len(states.levels), 1, 1))
        offset = (self._dice(states, 1) * total).astype(int)
        return self.single_moves[(offset + jnp.arange(_MOST_SINGLE_MOVES)) % total]

    def _compound(self, states: _Settings) -> tuple[Array, Array]:
        """For each state, move and change: a control, and the shift of its level."""
        moves = int(np.clip(len(self.counts) // 2, 8, 32))
        dice = self._dice(states, 4, moves, len(_COMPOUND_CHANCES))
        which, happens, kind, size = (dice[:, row] for row in range(4))
        control = self.movable[(which * (self.counts > 1).sum()).astype(int)]
        far = jnp.floor(4 * kind).astype(jnp.int32) & 1 == 0
        reach = jnp.exp(jnp.log(jnp.maximum(self.counts - 1.0, 1))[control] * size * far)
        shift = jnp.round(reach).astype(jnp.int32) * jnp.where(kind < 0.5, 1, -1)
        return control, jnp.where(happens < _COMPOUND_CHANCES, shift, 0).astype(jnp.int32)

    def identity(self, states: _Settings) -> tuple[Array, None]:
        return states.levels, None

    @property
    def simulation_batch(self) -> int:
        return min(self.plant.batch_size, _BATCH)

    def simulate(self, states: _Settings) -> _Settings:
        question, rules = self.question, self.rules
        controls = self.table[jnp.arange(len(self.counts)), states.levels]

        def add_point(point: Array, carry: tuple[_Settings, Array]) -> tuple[_Settings, Array]:
            sums, guess = carry
            faults = jnp.tile(question.faults[point], (len(controls), 1))
            solution = self.plant.solve_cases(controls, faults, guess)
            flows = solution.sensors[:, rules.sensors]
            rates, weight = rules.rates(flows), question.weights[point]
            rate = question.objective.cost(rates) + rates.draw @ (
                question.draw_prices / rules.reserve
            )
            broken = jnp.where(rates.excess > ROUNDING, rates.excess + 0.05, 0).mean(axis=1)
            sums = sums._replace(
                cost=sums.cost + weight * rate * question.seconds,
                breach=sums.breach + jnp.maximum(weight, 0.05) * broken,
                flows=sums.flows + weight * flows,
            )
            return sums, jnp.where(solution.converged[:, None], solution.state, 0)

        zeros = _Settings(states.levels, *map(jnp.zeros_like, states[1:]))
        cold = jnp.zeros((len(controls), self.plant.state_size))
        return jax.lax.fori_loop(0, self.points, add_point, (zeros, cold))[0]

    def assess(self, states: _Settings) -> Assessment:
        question = self.question
        cost = states.cost + question.objective.action * (states.levels != self.current).sum(axis=1)
        cost /= 1 + question.draw_prices.sum()
        weakest, strongest = _BAND_PULL
        pull = weakest * jnp.exp(np.log(strongest / weakest) * self._dice(states, 2)[:, 1])
        breached = states.breach + (states.breach > 0)
        answered = jnp.isfinite(cost)
        niche_size = _NICHE_SIZE * jnp.tile(self.rules.demand, 2)
        return Assessment(
            alive=answered,
            goal=answered,
            cost=cost + jnp.where(question.strict, _BAND_PRICE, BREACH_TIE_BREAK) * breached,
            priority=cost + jnp.where(question.strict, pull, 0.1 * pull) * states.breach,
            niche=jnp.round(states.flows / niche_size).astype(jnp.int32),
        )


class Explorer:
    """Answers questions on one grid. `shape` is the mission's whole grid, which fixes the code."""

    def __init__(
        self, plant: Plant, rules: Rules, shape: Grid, grid: Grid, current: np.ndarray, seed: int
    ) -> None:
        self._plant, self._rules, self._grid = plant.for_batches().for_fitting(), rules, grid
        self._current = grid.nearest(current[None])[0]
        self._random = np.random.default_rng(seed)
        width = max(32, 1 << int(shape.counts.max()).bit_length())
        self._table = np.stack([pad(levels, width) for levels in grid.levels])
        ups = np.eye(len(current), dtype=np.int32)
        self._single_moves = np.vstack([ups, -ups[shape.counts > 2]])
        self._threads = threads_for(Plant.solve, self._plant)
        self._compiled = False

    def best(
        self,
        questions: list[tuple[Question, np.ndarray]],
        cases: float,
        seconds: float,
        budget: Budget,
    ) -> list[Float[np.ndarray, "n controls"]]:
        """The best settings found for each question from its seeds, with `cases` to spend on each.

        The questions are answered side by side.
        """
        tasks = [(self._space(question), self._frontier(seeds)) for question, seeds in questions]
        abandoned = threading.Event()

        def answer(task: tuple[_SettingSpace, _Settings], cases: float = cases) -> Found:
            states = cases / int(task[0].points)
            return search(
                *task,
                width=WIDTH,
                backlog=8 * WIDTH,
                keep=_KEPT,
                memory=1 << 17,
                max_states=states,
                max_generated=_DUPLICATES_A_CASE * states,
                seconds=seconds,
                report=lambda *_: abandoned.is_set(),
            )

        if not self._compiled:
            with budget.compiling():
                answer(tasks[0], 0)
            self._compiled = True
        with ThreadPoolExecutor(min(len(tasks), self._threads)) as pool:
            try:
                answers = list(pool.map(answer, tasks))
            finally:
                abandoned.set()  # on Ctrl-C, the pool would wait for its searches to end
        for (space, _), found in zip(tasks, answers, strict=True):
            budget.charge(found.distinct * int(space.points))
        return [self._grid.values(found.states.levels) for found in answers]

    def _space(self, question: Question) -> _SettingSpace:
        faults, weights = pad(question.faults, MOST_POINTS), pad(question.weights, MOST_POINTS)
        return _SettingSpace(
            plant=self._plant,
            rules=self._rules,
            question=question._replace(faults=faults, weights=weights),
            points=np.array(len(question.weights)),
            table=self._table,
            counts=self._grid.counts,
            current=self._current,
            single_moves=self._single_moves,
            movable=np.argsort(self._grid.counts == 1, kind="stable"),
            seed=self._random.integers(1 << 63, size=(), dtype=np.uint64),
        )

    def _frontier(self, seeds: np.ndarray) -> _Settings:
        """The setting in force, the seeds, and wild variations of them."""
        known = np.vstack([self._current, self._grid.nearest(seeds[: WIDTH // 2])])
        others = known[self._random.integers(len(known), size=WIDTH - len(known))]
        anything = self._random.integers(self._grid.counts, size=others.shape, dtype=np.int32)
        varied = np.where(self._random.random(others.shape) < _WILDNESS, anything, others)
        flows = np.zeros((WIDTH, len(self._rules.sensors)))
        return _Settings(np.vstack([known, varied]), np.zeros(WIDTH), np.zeros(WIDTH), flows)
