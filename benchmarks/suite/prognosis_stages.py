"""Remaining life on random simulated curves: at several stages of life, and under rough wear."""

import numpy as np

from benchmarks import population
from benchmarks.harness import Options, Section, Table
from benchmarks.lifetimes import close, covered, relative_lives

_CASES = 4000
_STAGES = (0.25, 0.5, 0.75)
_SCORES = ("within 20% (%)", "covered (%)", "failed before the interval (%)")


def _scores(lives: np.ndarray) -> list[float]:
    return [close(lives[:, 1], 1), covered(lives, 1), 100 * float(np.mean(lives[:, 0] > 1))]


def run(options: Options) -> Section:
    rng = np.random.default_rng(2025)
    groups = {
        f"smooth, at {stage:.0%} of the way": [
            population.at_stage(rng, stage) for _ in range(_CASES)
        ]
        for stage in _STAGES
    }
    groups["messy logs"] = [population.messy(rng) for _ in range(_CASES)]
    groups["rough wear"] = [population.rough(rng) for _ in range(_CASES)]
    lives = {name: relative_lives(cases) for name, cases in groups.items()}
    halfway = list(groups)[_STAGES.index(0.5)]
    kinds = np.array([case.kind for case in groups[halfway]])
    by_kind = [[str(kind), *_scores(lives[halfway][kinds == kind])] for kind in np.unique(kinds)]
    return Section(
        "Remaining life on random curves",
        f"Each row of the first table has {_CASES:,} simulated series, each with its own kind of "
        "curve, parameters, onset and length. The priors are fitted to the same generator, on "
        "another seed. Smooth curves are read as in the section above. A messy log has a gap, "
        "a step and 2% of outliers, and is predicted at 40 to 70% of the way. Rough wear grows "
        "in small shocks, or under a load that drifts or changes, and is predicted at 35 to 80% "
        "of the way.",
        [],
        [
            Table("Each stage", ("curves", *_SCORES), [[n, *_scores(x)] for n, x in lives.items()]),
            Table("Each kind, halfway", ("kind", *_SCORES), by_kind),
        ],
    )
