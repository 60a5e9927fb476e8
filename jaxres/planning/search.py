"""Batched search over any space of array states. It knows nothing of missions or plants.

Each round takes the best `width` open states and, under `jit`, expands them by every move, drops
the duplicates, simulates and assesses the rest, and prunes the open list to its `backlog`.
"""

import abc
import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxres.batching import CPU_OPTIONS, pad
from jaxres.planning.hashing import LAST, Seen, fingerprint, order_of, places_of, rank_of
from jaxres.planning.history import History, Trail
from jaxres.planning.open_list import LATER, Nodes, OpenList, put, take
from jaxres.precision import float64

States = Any
"""A pytree of arrays whose first axis counts states."""

_MOST_ROUNDS_A_CALL = 64
_SECONDS_A_CALL = 0.1  # between calls the clock is read, and Ctrl-C is heard
_CROWDED = np.uint64(1 << 62)
# With no tree reductions, a sum along a state is fused with what it sums.
_OPTIONS = CPU_OPTIONS | {
    "xla_disable_hlo_passes": f"{CPU_OPTIONS['xla_disable_hlo_passes']},tree_reduction_rewriter"
}


class Assessment(NamedTuple):
    """What a space says of each state. Lower is better."""

    alive: Bool[Array, " states"]  # it is worth expanding
    goal: Bool[Array, " states"]  # it is an answer, alive or not
    cost: Float[Array, " states"]  # ranks the goals, and the states of one niche
    priority: Float[Array, " states"]  # orders the open list
    later: Bool[Array, " states"] | None = None  # it belongs to the layer after its parent's
    niche: States | None = None  # the cheapest state yet of its niche goes before all others
    bound: Float[Array, " states"] | None = None  # no goal that it leads to costs less


class Space(eqx.Module):
    """States and the moves between them. Methods are traced in float64, on whole batches."""

    @abc.abstractmethod
    def successors(self, states: States) -> tuple[States, Bool[Array, "states moves"]]:
        """Each state's successors along a second axis, and which of them are allowed."""

    @abc.abstractmethod
    def assess(self, states: States) -> Assessment:
        """Judge states that have been simulated."""

    def identity(self, states: States) -> tuple[States, Float[Array, " states"] | None]:
        """What makes two states one, before simulation, and a cost by which the cheaper stays."""
        return states, None

    def resumed(self, states: States) -> Bool[Array, " states"] | bool:
        """Which successors are their parent again, with moves left to try. They are not counted."""
        return False

    def record(self, states: States) -> Float[Array, "states notes"]:
        """What `Found` is to tell of each state on the way to a goal."""
        return jnp.zeros((len(jax.tree.leaves(states)[0]), 0))

    @property
    def simulation_batch(self) -> int:
        """How many states `simulate` takes at a time; 0 if there is nothing to simulate."""
        return 0

    def simulate(self, states: States) -> States:
        """The costly part of making a state, which is spent only on new ones."""
        return states


@dataclass(frozen=True)
class Found:
    """The best goals, cheapest first, each with its seed's index and its moves from there.

    Each of the `records` has the space's `record` of the state after each of those moves.
    `exhausted` says that no open state is left, and `complete` that none was ever pruned for lack
    of room either: then no better goal exists.
    """

    states: States
    costs: np.ndarray
    seeds: list[int]
    moves: list[list[int]]
    records: list[np.ndarray]
    generated: int
    distinct: int
    seconds: float
    exhausted: bool
    complete: bool


class _Limits(NamedTuple):
    rounds: Any
    states: Any
    generated: Any
    patience: Any
    first: Any


class _Progress(NamedTuple):
    open: OpenList
    goals: Nodes
    goal_costs: Array
    seen: Seen
    niches: Seen
    rounds: Array
    layer_rounds: Array
    generated: Array
    distinct: Array
    pruned: Array


class _Shape(NamedTuple):
    width: int
    backlog: int
    layers: int
    keep: int
    memory: int


@float64
def search(
    space: Space,
    seeds: States,
    *,
    width: int = 256,
    backlog: int | None = None,
    keep: int = 1,
    memory: int = 1 << 18,
    patience: int | None = None,
    max_states: float = math.inf,
    max_generated: float = math.inf,
    max_rounds: float = math.inf,
    seconds: float = math.inf,
    first: bool = False,
    report: Callable[[int, float], bool | None] | None = None,
) -> Found:
    """Search from at most `width` seeds, for the `keep` cheapest goals.

    With no `patience` the search is best-first. With it, states marked `later` wait in a second
    list, which takes over when this layer is spent or has had `patience` rounds: a beam through
    time, with room for several actions at each instant. `memory` is the size of the table of seen
    states. The search stops after `max_states` distinct states, `max_generated` with duplicates or
    `max_rounds`, which is repeatable; after `seconds`, not counting compilation; or at the `first`
    goal. `report` hears the count of distinct states and the best cost, and may return True to
    stop. Only `width`, `backlog`, `keep`, `memory` and whether there is a `patience` shape the
    compiled code.
    """
    count = len(jax.tree.leaves(seeds)[0])
    if not 0 < count <= width:
        raise ValueError(f"a search of width {width} cannot start from {count} seeds")
    shape = _Shape(width, max(backlog or 8 * width, width), 2 if patience else 1, keep, memory)
    seeds = jax.tree.map(lambda leaf: pad(np.asarray(leaf), width), seeds)
    progress = _begin(seeds, np.asarray(count), shape)
    history = History()
    rounds, spent, before = 0, 0.0, 0
    while True:  # the first call runs no round, and takes the compilation off the clock
        stops = rounds, float(max_states), float(max_generated), patience or 0, first
        limits = _Limits(*map(np.asarray, stops))
        began = time.perf_counter()
        progress, trail, last_records, going = _advance(space, progress, limits, shape)
        done = int(progress.rounds) - before
        took = time.perf_counter() - began if rounds else 0.0
        history.extend(trail, done)
        spent, before = spent + took, before + done
        halted = report and report(int(progress.distinct), float(np.array(progress.goal_costs)[0]))
        if rounds and (halted or not going or spent >= seconds or before >= max_rounds):
            return _found(progress, history, np.asarray(last_records), spent)
        affordable = done * min(_SECONDS_A_CALL, seconds - spent) / max(took, 1e-9)
        rounds = int(np.clip(affordable, 1, min(8 * rounds + 1, _MOST_ROUNDS_A_CALL)))
        rounds = math.ceil(min(rounds, max_rounds - before))


def _found(progress: _Progress, history: History, records: np.ndarray, seconds: float) -> Found:
    goals, costs, ranks = jax.device_get((progress.goals, progress.goal_costs, progress.open.rank))
    count = int((goals.rank != LAST).sum())
    paths = [history.path(goals.link[at], records[at]) for at in range(count)]
    exhausted = bool((ranks == LAST).all())
    return Found(
        states=jax.tree.map(lambda leaf: leaf[:count], goals.states),
        costs=costs[:count],
        seeds=[path.seed for path in paths],
        moves=[path.moves for path in paths],
        records=[path.records for path in paths],
        generated=int(progress.generated),
        distinct=int(progress.distinct),
        seconds=seconds,
        exhausted=exhausted,
        complete=exhausted and not progress.pruned,
    )


@eqx.filter_jit
def _begin(seeds: States, count: np.ndarray, shape: _Shape) -> _Progress:
    def nodes(size: int, filled: np.ndarray | int) -> Nodes:
        place = jnp.arange(size)
        rank = jnp.where(place < filled, np.uint64(0), LAST)
        link = jnp.stack([jnp.full(size, -1, place.dtype), place], axis=1)
        return Nodes(take(seeds, place % shape.width), rank, link)

    zero = jnp.zeros((), jnp.int64)
    return _Progress(
        open=OpenList.of(nodes(shape.layers * shape.backlog, count)),
        goals=nodes(shape.keep, 0),
        goal_costs=jnp.full(shape.keep, jnp.inf, jnp.float64),
        seen=Seen.empty(shape.memory),
        niches=Seen.empty(shape.memory // 4),
        rounds=zero,
        layer_rounds=zero,
        generated=zero,
        distinct=zero,
        pruned=jnp.zeros((), bool),
    )


@eqx.filter_jit(donate="all-except-first", compiler_options=_OPTIONS)  # type: ignore[call-overload]
def _advance(
    space: Space, progress: _Progress, limits: _Limits, shape: _Shape
) -> tuple[_Progress, Trail, Array, Array]:
    """Run some rounds. Also returns their trail, the goals' records, and whether more is to do."""
    began = progress.rounds

    def going(progress: _Progress) -> Array:
        answered = limits.first & (progress.goals.rank[0] != LAST)
        affordable = (progress.distinct < limits.states) & (progress.generated < limits.generated)
        affordable |= progress.rounds == 0
        return (progress.open.rank[:: shape.backlog] != LAST).any() & affordable & ~answered

    def one_round(carry: tuple[_Progress, Trail]) -> tuple[_Progress, Trail]:
        progress, trail = carry
        if shape.layers == 2:
            progress = _turn_layer(progress, limits.patience, shape.backlog)
        frontier = progress.open.best(shape.width)
        trail = put(
            trail, progress.rounds - began, Trail(frontier.link, space.record(frontier.states))
        )
        return _expand(space, progress, frontier, shape), trail

    rows, notes = (_MOST_ROUNDS_A_CALL, shape.width), space.record(progress.goals.states).shape[1]
    progress, trail = jax.lax.while_loop(
        lambda carry: going(carry[0]) & (carry[0].rounds - began < limits.rounds),
        one_round,
        (progress, Trail(jnp.zeros((*rows, 2), jnp.int64), jnp.zeros((*rows, notes)))),
    )
    return progress, trail, space.record(progress.goals.states), going(progress)


def _turn_layer(progress: _Progress, patience: Array, backlog: int) -> _Progress:
    """Move on to the next layer, if this one has had its turn."""
    now, waiting = progress.open.rank[0] != LAST, progress.open.rank[backlog] != LAST
    turn = waiting & (~now | (progress.layer_rounds >= patience))
    return progress._replace(
        open=progress.open.turned(turn),
        layer_rounds=jnp.where(turn, 0, progress.layer_rounds),
        pruned=progress.pruned | (turn & now),
    )


def _children(space: Space, frontier: Nodes, rounds: Array) -> tuple[States, Array, Array]:
    """The frontier's successors, flat, whether each is allowed, and its link.

    In round 0 each seed is its own only child, so that one compiled path admits every state.
    """
    states, allowed = space.successors(frontier.states)
    width, moves = allowed.shape
    real, seeding = frontier.rank != LAST, rounds == 0
    allowed = real[:, None] & jnp.where(seeding, jnp.arange(moves) == 0, allowed)
    states = jax.tree.map(
        lambda own, each: each.astype(own.dtype).reshape(width * moves, *own.shape[1:]),
        frontier.states,
        states,
    )
    firsts = jnp.where(seeding, jnp.arange(width), width) * moves
    parent, move = jnp.divmod(jnp.arange(width * moves), moves)
    link = jnp.stack([rounds * width + parent, move], axis=1)
    return put(states, firsts, frontier.states), allowed.ravel(), link


def _simulated(space: Space, states: States, new: Array) -> States:
    """Simulate the new states alone, packed into as few batches as will hold them."""
    size, total = space.simulation_batch, len(new)
    if not size:
        return states
    queue = places_of(new)

    def one_batch(batch: Array, states: States) -> States:
        place = batch * size + jnp.arange(size)
        rows = queue[jnp.minimum(place, new.sum() - 1)]
        target = jnp.where(place < new.sum(), rows, total)
        given = take(states, rows)
        return jax.tree.map(
            lambda old, before, after: old if after is before else put(old, target, after),
            states,
            given,
            space.simulate(given),
        )

    return jax.lax.fori_loop(0, -(-new.sum() // size), one_batch, states)


def _expand(space: Space, progress: _Progress, frontier: Nodes, shape: _Shape) -> _Progress:
    states, allowed, link = _children(space, frontier, progress.rounds)
    identity, spent = space.identity(states)
    spent = jnp.zeros(len(allowed)) if spent is None else spent
    seen, new = progress.seen.admit(fingerprint(identity), spent, allowed)
    states = _simulated(space, states, new)
    verdict = space.assess(states)

    alive, goal = new & verdict.alive, new & verdict.goal
    rank, niches = rank_of(verdict.priority) >> 2, progress.niches
    if verdict.niche is not None:
        niches, elite = niches.admit(fingerprint(verdict.niche), verdict.cost, alive | goal)
        rank, goal = jnp.where(elite, rank, rank | _CROWDED), goal & elite
    if verdict.later is not None and shape.layers == 2:
        rank = jnp.where(verdict.later & (progress.rounds > 0), rank | LATER, rank)
    goal &= verdict.cost < progress.goal_costs[-1]
    answers = Nodes(states, jnp.where(goal, rank_of(verdict.cost), LAST), link)
    goals, goal_costs = jax.lax.cond(
        goal.any(),
        lambda: _best_goals(progress, answers, jnp.where(goal, verdict.cost, jnp.inf)),
        lambda: (progress.goals, progress.goal_costs),
    )
    if verdict.bound is not None:
        alive &= ~(verdict.bound >= goal_costs[-1])

    children = Nodes(states, jnp.where(alive, rank, LAST), link)
    kept, pruned = progress.open.merged(shape.width, children, shape.layers)
    return _Progress(
        open=kept,
        goals=goals,
        goal_costs=goal_costs,
        seen=seen,
        niches=niches,
        rounds=progress.rounds + 1,
        layer_rounds=progress.layer_rounds + (progress.rounds > 0),
        generated=progress.generated + (allowed > space.resumed(states)).sum(),
        distinct=progress.distinct + new.sum(),
        pruned=progress.pruned | pruned,
    )


def _best_goals(progress: _Progress, answers: Nodes, costs: Array) -> tuple[Nodes, Array]:
    known = progress.goals, progress.goal_costs
    pool = jax.tree.map(lambda *leaves: jnp.concatenate(leaves), known, (answers, costs))
    return take(pool, order_of(pool[0].rank)[: len(progress.goal_costs)])
