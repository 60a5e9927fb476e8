"""Remaining life halfway from onset to failure, on simulated curves of many shapes."""

import numpy as np

from benchmarks.baselines.forecasting import line_life, narmax_life
from benchmarks.harness import Options, Section, Table
from benchmarks.lifetimes import close, covered, relative_lives, targets
from benchmarks.rivals import distance_to_rival
from benchmarks.shapes import FIRST, NOISE, PERIOD, SECOND, THRESHOLD, UNSEEN, Shape

_SEEDS, _NARMAX_SEEDS = 200, 40
_SETS = {"first set": FIRST, "second set": SECOND, "unseen set": UNSEEN}
_HEADER = (
    *("shape", "among the laws", "within 20% (%)", "covered (%)"),
    *("NARMAX within 20% (%)", "line within 20% (%)", "distance to a rival"),
)


def _trial(shape: Shape, rng: np.random.Generator) -> tuple[np.ndarray, list]:
    """The predicted lives as multiples of the true one, and the shape's row."""
    cases = shape.cases(rng, _SEEDS)
    lives, truth = relative_lives(cases), cases[0].life
    readings = [(case.series.time, case.series.value, THRESHOLD) for case in cases]
    paper = np.array([narmax_life(*one) for one in readings[:_NARMAX_SEEDS]])
    line = np.array([line_life(*one)[1] for one in readings])
    scores = [close(lives[:, 1], 1), covered(lives, 1), close(paper, truth), close(line, truth)]
    rival = distance_to_rival(shape, FIRST)
    return lives, [shape.name, "yes" if shape.in_family else "no", *scores, rival]


def run(options: Options) -> Section:
    rng, goals, tables, every = np.random.default_rng(2024), [], [], []
    for name, shapes in _SETS.items():
        lives, rows = zip(*(_trial(shape, rng) for shape in shapes), strict=True)
        goals += targets(name, np.concatenate(lives), 1)
        every += lives
        outside = [row for row in rows if row[1] == "no"]
        means = [
            [label, "", *np.mean([row[2:-1] for row in chosen], axis=0).tolist(), ""]
            for label, chosen in (("all", rows), ("those outside the laws", outside))
        ]
        tables.append(Table(f"The {name}", _HEADER, [*rows, *means]))
    return Section(
        "Remaining life on simulated curves",
        f"Each curve rises to {THRESHOLD} and is read every {PERIOD:g} s with noise of {NOISE}, "
        "whose size the model is not told. Life is predicted halfway from onset to failure, over "
        f"{_SEEDS} seeds a shape ({_NARMAX_SEEDS} for plain NARMAX). The first two sets are among "
        "the curves to which the priors are fitted, on other seeds, so their figures flatter. The "
        "unseen set had no part in choosing laws or priors, though its shapes that are among the "
        "laws are of kinds that had. A rival is a shape of the first set, shifted and stretched, "
        "whose life is so different that no answer is within 20% of both. Its distance is over "
        "all readings together, in deviations of the noise. At a distance of 1, no method can be "
        "right more than 69% of the time on average over the two; at 2, 84%.",
        [*goals, *targets("all three sets", np.concatenate(every), 1)],
        tables,
    )
