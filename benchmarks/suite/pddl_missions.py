"""The ten-hour missions, exported to PDDL+ and solved, beside `plan`."""

import tempfile

from benchmarks.harness import Options, Section, Table, Target
from jaxres.planning import Mission, Schedule, plan, read_mission, score
from jaxres.planning.pddl import TimedPlan, export_pddl, solve_pddl

MISSIONS = ("static-leak", "worsening-leak")


def schedule_of(timed: TimedPlan, mission: Mission) -> Schedule:
    """A plan's actions as settings, for a mission whose controls all move in steps of 1."""
    plant = mission.load()
    setting = dict(zip(plant.control_names, mission.starting_controls(plant), strict=True))
    changes = {}
    for line in timed.actions:
        verb, control = line.action.strip("()").split()
        setting[control] += 1 if verb.startswith(("open", "increase")) else -1
        changes[line.time] = dict(setting)
    return Schedule.of_changes(plant.controls, changes)


def run(options: Options) -> Section:
    rows, targets = [], []
    for name in MISSIONS:
        mission = read_mission(name)
        with tempfile.TemporaryDirectory() as folder:
            result = solve_pddl(*export_pddl(mission, folder), budget=600)
        if result.plan is None:
            raise RuntimeError(f"{name}: {result.message}")
        ours, direct = score(mission, schedule_of(result.plan, mission)), plan(mission)
        figures = (direct.resilience, ours.resilience, result.plan.metric)
        rows.append([name, *(round(each, 4) for each in figures), round(result.seconds, 1)])
        targets += [
            Target(f"{name}: resilience short of plan's", figures[0] - figures[1], at_most=0.01),
            Target(f"{name}: requirements broken", len(ours.violations), at_most=0),
        ]
    header = ("mission", "jaxres plan", "through PDDL+", "the plan's own metric", "search (s)")
    return Section(
        title="Missions through PDDL+",
        method=(
            "Each mission is exported, and solved with its model until plans stop improving. "
            "The plan's actions are turned into a schedule, which is scored just as that of "
            "`jaxres plan` is, by a replay that knows nothing of PDDL."
        ),
        targets=targets,
        tables=[Table("Resilience", header, rows)],
    )
