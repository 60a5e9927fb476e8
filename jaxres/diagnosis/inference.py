"""Scores every hypothesis for a block of windows.

Most hypotheses are hopeless, and one row shows it: the best fit to a part of a window bounds the
fit to all of it. So each is first fitted to the window's most abnormal row, and only those that
could still come near the leader are fitted to the whole window.
"""

import functools
from itertools import combinations
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxres.diagnosis import growth
from jaxres.diagnosis.fitting import Fitter
from jaxres.diagnosis.hypotheses import Hypotheses
from jaxres.diagnosis.likelihood import Groups
from jaxres.diagnosis.posterior import summarise
from jaxres.diagnosis.screening import shortlist
from jaxres.diagnosis.windows import Block
from jaxres.plant import ModelError

_HOPELESS = np.log(1e-6)  # odds against the leader
_VISIBLE = 10.0  # the gain in chi-square from which a fault's growth could be seen
_STARTS = np.array([0.03, 0.4, 0.9])  # in progress, beside no fault at all
# A likely candidate whose interval covers this much of its range is integrated on the plant itself.
_BROAD, _LIKELY, _SCAN_CELLS = 0.1, np.log(0.02), 96


class Scores(NamedTuple):
    """Hypotheses with equally many faults. `log_weight` is prior odds times marginal likelihood."""

    window: Int[np.ndarray, " fits"]
    which: Int[np.ndarray, "fits chosen"]
    log_weight: Float[np.ndarray, " fits"]
    sizes: Float[np.ndarray, "fits chosen"]
    intervals: Float[np.ndarray, "fits chosen 2"]
    misfit: Float[np.ndarray, " fits"]
    explained: Bool[np.ndarray, " fits"]


class Inference:
    """`scores()` gives the healthy hypothesis, the single faults and, if asked for, the pairs."""

    def __init__(
        self, fitter: Fitter, hypotheses: Hypotheses, block: Block, error: ModelError | None
    ) -> None:
        self.fitter, self.hypotheses, self.block = fitter, hypotheses, block
        inputs = block.rows.inputs
        self.data, self.healthy, self.unsolved = fitter.whiten(inputs, block.rows.sensors, error)
        self.windows = Groups(self.data, block.members)
        self.phase = block.phase
        self.healthy_misfit = self.windows.misfit(self.healthy)
        self.best = -self.healthy_misfit / 2  # the greatest log weight so far

        white = self.data.whiten(np.arange(len(inputs)), self.healthy[:, None])[:, 0]
        surprise = ((self.data.targets - white) ** 2).sum(axis=1)
        worst = np.where(self.windows.present, surprise[block.members], -1).argmax(axis=1)
        self.probe = block.members[np.arange(len(worst)), worst]
        # A bound from a row that is nearly healthy would rule nothing out.
        self.worth_probing = surprise[self.probe] > self.windows.readings - 2 * _HOPELESS

    @functools.cached_property
    def single_rows(self) -> Groups:
        return Groups(self.data, np.arange(len(self.block.rows))[:, None])

    def scores(self) -> list[Scores]:
        count = len(self.best)
        none, misfit = np.zeros((count, 0), int), self.healthy_misfit
        explained = misfit <= self._limit(np.arange(count), 0)
        intervals = np.zeros((count, 0, 2))
        found = [
            Scores(np.arange(count), none, -misfit / 2, 1.0 * none, intervals, misfit, explained)
        ]

        listed, sizes, hopeful = shortlist(self.fitter, self.hypotheses, self.windows, self.healthy)
        self.fitter.prepare(listed.ravel(), self.data)
        starts = self._starts(listed)
        if sizes is None or hopeful is None:
            singles, sizes = self._search(listed[..., None], starts[..., None])
            found.append(self._scan_broad(singles))
        else:  # screening has ruled out the hopeless, and says where to start
            sizes, which = sizes[..., None], listed[hopeful, None]
            singles, sizes[hopeful] = self._assess(
                hopeful.nonzero()[0], which, sizes[hopeful, None]
            )
            found.append(singles)

        if self.hypotheses.max_faults > 1 and listed.shape[1] > 1:
            pairs = np.array(list(combinations(range(listed.shape[1]), 2)))
            # Each starts at the size that fits best alone, beside each start of the other.
            options = np.concatenate([sizes, starts], axis=2)
            choices = np.array([(0, 0), (0, 1), (1, 0), (0, 2), (2, 0), (0, 4), (4, 0), (3, 3)])
            found.append(self._search(listed[:, pairs], options[:, pairs[:, None], choices])[0])
        return found

    def _limit(self, window: np.ndarray, fitted: int) -> np.ndarray:
        freedom = self.windows.readings[window] - fitted
        return growth.chi_square_limit(freedom, self.hypotheses.false_alarm)

    def _starts(self, listed: np.ndarray) -> Float[np.ndarray, "windows listed starts"]:
        """No fault, which for a valve is stuck where it was told to be, then sizes spread out."""
        fitter, controls = self.fitter, len(self.fitter.plant.controls)
        column = np.where(
            fitter.overrides[listed] >= 0, fitter.overrides[listed], controls + listed
        )
        absent = self.data.inputs[self.probe[:, None], column]
        absent = np.clip(absent, fitter.low[listed], fitter.high[listed])
        faults = np.arange(len(fitter.low))[:, None]
        spread = fitter.warp.size(faults, np.tile(_STARTS, (len(faults), 1)))
        return np.concatenate([absent[..., None], spread[listed]], axis=2)

    def _search(
        self,
        which: Int[np.ndarray, "windows listed chosen"],
        starts: Float[np.ndarray, "windows listed starts chosen"],
    ) -> tuple[Scores, Float[np.ndarray, "windows listed chosen"]]:
        """Scores of the hypotheses that stand a chance, and rough sizes for all."""
        window = np.broadcast_to(np.arange(len(which))[:, None], which.shape[:2])
        if self.windows.lane_count.sum() * which.shape[1] <= 2 * self.fitter.lanes:
            every = np.ones(window.shape, bool)  # so few that ruling some out would cost more
            scores, sizes = self._assess(window[every], which[every], starts[every])
            return scores, sizes.reshape(which.shape)

        sizes = starts[:, :, 0].copy()
        ceiling = self.hypotheses.log_odds[which].sum(axis=2)
        probed = np.broadcast_to(self.worth_probing[:, None], window.shape)
        if probed.any():
            rows = self.probe[window[probed]]
            fits = self.fitter.fit(self.single_rows, rows, which[probed], starts[probed]).optimum
            sizes[probed] = fits.sizes
            ceiling[probed] -= np.where(
                fits.settled & np.isfinite(fits.misfit), 0.99 * fits.misfit / 2, 0
            )
        first = ~probed | (np.arange(which.shape[1]) == ceiling.argmax(axis=1)[:, None])
        found = []
        for turn in (first, ~first):
            turn = turn & ((turn is first) | (ceiling > self.best[:, None] + _HOPELESS))
            if turn.any():
                scores, sizes[turn] = self._assess(window[turn], which[turn], sizes[turn][:, None])
                found.append(scores)
        return Scores(*map(np.concatenate, zip(*found, strict=True))), sizes

    def _assess(
        self, window: np.ndarray, which: np.ndarray, starts: np.ndarray
    ) -> tuple[Scores, np.ndarray]:
        """Fit to whole windows. Gives the scores that are not hopeless, and every fit's sizes."""
        fitter, windows = self.fitter, self.windows
        fits = fitter.fit(windows, window, which, starts)
        found, log_odds = fits.optimum, self.hypotheses.log_odds[which].sum(axis=1)
        log_weight = log_odds - found.misfit / 2  # so far a ceiling

        hope = np.zeros(len(window))
        visible = np.flatnonzero(self.healthy_misfit[window] - found.misfit > _VISIBLE)
        if len(visible) and windows.members.shape[1] > 1:
            hope[visible] = growth.unsteadiness(windows, window[visible], self.phase, fits, visible)
        # That gain is a linear guess, so it is taken generously. The leader's own is not known yet.
        optimistic = np.minimum(log_weight + 0.6 * hope, log_odds)
        leader = self.best.copy()
        np.maximum.at(leader, window, log_weight - 25 * which.shape[1])
        kept = np.flatnonzero(optimistic > leader[window] + _HOPELESS)

        window, which, misfit, sizes = (
            window[kept],
            which[kept],
            found.misfit[kept],
            found.sizes[kept],
        )
        intervals, log_weight = np.zeros((*which.shape, 2)), log_weight[kept]
        explained = (misfit <= self._limit(window, which.shape[1])) & found.settled[kept]
        if len(kept):
            quadratic = (part[kept] for part in (found.progress, found.pull, found.curvature))
            size = 128 if which.shape[1] > 1 or len(kept) <= 1024 else 1024
            log_share, intervals = fitter.integrate.map_rows(which, *quadratic, size=size)
            log_weight += np.minimum(log_share, 0)

        at = np.flatnonzero(hope[kept])
        if len(at):
            paths = growth.fit_paths(
                fitter,
                windows,
                self.single_rows,
                window[at],
                self.phase[window[at]],
                self.block.own[window[at]],
                which[at],
                sizes[at],
                misfit[at],
                self.hypotheses.false_alarm,
            )
            log_weight[at] += paths.log_gain
            explained[at] |= paths.explained
            misfit[at], sizes[at] = paths.misfit, paths.sizes
            intervals[at[paths.varies]] = paths.intervals[paths.varies]
        np.maximum.at(self.best, window, log_weight)
        return Scores(window, which, log_weight, sizes, intervals, misfit, explained), found.sizes

    def _scan_broad(self, scores: Scores) -> Scores:
        """Over a wide range of sizes the likelihood may be far from Gaussian, so scan it."""
        fitter, fault = self.fitter, scores.which[:, 0]
        width = np.diff(scores.intervals[:, 0])[:, 0] / fitter.warp.span[fault]
        at = np.flatnonzero(
            (width > _BROAD) & (scores.log_weight > self.best[scores.window] + _LIKELY)
        )
        low, high = fitter.low[fault[at]], fitter.high[fault[at]]
        for some in np.array_split(np.arange(len(at)), -(-len(at) // 256)) if len(at) else ():
            window, which = scores.window[at[some]], scores.which[at[some]]
            middles = (np.arange(_SCAN_CELLS)[:, None] + 0.5) / _SCAN_CELLS
            sizes = (low[some] + (high - low)[some] * middles).reshape(-1, 1, 1)
            repeated = np.tile(window, _SCAN_CELLS), np.tile(which, (_SCAN_CELLS, 1))
            misfits = fitter.fit(self.windows, *repeated, sizes, steps=0).optimum.misfit
            misfits = misfits.reshape(_SCAN_CELLS, -1)
            mass, intervals = summarise(low[some], high[some], -misfits / 2)
            # A growing fault, or a peak between the scan's points, is not this scan's to judge.
            seen = misfits.min(axis=0) < scores.misfit[at[some]] + 2
            log_weight = self.hypotheses.log_odds[which[:, 0]] + mass - np.log((high - low)[some])
            scores.log_weight[at[some[seen]]] = log_weight[seen]
            scores.intervals[at[some[seen]], 0] = intervals[seen]
        return scores
