"""Remaining life halfway from onset to failure, on simulated curves of many shapes."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from benchmarks.baselines.forecasting import line_life, narmax_life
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


_ORDINARY = (
    Shape("the paper's linear leak", lambda x: x, True, 0, 960),
    Shape("the paper's exponential leak", lambda x: 1.8**x, True, 500, 400 * np.log2(1.8)),
    Shape("exponential, 1.5 e-folds", lambda x: np.exp(1.5 * x), True),
    Shape("power 1.5", lambda x: x**1.5, True),
    Shape("power 2", lambda x: x**2, True),
    Shape("square root", np.sqrt, True),
    Shape("linear plus square", lambda x: x + x**2, False),
    Shape("linear plus cube", lambda x: 3 * x + 2 * x**3, False),
    Shape("square root plus linear", lambda x: np.sqrt(x) + x, False),
    Shape("hyperbolic cosine", lambda x: np.cosh(2 * x), False),
)
_HARD = (
    Shape("exponential, 3 e-folds", lambda x: np.exp(3 * x), True),
    Shape("Paris, m = 3", lambda x: (1 - 0.6 * x) ** -2, True),
    Shape("logistic", lambda x: expit(4 * (x - 0.8)), False),
    Shape("a bend that turns straight", lambda x: np.logaddexp(0, 8 * (x - 0.2)), False),
    Shape("linear with a ripple", lambda x: x + 0.015 * np.sin(12 * np.pi * x), False),
)


def _trial(shape: Shape, rng: np.random.Generator) -> tuple[np.ndarray, list]:
    """The predicted lives as multiples of the true one, and the shape's row of the table."""
    time = np.arange(0, shape.onset + shape.duration / 2 + 1, _PERIOD)
    first, last = shape.curve(np.array([0.0, 1.0]))
    grown = shape.curve(np.maximum(time - shape.onset, 0) / shape.duration)
    values = _THRESHOLD * (grown - first) / (last - first)
    values = values + rng.normal(0, _NOISE, (_SEEDS, len(time)))
    truth = shape.onset + shape.duration - time[-1]
    lives = quantiles(prognose([Series(time, row) for row in values], threshold=_THRESHOLD))
    paper = np.array([narmax_life(time, row, _THRESHOLD) for row in values[:_NARMAX_SEEDS]])
    line = np.array([line_life(time, row, _THRESHOLD)[1] for row in values])
    scores = [close(lives[:, 1], truth), covered(lives, truth), close(paper, truth)]
    return lives / truth, [
        shape.name,
        "yes" if shape.in_family else "no",
        *scores,
        close(line, truth),
    ]


def run(options: Options) -> Section:
    rng = np.random.default_rng(2024)
    ordinary, ordinary_rows = zip(*(_trial(shape, rng) for shape in _ORDINARY), strict=True)
    hard, hard_rows = zip(*(_trial(shape, rng) for shape in _HARD), strict=True)
    every = np.concatenate([*ordinary, *hard])
    overall = ["all fifteen shapes", "", close(every[:, 1], 1), covered(every, 1)]
    overall += np.mean([row[4:] for row in ordinary_rows + hard_rows], axis=0).tolist()
    header = ("shape", "among the laws", "within 20% (%)", "covered (%)")
    header += ("NARMAX within 20% (%)", "line within 20% (%)")
    return Section(
        "Remaining life on simulated curves",
        f"Each curve rises to {_THRESHOLD} and is read every {_PERIOD:g} s with noise of "
        f"{_NOISE}, whose size the model is not told. Life is predicted halfway from onset to "
        f"failure, over {_SEEDS} seeds a shape ({_NARMAX_SEEDS} for plain NARMAX). The first "
        "table has ten shapes, four of them outside the laws. The second has five whose first "
        "half says little about their second; they were set apart after trial runs, so the "
        "targets are given with and without them. The priors were chosen with most of these "
        "shapes in view, on other seeds.",
        [*targets("ten shapes", np.concatenate(ordinary), 1), *targets("all fifteen", every, 1)],
        [
            Table("Ten shapes", header, ordinary_rows),
            Table("Hard shapes", header, [*hard_rows, overall]),
        ],
    )
