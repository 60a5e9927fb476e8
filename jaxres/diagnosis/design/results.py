"""A designed test, and what to expect of it."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxres.diagnosis.design.trial import Trial
from jaxres.diagnosis.results import FORMAT, Candidate
from jaxres.files import PathLike
from jaxres.tables import write_table

# Closer than this, two equally likely faults are mistaken more than 1 time in 15.
_SEPARATED = 3.0
_WIDEST = 1e9


@dataclass(frozen=True)
class Separation:
    """If `truth` is so, how many standard deviations away `rival` stays after it has refitted.

    `alone` counts the test's rows only; `with_evidence` also ties the rival to its earlier size.
    """

    truth: str
    rival: str
    alone: float
    with_evidence: float


@dataclass(frozen=True, eq=False)
class Intervention:
    """Rows of `controls`, in the order of `names`, to apply at `time`.

    Attributes:
        candidates: those that the test was designed for, and is safe under.
        probability: the expected probability that the most probable one afterwards is the true one.
        separations: each candidate's closest rival.
        inseparable: pairs of candidates that no admissible test was found to separate.
        extremes: the lowest and highest reading of each sensor that has a band.
        in_band: whether all of those stay in their bands.
        extra_loss: the most flow that is lost at any step, over what is lost now.
        violations: the safeguards that could not be kept, in words.
    """

    names: tuple[str, ...]
    time: Float[np.ndarray, " steps"] = field(repr=False)
    controls: Float[np.ndarray, "steps controls"] = field(repr=False)
    candidates: tuple[Candidate, ...]
    probability: float
    separations: tuple[Separation, ...]
    inseparable: tuple[tuple[str, str], ...]
    extremes: dict[str, tuple[float, float]]
    in_band: bool
    extra_loss: float
    violations: tuple[str, ...]

    @property
    def admissible(self) -> bool:
        """Whether every safeguard is kept. If not, this is the test that breaks them least."""
        return not self.violations

    def write(self, path: PathLike) -> None:
        """Write `time` and every control as a table."""
        write_table(
            path, {"time": self.time, **dict(zip(self.names, self.controls.T, strict=True))}
        )

    def to_dict(self) -> dict[str, Any]:
        """The line that `jaxres intervene --json` prints."""
        return {
            "format": FORMAT,
            "steps": len(self.time),
            "candidates": [vars(candidate).copy() for candidate in self.candidates],
            "probability": self.probability,
            "separations": [vars(separation).copy() for separation in self.separations],
            "inseparable": self.inseparable,
            "admissible": self.admissible,
            "violations": self.violations,
            "extremes": self.extremes,
            "in_band": self.in_band,
            "extra_loss": self.extra_loss,
        }


def report(trial: Trial, names: tuple[str, ...], time: np.ndarray) -> Intervention:
    """What a trial showed, for the controls `names`."""
    scene, plant = trial.scene, trial.scene.plant
    labels = [candidate.label for candidate in scene.candidates]
    alone, joint = (np.sqrt(np.minimum(part, _WIDEST**2)) for part in (trial.alone, trial.joint))
    closest: dict[int, Separation] = {}
    confused = set()
    for at in np.argsort(alone, kind="stable"):
        pair, truth = trial.pairs[at], trial.pairs[at].rival.truth
        if pair.nested:
            continue
        rival = " + ".join(pair.names) or "healthy"
        closest.setdefault(
            truth, Separation(labels[truth], rival, float(alone[at]), float(joint[at]))
        )
        if pair.other is not None and joint[at] < _SEPARATED:
            confused.add((min(truth, pair.other), max(truth, pair.other)))

    extremes, violations, excess = {}, [], trial.excess
    for at in np.flatnonzero(excess > -np.inf):
        name, readings = plant.sensors[at].name, trial.readings[..., at]
        low, high = extremes[name] = float(np.nanmin(readings)), float(np.nanmax(readings))
        if np.isnan(readings).any():
            violations.append(f"the model cannot say what {name} will be under every candidate")
        elif excess[at] > 0:
            band = scene.watch.low[at], scene.watch.high[at]
            violations.append(
                f"{name} reaches {low if low < band[0] else high:.4g}, "
                f"outside its band of {band[0]:.4g} to {band[1]:.4g}"
            )
    if trial.extra_loss > scene.watch.extra_loss + 1e-9 * scene.watch.scale.max():
        violations.append(
            f"the flow lost rises by {trial.extra_loss:.4g}, "
            f"past the limit of {scene.watch.extra_loss:.4g}"
        )
    return Intervention(
        names=names,
        time=time,
        controls=trial.rows[:, [plant.control_names.index(name) for name in names]],
        candidates=scene.candidates,
        probability=float(scene.probabilities @ trial.chance_right / scene.probabilities.sum()),
        separations=tuple(closest[truth] for truth in sorted(closest)),
        inseparable=tuple((labels[first], labels[second]) for first, second in sorted(confused)),
        extremes=extremes,
        in_band=bool((excess <= 0).all()),
        extra_loss=trial.extra_loss,
        violations=tuple(violations),
    )
