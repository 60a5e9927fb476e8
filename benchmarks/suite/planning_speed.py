"""How fast the planner is: states a second, a whole mission, and longer horizons."""

from benchmarks import planning_cases as cases
from benchmarks.baselines.best_first import HEURISTICS, best_first
from benchmarks.harness import Options, Section, Table, Target, first_and_best, process
from jaxres import load
from jaxres.fmi import fmu_plant
from jaxres.planning import Mission, plan
from jaxres.plant import Plant

_BASELINE_STATES = 20_000
_HORIZON_FACTORS = (1, 4, 16)


def _timed(mission: Mission, plant: Plant) -> tuple[float, float, int]:
    """The first call's seconds, the best later one's, and the states simulated."""
    solves = []
    first, best = first_and_best(lambda: solves.append(plan(mission, plant=plant).cases), 2)
    return first, best, solves[0]


def _stretched(factor: int) -> Mission:
    """The linear leak, with everything but the step so many times as long."""
    mission = cases.with_leak("linear-leak", 3)
    leak = dict(mission.faults["leak_3"])
    return mission.replace(
        horizon=factor * mission.horizon,
        lines=[dict(line) | {"reserve": factor * line.reserve} for line in mission.lines],
        faults={"leak_3": leak | {"per": factor * leak["per"]}},
    )


def run(options: Options) -> Section:
    plant, fmu = load("fuel"), fmu_plant("fuel")
    missions = {f"linear-leak at {at}": cases.with_leak("linear-leak", at) for at in (1, 3, 5, 7)}
    runs = {label: _timed(mission, plant) for label, mission in missions.items()}
    half_hours = list(runs.values())
    rate = sum(states for *_, states in half_hours) / sum(best for _, best, _ in half_hours)
    attempts = [
        best_first(missions["linear-leak at 1"], fmu, heuristic, _BASELINE_STATES)
        for heuristic in HEURISTICS.values()
    ]
    baseline_rate = max(attempt.states / attempt.seconds for attempt in attempts)

    longer = {factor: _timed(_stretched(factor), plant) for factor in _HORIZON_FACTORS}
    growth = max(longer[at][1] / longer[1][1] / at for at in _HORIZON_FACTORS[1:])
    runs |= {f"{90 * factor:,} steps": timing for factor, timing in longer.items()}
    runs["continuous controls"] = _timed(cases.continuous_mission(3), plant)
    large = cases.ladder_mission(3, faults=cases.THIRTY_VALVE_FAULTS[0])
    runs["30 valves"] = _timed(large, load(cases.thirty_valves()))
    _, megabytes = process("-m", "jaxres", "plan", "linear-leak")
    slowest = max(best for _, best, _ in half_hours)
    return Section(
        title="Reconfiguration: speed",
        method=(
            "A state is one setting at one time, put through the plant and checked. Our rate is "
            "over whole calls at the default effort on the four half-hour missions, on all cores, "
            "with the search through time and the replay on the clock. The baseline is serial "
            "best-first search that calls the FMU in its own process once for each state that it "
            f"expands; its rate is the better of two runs of {_BASELINE_STATES:,} states. A first "
            "call includes whatever compilation is new to it. Memory is the peak of the whole "
            "command."
        ),
        targets=[
            Target("States a second, over the baseline's", rate / baseline_rate, at_least=30),
            Target(
                "Slowest half-hour mission at 20 s steps, once compiled (s)", slowest, at_most=5
            ),
            Target("Peak memory of jaxres plan (MB)", megabytes, at_most=2048),
            Target("Most time a step on longer horizons, over that on 90 steps", growth, at_most=1),
        ],
        tables=[
            Table("States a second", ["jaxres", "baseline"], [[round(rate), round(baseline_rate)]]),
            Table(
                "Whole missions",
                ["mission", "first call (s)", "compiled (s)", "states"],
                [[label, *timing] for label, timing in runs.items()],
            ),
        ],
    )
