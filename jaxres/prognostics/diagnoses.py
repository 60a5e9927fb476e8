"""Follows the JSON Lines that `jaxres diagnose --json` prints, in bounded memory."""

import json
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Self

from pydantic import ConfigDict, Field, model_validator

from jaxres.errors import InputError
from jaxres.prognostics.online import History, init, step
from jaxres.schema import Spec, parse

_STDS_IN_INTERVAL = 3.29  # the width of a normal's central 90%
_WINDOWS_TO_BELIEVE = 3  # a fault that vanishes sooner was a false alarm
_MEMORY = 0.7  # how much of a fault's standing carries over to the next window
_LEAST_TRACKED = 1e-3
_LEAST_REPORTED = 0.1


class _Candidate(Spec):
    model_config = ConfigDict(extra="ignore")
    faults: dict[str, float]
    intervals: dict[str, tuple[float, float]] = Field(default_factory=dict)
    probability: float = Field(ge=0, le=1 + 1e-6)


class Window(Spec):
    """The parts of one diagnosis that prognosis reads."""

    model_config = ConfigDict(extra="ignore")
    log: str = ""
    start: float
    end: float
    explained: bool = True
    candidates: tuple[_Candidate, ...]

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.end < self.start:
            raise ValueError("end: it is before the start")
        return self


@dataclass
class Tracker:
    """The faults of one log: each one's magnitudes, and its probability in recent windows.

    A window that looks healthy says only that a fault is too small to see, or isolated, so it adds
    no estimate.
    """

    histories: dict[str, History] = field(default_factory=dict)
    standing: dict[str, float] = field(default_factory=dict)
    leaders: tuple[str, ...] = ()  # the faults of the most probable candidate, when last seen
    sightings: int = 0
    unexplained: int = 0
    last_seen: float = -float("inf")
    now: float = -float("inf")

    def add(self, window: Window) -> None:
        """Take in the next window."""
        self.now = window.end
        ranked = sorted(window.candidates, key=lambda candidate: -candidate.probability)
        if not ranked or not ranked[0].faults:
            if self.sightings < _WINDOWS_TO_BELIEVE:
                self.histories, self.standing, self.sightings, self.unexplained = {}, {}, 0, 0
            return
        shares: dict[str, float] = defaultdict(float)
        likeliest: dict[str, _Candidate] = {}
        for candidate in ranked:
            for name in candidate.faults:
                shares[name] += candidate.probability
                likeliest.setdefault(name, candidate)
        for name, candidate in likeliest.items():
            if shares[name] >= _LEAST_TRACKED:
                interval = candidate.intervals.get(name)
                std = abs(interval[1] - interval[0]) / _STDS_IN_INTERVAL if interval else None
                history = self.histories.get(name) or init(name)
                middle = (window.start + window.end) / 2  # a magnitude is its window's mean
                self.histories[name] = step(history, middle, candidate.faults[name], std or None)
        kept = _MEMORY if self.sightings else 0
        self.standing = {
            name: kept * self.standing.get(name, 0) + (1 - kept) * shares[name]
            for name in self.histories
        }
        self.leaders, self.last_seen = tuple(ranked[0].faults), window.end
        self.sightings += 1
        self.unexplained += not window.explained

    def suspects(self) -> list[History]:
        """The faults that are likely enough to forecast, the likeliest first."""
        ranked = sorted(self.standing, key=lambda name: -self.standing[name])
        likely = [n for n in ranked if self.standing[n] >= _LEAST_REPORTED or n in self.leaders]
        return [step(self.histories[name], self.now, float("nan")) for name in likely]

    def notes(self) -> tuple[str, ...]:
        """What a reader of these forecasts should know."""
        said = []
        if self.last_seen < self.now:
            said.append(
                f"no fault has shown since time {self.last_seen:.12g}; "
                "it is forecast as if it were isolated and went on growing"
            )
        if self.unexplained:
            said.append(f"the diagnosis did not explain {self.unexplained} of the windows used")
        return tuple(said)


def follow(lines: Iterable[str], source: str) -> Iterator[tuple[str, Tracker]]:
    """After each line, the name of its log and that log's tracker."""
    trackers: dict[str, Tracker] = defaultdict(Tracker)
    for number, line in enumerate(lines, start=1):
        if not line.strip():
            continue
        place = f"{source}, line {number}"
        try:
            record = json.loads(line)
        except (ValueError, RecursionError) as error:
            cause = getattr(error, "msg", "too large or nested too deeply")
            raise InputError(f"{place}: not one whole JSON object: {cause}") from None
        if not isinstance(record, Mapping):
            raise InputError(f"{place}: expected an object, as jaxres diagnose --json prints")
        window = parse(Window, record, place)
        tracker = trackers[window.log]
        if window.end < tracker.now:
            raise InputError(f"{place}: end: time runs backwards, from {tracker.now:.12g}")
        try:
            tracker.add(window)
        except InputError as error:
            raise InputError(f"{place}: {error}") from None
        yield window.log, tracker
