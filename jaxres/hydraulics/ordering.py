"""Works out, once for each graph, the order in which junctions are eliminated.

Removing a junction joins each pair of its neighbours (the star-mesh transform). Junctions that are
not neighbours of each other can be removed together, so the order is a short list of rounds, each
a few gathers and scatters however large the network is.

A pressure regulator's flow answers to one of its ends alone, so its edge is lopsided: it has a
conductance each way. Only the edges that inherit this are stored twice.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

Edge = tuple[int, int]
Star = tuple[int, list[int]]


@dataclass(frozen=True)
class Round:
    """The junctions `first` to `first + count`, in elimination order, and their neighbours.

    A slot is a row of the conductance table: slot `j` leads from junction `j` to the boundaries,
    and later slots join two junctions. An arm leads from a junction of this round, the hub, to a
    junction that is still there, the rim.
    """

    first: int
    count: int
    arm_slot: np.ndarray
    arm_hub: np.ndarray  # counted from `first`
    arm_rim: np.ndarray
    arm_back: np.ndarray  # the slot from rim to hub, which is `arm_slot` unless it is lopsided
    # Each fill adds (inward share of one arm) * (conductance of another slot of its hub) to a slot.
    fill_arm: np.ndarray
    fill_source: np.ndarray
    fill_slot: np.ndarray

    @property
    def lopsided(self) -> bool:
        return bool((self.arm_back != self.arm_slot).any())


@dataclass(frozen=True)
class Ordering:
    """`position[j]` is junction `j`'s place in the order, which is its number from here on."""

    position: np.ndarray
    slots: dict[Edge, int]  # by the junctions that it leads from and to
    slot_count: int
    rounds: tuple[Round, ...]


def order(junctions: int, edges: Iterable[Edge], lopsided: Iterable[Edge] = ()) -> Ordering:
    """Plan the elimination of a graph whose `edges` join junctions numbered from zero."""
    stars_by_round = _choose_rounds(junctions, edges)
    position = np.empty(junctions, dtype=np.int32)
    position[[hub for stars in stars_by_round for hub, _ in stars]] = np.arange(junctions)
    stars_by_round = [
        [(int(position[hub]), sorted(position[rim].tolist())) for hub, rim in stars]
        for stars in stars_by_round
    ]
    stars = [star for together in stars_by_round for star in together]
    pairs = [(hub, node) for hub, rim in stars for node in rim]
    renumbered = (sorted(position[list(edge)].tolist()) for edge in lopsided)
    twice = sorted(_inherited({(low, high) for low, high in renumbered}, stars))
    slots = {arm: junctions + index for index, arm in enumerate(pairs)}
    slots |= {(node, hub): slot for (hub, node), slot in slots.items()}
    slots |= {(node, hub): junctions + len(pairs) + at for at, (hub, node) in enumerate(twice)}
    hubs, rims = np.array(pairs, dtype=np.int64).reshape(-1, 2).T
    back = np.array([slots[node, hub] for hub, node in pairs], dtype=np.int64)
    arms = _Arms(junctions, hubs, rims, hubs * junctions + rims, back)
    rounds = tuple(_round(arms, together[0][0], len(together)) for together in stars_by_round)
    return Ordering(position, slots, junctions + len(pairs) + len(twice), rounds)


def _inherited(lopsided: set[Edge], stars: list[Star]) -> set[Edge]:
    """The lopsided edges, and every edge that is filled in from one."""
    for hub, rim in stars if lopsided else ():
        for node in rim:
            if (hub, node) in lopsided:
                lopsided |= {(min(node, far), max(node, far)) for far in rim if far != node}
    return lopsided


def _choose_rounds(junctions: int, edges: Iterable[Edge]) -> list[list[Star]]:
    neighbours: dict[int, set[int]] = {node: set() for node in range(junctions)}
    for one, other in edges:
        neighbours[one].add(other)
        neighbours[other].add(one)
    rounds = []
    while neighbours:
        by_degree = sorted(neighbours, key=lambda node: len(neighbours[node]))
        # Going a little past the least degree costs little fill and saves many rounds.
        widest = max(3, int(1.5 * len(neighbours[by_degree[0]])))
        stars, touched = [], set()
        for hub in by_degree:
            if hub in touched:
                continue
            if len(neighbours[hub]) > widest:
                break
            rim = neighbours.pop(hub)
            for node in rim:
                neighbours[node] |= rim
                neighbours[node] -= {hub, node}
            touched |= rim
            stars.append((hub, list(rim)))
        rounds.append(stars)
    return rounds


class _Arms(NamedTuple):
    """All arms, sorted by their `keys`. Arm `a` has the slot `first_slot + a`."""

    first_slot: int
    hubs: np.ndarray
    rims: np.ndarray
    keys: np.ndarray
    back_slots: np.ndarray


def _round(arms: _Arms, first: int, count: int) -> Round:
    """A dense grid has millions of fills, so they are listed by whole arrays."""
    own = slice(*np.searchsorted(arms.hubs, [first, first + count]))
    hubs, rims = arms.hubs[own], arms.rims[own]
    numbers = np.arange(len(hubs))
    slots = arms.first_slot + own.start + numbers
    # Each arm is paired with the later arms of its hub.
    later = np.searchsorted(hubs, hubs, side="right") - numbers - 1
    near = np.repeat(numbers, later)
    far = near + 1 + np.arange(len(near)) - np.repeat(np.cumsum(later) - later, later)
    joining = np.searchsorted(arms.keys, rims[near] * arms.first_slot + rims[far])
    there, back = arms.first_slot + joining, arms.back_slots[joining]
    twice = back != there
    columns = (
        *(slots, hubs - first, rims, arms.back_slots[own]),
        np.concatenate([numbers, near, far[twice]]),
        np.concatenate([hubs, slots[far], slots[near[twice]]]),
        np.concatenate([rims, there, back[twice]]),
    )
    return Round(first, count, *(column.astype(np.int32) for column in columns))
