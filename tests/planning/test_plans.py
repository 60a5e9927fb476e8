"""Plans on networks, beside exhaustive figures and brute force; and the command."""

import csv

import jax
import numpy as np
import pytest

import jaxres
from benchmarks import planning_cases as cases
from jaxres import examples
from jaxres.planning import Schedule, Trajectory, plan, read_mission, score


def test_scores_match_the_reference_figures(fuel):
    changes = {"valve_8": 1, "valve_16": 1, "valve_10": 0, "valve_12": 0}
    papers = Schedule.of_changes(fuel.controls, {0: changes | {"pump_1": 4.035, "pump_2": 4.035}})
    assert score("static-leak", papers).resilience == pytest.approx(0.887, abs=6e-4)
    assert score("static-leak").resilience == pytest.approx(0.425, abs=6e-4)
    assert score("worsening-leak").resilience == pytest.approx(0.584, abs=6e-4)
    assert score("exponential-leak").resilience == pytest.approx(0.650, abs=6e-4)
    mission = read_mission("static-leak").replace(loss="per_line")
    crossed = score(mission, papers)
    assert crossed.lost > 100 * crossed.leaked


def test_a_shared_supply_counts_once(fuel):
    mission = read_mission("linear-leak").without_faults()
    shared = mission.replace(lines=[dict(line) | {"supply": "flow_1"} for line in mission.lines])
    one_tank = Schedule.of_changes(fuel.controls, {0: {"valve_7": 0, "valve_8": 1, "valve_16": 1}})
    outcome = score(shared, one_tank)
    assert outcome.lost < 0.001 * outcome.delivered and outcome.feasible


@pytest.mark.parametrize(
    ("mission", "reachable"),
    [pytest.param(*case, id=label) for label, *case in list(cases.half_hour_missions())[::3]]
    + [pytest.param(name, best, id=name) for name, best in cases.TEN_HOURS.items()],
)
def test_reaches_the_exhaustive_figures(fuel, mission, reachable):
    found = plan(mission, plant=fuel, effort=0.1)
    assert found.resilience > reachable - 0.002
    assert found.feasible == found.mission.faults.keys().isdisjoint(cases.UNREPAIRABLE)
    assert found.feasible or found.obstacle.proved
    assert set(found.schedule.time) <= set(found.mission.decision_times())
    assert set(found.schedule.values.ravel()) <= {0, 1, 0.035, 1.035, 2.035, 3.035, 4.035}


def test_no_action_can_be_spared(fuel):
    found = plan("static-leak", plant=fuel, effort=0.1)
    for action in found.actions:
        values = found.schedule.values.copy()
        values[:, fuel.controls.index(action.control)] = action.before
        fewer = Schedule(fuel.controls, found.schedule.time, values, found.schedule.initial)
        outcome = score("static-leak", fewer, plant=fuel)
        assert not outcome.feasible or outcome.resilience < found.resilience - 2e-5


@pytest.mark.parametrize("seed", [*range(8), 21])
def test_equals_brute_force(seed):
    plant, mission = jaxres.load(cases.small_network(seed)), cases.small_mission(seed)
    best = cases.brute_force(mission, plant, cases.small_settings(plant))
    found = plan(mission, plant=plant, action_cost=0)
    assert found.feasible == (best is not None)
    if best is None:
        assert found.resilience >= found.no_action.resilience
    else:
        assert found.resilience == pytest.approx(best, abs=1e-4)


def test_gradients_refine_continuous_controls(fuel):
    found = plan(cases.continuous_mission(3), plant=fuel, effort=0.1)
    assert found.feasible and found.resilience > 0.998


def test_thirty_valves():
    mission = cases.ladder_mission(3, faults=cases.THIRTY_VALVE_FAULTS[2])
    found = plan(mission, plant=jaxres.load(cases.thirty_valves()), effort=0.1)
    assert found.feasible and found.resilience > 0.78 > 0.5 > found.no_action.resilience


def test_replanning_is_repeatable_and_compiles_nothing(fuel, caplog):
    mission = read_mission("linear-leak")
    controls = fuel.control_vector({"pump_1": 4.035, "valve_8": 1})

    def replan(count, since):
        faults = [
            Trajectory(faults={f"leak_{3 + 2 * (at % 2)}": 0.8 - 0.01 * at}, weight=1 + at)
            for at in range(count)
        ]
        faults[0] = Trajectory(faults={"leak_5": 0.8, "valve_13.stuck": 1})
        options = {"since": since, "controls": controls, "drawn": [since, since], "effort": 0.05}
        return plan(mission, plant=fuel, faults=faults, **options)

    first = replan(1, 0)
    with jax.log_compiles():
        again, ambiguous = replan(1, 0), replan(6, 1010)
    assert "Compiling" not in caplog.text
    assert np.array_equal(first.schedule.values, again.schedule.values)
    assert ambiguous.feasible and ambiguous.schedule.time[0] == 1010
    shut = dict(zip(fuel.control_names, ambiguous.schedule.values[0] == 0, strict=True))
    assert shut["valve_6"] and shut["valve_11"], "both candidates are isolated"


def test_a_spent_budget_still_gives_a_checked_plan(fuel):
    hasty = plan("linear-leak", plant=fuel, budget=0)
    assert hasty.cases < 30_000 and hasty.resilience >= hasty.no_action.resilience
    assert hasty.feasible or not hasty.obstacle.proved


def test_the_command_writes_a_schedule_that_an_fmu_agrees_with(cli, fuel, tmp_path):
    assert cli("export", "fmu", "fuel", "-o", tmp_path / "fuel.fmu").status == 0
    output, check = tmp_path / "plan.csv", ("--check-on", tmp_path / "fuel.fmu.toml")
    run = cli("plan", "worsening-leak", "-o", output, "--effort", 0.1, "--json", *check)
    (record,) = run.records
    assert run.status == 0 and record["checked"]["feasible"]
    assert record["checked"]["resilience"] == pytest.approx(record["resilience"], abs=1e-7)
    rows = list(csv.DictReader(output.open()))
    assert list(rows[0]) == ["time", *fuel.control_names]
    assert {float(row["valve_8"]) for row in rows} == {0}
    times = {0, *(action["time"] for action in record["actions"])}
    assert [float(row["time"]) for row in rows] == sorted(times)


def test_the_command_gives_the_least_damage_with_status_3(cli, tmp_path):
    trajectories = tmp_path / "faults.toml"
    trajectories.write_text("[[trajectories]]\nfaults.leak_7 = { value = 0.8, onset = 600 }")
    files = ("-o", tmp_path / "plan.csv", "--plot", tmp_path / "plan.svg")
    run = cli("plan", "linear-leak", "--trajectories", trajectories, "--effort", 0.1, *files)
    assert run.status == 3 and "cannot be met" in run.err
    assert "proved by trying every setting" in run.out and "from 600 s" in run.out
    assert (tmp_path / "plan.csv").exists() and "flow_7" in (tmp_path / "plan.svg").read_text()


def test_a_plan_that_fails_its_check_has_status_3(cli, tmp_path):
    weak = tmp_path / "weak.toml"
    weak.write_text(examples.MODELS["fuel"].read_text().replace("capacity = 0.8", "capacity = 0.2"))
    run = cli("plan", "static-leak", "--check-on", weak, "--effort", 0.1)
    assert run.status == 3 and "breaks a requirement on" in run.err


@pytest.mark.parametrize(
    "option", [("--step", -1), ("--check-on", "absent.toml"), ("-o", "plan.xlsx")]
)
def test_bad_options_stop_the_command_before_it_plans(cli, option):
    run = cli("plan", "static-leak", *option)
    assert (run.status, run.out) == (2, "")
