"""A contest's results in the form of the fitter's own."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from jaxres.diagnosis.fitting import Fits, Fitter
from jaxres.diagnosis.hypotheses import SHORTLIST
from jaxres.diagnosis.optimiser import Optimum
from jaxres.diagnosis.screening.contest import Contest, Places

_LOST = 1e-4  # the probability of all the candidates that are dropped
_HOPELESS = np.log(1e-4)  # odds against the leader
_RIDGE = 1e-9


class Fitted(NamedTuple):
    """Single faults, each fitted to a window."""

    window: Int[np.ndarray, " fits"]
    which: Int[np.ndarray, "fits 1"]
    fits: Fits


def contenders(contest: Contest) -> Places:
    """The candidates that hold the probability, or might if they grow; the likeliest first."""
    log_probability, ceiling = contest.log_probabilities(), contest.gain + contest.field.log_odds
    order = np.argsort(-log_probability, kind="stable")
    kept = np.cumsum(np.exp(log_probability[order[::-1]]))[::-1] > _LOST
    kept[:SHORTLIST] |= ceiling[order[:SHORTLIST]] > max(ceiling.max(), 0) + _HOPELESS
    return order[kept]


def as_fitted(fitter: Fitter, contest: Contest, places: Places) -> Fitted:
    """The fits of some candidates, the likeliest first."""
    window, which = contest.window, contest.field.faults[places, None]
    sizes = contest.field.nominal[places, None] + contest.change[places, None]
    progress, pace = fitter.warp.progress(which, sizes)
    optimum = Optimum(
        sizes=sizes,
        progress=np.clip(progress, 0, 1),
        misfit=window.misfit + window.scatter - 2 * contest.gain[places],
        pull=contest.pull[places, None] / pace,
        curvature=(contest.curvature[places, None] / pace**2)[..., None] + _RIDGE,
        settled=np.ones(len(places), bool),
        linearised_at=sizes,
    )
    # Curves show whether a fault grows, which is dear to follow up. So past the likeliest, all
    # candidates share one that has no slope, and are taken as steady.
    leading, lanes = places[:SHORTLIST], len(window.rows)
    shifts, slopes = contest.curves(leading)
    curves = np.zeros((len(leading) + 1, lanes, 2, len(fitter.noise)))
    curves[:-1, :, 0, window.seen] = window.healthy + shifts
    curves[:-1, :, 1, window.seen] = slopes
    first_lane = np.minimum(np.arange(len(places)), len(leading)) * lanes
    fits = Fits(optimum, first_lane, curves.reshape(-1, *curves.shape[2:]))
    return Fitted(np.full(len(places), window.index), which, fits)


def joined(parts: Sequence[Fitted]) -> Fitted:
    windows, which, fits = zip(*parts, strict=True)
    optima, firsts, curves = zip(*fits, strict=True)
    offsets = np.cumsum([0, *map(len, curves[:-1])])
    whole = Fits(
        Optimum(*map(np.concatenate, zip(*optima, strict=True))),
        np.concatenate([first + offset for first, offset in zip(firsts, offsets, strict=True)]),
        np.concatenate(curves),
    )
    return Fitted(np.concatenate(windows), np.concatenate(which), whole)
