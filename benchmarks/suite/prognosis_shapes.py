"""Remaining life halfway from onset to failure, on simulated curves of many shapes."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import expit, ndtr

from benchmarks.baselines.forecasting import line_life, narmax_life
from benchmarks.baselines.forecasting_oracle import Oracle
from benchmarks.harness import Options, Section, Table
from benchmarks.lifetimes import close, covered, quantiles, targets
from jaxres.prognostics import Series, prognose

_SEEDS, _NARMAX_SEEDS = 200, 40
_THRESHOLD, _NOISE, _PERIOD = 0.8, 0.005, 10.0


class Shape(NamedTuple):
    name: str
    curve: Callable[[np.ndarray], np.ndarray]  # of the share of the time from onset to failure
    in_family: bool
    onset: float = 100
    duration: float = 1000

    def readings(self) -> tuple[np.ndarray, np.ndarray, float]:
        """The times and exact values until halfway to failure, and the life then left."""
        time = np.arange(0, self.onset + self.duration / 2 + 1, _PERIOD)
        first, last = self.curve(np.array([0.0, 1.0]))
        grown = self.curve(np.maximum(time - self.onset, 0) / self.duration)
        left = self.onset + self.duration - time[-1]
        return time, _THRESHOLD * (grown - first) / (last - first), left


_ORDINARY = (
    Shape("the paper's linear leak", lambda x: x, True, 0, 960),
    Shape("the paper's exponential leak", lambda x: 1.8**x, True, 500, 400 * np.log2(1.8)),
    Shape("exponential, 1.5 e-folds", lambda x: np.exp(1.5 * x), True),
    Shape("power 1.5", lambda x: x**1.5, True),
    Shape("power 2", lambda x: x**2, True),
    Shape("square root", np.sqrt, True),
    Shape("linear plus square", lambda x: x + x**2, True),
    Shape("linear plus cube", lambda x: 3 * x + 2 * x**3, True),
    Shape("square root plus linear", lambda x: np.sqrt(x) + x, True),
    Shape("hyperbolic cosine", lambda x: np.cosh(2 * x), False),
)
_HARD = (
    Shape("exponential, 3 e-folds", lambda x: np.exp(3 * x), True),
    Shape("Paris, m = 3", lambda x: (1 - 0.6 * x) ** -2, True),
    Shape("logistic", lambda x: expit(4 * (x - 0.8)), True),
    Shape("a bend that turns straight", lambda x: np.logaddexp(0, 8 * (x - 0.2)), True),
    Shape("linear with a ripple", lambda x: x + 0.015 * np.sin(12 * np.pi * x), False),
)
_FIFTEEN = _ORDINARY + _HARD
# No prior was tuned on these. Whoever tunes on them must write new ones.
_HELD_OUT = (
    Shape("linear, late onset", lambda x: x, True, 730, 640),
    Shape("power 0.7", lambda x: x**0.7, True, 0, 1500),
    Shape("power 2, no wait", lambda x: x**2, True, 0, 1200),
    Shape("power 3", lambda x: x**3, True, 200, 1400),
    Shape("exponential, 2 e-folds, no wait", lambda x: np.exp(2 * x), True, 0, 800),
    Shape("exponential, 2.5 e-folds, late", lambda x: np.exp(2.5 * x), True, 600, 900),
    Shape("Paris, m = 3.4", lambda x: (1 - 0.55 * x) ** (-1 / 0.7), True, 0, 1600),
    Shape("two slopes", lambda x: x + 1.5 * np.maximum(x - 0.3, 0), True, 0, 1200),
    Shape("three slopes", lambda x: np.interp(x, [0, 0.1, 0.3, 1], [0, 0.2, 0.28, 1]), False),
    Shape("Gompertz", lambda x: np.exp(-4 * np.exp(-2.2 * x)), False, 0, 1300),
    Shape("Weibull", lambda x: -np.expm1(-0.9 * x**1.8), False, 150, 1100),
    Shape("hyperbolic tangent", np.tanh, False, 300, 900),
    Shape("x log(1 + 4x)", lambda x: x * np.log1p(4 * x), False, 250, 800),
    Shape("three-stage creep", lambda x: np.exp(1.6 * x) - 0.5 * np.exp(-12 * x), False, 0, 1400),
    Shape("a battery's fade", lambda x: x + 0.06 * np.exp(3 * x), False, 0, 1800),
)


def _trial(shape: Shape, rng: np.random.Generator) -> tuple[np.ndarray, list, np.ndarray]:
    """The predicted lives as multiples of the true one, the shape's row, and its series."""
    time, exact, truth = shape.readings()
    values = exact + rng.normal(0, _NOISE, (_SEEDS, len(time)))
    lives = quantiles(prognose([Series(time, row) for row in values], threshold=_THRESHOLD))
    paper = np.array([narmax_life(time, row, _THRESHOLD) for row in values[:_NARMAX_SEEDS]])
    line = np.array([line_life(time, row, _THRESHOLD)[1] for row in values])
    scores = [close(lives[:, 1], truth), covered(lives, truth), close(paper, truth)]
    row = [shape.name, "yes" if shape.in_family else "no", *scores, close(line, truth)]
    return lives / truth, row, values


def _ceiling(shape: Shape, values: np.ndarray) -> list:
    """How often the oracles are within 20% on these series, and the shape's nearest rival."""
    time, exact, truth = shape.readings()
    own = Oracle([shape.curve], time, _NOISE, _THRESHOLD)
    listed = Oracle([other.curve for other in _FIFTEEN], time, _NOISE, _THRESHOLD)
    lives = np.array([(own.lives(row)[0], *listed.lives(row)) for row in values])
    rival, ratio, distance = listed.rival(exact, truth)
    scores = [close(column, truth) for column in lives.T]
    return [shape.name, *scores, _FIFTEEN[rival].name, ratio, distance, 100 * ndtr(distance / 2)]


def _with_mean(rows: Sequence[list], name: str) -> list[list]:
    return [*rows, [name, "", *np.mean([row[2:] for row in rows], axis=0).tolist()]]


def run(options: Options) -> Section:
    rng = np.random.default_rng(2024)
    lives, rows, series = zip(*(_trial(shape, rng) for shape in _FIFTEEN), strict=True)
    unseen, unseen_rows, _ = zip(*(_trial(shape, rng) for shape in _HELD_OUT), strict=True)
    ceilings = [_ceiling(*case) for case in zip(_FIFTEEN, series, strict=True)]
    means = np.mean([row[1:4] for row in ceilings], axis=0).tolist()
    header = ["shape", "among the laws", "within 20% (%)", "covered (%)"]
    header += ("NARMAX within 20% (%)", "line within 20% (%)")
    oracles = ["shape", "told the shape (%)", "told the fifteen (%)", "the same, best bet (%)"]
    oracles += ("nearest rival", "its life over the true", "distance", "limit on the pair (%)")
    return Section(
        "Remaining life on simulated curves",
        f"Each curve rises to {_THRESHOLD} and is read every {_PERIOD:g} s with noise of "
        f"{_NOISE}, whose size the model is not told. Life is predicted halfway from onset to "
        f"failure, over {_SEEDS} seeds a shape ({_NARMAX_SEEDS} for plain NARMAX). The laws and "
        "priors were chosen with the first fifteen shapes in view, on other seeds; the last five "
        "of those were set apart as hard after trial runs, so the targets are given with and "
        "without them. No prior was tuned on the held-out shapes, but they were run before the "
        "last changes, one of which their Paris curve prompted. The last table "
        "shows what the readings can tell. Its oracles do exact inference, and know the noise and "
        "that a third to three quarters of the curve has been seen. One is told the shape, the "
        "other only that it is one of the fifteen. They answer with their median, or with the bet "
        "that is likeliest to be within 20%. A rival is one of the fifteen, shifted and "
        "stretched, whose life is so different that no answer is within 20% of both. Its distance "
        "is over all readings together, in deviations of the noise, and sets the limit that no "
        "method can pass on average over the two.",
        [
            *targets("ten shapes", np.concatenate(lives[: len(_ORDINARY)]), 1),
            *targets("all fifteen", np.concatenate(lives), 1),
            *targets("held-out shapes", np.concatenate(unseen), 1),
        ],
        [
            Table("Fifteen shapes", header, _with_mean(rows, "all fifteen")),
            Table("Held-out shapes", header, _with_mean(unseen_rows, "all held out")),
            Table("Oracles within 20%", oracles, [*ceilings, ["all fifteen", *means, *[""] * 4]]),
        ],
    )
