"""Readings in units of their noise, and groups of rows that are fitted together."""

import functools
from dataclasses import dataclass

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxres.plant import ModelError


def operating_points(inputs: np.ndarray, used: np.ndarray) -> Int[np.ndarray, " rows"]:
    """A 64-bit hash that is equal for rows with the same inputs and the same sensors in use."""
    fresh = np.ones(len(inputs), bool)  # a row that repeats the one before is not hashed again
    fresh[1:] = (inputs[1:] != inputs[:-1]).any(axis=1) | (used[1:] != used[:-1]).any(axis=1)
    words = np.hstack([(inputs[fresh] + 0.0).view(np.uint64), np.packbits(used[fresh], axis=1)])
    odd = _odd_numbers(words.shape[1])
    words *= odd
    words ^= words >> np.uint64(29)  # round numbers differ only in their highest bits
    return (words @ odd)[np.cumsum(fresh) - 1]


@functools.cache
def _odd_numbers(count: int) -> np.ndarray:
    return np.random.default_rng(0).integers(2**63, size=count, dtype=np.uint64) * 2 + 1


def distinct(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """One row for each operating point, and each row's place among those."""
    _, first, back = np.unique(points, return_index=True, return_inverse=True)
    return first, back


@dataclass(frozen=True)
class Whitened:
    """Rows whose noise, with the model's error for each row, is made standard normal.

    `weights` are one number for each sensor, or a matrix where errors are correlated. A reading
    that is not used has no weight. `shared` is the whitened error that a window's rows share.
    """

    inputs: Float[np.ndarray, "rows controls+faults"]
    point: Int[np.ndarray, " rows"]
    used: Bool[np.ndarray, "rows sensors"]
    weights: np.ndarray
    targets: Float[np.ndarray, "rows sensors"]
    shared: Float[np.ndarray, "rows sensors unknowns"]
    # The solver's healthy states, from which fits start, and each row's place among them.
    states: Float[np.ndarray, "points state"]
    state_of: Int[np.ndarray, " rows"]

    @classmethod
    def of(
        cls,
        inputs: np.ndarray,
        point: np.ndarray,
        readings: np.ndarray,
        noise: np.ndarray,
        error: ModelError | None,
        states: tuple[np.ndarray, np.ndarray],
    ) -> "Whitened":
        used = ~np.isnan(readings)
        weights, shared = used / noise, np.zeros((*readings.shape, 0))
        if error is not None:
            per_row, shared = (np.where(used[..., None], part, 0.0) for part in error)
            if per_row.shape[-1]:
                scaled = per_row / noise[:, None]
                covariance = np.eye(len(noise)) + scaled @ scaled.transpose(0, 2, 1)
                weights = np.linalg.inv(np.linalg.cholesky(covariance)) * weights[:, None, :]
            shared = _weigh(weights, shared)
        targets = _weigh(weights, np.where(used, readings, 0.0)[..., None])[..., 0]
        return cls(inputs, point, used, weights, targets, shared, *states)

    def whiten(self, rows: np.ndarray, values: Float[np.ndarray, "*rows n sensors"]) -> np.ndarray:
        """Whiten `n` vectors of sensor values for each of `rows`."""
        if np.isnan(values).any():  # a prediction may be missing where its reading is not used
            values = np.where(self.used[rows][..., None, :], values, 0.0)
        if self.weights.ndim == 2:
            return values * self.weights[rows][..., None, :]
        return values @ self.weights[rows].swapaxes(-1, -2)


def _weigh(weights: np.ndarray, columns: np.ndarray | Array) -> np.ndarray:
    return weights[..., None] * columns if weights.ndim == 2 else weights @ columns


class Groups:
    """Sets of rows, each to be fitted as one. Rows at one operating point become a single lane.

    `members` has a row of row numbers for each group, padded with -1. With the error that rows
    share, chi-square is `|r|² - |shared' r|²` for the whitened residuals `r` of a group's lanes.
    """

    def __init__(self, data: Whitened, members: Int[np.ndarray, "groups width"]) -> None:
        self.data, self.members, self.present = data, members, members >= 0
        points = np.where(self.present, data.point[members], data.point[members[:, :1]])
        order = np.argsort(points, axis=1, kind="stable")
        rows, in_order = (np.take_along_axis(table, order, 1) for table in (members, points))
        opens = np.ones(members.shape, bool)
        opens[:, 1:] = in_order[:, 1:] != in_order[:, :-1]

        self.lane_count = opens.sum(axis=1)
        self.first_lane = np.cumsum(self.lane_count) - self.lane_count
        self.lane_row = rows[opens]
        # Each member's lane, counted from its group's first.
        self.lane_of = np.empty(members.shape, int)
        np.put_along_axis(self.lane_of, order, np.cumsum(opens, axis=1) - 1, 1)

        real, cuts = (rows >= 0).ravel(), np.flatnonzero(opens)
        counts = np.add.reduceat(real, cuts, dtype=float)
        means = data.targets[self.lane_row]
        # What no steady hypothesis can explain: the spread of the rows about their lane's mean.
        self.scatter = np.zeros(len(members))
        if counts.max() > 1:
            strays = data.targets[rows.ravel()]
            strays -= np.repeat(means, np.diff(cuts, append=len(real)), axis=0)
            strays[~real] = 0
            shifts = np.add.reduceat(strays, cuts) / counts[:, None]
            means += shifts
            strays = strays.reshape(len(members), -1)
            self.scatter = np.einsum("ij,ij->i", strays, strays)
            self.scatter -= np.add.reduceat(counts * (shifts**2).sum(axis=1), self.first_lane)
        self.readings = np.add.reduceat(
            data.used[self.lane_row].sum(axis=1) * counts, self.first_lane
        ).astype(int)

        self.boost = np.sqrt(counts)
        self.targets = means * self.boost[:, None]
        self.weights = (data.weights[self.lane_row].T * self.boost).T
        self.shared = data.shared[self.lane_row] * self.boost[:, None, None]
        if self.shared.shape[-1]:
            information = np.add.reduceat(
                self.shared.transpose(0, 2, 1) @ self.shared, self.first_lane
            )
            root = np.linalg.cholesky(information + np.eye(self.shared.shape[-1]))
            shrink = np.repeat(np.linalg.inv(root).transpose(0, 2, 1), self.lane_count, axis=0)
            self.shared = self.shared @ shrink

    def misfit(self, predicted: Float[np.ndarray, "rows sensors"]) -> Float[np.ndarray, " groups"]:
        """Chi-square for one prediction of every row."""
        white = self.data.whiten(self.lane_row, predicted[self.lane_row, None])[:, 0]
        residuals = self.targets - white * self.boost[:, None]
        absorbed = np.add.reduceat(np.einsum("ls,lsu->lu", residuals, self.shared), self.first_lane)
        squares = np.add.reduceat(np.einsum("ls,ls->l", residuals, residuals), self.first_lane)
        return self.scatter + squares - (absorbed**2).sum(axis=1)

    def shared_by_row(
        self, groups: np.ndarray
    ) -> Float[np.ndarray, "groups width sensors unknowns"]:
        """`shared` for each member of some groups, where lanes have it for their sums."""
        lanes = self.first_lane[groups, None] + self.lane_of[groups]
        return self.shared[lanes] * (self.present[groups] / self.boost[lanes])[..., None, None]
