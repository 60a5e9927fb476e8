"""The paper's end-to-end tables: eight leaks, two profiles, three scenarios."""

from typing import NamedTuple

import numpy as np

import jaxres
from benchmarks.harness import Options, Section, Table, Target
from benchmarks.planning_cases import with_leak
from jaxres.fmi import fmu_plant
from jaxres.planning import plan, score
from jaxres.plant import Plant
from jaxres.runtime import run as fly

_LEAKS = range(1, 9)
_SCENARIOS = {
    "1: no module": {"monitoring": False},
    "2: diagnosis and reconfiguration": {"prognosis": False},
    "3: with prognosis too": {},
}
# The paper's rows for steps of 20 s, scenario by scenario, each with the average that it prints.
_PAPER = {
    "linear": (
        (0.65, 0.65, 0.65, 0.65, 0.64, 0.64, 0.66, 0.66, 0.649),
        (0.65, 0.65, 0.65, 0.65, 0.64, 0.64, 0.66, 0.66, 0.649),
        (0.65, 0.65, 0.688, 0.662, 0.911, 0.911, 0.66, 0.66, 0.724),
    ),
    "exponential": (
        (0.66, 0.66, 0.66, 0.66, 0.66, 0.66, 0.68, 0.68, 0.676),
        (0.66, 0.66, 0.66, 0.66, 0.66, 0.66, 0.68, 0.68, 0.676),
        (0.66, 0.66, 0.626, 0.626, 0.927, 0.927, 0.68, 0.68, 0.723),
    ),
}


class _Case(NamedTuple):
    """Each scenario's resilience and seconds outside a band; the rest is for scenario 3."""

    resilience: list[float]
    outside: list[float]
    knowing: float
    right: bool
    tests: int
    alarm: float


def _case(model: Plant, fmu: Plant, profile: str, leak: int, seed: int) -> _Case:
    mission = with_leak(f"{profile}-leak", leak)
    runs = [fly(mission, model=model, plant=fmu, seed=seed, **on) for on in _SCENARIOS.values()]
    bands = [[v.seconds for v in r.outcome.violations if v.requirement == "band"] for r in runs]
    summary = runs[-1].summary()
    return _Case(
        resilience=[each.resilience for each in runs],
        outside=[max(seconds, default=0.0) for seconds in bands],
        knowing=score(mission, plan(mission, plant=model).schedule, plant=fmu).resilience,
        right=runs[-1].diagnoses[-1].confirmed == (f"leak_{leak}",),
        tests=len(summary["tests"]),
        alarm=summary["first_alarm"],
    )


def run(options: Options) -> Section:
    model = jaxres.load("fuel")
    fmu = fmu_plant(model)
    cases = {
        profile: [_case(model, fmu, profile, leak, 10 * number + leak) for leak in _LEAKS]
        for number, profile in enumerate(_PAPER)
    }
    header = ["profile", "", *(f"leak {leak}" for leak in _LEAKS), "average"]

    def row(profile: str, what: str, values: list[float]) -> list[object]:
        return [profile, what, *values, float(np.mean(values))]

    tables = []
    for at, scenario in enumerate(_SCENARIOS):
        rows = []
        for profile, own in cases.items():
            rows += [row(profile, "jaxres", [case.resilience[at] for case in own])]
            rows += [[profile, "the paper", *_PAPER[profile][at]]]
            rows += [row(profile, "seconds out of band", [case.outside[at] for case in own])]
        tables.append(Table(f"Resilience in scenario {scenario}.", header, rows))
    details = {"knowing": "plan that knows the fault", "alarm": "alarm (s)", "tests": "tests"}
    rows = [
        row(profile, what, [getattr(case, key) for case in own])
        for profile, own in cases.items()
        for key, what in details.items()
    ]
    tables.append(Table("Beside scenario 3.", header, rows))

    every = [case for own in cases.values() for case in own]
    idle, _, full = np.array([case.resilience for case in every]).T
    shortfall = np.array([case.knowing for case in every]) - full
    outside = max(case.outside[-1] for own in cases.values() for case in own[:6])
    return Section(
        "The closed loop on the paper's missions",
        "The plant is the fuel system's FMU, with sensor noise, and the modules reason with the "
        "native model. That system is a reconstruction, fitted in part to the paper's results with "
        "no action, so the paper's rows show a likeness and are not a like-for-like contest. They "
        "are its rows for steps of 20 s; its best average, at steps of 100 s, is 0.748. The loop "
        "plans in steps of 20 s, and may also act after any 10 s window. Each case is one seeded "
        "run, whose applied schedule is replayed on the FMU. Leaks 7 and 8 cannot be kept in band.",
        [
            Target(
                "worst shortfall from the plan that knows the fault", shortfall.max(), at_most=0.025
            ),
            Target("average resilience, all modules on", full.mean(), at_least=0.82),
            Target("seconds out of band, leaks 1 to 6", outside, at_most=0),
            Target("least gain over no action", (full - idle).min(), at_least=0),
            Target(
                "cases of 16 with the right leak confirmed",
                sum(c.right for c in every),
                at_least=16,
            ),
        ],
        tables,
    )
