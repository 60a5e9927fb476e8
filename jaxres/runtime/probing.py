"""A test within a mission: on its allowed settings, and inside its bands as the fault grows."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from jaxres.diagnosis import Candidate, Diagnosis
from jaxres.diagnosis.windows import Rows
from jaxres.errors import ConvergenceError
from jaxres.planning import Trajectory
from jaxres.planning.grid import Grid
from jaxres.planning.rules import Rules, Simulator
from jaxres.runtime.futures import plausible
from jaxres.runtime.messages import DiagnosisMessage, Suspicion
from jaxres.runtime.service import Briefing

_MOST_ROWS = 10
_WORTH_DOING = 0.5  # a test must remove this share of the doubt


def rivals(diagnosis: DiagnosisMessage) -> list[Suspicion]:
    """The candidates that a test should tell apart: none, unless one of several is sure to hold."""
    candidates = plausible(diagnosis)
    shared = set.intersection(*(set(candidate.faults) for candidate in candidates))
    return [] if any(shared == set(each.faults) for each in candidates) else candidates


def choose_test(
    briefing: Briefing,
    diagnosis: DiagnosisMessage,
    futures: Sequence[Trajectory],
    controls: np.ndarray,
    start: float,
    end: float,
) -> np.ndarray | None:
    """A setting to hold from `start` to `end`, or None if no safe one would settle the matter."""
    from jaxres.diagnosis.design import Safeguards, design_test

    mission, plant, candidates = briefing.mission, briefing.plant, rivals(diagnosis)
    shared = set.intersection(*(set(candidate.faults) for candidate in candidates))
    doubted = sorted({name for candidate in candidates for name in candidate.faults} - shared)
    # What all the candidates agree on is given, at the size that it will have by then.
    given = futures[0].at(plant, [end])
    given = np.where([name in shared for name in plant.fault_names], given, plant.fault_vector())
    heard = [[np.nan if name in diagnosis.silent else 0.0 for name in plant.sensor_names]]
    scene = Diagnosis(
        start=start,
        end=start,
        explained=True,
        ambiguous=True,
        candidates=tuple(
            Candidate(
                {name: size for name, size in each.faults.items() if name not in shared},
                dict(each.intervals),
                each.probability,
            )
            for each in candidates
        ),
        evidence=Rows(np.array([start]), controls[None], given, np.array(heard)),
    )
    grid = Grid.of(mission, plant)
    stepped = zip(plant.control_names, grid.levels, grid.continuous, strict=True)
    safeguards = replace(
        Safeguards.of(mission, plant),
        levels={name: levels.tolist() for name, levels, free in stepped if not free},
        drift=_drift(briefing, futures, doubted, diagnosis.middle, end),
    )
    try:
        test = design_test(
            plant, scene, steps=_MOST_ROWS, mission=safeguards, faults=doubted, settings=1
        )
    except ConvergenceError:
        return None
    setting, doubt = test.controls[0], 1 - candidates[0].probability
    useful = 1 - test.probability <= (1 - _WORTH_DOING) * doubt and (setting != controls).any()
    if useful and test.admissible and _is_safe(briefing, futures, setting, start, end):
        return setting
    return None


def _drift(
    briefing: Briefing, futures: Sequence[Trajectory], names: list[str], since: float, until: float
) -> float:
    """How far these faults may move between two times, as a share of their ranges."""
    plant = briefing.plant
    columns = [plant.fault_names.index(name) for name in names]
    spans = [plant.faults[column].high - plant.faults[column].low for column in columns]
    moves = np.array([np.ptp(future.at(plant, [since, until]), axis=0) for future in futures])
    return float(min((moves[:, columns] / spans).max(), 1))


def _is_safe(
    briefing: Briefing, futures: Sequence[Trajectory], setting: np.ndarray, start: float, end: float
) -> bool:
    plant, rules = briefing.plant, Rules.of(briefing.mission, briefing.plant)
    faults = np.concatenate([future.at(plant, [start, end]) for future in futures])
    flows = Simulator(plant, rules).flows(np.tile(setting, (len(faults), 1)), faults)
    return bool((rules.rates(flows).excess <= 0).all())
