"""A mission as a PDDL+ domain and problem that people can read and add their own rules to."""

import math
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from importlib.resources import files
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxres import examples
from jaxres.errors import InputError
from jaxres.files import PathLike, atomic_path
from jaxres.planning.grid import Grid
from jaxres.planning.mission import Mission, read_mission
from jaxres.planning.pddl.attachments import CONTROL, FAULT, SENSOR, fresh_name, pddl_names
from jaxres.planning.pddl.sources import Header
from jaxres.planning.profiles import Exponential, Linear
from jaxres.planning.rules import Rules
from jaxres.plant import Plant

_ACTION_COST = 2e-5  # in resilience, so that no valve is moved for nothing


def export_pddl(mission: Mission | PathLike, folder: PathLike) -> tuple[Path, Path]:
    """Write a mission as `domain.pddl` and `problem.pddl` in a folder, and return their paths.

    They name the mission's model and step, so `solve_pddl` needs nothing more.

    >>> import tempfile
    >>> from jaxres.planning.pddl import export_pddl
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     domain, problem = export_pddl("static-leak", folder)
    ...     "(:action open_valve" in domain.read_text()
    True
    """
    import jinja2

    mission = mission if isinstance(mission, Mission) else read_mission(mission)
    facts = _Facts(mission, mission.load())
    if Path(folder).exists() and not Path(folder).is_dir():
        raise InputError(f"{folder}: cannot be written: it is a file, where a folder is needed")
    environment = jinja2.Environment(
        trim_blocks=True, lstrip_blocks=True, undefined=jinja2.StrictUndefined
    )
    environment.filters["number"] = _number
    paths = Path(folder) / "domain.pddl", Path(folder) / "problem.pddl"
    with ExitStack() as both:  # neither file is replaced unless both are whole
        for path in paths:
            template = (files(__package__) / "templates" / path.name).read_text(encoding="utf-8")
            text = environment.from_string(template).render(vars(facts)) + "\n"
            both.enter_context(atomic_path(path)).write_text(text, encoding="utf-8", newline="\n")
    return paths


def _number(value: float) -> str:
    """PDDL has no exponents."""
    return np.format_float_positional(float(value) + 0.0, 13, fractional=False, trim="-")


class _Control(NamedTuple):
    """It moves by an `interval`, or else to any of some `levels`. With neither it is fixed."""

    name: str
    type: str
    start: float
    low: float
    high: float
    interval: float
    levels: dict[str, float]


class _Phase(NamedTuple):
    """From `begins` to `ends`, a fault grows at `growth + compounding * magnitude`."""

    begins: float
    ends: float
    magnitude: float
    growth: float
    compounding: float


class _Facts:
    """What the templates are filled with. Every name in it is a safe PDDL name."""

    def __init__(self, mission: Mission, plant: Plant) -> None:
        names = pddl_names(plant)
        taken = {name for table in names.values() for name in table.values()}
        model = str(mission.model)
        where = model if model in examples.MODELS else str(Path(model).resolve())
        self.header = Header(model=where, step=mission.step)
        self.title = fresh_name(Path(mission.source).stem, set())
        self.mission, self.action_cost = mission, _ACTION_COST
        self.controls = list(_controls(mission, plant, names[CONTROL], taken))

        self.faults, self.phases = {}, {}
        for fault in mission.faults:
            name = names[FAULT][fault]
            self.faults[name] = _magnitude(mission, plant, fault, 0.0)
            for count, phase in enumerate(_phases(mission, plant, fault), 1):
                self.phases[fresh_name(f"{name}_phase_{count}", taken)] = name, phase

        sensor, rules = names[SENSOR], Rules.of(mission, plant)
        self.sensors = list(sensor.values())
        self.demands = {sensor[line.delivery]: line.demand for line in mission.lines}
        self.readings = dict.fromkeys((sensor[line.supply] for line in mission.lines), 0.0)
        for line in mission.lines:
            self.readings[sensor[line.supply]] += line.demand
        self.readings |= self.demands
        flows = [self.sensors[at] for at in rules.sensors]

        def among(chosen: np.ndarray) -> list[str]:
            return list(dict.fromkeys(flows[at] for at in np.flatnonzero(chosen)))

        self.tanks = {
            fresh_name(f"tank_{at + 1}", taken): (rules.reserve[at], among(column))
            for at, column in enumerate(rules.tanks.T)
            if column.any()
        }
        self.balances = [
            (_sum(among(column > 0)), _sum(among(column < 0)))
            for column in rules.balances.T
            if column.any()
        ]


def _sum(sensors: Iterable[str]) -> str:
    readings = [f"({SENSOR} {name})" for name in sensors]
    return readings[0] if len(readings) == 1 else f"(+ {' '.join(readings)})"


def _controls(
    mission: Mission, plant: Plant, names: dict[str, str], taken: set[str]
) -> Iterator[_Control]:
    ends = mission.trajectory.at(plant, [0.0, mission.horizon])
    stuck = {f.overrides for f, at in zip(plant.faults, ends.T, strict=True) if f.nominal not in at}
    grid, starts = Grid.of(mission, plant), mission.starting_controls(plant)
    for control, start, own in zip(plant.controls, starts, grid.levels, strict=True):
        levels = np.array([start]) if control.name in stuck else own
        name, gaps = names[control.name], np.diff(levels)
        even = len(gaps) and np.allclose(gaps, gaps[0], rtol=1e-9, atol=0)
        uneven = levels if len(gaps) and not even else ()
        yield _Control(
            name=name,
            type=control.kind if control.kind in ("valve", "pump") else "other_control",
            start=start,
            low=levels[0],
            high=levels[-1],
            interval=gaps[0] if even else 0.0,
            levels={fresh_name(f"{name}_at_{_number(each)}", taken): each for each in uneven},
        )


def _magnitude(
    mission: Mission, plant: Plant, fault: str, time: float, early: bool = False
) -> float:
    vector = mission.trajectory.at(plant, [time], np.array([early]))[0]
    return float(vector[plant.fault_names.index(fault)])


def _phases(mission: Mission, plant: Plant, fault: str) -> Iterator[_Phase]:
    """The stretches of a fault's profile, but for a first one in which nothing changes."""
    profile, horizon = mission.faults[fault], mission.horizon
    final = _magnitude(mission, plant, fault, horizon, early=True)
    levels_off = math.inf
    if profile.onset < horizon:
        if isinstance(profile, Linear) and profile.change:
            levels_off = profile.onset + (final - profile.initial) * profile.per / profile.change
        elif isinstance(profile, Exponential) and profile.scale:
            doublings = math.log2(max((final - profile.initial) / profile.scale, 0) + 1)
            levels_off = profile.onset + profile.doubling * doublings
    inner = [time for time in (*profile.corners(), levels_off) if 0 < time < horizon * (1 - 1e-9)]
    for begins, ends in pairwise(sorted({0.0, *inner, horizon})):
        first = _magnitude(mission, plant, fault, begins)
        change = _magnitude(mission, plant, fault, ends, early=True) - first
        if abs(change) < 1e-12:
            if begins:
                yield _Phase(begins, ends, first, 0.0, 0.0)
        elif isinstance(profile, Exponential):
            pace = math.log(2) / profile.doubling
            yield _Phase(begins, ends, first, pace * (profile.scale - profile.initial), pace)
        else:
            yield _Phase(begins, ends, first, change / (ends - begins), 0.0)
