"""The states that a search has yet to expand. They stay where they were put; only ranks move."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxres.planning.hashing import LAST, order_of, places_of

LATER = np.uint64(1 << 63)
"""The bit of a rank that puts a state in the next layer."""


class Nodes(NamedTuple):
    states: Any
    rank: Array
    link: Array  # the number of the parent among the expanded states, and the move from it


def take(tree: Any, rows: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf[rows], tree)


def put(tree: Any, rows: Array, parts: Any) -> Any:
    """With some rows replaced. A row past the end is dropped, at next to no cost."""
    return jax.tree.map(lambda leaf, part: leaf.at[rows].set(part, mode="drop"), tree, parts)


class OpenList(NamedTuple):
    """This layer's `backlog` places, best first; then the next layer's, if there are layers."""

    store: Any  # states, in no order
    slot: Array  # where each place's state is stored
    rank: Array
    link: Array

    @classmethod
    def of(cls, nodes: Nodes) -> "OpenList":
        slot = jnp.arange(len(nodes.rank), dtype=jnp.int32)
        return cls(nodes.states, slot, nodes.rank, nodes.link)

    def best(self, count: int) -> Nodes:
        return Nodes(take(self.store, self.slot[:count]), self.rank[:count], self.link[:count])

    def turned(self, turn: Array) -> "OpenList":
        """If `turn`, the second of two layers takes the place of the first."""
        backlog, place = len(self.rank) // 2, jnp.arange(len(self.rank))
        source = jnp.where(turn, place % backlog + backlog, place)
        slot, rank, link = take((self.slot, self.rank, self.link), source)
        promoted = jnp.where((place < backlog) & (rank != LAST), rank & ~LATER, LAST)
        return OpenList(self.store, slot, jnp.where(turn, promoted, rank), link)

    def merged(self, expanded: int, children: Nodes, layers: int) -> tuple["OpenList", Array]:
        """Less the `expanded` best, and with the children. Says whether any state found no room."""
        size = len(self.rank)
        rank = jnp.concatenate([self.rank[expanded:], children.rank])
        link = jnp.concatenate([self.link[expanded:], children.link])
        now, total = (rank < LATER).sum(), (rank != LAST).sum()
        place = jnp.arange(size // layers)
        wanted = jnp.concatenate([place, now + place][:layers])
        real = jnp.concatenate([place < now, now + place < total][:layers])
        source = order_of(rank).at[wanted].get(mode="clip") + expanded

        # The children that are kept take the slots that no state still needs.
        fresh, slot = real & (source >= size), self.slot.at[source].get(mode="clip")
        free = put(jnp.ones(size, bool), jnp.where(real & ~fresh, slot, size), False)
        slot = jnp.where(fresh, places_of(free)[fresh.cumsum(dtype=jnp.int32) - 1], slot)
        count = len(children.rank)
        homes = put(jnp.full(count, size, slot.dtype), jnp.where(fresh, source - size, count), slot)
        rank, link = take((rank, link), source - expanded)
        store = put(self.store, homes, children.states)
        return OpenList(store, slot, jnp.where(real, rank, LAST), link), real.sum() < total
