"""What `jaxres prognose` is asked, and the series that it is asked about."""

import itertools
import math
import sys
import tempfile
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase
from pathlib import Path
from typing import NamedTuple, Self

from jaxres.batching import Progress
from jaxres.cli import console
from jaxres.cli.table_options import TableReader
from jaxres.errors import InputError, suggest
from jaxres.files import decode, read_bytes
from jaxres.prognostics import DEFAULT_LAWS, PARIS, History, Prognosis, Requirement, Series
from jaxres.prognostics.diagnoses import Tracker, follow
from jaxres.prognostics.fitting import Model
from jaxres.prognostics.laws import GrowthLaw
from jaxres.prognostics.life import Direction, prognose
from jaxres.prognostics.sources import series_of, value_columns
from jaxres.tables import Table
from jaxres.tables.units import conversion


@dataclass(frozen=True)
class Case:
    """One series, named after its column or fault. Those of one `group` are in the same plant."""

    series: Series | History
    label: str
    group: tuple[str, ...] = ()
    log: str = ""
    probability: float | None = None  # of a diagnosed fault
    notes: tuple[str, ...] = ()


@dataclass(frozen=True)
class Question:
    """What ends life, and how to forecast. The threshold named "" is for every other series."""

    thresholds: Mapping[str, float]
    direction: Direction | None
    model: Model
    laws: tuple[GrowthLaw, ...]
    requirement: Requirement | None = None
    horizon: float | None = None
    fault_names: tuple[str, ...] = ()

    @classmethod
    def parse(
        cls,
        thresholds: Sequence[str],
        direction: Direction | None,
        mission: Path | None,
        model: Model,
        laws: Sequence[str],
    ) -> Self:
        known = {law.name: law for law in (*DEFAULT_LAWS, PARIS)}
        for name in set(laws) - set(known):
            raise InputError(f"--law {name}: not one of {', '.join(known)}{suggest(name, known)}")
        chosen = tuple(law for name, law in known.items() if name in laws) or DEFAULT_LAWS
        question = cls(dict(map(_threshold, thresholds)), direction, model, chosen)
        if mission is None:
            return question
        from jaxres.planning import read_mission

        wanted = read_mission(mission)
        plant, slack = wanted.load(), wanted.tolerance
        bands = {
            line.delivery: (line.demand * (1 - slack), line.demand * (1 + slack))
            for line in wanted.lines
        }
        requirement = Requirement(plant, bands=bands, controls=wanted.start)
        return replace(
            question, requirement=requirement, horizon=wanted.horizon, fault_names=plant.fault_names
        )

    def threshold(self, case: Case) -> float | None:
        return self.thresholds.get(case.series.name, self.thresholds.get(""))

    def covers(self, name: str) -> bool:
        """Whether an end of life is defined for a series of this name."""
        return "" in self.thresholds or name in self.thresholds or name in self.fault_names

    def answer(self, cases: Sequence[Case], progress: Progress | None = None) -> list[Prognosis]:
        """A prognosis for each case, in order."""
        if self.requirement is None:
            lives = dict(enumerate(self._prognose(cases, progress)))
            for row, case in enumerate(cases):
                # A diagnosed magnitude that rests above its threshold has reached it.
                resting = (lives[row].status, lives[row].direction) == ("flat", "falling")
                if resting and case.probability is not None and self.direction is None:
                    (lives[row],) = replace(self, direction="rising")._prognose([case])
        else:
            groups, lives = defaultdict(list), {}
            for row, case in enumerate(cases):
                groups[case.group].append(row)
            for rows in groups.values():
                lives |= zip(rows, self._prognose([cases[row] for row in rows]), strict=True)
                if progress:
                    progress(len(lives), len(cases))
        return [
            replace(lives[row], name=case.label, notes=case.notes + lives[row].notes)
            for row, case in enumerate(cases)
        ]

    def replay(
        self, cases: Sequence[Case], row: int, latest: Prognosis, moments: Iterable[float]
    ) -> list[Prognosis]:
        """What would have been said of one case at each of these earlier times."""
        own = cases[row]
        beside = [c for c in cases if self.requirement and c.group == own.group and c is not own]
        then = [
            replace(case, series=case.series.until(moment), group=(str(moment),))
            for moment in moments
            for case in (own, *beside)
        ]
        return replace(self, direction=latest.direction).answer(then)[:: 1 + len(beside)]

    def _prognose(self, cases: Sequence[Case], progress: Progress | None = None) -> list[Prognosis]:
        return prognose(
            [case.series for case in cases],
            threshold=None if self.requirement else [self.threshold(case) or 0 for case in cases],
            direction=self.direction,
            requirement=self.requirement,
            together=True,
            model=self.model,
            laws=self.laws,
            progress=progress,
        )


def _threshold(given: str) -> tuple[str, float]:
    name, _, level = given.rpartition("=")
    with suppress(ValueError):
        if math.isfinite(float(level)):
            return name.strip(), float(level)
    raise InputError(f"--threshold {given}: expected a number or NAME=NUMBER, as in leak_3=0.8")


class Source(NamedTuple):
    """The cases to answer, once or after each line of a stream, and their unit of time if known."""

    batches: Iterable[Sequence[Case]]
    unit: str


def open_source(
    path: Path,
    read: TableReader,
    patterns: Sequence[str],
    by: str | None,
    question: Question,
    *,
    follow: bool,
) -> Source:
    """Read a table or a stream of diagnoses, whichever the content is."""
    if str(path) == "-":
        name, stream = "standard input", sys.stdin.buffer
        if sys.stdin.isatty():
            raise InputError("name a file, or pipe in the output of jaxres diagnose --json")
        data = stream.readline()
        if data.lstrip().startswith(b'{"'):  # plain UTF-8, so it can be read as it arrives
            lines: Iterable[str] = (decode(line, name) for line in itertools.chain([data], stream))
            return _diagnoses(lines, name, patterns, by, question, follow)
        data += stream.read()
    else:
        name, data = str(path), read_bytes(path)
    if data[:256].lstrip(b"\xef\xbb\xbf\xfe\xff\0 \t\r\n").startswith(b"{"):
        return _diagnoses(decode(data, name).split("\n"), name, patterns, by, question, follow)
    if follow:
        raise InputError(f"{name}: --follow needs the output of jaxres diagnose --json")
    if name == str(path) and path.is_file():
        return _table(read(path, keep_order=True), patterns, by, question)
    with tempfile.TemporaryDirectory() as folder:  # a pipe cannot be read twice
        copy = Path(folder) / "table"
        copy.write_bytes(data)
        try:
            return _table(read(copy, keep_order=True), patterns, by, question)
        except InputError as error:
            raise InputError(str(error).replace(str(copy), name)) from None


def _matches(name: str, patterns: Sequence[str]) -> bool:
    return not patterns or name in patterns or any(fnmatchcase(name, glob) for glob in patterns)


def _table(table: Table, patterns: Sequence[str], by: str | None, question: Question) -> Source:
    present = value_columns(table, by)
    wanted = [(glob, [glob]) for glob in patterns]
    for name, globs in wanted + [(name, [name]) for name in question.thresholds if name]:
        if not any(_matches(column, globs) for column in present):
            raise InputError(f"{table.source}: no column matches {name!r}{suggest(name, present)}")
    chosen = [name for name in present if _matches(name, patterns)]
    names = [name for name in chosen if question.covers(name)]
    if chosen and not names:
        raise InputError(
            f"{table.source}: no column is given a threshold or named after one of the model's "
            f"faults{suggest(chosen[0], question.fault_names)}"
        )
    specimens = series_of(table, names, by=by)
    for remark in table.notes:
        console.note(remark.removeprefix(f"{table.source}: "))
    if ignored := [name for name in (*chosen, *table.text) if name not in {*names, by}]:
        console.note(f"not forecast: {', '.join(ignored[:8])}{', ...' * (len(ignored) > 8)}")
    if table.time is None:
        console.note("there is no time column, so life is counted in rows (see --time-column)")
    elif by is None and len(set(table.time.tolist())) <= len(table) / 2:
        console.note("rows of the same time are averaged; if they are specimens, name them --by")
    label = "{name}" if by is None else "{specimen}/{name}" if len(names) > 1 else "{specimen}"
    cases = [
        Case(one, label.format(specimen=specimen, name=one.name), group=(specimen,))
        for specimen, fleet in specimens.items()
        for one in fleet
    ]
    return Source([cases], "rows" if table.time is None else _unit(table))


def _unit(table: Table) -> str:
    return "s" if table.origin or conversion(table.time_unit, "s") else table.time_unit


def _diagnoses(
    lines: Iterable[str],
    source: str,
    patterns: Sequence[str],
    by: str | None,
    question: Question,
    each_line: bool,
) -> Source:
    if by is not None:
        raise InputError(f"{source}: --by applies to tables; diagnoses are told apart by their log")

    def cases(log: str, tracker: Tracker, prefix: str) -> Iterator[Case]:
        for history in tracker.suspects():
            name = history.name
            if not _matches(name, patterns):
                continue
            if not question.covers(name):
                known = [*question.thresholds, *question.fault_names]
                raise InputError(
                    f"{source}: {name!r} was diagnosed, but has no threshold and is no fault of a "
                    f"mission's model{suggest(name, known)}"
                )
            # A look-alike stands in place of the leading faults, not beside them.
            group = (log,) if name in tracker.leaders else (log, name)
            yield Case(history, prefix + name, group, log, tracker.standing[name], tracker.notes())

    def batches() -> Iterator[list[Case]]:
        logs: dict[str, Tracker] = {}
        for log, tracker in follow(lines, source):
            logs[log] = tracker
            if each_line:
                yield list(cases(log, tracker, f"{log}/" * (len(logs) > 1)))
        if not each_line:
            several = len(logs) > 1
            yield [case for log in logs for case in cases(log, logs[log], f"{log}/" * several)]

    return Source(batches(), "s")
