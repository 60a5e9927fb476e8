"""The generic search, on graphs whose answers SciPy knows."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.sparse.csgraph import dijkstra

from jaxres.planning.hashing import LAST, Seen, fingerprint, order_of, rank_of
from jaxres.planning.open_list import LATER, Nodes, OpenList
from jaxres.planning.search import Assessment, Space, search
from jaxres.precision import float64

NODES, MOVES = 200, 3


class Graph(Space):
    """A state is a node and the length of the way there."""

    targets: np.ndarray
    lengths: np.ndarray
    goal: np.ndarray

    def successors(self, states):
        node, length = states
        onward = length[:, None] + self.lengths[node]
        return (self.targets[node], onward), jnp.ones(onward.shape, bool)

    def identity(self, states):
        return states

    def record(self, states):
        return jnp.stack(states, axis=1)

    def assess(self, states):
        node, length = states
        return Assessment(node != self.goal, node == self.goal, length, length, bound=length)


def random_graph(seed, goal=NODES - 1):
    rng = np.random.default_rng(seed)
    targets = np.array([rng.choice(NODES, MOVES, replace=False) for _ in range(NODES)])
    return Graph(targets, rng.uniform(0.1, 1, targets.shape), np.array(goal))


def walk(graph, **options):
    seeds = (np.array([0]), np.array([0.0]))
    return search(graph, seeds, width=8, backlog=256, memory=1 << 14, **options)


@pytest.mark.parametrize("seed", range(8))
def test_finds_the_shortest_path_and_its_moves(seed):
    graph = random_graph(seed)
    matrix = np.zeros((NODES, NODES))
    matrix[np.arange(NODES)[:, None], graph.targets] = graph.lengths
    shortest = dijkstra(matrix, indices=0)[-1]
    found = walk(graph)
    assert found.complete
    assert found.costs.tolist() == pytest.approx([shortest] if np.isfinite(shortest) else [])
    for moves, records in zip(found.moves, found.records, strict=True):
        node, length = 0, 0.0
        for move, record in zip(moves, records, strict=True):
            node, length = graph.targets[node, move], length + graph.lengths[node, move]
            assert record.tolist() == [node, pytest.approx(length)]
        assert (node, length) == (NODES - 1, pytest.approx(shortest))


def test_a_seed_may_be_the_goal():
    found = walk(random_graph(0, goal=0))
    assert (found.moves, found.seeds, found.costs.tolist()) == ([[]], [0], [0.0])


def test_limits_stop_it_without_a_claim_of_completeness():
    nowhere = random_graph(1, goal=-1)
    assert walk(nowhere).complete
    for limit in ({"max_states": 20}, {"max_rounds": 4}, {"seconds": 0}):
        found = walk(nowhere, **limit)
        assert not found.exhausted and not found.complete and found.distinct < 60
    assert walk(random_graph(1), first=True).distinct <= walk(random_graph(1)).distinct


class Lock(Space):
    """Six switches and a clock. Waiting is free only in the one setting that the time wants."""

    wanted: np.ndarray
    simulation_batch = 8

    def successors(self, states):
        switches, clock, paid, _ = (leaf[:, None] for leaf in states)
        waits = jnp.arange(7) == 6
        flipped = jnp.where(waits, switches, switches ^ (1 << jnp.arange(7)))
        waited = jnp.broadcast_to(waits, flipped.shape)
        return (flipped, clock + waits, paid + 0.01 * ~waits, waited), jnp.ones_like(waited)

    def identity(self, states):
        return (states[0], states[1], states[3]), states[2]

    def simulate(self, states):
        switches, clock, paid, waited = states
        return switches, clock, paid + (waited & (switches != self.wanted[clock - 1])), waited

    def assess(self, states):
        _, clock, paid, waited = states
        done = clock == len(self.wanted)
        return Assessment(~done, done, paid, paid, later=waited)


def test_layers_cross_a_plateau_at_each_instant():
    seeds = (np.array([0]), np.array([0]), np.array([0.0]), np.array([False]))
    lock = Lock(np.array([0b011111, 0b011111, 0b100001]))
    patient = search(lock, seeds, width=16, patience=50, memory=1 << 14)
    assert patient.costs[0] == pytest.approx(0.1) and patient.complete
    assert [at for at, move in enumerate(patient.moves[0]) if move == 6] == [5, 6, 12]
    hasty = search(lock, seeds, width=16, patience=2, memory=1 << 14)
    assert hasty.costs[0] > 1 and hasty.exhausted and not hasty.complete


@float64
def test_a_crowded_table_never_hides_a_new_state():
    rng = np.random.default_rng(0)
    admit = jax.jit(lambda seen, ids, costs: seen.admit(fingerprint(ids), costs, costs < 9))
    seen, best, admitted = Seen.empty(64), {}, 0
    for _ in range(20):
        ids, costs = rng.integers(100, size=50), rng.uniform(-1, 1, 50)
        seen, new = admit(seen, ids, costs)
        admitted += int(new.sum())
        for at in np.argsort(costs):
            assert new[at] or best[ids[at]] <= costs[at]
            best[ids[at]] = min(best.get(ids[at], np.inf), costs[at])
    assert admitted < 700


@float64
def test_orderings_and_fingerprints_treat_special_numbers_plainly():
    values = np.array([3.0, np.nan, -np.inf, -2.5, 0.0, 1e-300, -1e-9, 3.0])
    order = jax.jit(lambda values: order_of(rank_of(values)))(values)
    assert order.tolist() == np.argsort(values, kind="stable").tolist()
    prints = jax.jit(fingerprint)(np.array([[0.0, 1.0], [-0.0, 1.0], [1.0, 0.0]])).tolist()
    assert prints[0] == prints[1] != prints[2]


@pytest.mark.parametrize("layers", [1, 2])
@float64
def test_the_open_list_keeps_the_best_with_their_own_states(layers):
    def nodes(rank):  # each state is its rank, so that a mix-up shows
        return Nodes(rank, rank, rank)

    merge = jax.jit(lambda known, children: known.merged(2, children, layers))
    rng, known = np.random.default_rng(0), OpenList.of(nodes(jnp.full(6 * layers, LAST)))
    for ranks in rng.permutation(200).astype(np.uint64).reshape(40, 5) << 16:
        ranks |= LATER * rng.integers(layers, size=5, dtype=np.uint64)
        ranks[rng.random(5) < 0.3] = LAST
        pool = sorted(rank for rank in [*known.rank.tolist()[2:], *ranks.tolist()] if rank != LAST)
        best = [r for r in pool if r < LATER][:6] + [r for r in pool if r >= LATER][:6]
        known, pruned = merge(known, nodes(ranks))
        states, rank, link = map(np.asarray, known.best(6 * layers))
        assert [part[rank != LAST].tolist() for part in (states, rank, link)] == [best] * 3
        assert pruned == (len(best) < len(pool))
