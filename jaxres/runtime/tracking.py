"""Belief across windows: evidence adds up, faults are remembered, and later ones go on top.

`Tracker.follow` is a generator that yields its questions, so that those of many vessels can be
put to `diagnose` together.
"""

import functools
from collections import defaultdict
from collections.abc import Generator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxres.diagnosis import Candidate, Diagnosis, diagnose
from jaxres.diagnosis.windows import Rows
from jaxres.plant import Fault, Plant
from jaxres.runtime.messages import Suspicion
from jaxres.schema import Spec
from jaxres.simulation import simulate

PLAUSIBLE = 0.01
WIDTH_OF_AN_INTERVAL = 3.29  # in standard deviations, for 90%
_MOST_CANDIDATES = 12
# Prior odds in each window. Those of a new fault are low, as the question is put all day long.
_NEW_FAULT, _KNOWN_FAULT = 1e-4, 1e3
_DOUBT = 1e-3  # below this probability an explanation is ruled out, and these are then its odds
_CONFIRMED = 0.995
_SHARP = 0.1  # the widest interval that counts as a measurement, as a share of the fault's range
_SHOWS = 3.0  # standard deviations of one row


class Belief(Spec):
    """`known` faults are in every candidate, oldest first; some are only `presumed`, as they went
    out of sight before they were told apart. `suspects` are the new faults not yet ruled out."""

    candidates: tuple[Suspicion, ...] = (Suspicion(faults={}, intervals={}, probability=1),)
    known: tuple[str, ...] = ()
    presumed: tuple[str, ...] = ()
    suspects: tuple[str, ...] = ()
    hidden: tuple[str, ...] = ()
    searching: bool = False


class Finding(NamedTuple):
    """`rests_on_earlier` is false when the rows before this window are of no more use."""

    belief: Belief
    explained: bool
    measured: tuple[str, ...]
    rests_on_earlier: bool


@dataclass(frozen=True)
class Question:
    """The `fixed` faults are given. Those `tracked` are refitted, and a `search` looks for more."""

    fixed: frozenset[str]
    tracked: tuple[str, ...]
    search: bool
    most: int


class _Size(NamedTuple):
    value: float
    interval: tuple[float, float]


def marginals(candidates: Sequence[Suspicion | Candidate]) -> dict[str, float]:
    """Each fault's probability, whatever else is wrong."""
    total: dict[str, float] = defaultdict(float)
    for candidate in candidates:
        for name in candidate.faults:
            total[name] += candidate.probability
    return dict(total)


def _sizes(candidates: Sequence[Suspicion | Candidate]) -> dict[str, _Size]:
    """Each fault's size in the most probable candidate that has it."""
    return {
        name: _Size(size, candidate.intervals[name])
        for candidate in reversed(candidates)
        for name, size in candidate.faults.items()
    }


class Tracker:
    def __init__(self, plant: Plant) -> None:
        self._plant = plant
        self._faults = {fault.name: fault for fault in plant.faults}
        self._differ = functools.lru_cache(maxsize=4096)(self._would_differ)

    def answer(self, question: Question, logs: list[Rows]) -> list[Diagnosis]:
        """Diagnose each log as one window."""
        names = self._faults if question.search else question.tracked
        free = [name for name in names if name not in question.fixed]
        each = _NEW_FAULT / len(self._faults)
        odds = _KNOWN_FAULT * len(question.tracked) + each * (len(free) - len(question.tracked))
        found = diagnose(
            self._plant,
            logs,
            window=max(map(len, logs)),
            faults=free,
            max_faults=question.most,
            fault_prior=odds / (1 + odds),
            weights=dict.fromkeys(question.tracked, _KNOWN_FAULT / each),
        )
        return [windows[0] for windows in found]

    def follow(
        self, belief: Belief, rows: Rows, earlier: Rows | None
    ) -> Generator[tuple[Question, list[Rows]], list[Diagnosis], Finding]:
        """Update a belief with a window's `rows`, which come after the `earlier` ones."""
        before, belief = belief, self._look(belief, rows)
        remembered = _sizes(belief.candidates)
        in_sight = [name for name in belief.known if name not in belief.hidden]
        tracked = tuple(in_sight[-2:] if len(belief.known) < len(self._faults) else belief.known)
        if belief.known != before.known or {*belief.known} & ({*belief.hidden} ^ {*before.hidden}):
            earlier = None  # those rows saw a fault at sizes that are now taken as given

        def ask(tracked: tuple[str, ...], search: bool, most: int) -> tuple[Question, list[Rows]]:
            fixed = {name: remembered[name].value for name in belief.known if name not in tracked}
            logs = [rows, Rows.join([earlier, rows])] if search and earlier else [rows]
            given = self._plant.fault_vector(fixed) if fixed else rows.faults[0]
            return Question(frozenset(fixed), tracked, search, most), [
                Rows(log.time, log.controls, np.tile(given, (len(log), 1)), log.sensors)
                for log in logs
            ]

        if tracked and not belief.searching:
            (alone,) = yield ask(tracked, False, min(len(tracked), 2))
            if alone.explained:
                return self._conclude(belief, alone, alone, rows, True)
        tracked = tracked[-1:]
        alone, *joint = yield ask(tracked, True, 1 + len(tracked))
        if not alone.explained and not tracked:
            alone, *joint = yield ask((), True, 2)
        # Where the window fits alone but not with those before it, something has just changed.
        together = bool(joint) and joint[0].explained and alone.explained
        return self._conclude(belief, alone, joint[0] if together else alone, rows, together)

    def _look(self, belief: Belief, rows: Rows) -> Belief:
        """Work out which faults cannot show in these rows, and keep in mind those that vanish."""
        sizes, chances = _sizes(belief.candidates), marginals(belief.candidates)
        likely = [name for name in belief.suspects if chances.get(name, 0) >= PLAUSIBLE]
        if not belief.known and not likely:
            return belief
        given = [(name, self._rounded(name, sizes[name].value)) for name in belief.known]
        settings = {tuple(rows.controls[row]) for row in (0, -1)}

        def differ(name: str, one: float, other: float) -> bool:
            return any(self._differ(name, one, other, setting, *given) for setting in settings)

        # A leak that is shut in may still drain its section: it is seen, but its size is hidden.
        hidden, unseen = [], set()
        for name in (*belief.known, *likely):
            fault, size = self._faults[name], self._rounded(name, sizes[name].value)
            worst = size if fault.overrides else worst_size(fault, size)
            mild = fault.nominal if fault.overrides else (fault.nominal + size) / 2
            if not differ(name, mild, worst):
                hidden.append(name)
                unseen |= set() if differ(name, fault.nominal, worst) else {name}
        presumed = tuple(name for name in belief.presumed if name in unseen)
        known = tuple(n for n in belief.known if n in presumed or n not in belief.presumed)
        changes = {"hidden": tuple(hidden), "known": known, "presumed": presumed}
        if likely and {*likely} <= unseen:
            unsure = (name for name in likely if chances[name] < _CONFIRMED)
            changes |= {
                "known": (*known, *likely),
                "presumed": (*presumed, *unsure),
                "suspects": (),
            }
        return belief.model_copy(update=changes)

    def _rounded(self, name: str, size: float) -> float:
        """To a hundredth of the range, so that answers are found again."""
        low, high = self._faults[name].low, self._faults[name].high
        return min(low + (high - low) * round((size - low) / (high - low), 2), high)

    def _would_differ(
        self,
        name: str,
        one: float,
        other: float,
        setting: tuple[float, ...],
        *given: tuple[str, float],
    ) -> bool:
        """Whether the readings tell two sizes of a fault apart, beside the `given` faults."""
        faults = [self._plant.fault_vector(dict(given) | {name: size}) for size in (one, other)]
        solved = simulate(self._plant, np.array(setting), np.array(faults), throw=False)
        first, second = solved.sensors
        gap = np.nan_to_num((first - second) / self._plant.noise)
        return bool(np.linalg.norm(gap) >= _SHOWS or np.isnan([first, second]).all(axis=1).any())

    def _conclude(
        self, belief: Belief, alone: Diagnosis, joint: Diagnosis, rows: Rows, together: bool
    ) -> Finding:
        remembered, fresh = _sizes(belief.candidates), _sizes(alone.candidates)
        known = tuple(
            name
            for name in belief.known
            if name in belief.hidden
            or not (alone.explained and self._has_gone(name, remembered[name], fresh, rows))
        )
        alone_by_faults = {frozenset(candidate.faults): candidate for candidate in alone.candidates}
        weighed: dict[tuple[str, ...], tuple[dict[str, _Size], float]] = {}
        for candidate in joint.candidates:
            new = tuple(name for name in candidate.faults if name not in belief.known)
            ruled_out = belief.suspects and not {*new} & {*belief.suspects}
            weight = candidate.probability * (_DOUBT if ruled_out else 1)
            twin = alone_by_faults.get(frozenset(candidate.faults))
            sources = _sizes([twin] if twin else []), _sizes([candidate]), remembered
            sizes = {
                name: remembered[name] if name in belief.hidden else self._best_size(name, *sources)
                for name in (*known, *new)
            }
            sizes, so_far = weighed.get(new, (sizes, 0.0))
            weighed[new] = sizes, so_far + weight

        total = sum(weight for _, weight in weighed.values())
        ranked = sorted(weighed.values(), key=lambda pair: -pair[1])[:_MOST_CANDIDATES]
        candidates = tuple(
            Suspicion(
                faults={name: size.value for name, size in sizes.items()},
                intervals={name: size.interval for name, size in sizes.items()},
                probability=min(weight / total, 1),
            )
            for sizes, weight in ranked
        )
        nothing_new = weighed.get((), ({}, 0.0))[1] / total
        chances = {name: p for name, p in marginals(candidates).items() if name not in known}
        suspects: tuple[str, ...] = ()
        if not alone.explained:  # the least bad fits are reported, but nothing is learnt from them
            suspects = tuple(name for name in belief.suspects if name in chances)
        elif nothing_new < _DOUBT:
            sure = [name for name in belief.suspects if chances.get(name, 0) >= _CONFIRMED]
            known += tuple(sure)
            if not sure or sum(chances.values()) > len(sure) + 0.5:
                suspects = tuple(n for n, p in chances.items() if p >= _DOUBT and n not in sure)
        updated = Belief(
            candidates=candidates,
            known=known,
            presumed=tuple(name for name in belief.presumed if name in known),
            suspects=suspects,
            hidden=belief.hidden,
            searching=bool(suspects) or (nothing_new < 0.5 and known == belief.known),
        )
        measured = tuple(
            name
            for name, size in _sizes(candidates).items()
            if alone.explained and size == fresh.get(name) and self._is_sharp(name, size)
        )
        return Finding(updated, alone.explained, measured, together and known == belief.known)

    def _is_sharp(self, name: str, size: _Size) -> bool:
        fault = self._faults[name]
        return size.interval[1] - size.interval[0] <= _SHARP * (fault.high - fault.low)

    def _best_size(self, name: str, *sources: Mapping[str, _Size]) -> _Size:
        """The newest estimate that is sharp, or else the sharpest that the newest allows."""
        newest, *older = (source[name] for source in sources if name in source)
        options = [newest, *(size for size in older if _overlap(size, newest))]
        sharp = (size for size in options if self._is_sharp(name, size))
        return next(sharp, min(options, key=lambda size: size.interval[1] - size.interval[0]))

    def _has_gone(self, name: str, before: _Size, fresh: Mapping[str, _Size], rows: Rows) -> bool:
        """Whether a known fault is plainly not there: it was mended, or was a look-alike."""
        if name not in fresh or _overlap(before, fresh[name]):
            return False
        fault, (low, high) = self._faults[name], fresh[name].interval
        absent = fault.nominal
        if fault.overrides:
            absent = rows.controls[-1, self._plant.control_names.index(fault.overrides)]
        slack = _SHARP / 2 * (fault.high - fault.low)
        return low - slack <= absent <= high + slack and abs(before.value - absent) > 2 * slack


def worst_size(fault: Fault, size: float) -> float:
    """The end of a fault's range that lies beyond this size."""
    return fault.high if size >= fault.nominal else fault.low


def _overlap(one: _Size, other: _Size) -> bool:
    """Whether two estimates agree, with their intervals taken twice as wide."""
    widths = sum(size.interval[1] - size.interval[0] for size in (one, other))
    return abs(one.value - other.value) <= widths
