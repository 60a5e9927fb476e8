"""A trained network against its plant, on cases that it has not learnt from."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array
from pydantic import Field

from jaxres.batching import Kernel
from jaxres.errors import ConvergenceError
from jaxres.schema import Spec
from surrogates import sampling
from surrogates.recipes import Recipe
from surrogates.regression import Regression
from surrogates.teacher import Readings, Teacher, solved

_CHUNK = 256
_SET_SIZES = (128, 10_000)
_SAMPLES_TO_A_CASE = 40
_CALIBRATION_SETS = 4
_FEWEST_SOLVED = 8
SETS = 3 + _CALIBRATION_SETS
"""How many sets of held-out cases the plant solves, beside one of derivatives."""


class SensorAccuracy(Spec):
    """One sensor's held-out error, in its own unit.

    Attributes:
        rms: the root mean square error, with every input uniform in its range.
        operating_rms: the same with few faults, and some controls nominal, shut or nearly so.
        worst: the largest error on those cases and on extreme ones.
        gradient: the RMS error of derivatives at the uniform cases, over their own RMS; None
            where the plant gave none.
    """

    rms: float = Field(ge=0)
    operating_rms: float = Field(ge=0)
    worst: float = Field(ge=0)
    gradient: float | None = Field(ge=0)


class HeldOut(NamedTuple):
    """The readings of the plant, NaN where it failed, and of the network."""

    reference: Readings
    predicted: Readings

    @property
    def errors(self) -> Readings:
        return (self.predicted - self.reference)[solved(self.reference)]


def set_size(teacher: Teacher, recipe: Recipe) -> int:
    """How many cases a held-out set has."""
    wanted = min(recipe.samples // _SAMPLES_TO_A_CASE, teacher.most_cases // _CALIBRATION_SETS)
    return int(np.clip(wanted, *_SET_SIZES))


class Examination:
    """Held-out cases, solved before training so that a plant which fails them wastes none."""

    def __init__(self, teacher: Teacher, size: int, derivatives: bool, seed: int) -> None:
        domain, random = teacher.domain, np.random.default_rng([seed, 0, 1])
        self._noise = np.array([sensor.noise for sensor in domain.sensors])

        def ask(name: str, inputs: np.ndarray) -> tuple[np.ndarray, Readings]:
            readings = teacher.readings(name, inputs)
            if solved(readings).sum() < _FEWEST_SOLVED:
                raise ConvergenceError(
                    f"the model failed on {(~solved(readings)).sum():,} of {len(inputs):,} {name} "
                    "cases, too many to judge a surrogate by: narrow its inputs with --range"
                )
            return domain.points(inputs), readings

        self._sets = [
            ask(draw.__name__, domain.inputs_at(draw(domain, size, random)))
            for draw in (sampling.uniform, sampling.operating, sampling.extreme)
        ]
        points = self._sets[0][0]
        self._directions = sampling.directions(domain, points, random)
        self._slopes = np.full((size, len(domain.sensors)), np.nan)
        if derivatives:
            self._slopes = teacher.slopes("gradients", points, self._directions)

        healthy = sampling.operating(domain, (_CALIBRATION_SETS - 1) * size, random, faults=0.1)
        self._known = random.permutation(np.vstack([healthy, sampling.mixed(domain, size, random)]))
        faulty = sampling.with_one_more_fault(domain, domain.inputs_at(self._known), random)
        points, readings = ask("faulty", faulty)
        # What the plant is unsure of, such as demands, its surrogate is unsure of too.
        self._faulty = points, readings + teacher.doubts(domain.inputs_at(self._known), random)

    def judge(self, regression: Regression) -> tuple[tuple[SensorAccuracy, ...], HeldOut]:
        """Each sensor's accuracy, and the cases behind it."""
        sets = [_held_out(regression, *cases) for cases in self._sets]
        every = HeldOut(*map(np.vstack, zip(*sets, strict=True)))
        columns = (_rms(sets[0].errors), _rms(sets[1].errors), abs(every.errors).max(axis=0))
        rows = zip(*(c.tolist() for c in columns), self._gradient_errors(regression), strict=True)
        keys = SensorAccuracy.model_fields
        return tuple(SensorAccuracy(**dict(zip(keys, row, strict=True))) for row in rows), every

    def errors_under_faults(self, regression: Regression) -> tuple[np.ndarray, Readings]:
        """Points, and the network's error at each once a fault is added to it."""
        cases = _held_out(regression, *self._faulty)
        return self._known[solved(cases.reference)], cases.errors

    def _gradient_errors(self, regression: Regression) -> list[float | None]:
        if not solved(self._slopes).any():
            return [None] * len(self._noise)
        kernel = Kernel(_slopes, regression)
        ours = kernel.map_rows(self._sets[0][0], self._directions, size=_CHUNK)
        steepness = np.maximum(_rms(self._slopes[solved(self._slopes)]), self._noise)
        return (_rms(HeldOut(self._slopes, ours).errors) / steepness).tolist()


def _held_out(regression: Regression, points: np.ndarray, readings: Readings) -> HeldOut:
    return HeldOut(readings, Kernel(_readings, regression).map_rows(points, size=_CHUNK))


def _readings(regression: Regression, points: Array) -> Array:
    return regression.function()(points)


def _slopes(regression: Regression, points: Array, directions: Array) -> Array:
    return jax.jvp(regression.function(), (points,), (directions,))[1]


def _rms(errors: np.ndarray) -> np.ndarray:
    return np.sqrt(np.mean(np.square(errors, dtype=float), axis=0))
