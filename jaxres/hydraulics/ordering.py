"""Works out, once for each graph, the order in which junctions are eliminated.

Removing a junction joins each pair of its neighbours (the star-mesh transform). Junctions that are
not neighbours of each other can be removed together, so the order is a short list of rounds, each
a few gathers and scatters however large the network is.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import combinations

import numpy as np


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
    # Each fill adds (share of one arm) * (conductance of another slot of its hub) to a slot.
    fill_arm: np.ndarray
    fill_source: np.ndarray
    fill_slot: np.ndarray


@dataclass(frozen=True)
class Ordering:
    """`position[j]` is junction `j`'s place in the order, which is its number from here on."""

    position: np.ndarray
    slots: dict[tuple[int, int], int]
    slot_count: int
    rounds: tuple[Round, ...]


def order(junctions: int, edges: Iterable[tuple[int, int]]) -> Ordering:
    """Plan the elimination of a graph whose `edges` join junctions numbered from zero."""
    stars_by_round = _choose_rounds(junctions, edges)
    position = np.empty(junctions, dtype=np.int32)
    position[[hub for stars in stars_by_round for hub, _ in stars]] = np.arange(junctions)
    stars_by_round = [
        [(int(position[hub]), sorted(position[rim].tolist())) for hub, rim in stars]
        for stars in stars_by_round
    ]
    arms = ((hub, node) for stars in stars_by_round for hub, rim in stars for node in rim)
    slots = {arm: junctions + index for index, arm in enumerate(arms)}
    rounds = tuple(_round(stars, slots) for stars in stars_by_round)
    return Ordering(position, slots, junctions + len(slots), rounds)


def _choose_rounds(
    junctions: int, edges: Iterable[tuple[int, int]]
) -> list[list[tuple[int, list[int]]]]:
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


def _round(stars: list[tuple[int, list[int]]], slots: dict[tuple[int, int], int]) -> Round:
    first = stars[0][0]
    arms: list[tuple[int, int, int]] = []
    fills: list[tuple[int, int, int]] = []
    for hub, rim in stars:
        numbered = list(enumerate(rim, start=len(arms)))
        arms += [(slots[hub, node], hub - first, node) for node in rim]
        fills += [(arm, hub, node) for arm, node in numbered]
        fills += [
            (arm, slots[hub, far], slots[near, far])
            for (arm, near), (_, far) in combinations(numbered, 2)
        ]
    columns = [np.array(rows, dtype=np.int32).reshape(-1, 3).T for rows in (arms, fills)]
    return Round(first, len(stars), *columns[0], *columns[1])
