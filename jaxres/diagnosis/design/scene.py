"""What a test starts from: the settings in force, the sensors in use, and what may be wrong."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxres.diagnosis.design.safeguards import Safeguards
from jaxres.diagnosis.results import Candidate, Diagnosis
from jaxres.errors import ConvergenceError, InputError
from jaxres.plant import Plant, bounds
from jaxres.simulation import simulate

# Beside the plausible candidates, runners-up this probable are covered while there are few.
_RUNNER_UP, _FEW = 1e-3, 3
_INTERVALS_GUARDED = 2.0  # twice a 90% interval holds 99.9%
_ONE_SIDED_SCALE = 0.3


class Watch(NamedTuple):
    """Safeguards as arrays over the sensors. An excess is measured in units of `scale`."""

    low: np.ndarray
    high: np.ndarray
    scale: np.ndarray
    lost: np.ndarray  # +1 for a supply, -1 for a delivery
    extra_loss: np.ndarray

    @classmethod
    def of(cls, plant: Plant, safeguards: Safeguards) -> "Watch":
        names = plant.sensor_names
        low, high = np.array([safeguards.bands.get(name, (-np.inf, np.inf)) for name in names]).T
        nearer = np.nan_to_num(np.minimum(abs(low), abs(high)), posinf=0)
        one_sided = np.maximum(_ONE_SIDED_SCALE * nearer, 100 * plant.noise)
        scale = np.where(np.isfinite(high - low), (high - low) / 2, one_sided)
        lost = [(name in safeguards.supplies) - (name in safeguards.deliveries) for name in names]
        return cls(low, high, scale, np.array(lost, float), np.array(float(safeguards.extra_loss)))


@dataclass(frozen=True, eq=False)
class Scene:
    """`cases` has each candidate's fault vector, and then its least and greatest likely sizes."""

    plant: Plant
    controls: Float[np.ndarray, " controls"]
    known: Float[np.ndarray, " faults"]
    used: Bool[np.ndarray, " sensors"]
    candidates: tuple[Candidate, ...]
    cases: Float[np.ndarray, "3 candidates faults"]
    present: Float[np.ndarray, "3 candidates sensors"]  # the readings at the settings in force
    healthy: Float[np.ndarray, " sensors"]  # and those with the known faults alone
    watch: Watch

    @classmethod
    def of(
        cls,
        plant: Plant,
        diagnosed_on: Plant,
        diagnosis: Diagnosis,
        controls: Mapping[str, float],
        safeguards: Safeguards,
    ) -> "Scene":
        """The scene on `plant`, which may be another model of the one that was diagnosed."""
        safeguards.check(plant)
        settings, known, used = _last_state(diagnosed_on, diagnosis)
        _require(plant.control_names, settings, "control")
        _require(plant.sensor_names, used, "sensor")
        plant.control_vector(controls)  # checks the names and ranges
        settings |= controls
        listed = diagnosis.candidates
        runners_up = [one for one in listed[:_FEW] if one.probability >= _RUNNER_UP]
        plausible = diagnosis.plausible
        candidates = plausible if len(plausible) > len(runners_up) else tuple(runners_up)
        _require(plant.fault_names, [*known, *(n for c in candidates for n in c.faults)], "fault")

        start = np.array([settings.get(one.name, one.nominal) for one in plant.controls], float)
        background = np.array([known.get(one.name, one.nominal) for one in plant.faults], float)
        sized = [_cases(plant, background, one, safeguards.drift) for one in candidates]
        cases = np.stack(sized, axis=1)
        solved = simulate(plant, start, np.vstack([background, *cases]), throw=False)
        healthy, present = solved.sensors[0], solved.sensors[1:].reshape(*cases.shape[:2], -1)
        if not solved.converged[1]:
            raise ConvergenceError(
                f"the model gives no answer for {candidates[0].label} at the settings in force"
            )
        in_use = np.array([name in used for name in plant.sensor_names])
        in_use &= ~np.isnan(present[0, 0])  # as on a node that is cut off
        watch = Watch.of(plant, safeguards)
        return cls(plant, start, background, in_use, candidates, cases, present, healthy, watch)

    @property
    def probabilities(self) -> np.ndarray:
        return np.array([candidate.probability for candidate in self.candidates])

    @property
    def stuck(self) -> set[str]:
        """The controls that a known fault overrides."""
        faults = zip(self.plant.faults, self.known, strict=True)
        return {one.overrides for one, size in faults if one.overrides and size != one.nominal}

    def lost(self, readings: np.ndarray) -> np.ndarray:
        """The flow that is supplied and not delivered."""
        return np.where(self.watch.lost != 0, readings, 0) @ self.watch.lost


def _last_state(
    plant: Plant, diagnosis: Diagnosis
) -> tuple[dict[str, float], dict[str, float], set[str]]:
    """The controls, the known faults and the sensors in use, by name."""
    rows = diagnosis.evidence
    if rows is None:
        return {c.name: c.nominal for c in plant.controls}, {}, set(plant.sensor_names)
    widths = [part.shape[1] for part in (rows.controls, rows.faults, rows.sensors)]
    if widths != [len(plant.controls), len(plant.faults), len(plant.sensors)]:
        raise InputError("this diagnosis was made with another model")
    # A sensor that has fallen silent is not counted on, whatever earlier evidence it gave.
    read = ~np.isnan(rows.sensors[rows.time >= min(diagnosis.start, rows.time[-1])])
    if not read.any():
        raise InputError("the last window has no readings, so there is nothing to separate")
    faults = zip(plant.faults, rows.faults[-1].tolist(), strict=True)
    return (
        dict(zip(plant.control_names, rows.controls[-1].tolist(), strict=True)),
        {fault.name: size for fault, size in faults if size != fault.nominal},
        {name for name, seen in zip(plant.sensor_names, read.any(axis=0), strict=True) if seen},
    )


def _require(has: Sequence[str], wanted: Sequence[str] | set[str] | dict, noun: str) -> None:
    for name in sorted(set(wanted) - set(has)):
        raise InputError(f"the diagnosis has the {noun} {name!r}, but this model does not")


def _cases(plant: Plant, known: np.ndarray, candidate: Candidate, drift: float) -> np.ndarray:
    cases, (low, high) = np.tile(known, (3, 1)), bounds(plant.faults)
    for name, size in candidate.faults.items():
        at = plant.fault_names.index(name)
        ends = np.array(candidate.intervals.get(name, (size, size)))
        reach = _INTERVALS_GUARDED * (ends - size)
        reach += np.array([-drift, drift]) * (high[at] - low[at])
        cases[:, at] = np.clip([size, *(size + reach)], low[at], high[at])
    return cases
