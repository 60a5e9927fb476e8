"""Our plans beside those of a planner in the paper's style."""

from benchmarks import planning_cases as cases
from benchmarks.baselines.best_first import HEURISTICS, best_first
from benchmarks.harness import Options, Section, Table, Target
from jaxres import load
from jaxres.fmi import fmu_plant
from jaxres.planning import plan, read_mission, score

_MOST_STATES = {"as printed": 10_000, "as resilience": 60_000}


def run(options: Options) -> Section:
    plant, fmu = load("fuel"), fmu_plant("fuel")
    missions = [(label, mission) for label, mission, _ in cases.half_hour_missions()]
    missions += [(name, read_mission(name)) for name in cases.TEN_HOURS]
    rows, leads = [], []
    for label, mission in missions:
        ours = score(mission, plan(mission, plant=plant).schedule, plant=fmu).resilience
        theirs, cells = [score(mission, plant=fmu).resilience], []
        for name, heuristic in HEURISTICS.items():
            attempt = best_first(mission, fmu, heuristic, _MOST_STATES[name])
            if attempt.schedule is None:
                cells.append("no plan")
                continue
            outcome = score(mission, attempt.schedule, plant=fmu)
            theirs.append(outcome.resilience)
            cells.append(f"{outcome.resilience:.3f}{'' if outcome.feasible else ', invalid'}")
        leads.append(ours - max(theirs))
        rows.append([label, theirs[0], *cells, ours])
    return Section(
        title="Reconfiguration: beside the paper's method",
        method=(
            "The baseline is serial best-first search with the FMU attached, which returns its "
            "first plan. Its heuristic is the paper's, read in two ways: as printed, which "
            f"holds it in the early steps (at most {_MOST_STATES['as printed']:,} states), and "
            "as resilience times the share of time left, which behaves as the paper describes "
            f"(at most {_MOST_STATES['as resilience']:,}, more than all the settings of one "
            "step). Where it finds no plan, it is credited with no action. Every schedule is "
            "replayed on the FMU at 1,801 instants; an invalid one breaks a requirement there."
        ),
        targets=[Target("Least lead in resilience over the baseline", min(leads), at_least=0)],
        tables=[Table("Resilience", ["mission", "no action", *HEURISTICS, "jaxres"], rows)],
    )
