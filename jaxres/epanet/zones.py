"""Finds the nodes that shut links cut off, case by case.

A zone is a part of the network that hangs together without any link that can shut. There are few,
so the search is over them. Zone 0 is every node that is joined for good to a tank or a reservoir.
"""

from collections.abc import Collection

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool

from jaxres.hydraulics.rows import take
from jaxres.network.epanet import WaterNetwork
from jaxres.network.model import neighbourhoods

PerGate = Bool[Array, "gates cases"]
PerZone = Bool[Array, "zones cases"]


class Zones:
    def __init__(self, network: WaterNetwork, gated: Collection[str]) -> None:
        stores = [*network.reservoirs, *network.tanks]
        ends = [(link.start, link.end) for name, link in network.links.items() if name not in gated]
        ends += [(stores[0], store) for store in stores]
        self.of_node = neighbourhoods([*stores, *network.junctions], ends)
        self.count = max(self.of_node.values()) + 1
        links = [network.links[name] for name in gated]
        self._starts = self.of_nodes([link.start for link in links])
        self._ends = self.of_nodes([link.end for link in links])
        self._held = np.arange(self.count) == 0
        self._sources = self._held.copy()
        for name, junction in network.junctions.items():
            self._sources[self.of_node[name]] |= any(base < 0 for base, _ in junction.demands)

    def of_nodes(self, nodes: Collection[str]) -> np.ndarray:
        return np.array([self.of_node[node] for node in nodes], dtype=np.int32)

    def joined(self, conducts: PerGate) -> PerZone:
        """The zones that these links join to a tank or a reservoir."""
        return self._spread(self._held, conducts, conducts)

    def served(self, forwards: PerGate, backwards: PerGate) -> PerZone:
        """The zones that water can reach, through links that may let it pass one way alone."""
        reached = self._spread(self._sources, forwards, backwards)
        return reached & self.joined(forwards | backwards) if self._sources[1:].any() else reached

    def _spread(self, seeds: np.ndarray, forwards: PerGate, backwards: PerGate) -> PerZone:
        froms, tos = np.append(self._starts, self._ends), np.append(self._ends, self._starts)
        passes = jnp.concatenate(jnp.broadcast_arrays(forwards, backwards))

        def step(state: tuple[PerZone, Array]) -> tuple[PerZone, Array]:
            wider = state[0].at[tos].max(take(state[0], froms) & passes)
            return wider, jnp.any(wider != state[0])

        start = jnp.broadcast_to(seeds[:, None], (self.count, passes.shape[1]))
        return lax.while_loop(lambda state: state[1], step, (start, jnp.bool_(True)))[0]
