"""The settings worth considering, and what each would do in each step of the mission."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxres.planning.objective import Objective
from jaxres.planning.rules import Rates, Rules, Simulator
from jaxres.planning.scoring import ROUNDING
from jaxres.planning.timeline import Timeline

GROUPS = 4
"""Reserves are followed on this many trajectories; more are merged, by their greatest draw."""

BREACH_TIE_BREAK = 1e-4
"""What a band broken throughout costs, when bands cannot be kept anyway."""

_CASES_AT_ONCE = 1 << 18
_LEAST_WEIGHT = 1e-6


class Effects(NamedTuple):
    """What settings do in each step. Amounts are means over trajectories, NaN with no answer."""

    deviation: Float[np.ndarray, "settings steps"]
    lost: Float[np.ndarray, "settings steps"]
    delivered: Float[np.ndarray, "settings steps"]
    draw: Float[np.ndarray, "settings steps groups*lines"]  # as shares of each reserve
    breach: Float[np.ndarray, "settings steps"]  # the expected number of bands broken

    def cost(self, objective: Objective) -> Float[np.ndarray, "settings steps"]:
        cost = objective.cost(Rates(self.deviation, self.lost, self.delivered, None, None))
        return np.where(np.isnan(cost), np.inf, cost)


def effects_of(
    flows: Float[np.ndarray, "settings trajectories instants flows"],
    timeline: Timeline,
    rules: Rules,
) -> Effects:
    """Sum flows over each step."""
    rates, firsts, seconds = rules.rates(flows), timeline.firsts, timeline.seconds
    amounts = (
        np.add.reduceat(timeline.weights @ rate * seconds, firsts, axis=1)
        for rate in (rates.deviation, rates.lost, rates.delivered)
    )
    draw = np.add.reduceat(rates.draw * seconds[:, None], firsts, axis=2) / rules.reserve
    groups = np.array_split(draw, min(GROUPS, len(timeline.weights)), axis=1)
    draw = np.nan_to_num(np.concatenate([group.max(axis=1) for group in groups], axis=-1))
    broken = np.logical_or.reduceat(~(rates.excess <= ROUNDING), firsts, axis=2).sum(axis=-1)
    return Effects(*amounts, draw, np.maximum(timeline.weights, _LEAST_WEIGHT) @ broken)  # type: ignore[call-arg]


def measure(simulator: Simulator, settings: np.ndarray, timeline: Timeline) -> Effects:
    """Simulate each setting through a timeline, in blocks that bound the memory."""
    points, which = timeline.distinct
    size, parts = max(_CASES_AT_ONCE // which.size, 1), []
    for start in range(0, len(settings), size):
        block = settings[start : start + size]
        flows = simulator.flows(block.repeat(len(points), 0), np.tile(points, (len(block), 1)))
        flows = flows.reshape(len(block), len(points), -1)[:, which]
        parts.append(effects_of(flows, timeline, simulator.rules))
    return Effects(*map(np.concatenate, zip(*parts, strict=True)))


class Catalogue:
    """Settings and their effects. Row 0 is the setting in force when planning starts."""

    def __init__(self, simulator: Simulator, timeline: Timeline, current: np.ndarray) -> None:
        self.simulator, self.timeline = simulator, timeline
        self.settings = current[None] + 0.0
        self.effects = measure(simulator, self.settings, timeline)
        self._known = {self.settings[0].tobytes()}

    def add(self, settings: Float[np.ndarray, "n controls"]) -> bool:
        """Take in settings, and say whether any was new."""
        rows = {setting.tobytes(): row for row, setting in enumerate(settings + 0.0)}
        new = settings[[row for key, row in rows.items() if key not in self._known]]
        if not len(new):
            return False
        self._known.update(rows)
        effects = measure(self.simulator, new, self.timeline)
        self.settings = np.concatenate([self.settings, new])
        self.effects = Effects(*map(np.concatenate, zip(self.effects, effects, strict=True)))
        return True

    def correct(self, rows: Int[np.ndarray, " steps"], seen: Effects) -> None:
        """Take in the broken bands and the failures that a closer look at one plan has shown."""
        cells = rows, np.arange(len(rows))
        known = self.effects.breach[cells]
        self.effects.breach[cells] = np.where(
            seen.breach[0] > known + ROUNDING, seen.breach[0], known
        )
        self.effects.lost[cells] = np.where(
            np.isnan(seen.lost[0]), np.nan, self.effects.lost[cells]
        )

    @property
    def distances(self) -> Int[np.ndarray, " settings"]:
        """How many actions each setting is from the one in force."""
        return (self.settings != self.settings[0]).sum(axis=1)

    @property
    def unkept_steps(self) -> Int[np.ndarray, " n"]:
        """The steps in which no setting here keeps every band."""
        return np.flatnonzero(self.effects.breach.min(axis=0) > 0)

    def costs(self, objective: Objective, strict: bool) -> Float[np.ndarray, "settings steps"]:
        """Each step's cost. If `strict`, infinite where another setting breaks fewer bands."""
        breach, costs = self.effects.breach, self.effects.cost(objective)
        if strict:
            fewest = np.where(np.isfinite(costs), breach, np.inf).min(axis=0)
            return np.where(breach <= fewest * (1 + ROUNDING), costs, np.inf)
        edges = self.timeline.edges
        return costs + BREACH_TIE_BREAK * breach * np.diff(edges) / (edges[-1] - edges[0])
