"""Works out, once for each graph, the order in which junctions are eliminated.

Removing a junction joins each pair of its neighbours (the star-mesh transform). Junctions that are
not neighbours of each other can be removed together, so the order is a short list of rounds, each
a few gathers and scatters however large the network is.

A pressure regulator's flow answers to one of its ends alone, so its edge is lopsided: it has a
conductance each way. Only the edges that inherit this are stored twice.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import combinations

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
    all_stars = [star for stars in stars_by_round for star in stars]
    arms = [(hub, node) for hub, rim in all_stars for node in rim]
    renumbered = (sorted(position[list(edge)].tolist()) for edge in lopsided)
    twice = sorted(_inherited({(low, high) for low, high in renumbered}, all_stars))
    slots = {arm: junctions + index for index, arm in enumerate(arms)}
    slots |= {(node, hub): slot for (hub, node), slot in slots.items()}
    slots |= {(node, hub): junctions + len(arms) + at for at, (hub, node) in enumerate(twice)}
    rounds = tuple(_round(stars, slots) for stars in stars_by_round)
    return Ordering(position, slots, junctions + len(arms) + len(twice), rounds)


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


def _round(stars: list[Star], slots: dict[Edge, int]) -> Round:
    first = stars[0][0]
    arms: list[tuple[int, int, int, int]] = []
    fills: list[tuple[int, int, int]] = []
    for hub, rim in stars:
        numbered = list(enumerate(rim, start=len(arms)))
        arms += [(slots[hub, node], hub - first, node, slots[node, hub]) for node in rim]
        fills += [(arm, hub, node) for arm, node in numbered]
        for (arm, near), (far_arm, far) in combinations(numbered, 2):
            fills.append((arm, slots[hub, far], slots[near, far]))
            if slots[far, near] != slots[near, far]:
                fills.append((far_arm, slots[hub, near], slots[far, near]))
    arm_columns = np.array(arms, dtype=np.int32).reshape(-1, 4).T
    fill_columns = np.array(fills, dtype=np.int32).reshape(-1, 3).T
    return Round(first, len(stars), *arm_columns, *fill_columns)
