"""What a diagnosis says, kept as arrays and turned into objects on demand."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, overload

import numpy as np

from jaxres.diagnosis.inference import Scores
from jaxres.diagnosis.windows import Cut, Rows

FORMAT = 1
_LISTED_SHARE, _MOST_LISTED = 0.999, 100
_PLAUSIBLE = 0.01


@dataclass(frozen=True)
class Candidate:
    """Faults with their sizes and 90% intervals, and their probability. Healthy has no faults."""

    faults: dict[str, float]
    intervals: dict[str, tuple[float, float]]
    probability: float

    @property
    def label(self) -> str:
        return " + ".join(self.faults) or "healthy"


@dataclass(frozen=True)
class Diagnosis:
    """One window, from the time of its first row to that of its last.

    `candidates` come most probable first, until they hold 99.9% of the probability. They are only
    the least bad if the window is not `explained`. `misfit` is the first one's chi-square over
    the number of `readings`, about 1 for a good fit. `evidence` has the rows behind the answer.
    """

    start: float
    end: float
    explained: bool
    ambiguous: bool
    candidates: tuple[Candidate, ...]
    readings: int = 0
    misfit: float = 0.0
    evidence: Rows | None = field(default=None, repr=False, compare=False)

    @property
    def best(self) -> Candidate:
        return self.candidates[0]

    @property
    def plausible(self) -> tuple[Candidate, ...]:
        """The candidates with a probability of 1% or more, and the best in any case."""
        return (self.best, *(c for c in self.candidates[1:] if c.probability >= _PLAUSIBLE))

    def to_dict(self) -> dict[str, Any]:
        """The line that `jaxres diagnose --json` prints."""
        return {
            "format": FORMAT,
            "start": self.start,
            "end": self.end,
            "explained": self.explained,
            "ambiguous": self.ambiguous,
            "candidates": [vars(candidate).copy() for candidate in self.candidates],
            "readings": self.readings,
            "misfit": self.misfit,
        }


class Verdicts(NamedTuple):
    """An entry for each window. `listed` is how many candidates it has."""

    explained: np.ndarray
    ambiguous: np.ndarray
    readings: np.ndarray
    misfit: np.ndarray
    listed: np.ndarray


class Listing(NamedTuple):
    """An entry for each candidate, window by window. `which` is padded to two faults with -1."""

    which: np.ndarray
    sizes: np.ndarray
    intervals: np.ndarray
    probability: np.ndarray


def rank(
    found: Sequence[Scores], readings: np.ndarray, confidence: float
) -> tuple[Verdicts, Listing]:
    """Turn a block's scores into probabilities, and keep the candidates that matter."""
    scores = _as_pairs(found)
    order = np.lexsort((-scores.log_weight, scores.window))
    window, log_weight = scores.window[order], scores.log_weight[order]
    first = window.searchsorted(np.arange(len(readings)))
    weight = np.exp(log_weight - log_weight[first][window])
    probability = weight / np.add.reduceat(weight, first)[window]
    listed = worth_listing(window, first, probability)

    plausible = probability >= _PLAUSIBLE
    plausible[first] = True
    verdicts = Verdicts(
        explained=np.logical_or.reduceat(scores.explained[order] & plausible, first)
        & (readings > 0),
        ambiguous=(probability[first] < confidence) | (readings == 0),
        readings=readings,
        misfit=np.maximum(scores.misfit[order[first]], 0) / np.maximum(readings, 1),
        listed=np.add.reduceat(listed, first, dtype=int),
    )
    kept = order[listed]
    intervals = scores.intervals[kept]
    sizes = np.minimum(np.maximum(scores.sizes[kept], intervals[..., 0]), intervals[..., 1])
    return verdicts, Listing(scores.which[kept], sizes, intervals, probability[listed])


def worth_listing(window: np.ndarray, first: np.ndarray, probability: np.ndarray) -> np.ndarray:
    """Which candidates matter. Each window's start at `first`, with the most probable."""
    ahead = probability.cumsum() - probability
    place = np.arange(len(window)) - first[window]
    return (ahead - ahead[first][window] < _LISTED_SHARE) & (place < _MOST_LISTED)


def _as_pairs(found: Sequence[Scores]) -> Scores:
    """All the scores in one, with room for two faults each."""
    total, at = sum(len(scores.window) for scores in found), 0
    which, sizes, intervals = np.full((total, 2), -1), np.zeros((total, 2)), np.zeros((total, 2, 2))
    for scores in found:
        count, chosen = scores.which.shape
        own = slice(at, at + count), slice(chosen)
        which[own], sizes[own], intervals[own] = scores.which, scores.sizes, scores.intervals
        at += count
    window, log_weight, misfit, explained = map(
        np.concatenate,
        zip(*((s.window, s.log_weight, s.misfit, s.explained) for s in found), strict=True),
    )
    return Scores(window, which, log_weight, sizes, intervals, misfit, explained)


class Diagnoses(Sequence[Diagnosis]):
    """A log's windows in order. `source` names the log, and `notes` say what was left out."""

    def __init__(
        self,
        source: str,
        notes: tuple[str, ...],
        fault_names: tuple[str, ...],
        cut: Cut,
        verdicts: Verdicts,
        listing: Listing,
    ) -> None:
        self.source, self.notes = source, notes
        self._names, self._cut, self._verdicts, self._listing = fault_names, cut, verdicts, listing
        self._offsets = np.concatenate([[0], verdicts.listed.cumsum()])

    def __len__(self) -> int:
        return len(self._cut.first)

    @overload
    def __getitem__(self, index: int) -> Diagnosis: ...
    @overload
    def __getitem__(self, index: slice) -> list[Diagnosis]: ...
    def __getitem__(self, index: int | slice) -> Diagnosis | list[Diagnosis]:
        if isinstance(index, slice):
            return [self[at] for at in range(len(self))[index]]
        at = range(len(self))[index]
        return next(self._build(at, at + 1))

    def __iter__(self) -> Iterator[Diagnosis]:
        for at in range(0, len(self), 1024):
            yield from self._build(at, min(at + 1024, len(self)))

    def __repr__(self) -> str:
        return f"<Diagnoses of {self.source}: {len(self)} windows, the last {self[-1].best.label}>"

    def _build(self, first: int, stop: int) -> Iterator[Diagnosis]:
        cut, names = self._cut, self._names
        rows = slice(self._offsets[first], self._offsets[stop])
        entries = zip(*(column[rows].tolist() for column in self._listing), strict=True)
        ends = cut.rows.time[cut.first[first:stop]], cut.rows.time[cut.stop[first:stop] - 1]
        columns = [*ends, *(column[first:stop] for column in self._verdicts)]
        for at, line in enumerate(
            zip(*(column.tolist() for column in columns), strict=True), first
        ):
            start, end, explained, ambiguous, readings, misfit, listed = line
            candidates = []
            for _ in range(listed):
                which, sizes, intervals, probability = next(entries)
                faults = [names[fault] for fault in which if fault >= 0]
                ranges = dict(zip(faults, map(tuple, intervals), strict=False))
                candidates.append(
                    Candidate(dict(zip(faults, sizes, strict=False)), ranges, probability)
                )
            yield Diagnosis(
                start,
                end,
                explained,
                ambiguous,
                tuple(candidates),
                readings,
                misfit,
                cut.evidence(at),
            )
