"""The instants at which a mission is looked at, and the faults at each."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float, Int

from jaxres.planning.profiles import Trajectory
from jaxres.plant import Plant, bounds

# How far a fault vector may be from the nearest of a sample of 1, 2, and more, in shares of range.
_CLOSE_ENOUGH = (0.0, 0.02, 0.1)


@dataclass(frozen=True)
class Timeline:
    """Instants within steps. Where a step ends or a fault jumps, both sides are instants."""

    edges: Float[np.ndarray, " steps+1"]
    time: Float[np.ndarray, " instants"]
    step: Int[np.ndarray, " instants"]
    faults: Float[np.ndarray, "trajectories instants faults"]
    weights: Float[np.ndarray, " trajectories"]
    fault_spans: Float[np.ndarray, " faults"]

    @classmethod
    def over(
        cls, edges: np.ndarray, plant: Plant, trajectories: Sequence[Trajectory], instants: int
    ) -> "Timeline":
        """Evenly spaced `instants`, with every step's edges and every corner of a profile."""
        corners = np.array([time for each in trajectories for time in each.corners()])
        cuts = np.union1d(edges, corners[(corners > edges[0]) & (corners < edges[-1])])
        starts = np.union1d(cuts, np.linspace(edges[0], edges[-1], instants))[:-1]
        time = np.concatenate([cuts[1:], starts])
        order = np.argsort(time, kind="stable")
        time, ending = time[order], order < len(cuts) - 1
        step = np.where(ending, edges.searchsorted(time), edges.searchsorted(time, "right")) - 1
        faults = np.stack([each.at(plant, time, ending) for each in trajectories])
        weights = np.array([each.weight for each in trajectories], dtype=float)
        low, high = bounds(plant.faults)
        spans = np.where(high > low, high - low, 1.0)
        return cls(edges, time, step, faults, weights / weights.sum(), spans)

    @property
    def steps(self) -> int:
        return len(self.edges) - 1

    @property
    def firsts(self) -> Int[np.ndarray, " steps"]:
        """Each step's first instant."""
        return self.step.searchsorted(np.arange(self.steps))

    @property
    def seconds(self) -> Float[np.ndarray, " instants"]:
        """The time that each instant stands for, by the trapezoid rule."""
        gaps = np.diff(self.time, prepend=self.time[0], append=self.time[-1])
        return (gaps[:-1] + gaps[1:]) / 2

    def travel(self) -> Float[np.ndarray, " instants"]:
        """How far the faults have moved by each instant, in shares of their ranges."""
        moves = (np.abs(np.diff(self.faults, axis=1)) / self.fault_spans).max((0, 2), initial=0)
        return np.concatenate([[0], moves.cumsum()])

    def thinned(self, spacing: float) -> "Timeline":
        """Each step's ends and each jump, and between them instants `spacing` of travel apart."""
        travel = self.travel()
        marks = np.floor((travel - travel[self.firsts][self.step]) / spacing)
        jumps = (np.diff(self.time) == 0) & (np.diff(travel) > 0)
        pairs = (np.diff(self.step) > 0) | jumps | (np.diff(travel) > spacing)
        kept = np.concatenate([pairs, [True]]) | np.concatenate([[True], pairs])
        kept[1:] |= np.diff(marks) > 0
        time, step, faults = self.time[kept], self.step[kept], self.faults[:, kept]
        return Timeline(self.edges, time, step, faults, self.weights, self.fault_spans)

    def part(self, first: int, stop: int) -> "Timeline":
        """The steps from `first` to before `stop`."""
        at = slice(*self.step.searchsorted([first, stop]))
        return Timeline(
            self.edges[first : stop + 1],
            self.time[at],
            self.step[at] - first,
            self.faults[:, at],
            self.weights,
            self.fault_spans,
        )

    @functools.cached_property
    def distinct(self) -> tuple[Float[np.ndarray, "points faults"], np.ndarray]:
        """The distinct fault vectors, and which of them each trajectory has at each instant."""
        trajectories, instants, width = self.faults.shape
        flat = self.faults.reshape(trajectories * instants, width)
        varying = np.column_stack([np.zeros(len(flat)), flat[:, (flat != flat[0]).any(axis=0)]])
        _, rows, which = np.unique(varying, axis=0, return_index=True, return_inverse=True)
        return flat[rows], which.reshape(trajectories, instants)

    def sample(self, most: int) -> tuple[Float[np.ndarray, "points faults"], np.ndarray]:
        """A few fault vectors that stand for all, the extremes first, and weights that sum to 1."""
        points, which = self.distinct
        mass = np.bincount(which.ravel(), np.outer(self.weights, self.seconds).ravel())
        mass, scaled = mass / mass.sum(), points / self.fault_spans
        gaps = np.abs(scaled - mass @ scaled).max(axis=1, initial=0)
        chosen: list[int] = []
        distances = []
        while len(chosen) < most:
            chosen.append(int(gaps.argmax()))
            distances.append(np.abs(scaled - scaled[chosen[-1]]).max(axis=1, initial=0))
            gaps = np.min(distances, axis=0)
            if gaps.max() <= _CLOSE_ENOUGH[min(len(chosen), len(_CLOSE_ENOUGH)) - 1]:
                break
        return points[chosen], np.bincount(np.argmin(distances, axis=0), mass, len(chosen))
