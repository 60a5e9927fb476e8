"""How good the plans are: beside the best that is known, no action, and brute force."""

from benchmarks import planning_cases as cases
from benchmarks.harness import Options, Section, Table, Target
from jaxres import load
from jaxres.fmi import fmu_plant
from jaxres.planning import Mission, Outcome, plan, read_mission, score
from jaxres.plant import Plant

_STEPS = (20, 50, 100)
_SMALL_NETWORKS = 40


def _replayed(mission: Mission, plant: Plant, fmu: Plant) -> Outcome:
    return score(mission, plan(mission, plant=plant).schedule, plant=fmu)


def _verdict(outcome: Outcome) -> str:
    return "kept" if outcome.feasible else "least damage"


def _fuel_system() -> tuple[list[Target], list[Table]]:
    plant, fmu = load("fuel"), fmu_plant("fuel")
    shortfalls, gains, broken, half_hours, others = [], [], 0, [], []
    for label, mission, reachable in cases.half_hour_missions():
        idle = score(mission, plant=fmu).resilience
        outcomes = [_replayed(mission.replace(step=step), plant, fmu) for step in _STEPS]
        figures = [outcome.resilience for outcome in outcomes]
        shortfalls.append(reachable - figures[0])
        gains += [figure - idle for figure in figures]
        repairable = not mission.faults.keys() & cases.UNREPAIRABLE
        broken += sum(repairable and not outcome.feasible for outcome in outcomes)
        actions = len(outcomes[0].schedule.actions)
        half_hours.append([label, idle, reachable, *figures, actions, _verdict(outcomes[0])])
    missions = [(name, read_mission(name), best) for name, best in cases.TEN_HOURS.items()]
    missions += [(f"continuous, leak {at}", cases.continuous_mission(at), 0.995) for at in (3, 5)]
    for label, mission, reachable in missions:
        idle, outcome = score(mission, plant=fmu).resilience, _replayed(mission, plant, fmu)
        gains.append(outcome.resilience - idle)
        broken += not outcome.feasible
        actions = len(outcome.schedule.actions)
        others.append([label, idle, reachable, outcome.resilience, actions, _verdict(outcome)])
    shortfalls += [row[2] - row[3] for row in others[:2]]
    targets = [
        Target("Largest shortfall from the reachable resilience", max(shortfalls), at_most=0.005),
        Target(
            "Least resilience with continuous controls",
            min(row[3] for row in others[2:]),
            at_least=0.995,
        ),
        Target("Least gain over no action", min(gains), at_least=0),
        Target("Plans that break a requirement that can be kept", broken, at_most=0),
    ]
    start, end = ["mission", "no action", "reachable"], ["actions", "requirements"]
    return targets, [
        Table(
            "Resilience in half an hour, by step; actions and requirements are for 20 s",
            [*start, *(f"{step} s" for step in _STEPS), *end],
            half_hours,
        ),
        Table("Ten hours, and continuous controls", [*start, "plan", *end], others),
    ]


def _small_networks() -> list[Target]:
    gaps, disagreements = [], 0
    for seed in range(_SMALL_NETWORKS):
        plant, mission = load(cases.small_network(seed)), cases.small_mission(seed)
        best = cases.brute_force(mission, plant, cases.small_settings(plant))
        found = plan(mission, plant=plant, action_cost=0)
        disagreements += found.feasible != (best is not None)
        gaps += [] if best is None else [abs(best - found.resilience)]
    return [
        Target(
            f"Largest gap to brute force, on {len(gaps)} small networks", max(gaps), at_most=1e-4
        ),
        Target(
            f"Of {_SMALL_NETWORKS}, those on which they disagree that a plan exists",
            disagreements,
            at_most=0,
        ),
    ]


def _thirty_valves() -> tuple[Target, Table]:
    network = cases.thirty_valves()
    plant, fmu, rows = load(network), fmu_plant(network), []
    for faults in cases.THIRTY_VALVE_FAULTS:
        mission = cases.ladder_mission(3, faults=faults)
        idle, outcome = score(mission, plant=fmu), _replayed(mission, plant, fmu)
        figures = idle.resilience, outcome.resilience, len(outcome.schedule.actions)
        rows.append([", ".join(faults), *figures, _verdict(outcome)])
    invalid = sum(row[-1] != "kept" for row in rows)
    header = ["faults", "no action", "plan", "actions", "requirements"]
    return (
        Target("Invalid plans on three lines with 30 valves", invalid, at_most=0),
        Table("Three lines with 30 valves", header, rows),
    )


def run(options: Options) -> Section:
    targets, tables = _fuel_system()
    target, table = _thirty_valves()
    return Section(
        title="Reconfiguration: resilience",
        method=(
            "Each mission is planned on the native plant at the default effort, and the schedule "
            "is replayed on the FMU at 1,801 instants and on both sides of each action. The fuel "
            "system is a reconstruction of the paper's. The reachable figures come from scoring "
            "all 51,200 settings at each step. The small networks have five valves and two pumps "
            "of random sizes, a growing leak and tight reserves; there, brute force tries every "
            "sequence of 288 settings over three steps on the native plant, and actions are free."
        ),
        targets=[*targets, *_small_networks(), target],
        tables=[*tables, table],
    )
