"""Reconfiguration in the paper's style: serial best-first search, with the FMU attached.

A state is a setting, a time and the sums so far. An action moves one control by one level; a wait
runs the FMU once, at the end of the step, and is dropped if it breaks a requirement. The first plan
found is returned.
"""

import heapq
import itertools
import time
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from jaxres.fmi.evaluator import CaseFailed, Evaluator
from jaxres.fmi.plant import FmuPlant
from jaxres.planning import Mission, Schedule
from jaxres.planning.grid import Grid

_OMEGA = 1.5

Heuristic = Callable[[float, float], float]
HEURISTICS: dict[str, Heuristic] = {
    # The weighted J1 and J2, before the factor for the time left. The paper calls its formula
    # "resilience-based" and says that it favours later states, which holds with the 1 put back.
    "as printed": lambda deviation, loss: deviation - loss,
    "as resilience": lambda deviation, loss: 1 - deviation - loss,
}


@dataclass(frozen=True)
class Attempt:
    """The plan, if one was found, and the states expanded, each with one call of the FMU."""

    schedule: Schedule | None
    states: int
    seconds: float


def best_first(
    mission: Mission, plant: FmuPlant, heuristic: Heuristic, most_states: int
) -> Attempt:
    """Search until the horizon is reached, or `most_states` have been expanded."""
    fmu = Evaluator(plant.setup)
    edges = np.append(mission.decision_times(), mission.horizon)
    durations, steps = np.diff(edges).tolist(), len(edges) - 1
    urgency = (_OMEGA * (1 - edges / mission.horizon)).tolist()
    faults = mission.trajectory.at(plant, edges[1:])
    start = mission.starting_controls(plant)
    stuck = np.array([f"{name}.stuck" in mission.faults for name in plant.control_names])
    levels = [each.tolist() for each in Grid.of(mission, plant).around(start, stuck).levels]
    neighbours = [
        {value: own[max(at - 1, 0) : at] + own[at + 1 : at + 2] for at, value in enumerate(own)}
        for own in levels
    ]
    wait = _waiting(mission, plant)

    began, order = time.perf_counter(), itertools.count()
    root = (tuple(start.tolist()), 0, 0.0, 0.0, (0.0,) * len(mission.lines))
    queue, parents, expanded = [(0.0, 0, next(order), root)], {root: None}, 0
    while queue and expanded < most_states:
        state = heapq.heappop(queue)[-1]
        setting, step, *sums = state
        if step == steps:
            rows = _settings_on_the_way(state, parents)
            schedule = Schedule(plant.controls, edges[:-1], rows, start).compact()
            return Attempt(schedule, expanded, time.perf_counter() - began)
        expanded += 1
        children = [
            ((*setting[:control], other, *setting[control + 1 :]), *state[1:])
            for control, value in enumerate(setting)
            for other in neighbours[control][value]
        ]
        try:
            after = wait(
                fmu(np.concatenate([setting, faults[step]])).tolist(), durations[step], *sums
            )
        except CaseFailed:
            after = None
        if after:
            children.append((setting, step + 1, *after))
        for child in children:
            if child not in parents:
                parents[child] = state
                estimate = heuristic(child[2], child[3]) * urgency[child[1]]
                heapq.heappush(queue, (estimate, -child[1], next(order), child))
    return Attempt(None, expanded, time.perf_counter() - began)


def _waiting(mission: Mission, plant: FmuPlant) -> Callable[..., tuple | None]:
    """The sums after one step with these readings; None if a requirement is broken."""
    supplies = [plant.sensor_names.index(line.supply) for line in mission.lines]
    deliveries = [plant.sensor_names.index(line.delivery) for line in mission.lines]
    demands, reserves = mission.demands.tolist(), mission.reserves.tolist()
    miss_price = mission.weights[0] / mission.horizon / sum(demands)
    loss_price = mission.weights[1] / sum(reserves)

    def wait(
        readings: list[float], seconds: float, deviation: float, loss: float, drawn: tuple
    ) -> tuple | None:
        misses = [abs(readings[at] - want) for at, want in zip(deliveries, demands, strict=True)]
        if any(miss > mission.tolerance * want for miss, want in zip(misses, demands, strict=True)):
            return None
        drawn = tuple(x + seconds * readings[at] for x, at in zip(drawn, supplies, strict=True))
        spare = [reserve - taken for reserve, taken in zip(reserves, drawn, strict=True)]
        if (sum(spare) if mission.pooled_reserve else min(spare)) < 0:
            return None
        gaps = [readings[a] - readings[b] for a, b in zip(supplies, deliveries, strict=True)]
        lost = abs(sum(gaps)) if mission.loss == "net" else sum(map(abs, gaps))
        return (
            deviation + miss_price * seconds * sum(misses),
            loss + loss_price * seconds * lost,
            drawn,
        )

    return wait


def _settings_on_the_way(goal: tuple, parents: dict) -> np.ndarray:
    rows, state = [], goal
    while (parent := parents[state]) is not None:
        if parent[1] < state[1]:
            rows.append(state[0])
        state = parent
    return np.array(rows[::-1])
