"""A compiled task as a space for the batched search: its moves are the actions and a wait."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, UInt64

from jaxres.planning.hints import stored
from jaxres.planning.pddl.attachments import Attached
from jaxres.planning.pddl.crossings import Columns, Flags, Lanes
from jaxres.planning.pddl.layout import Layout
from jaxres.planning.pddl.machine import Machine, Passage, differ, lost
from jaxres.planning.pddl.task import CLOCK, Task
from jaxres.planning.pddl.terms import ROUNDING, slopes
from jaxres.planning.search import Assessment, Space

ACTION_COST = 1e-6  # of plans that are equally good, the shortest wins
NO_MOVE, WAIT = -1, -2
ALL_BITS, SIGN_ALONE = 52, -11  # how much of a float to keep, counted from the end of its exponent

_TAG_COLUMNS = 16
_STALL = 1e-3  # a wait this much shorter than a step made no headway
_MOST_STALLS = 3  # after these, processes are chattering about a limit, and time is pushed on
_MOST_PIECES = 1000
_FAR = 1e6
_CARRIED = 1e4
_FAILURE = 1e9  # puts a dead end after any plan


class Strategy(NamedTuple):
    """How one run of the search behaves. None of it shapes the compiled code."""

    step: float
    greed: float = 1.0  # the weights, in a state's priority, of its distance from the goal,
    thrift: float = 0.0  # of its cost,
    breadth: float = 0.0  # and of the moves that led to it
    bits: int = ALL_BITS  # states whose moving numbers agree to these bits are of one niche
    climbs: bool = False  # the best of a niche is the nearest to the goal, and not the cheapest
    samples: int = 4  # how often attachments run in a step
    ceiling: float = np.inf  # only plans that cost less are wanted
    earliest: float = 0.0  # only plans that end no sooner are wanted
    tolls: Any = 0.0  # on each variable, beside the cost: see `Tolls`
    fading: float = 0.0  # how fast the tolls fall with time
    seeks_cascade: bool = False  # the goal is a state whose events never stop


class Tags(NamedTuple):
    """What the search knows of each state besides its variables. It is stored as one array."""

    move: Any = NO_MOVE  # the action that led here, or WAIT
    watch: Any = -1  # what cut that wait short
    actions: Any = 0
    depth: Any = 0
    skip: Any = 0  # this is a copy of a state, made to try its actions beyond the first few
    stalls: Any = 0
    outlook: Any = 0  # the priority that waiting suggests, with attachments
    paid: Any = 0  # in tolls
    goal: Any = 0
    cost: Any = 0
    distance: Any = 0
    endless: Any = 0
    niche: Any = 0

    @classmethod
    def of(cls, packed: Any) -> "Tags":
        return cls(*(packed[..., column] for column in range(len(cls._fields))))

    def packed(self) -> Array:
        # Selections fill whole vectors; a stack along the last axis goes number by number.
        columns, packed = jnp.arange(_TAG_COLUMNS), jnp.zeros(_TAG_COLUMNS)
        for column, tag in enumerate(self):
            packed = jnp.where(columns == column, jnp.asarray(tag, float)[..., None], packed)
        return packed


class States(NamedTuple):
    values: Float[Array, "*states variables"]
    tags: Float[Array, "*states tags"]


class TaskSpace(Space):
    """With attachments, the search is a beam through time in which near states count as one."""

    machine: Machine
    attached: Attached | None
    salts: UInt64[np.ndarray, " variables"]  # for hashing: odd, or 0 for an irrelevant variable
    moving: Bool[np.ndarray, " variables"]
    prices: Float[np.ndarray, " variables"]  # the linear part of the cost
    temporal: Bool[np.ndarray, ""]
    cost_never_falls: Bool[np.ndarray, ""]
    strategy: Strategy
    lanes: int = eqx.field(static=True)

    @classmethod
    def of(cls, task: Task, machine: Machine, attached: Attached | None, lanes: int) -> "TaskSpace":
        layout, outputs = Layout(task), set(task.attached_outputs)
        relevant = task.relevant
        if attached:  # what is set anew before time passes tells no two states apart
            relevant = relevant - (outputs - set(task.attached_inputs))
        salts = np.random.default_rng(0).integers(2**64, size=machine.size, dtype=np.uint64) | 1
        prices = np.zeros(machine.size)
        for at, slope in slopes(task.cost).items():
            prices[at] = np.nan_to_num(slope)
        return cls(
            machine,
            attached,
            salts * layout.holding(relevant),
            layout.holding(task.flowing | outputs),
            prices,
            np.array(task.temporal),
            np.array(task.cost_never_falls),
            Strategy(1.0),
            lanes,
        ).following(Strategy(1.0))

    def following(self, strategy: Strategy) -> "TaskSpace":
        strategy = strategy._replace(tolls=np.zeros(self.machine.size) + strategy.tolls)
        arrays = Strategy(*(np.array(value, float) for value in strategy))  # type: ignore[arg-type]
        return eqx.tree_at(lambda space: space.strategy, self, arrays)

    def ignoring(self, variables: Bool[np.ndarray, " variables"]) -> "TaskSpace":
        """The same space, in which these variables tell no two states apart."""
        return eqx.tree_at(lambda space: space.salts, self, self.salts * ~variables)

    def seed(self, task: Task) -> States:
        tags = np.pad(np.array(Tags(), float), (0, _TAG_COLUMNS - len(Tags._fields)))
        return States(Layout(task).packed(task.initial)[None], tags[None])  # type: ignore[arg-type]

    @property
    def simulation_batch(self) -> int:
        return self.lanes

    def successors(self, states: States) -> tuple[States, Bool[Array, "states moves"]]:
        tags, actions = Tags.of(states.tags), self.machine.actions
        count = min(len(actions), 16 if self.attached else 8)
        waits, resumes = not self.machine.classical, count < len(actions)
        children, action, more = actions(states.values, tags.skip, count, waits + resumes)
        onward = Tags(
            actions=tags.actions, depth=tags.depth + 1, outlook=tags.outlook, paid=tags.paid
        )
        others = []  # the moves after the actions: their tags, and where they are allowed
        if waits:
            passage, onward, after_wait = self._waited(states.values.T, tags, onward)
            children = children.at[:, count].set(passage.values.T)
            others.append((after_wait, passage.allowed))
        if resumes:
            others.append((onward._replace(skip=tags.skip + count, depth=tags.depth), more))
        acted = onward._replace(actions=tags.actions + 1).packed()
        is_move = jnp.arange(_TAG_COLUMNS) == Tags._fields.index("move")
        marks, allowed = jnp.where(is_move, action[..., None], stored(acted)[:, None]), action >= 0
        for column, (other, possible) in enumerate(others, count):
            marks = marks.at[:, column].set(other.packed())
            allowed = allowed.at[:, column].set(possible)
        return States(children, marks), allowed

    def resumed(self, states: States) -> Bool[Array, " states"]:
        return Tags.of(states.tags).skip > 0

    def record(self, states: States) -> Float[Array, "states 3"]:
        tags = Tags.of(states.tags)
        return jnp.stack([tags.move, states.values[:, CLOCK], tags.watch], axis=1)

    def _waited(self, values: Columns, tags: Tags, onward: Tags) -> tuple[Passage, Tags, Tags]:
        """A wait, the `onward` tags with the outlook that it gives, and the tags after it."""
        waiting = self.temporal & (tags.skip == 0)
        passage, outlook = jax.lax.cond(
            waiting.any(),
            lambda: self._wait(values, tags),
            lambda: (Passage(values, waiting, jnp.full(len(waiting), -1)), tags.outlook),
        )
        stalled = passage.values[CLOCK] - values[CLOCK] < _STALL * self.strategy.step
        onward = onward._replace(outlook=jnp.where(waiting, outlook, tags.outlook))
        after = onward._replace(
            move=WAIT,
            paid=self._paid(values, passage.values, tags),
            watch=passage.watch,
            stalls=jnp.where(stalled, tags.stalls + 1, 0),
            # The best of these open the next instant, and the rest make way for their children.
            outlook=onward.outlook + _CARRIED,
        )
        return passage._replace(allowed=waiting & passage.allowed), onward, after

    def _wait(self, values: Columns, tags: Tags) -> tuple[Passage, Lanes]:
        until = _next_multiple(values[CLOCK], self.strategy.step)
        if self.attached is None:
            return self.machine.flow(values, until, tags.stalls < _MOST_STALLS), tags.outlook
        passage = self._wait_attached(self.attached, values, until)
        [(_, cost, distance)] = self.machine.verdict(passage.values)
        paid = self._paid(values, passage.values, tags)
        outlook = self._standing(tags._replace(paid=paid, cost=cost, distance=distance))
        return passage, jnp.where(passage.allowed & ~jnp.isnan(outlook), outlook, _FAR)

    def _wait_attached(self, attached: Attached, start: Columns, until: Lanes) -> Passage:
        """A step in pieces. Attachments run before each piece and after the last, then events."""
        spacing, inputs = (
            self.strategy.step / self.strategy.samples,
            jnp.concatenate(attached.inputs),
        )

        def one_piece(carry: tuple) -> tuple:
            count, values, previous, going, sound = carry
            fresh = jax.lax.cond(
                (count == 0) | differ(values[inputs], previous[inputs]).any(),
                lambda: attached(values),
                lambda: values,
            )
            settled = self.machine.settle(jnp.where(going, fresh, values))
            sound &= ~going | ~(lost(values, settled.values) | settled.endless)
            now = settled.values[CLOCK]
            going &= sound & (now < until)
            limit = jnp.minimum(_next_multiple(now, spacing), until)
            limit = jnp.where(until - limit < ROUNDING * spacing, until, limit)
            watchful = going & (count < 4 * self.strategy.samples + 2 * _MOST_STALLS)
            passage = self.machine.flow(settled.values, limit, watchful)
            # After an event the attachments run again, since their inputs may have jumped.
            moves = going & ~settled.fired & passage.allowed
            after = jnp.where(moves, passage.values, settled.values)
            return count + 1, after, values, moves | (going & settled.fired), sound

        yes = jnp.ones(len(until), bool)
        _, values, _, going, sound = jax.lax.while_loop(
            lambda carry: carry[3].any() & (carry[0] < _MOST_PIECES),
            one_piece,
            (0, start, start, yes, yes),
        )
        idle = ~differ(values.at[CLOCK].set(start[CLOCK]), start) & (self.salts[CLOCK] == 0)
        allowed = sound & ~going & ~idle & (values[CLOCK] > start[CLOCK])
        return Passage(values, allowed, jnp.full(len(until), -1))

    def simulate(self, states: States) -> States:
        values = states.values
        spoilt = endless = jnp.zeros(len(values), bool)
        if not self.machine.classical:
            settled, _, endless = self.machine.settle(values.T)
            values, spoilt = settled.T, endless | lost(values.T, settled)
        [(goal, cost, distance)] = self.machine.verdict(values.T)
        tags = Tags.of(states.tags)._replace(
            goal=(goal > 0.5) & ~spoilt,
            cost=cost,
            distance=jnp.where(spoilt, jnp.inf, distance),
            endless=endless,
            niche=self._key(values, self.strategy.bits) >> (64 - ALL_BITS),
        )
        return States(values, tags.packed())

    def identity(self, states: States) -> tuple[Any, Lanes]:
        values, tags = states.values, Tags.of(states.tags)
        spent = jnp.where(jnp.isfinite(values), values, 0) @ self.prices
        spent = spent + ACTION_COST * tags.actions + tags.paid
        if self.attached:
            key = self._key(values, self.strategy.bits)
            return (key, tags.skip, values[:, CLOCK], tags.move == WAIT), spent
        early = jnp.minimum(values[:, CLOCK], self.strategy.earliest)
        return (self._key(values, None), tags.skip, early), spent

    def _key(self, values: Array, kept_bits: Any) -> Array:
        """A quick hash of the relevant variables, with the moving ones cut to some bits."""
        whole = jnp.where(jnp.isnan(values), 0.5, jnp.floor(values * (1 / ROUNDING) + 0.5))
        bits = jax.lax.bitcast_convert_type(whole, jnp.uint64)
        if kept_bits is not None:
            bits >>= jnp.where(self.moving, ALL_BITS - kept_bits, 0).astype(jnp.uint64)
        return ((bits ^ (bits >> 32)) * self.salts).sum(axis=1)

    def _paid(self, before: Columns, after: Columns, tags: Tags) -> Lanes:
        if self.attached is None:
            return tags.paid
        toll = self.strategy.tolls @ jnp.nan_to_num(after - before)
        return tags.paid + toll * jnp.exp(-self.strategy.fading * before[CLOCK])

    def _standing(self, tags: Tags) -> Lanes:
        """A priority with attachments. A dead end has one too: it may be next to a good state."""
        distance = jnp.where(jnp.isfinite(tags.distance), tags.distance, _FAR)
        return self.strategy.thrift * tags.cost + tags.paid + self.strategy.greed * distance

    def assess(self, states: States) -> Assessment:
        tags, strategy = Tags.of(states.tags), self.strategy
        cost = jnp.where(jnp.isnan(tags.cost), _FAR, tags.cost) + ACTION_COST * tags.actions
        wanted, seeking = cost < strategy.ceiling, strategy.seeks_cascade > 0
        ends = (tags.goal > 0) & (tags.skip == 0) & ~jnp.isnan(tags.cost)
        ends &= states.values[:, CLOCK] >= strategy.earliest
        goal: Flags = jnp.where(seeking, tags.endless > 0, ends & wanted)
        alive = jnp.isfinite(tags.distance) & ~(self.cost_never_falls & (ends | ~wanted))
        bound = jnp.where(self.cost_never_falls, cost, -jnp.inf)
        if self.attached:
            priority = tags.outlook + ACTION_COST * strategy.thrift * tags.actions
            # A sweep that finds no plan gives its latest dead ends, to show what ran out.
            failed = jnp.isinf(tags.distance) & ~seeking
            lateness = 1 / (1 + states.values[:, CLOCK] / strategy.step)
            goal, cost = goal | failed, jnp.where(failed, cost + _FAILURE * (1 + lateness), cost)
            return Assessment(alive, goal, cost, priority, later=tags.move == WAIT, bound=bound)
        priority = strategy.greed * tags.distance + strategy.thrift * cost
        priority += strategy.breadth * tags.depth
        # With nothing but actions, a niche would hold just the states that count as one anyway.
        niche = None if self.machine.classical else (tags.niche, 2 * tags.skip + goal)
        cost = jnp.where((strategy.climbs > 0) & ~goal, tags.distance, cost)
        return Assessment(alive, goal, cost, priority, niche=niche, bound=bound)


def _next_multiple(time: Lanes, spacing: Any) -> Lanes:
    return (jnp.floor(time / spacing + ROUNDING) + 1) * spacing


class Move(NamedTuple):
    """An action's index or WAIT, the time after it, and the watch that cut a wait short or -1."""

    action: int
    time: float
    watch: int


def moves_of(records: Float[np.ndarray, "moves 3"]) -> list[Move]:
    """The moves on the way to a goal, less those that only resume a state."""
    return [Move(int(a), time, int(w)) for a, time, w in records.tolist() if a != NO_MOVE]


@eqx.filter_jit
def is_dead_end(space: TaskSpace, seed: States) -> Bool[Array, ""]:
    """Whether the distance to the goal proves that there is no way there."""
    return jnp.isinf(Tags.of(space.simulate(seed).tags[0]).distance)
