"""The states that a search has expanded, kept on the host to trace the way to each goal."""

import bisect
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int


class Trail(NamedTuple):
    """The frontier of each of some rounds. Expanded states are numbered in this order."""

    links: Int[Any, "*states 2"]  # the parent's number and the move; for a seed, -1 and its index
    records: Float[Any, "*states notes"]


class Path(NamedTuple):
    seed: int
    moves: list[int]
    records: Float[np.ndarray, "moves notes"]


class History:
    def __init__(self) -> None:
        self._trails: list[Trail] = []
        self._firsts = [0]  # the number of each trail's first state

    def extend(self, trail: Trail, rounds: int) -> None:
        links, records = (np.asarray(part)[:rounds] for part in trail)
        count = rounds * links.shape[1]
        links = links.reshape(count, 2).astype(np.int32)
        self._trails.append(Trail(links, records.reshape(count, records.shape[2]).copy()))
        self._firsts.append(self._firsts[-1] + count)

    def path(self, link: np.ndarray, record: np.ndarray) -> Path:
        """The way to the state that has this link and this record."""
        moves, records = [], []
        while (parent := int(link[0])) >= 0:
            moves.append(int(link[1]))
            records.append(record)
            chunk = bisect.bisect_right(self._firsts, parent) - 1
            link, record = (part[parent - self._firsts[chunk]] for part in self._trails[chunk])
        # The first link only brought the seed in.
        return Path(int(link[1]), moves[-2::-1], np.array(records)[-2::-1])
