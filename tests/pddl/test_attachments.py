"""Attached functions and models, and missions that are exported to use them."""

import jax.numpy as jnp
import kairos
import numpy as np
import pytest

from benchmarks.suite.pddl_missions import schedule_of
from jaxres import InputError
from jaxres.planning import read_mission, score
from jaxres.planning.pddl import Attachment, export_pddl, solve_pddl
from jaxres.planning.pddl.attachments import fresh_name
from jaxres.planning.pddl.simulator import Simulator
from jaxres.planning.pddl.sources import pose
from jaxres.precision import float64

RULE = """(:event both_open :parameters ()
    :precondition (and (nominal_status) (> (setting valve_8) 0) (> (setting valve_16) 0))
    :effect (not (nominal_status)))
  (:process time_passes"""

DRAIN = """(:action open :precondition (not (p)) :effect (p))
    (:process drain :precondition (p) :effect (decrease (u) (* #t (y))))"""


def test_a_function_sets_its_fluents_as_time_passes(small):
    outflow = Attachment(jnp.sqrt, inputs=["(u)"], outputs=["(y)"])
    plan = solve_pddl(*small(DRAIN, "(<= (u) 30)", "(= (u) 100)"), attach=outflow, first=True).plan
    # By Torricelli's law the level is (10 - t / 2) ** 2, which passes 30 at t = 9.05.
    assert [str(line) for line in plan.actions] == ["0.000: (open)"] and plan.end == 10


def test_attachments_that_do_not_fit_are_refused(small):
    pair = small(DRAIN, "(<= (u) 30)", "(= (u) 100)")
    for attachment, cause in (
        (Attachment(jnp.sqrt, ["(u)"], ["(yy)"]), "unknown function 'yy'; did you mean 'y'"),
        (Attachment(jnp.sqrt, ["(u)"], ["(x)", "(y)"]), "names 2 outputs, and returns 1"),
        (Attachment(jnp.sqrt, ["(u)"], ["(x)"]), "nothing here reads"),
        ("fuel", "no fluent reads the model"),
    ):
        with pytest.raises(InputError, match=cause):
            solve_pddl(*pair, attach=attachment)


def test_an_exported_mission_keeps_a_rule_that_its_best_plan_breaks(cli, tmp_path, fuel):
    assert cli("export", "pddl", "static-leak", "-o", tmp_path).status == 0
    domain, problem = tmp_path / "domain.pddl", tmp_path / "problem.pddl"
    mission = read_mission("static-leak")

    def solve():
        plan = solve_pddl(domain, problem, first=True, budget=600).plan
        schedule = schedule_of(plan, mission)
        outcome = score(mission, schedule, plant=fuel)
        assert outcome.feasible and plan.metric == pytest.approx(outcome.resilience, abs=1e-3)
        crossing = schedule.values[:, [schedule.names.index(f"valve_{n}") for n in (8, 16)]]
        return outcome.resilience, crossing.all(axis=1).any()

    assert solve() == (pytest.approx(0.897, abs=0.002), True)
    domain.write_text(domain.read_text().replace("(:process time_passes", RULE))
    assert not solve()[1]


@pytest.mark.parametrize(
    "profile",
    [
        {"profile": "linear", "initial": 0.1, "change": 1.0, "per": 1200, "limit": 0.8},
        {"profile": "linear", "initial": 0.6, "change": -1.0, "per": 1000, "onset": 130},
        {"profile": "exponential", "onset": 500, "doubling": 400, "limit": 0.8},
        {"points": [(100, 0.1), (700, 0.4), (700, 0.9), (5000, 0.2)]},
        {"value": 0.5, "onset": 333},
    ],
)
def test_the_exported_forecast_follows_the_mission(tmp_path, fuel, profile):
    faults = {"leak_3": profile, "valve_9.stuck": {"value": 0.25, "onset": 900}}
    mission = read_mission("linear-leak").replace(faults=faults, actions={"valve_step": 0.3})
    domain, problem = export_pddl(mission, tmp_path)
    kairos.load_problem(problem, kairos.load_domain(domain))  # it raises if they are ill-formed
    task = float64(pose)(domain, problem, attach=[]).task
    simulator = Simulator(task, None)
    simulator.restart(20.0)
    for time in np.arange(45.0, 1800, 90):
        simulator.advance(time)
        state = dict(zip((leaf.args for leaf in task.leaves), simulator.state, strict=True))
        truth = dict(zip(fuel.fault_names, mission.trajectory.at(fuel, [time])[0], strict=True))
        assert state["magnitude", "leak_3"] == pytest.approx(truth["leak_3"], abs=1e-8)
        assert state["magnitude", "valve_9_stuck"] == truth["valve_9.stuck"]


def test_names_stay_text_and_stay_apart():
    taken = set()
    names = [fresh_name(text, taken) for text in ("Valve A", "valve_a", "x) (:goal ;", "7", "é")]
    assert names == ["valve_a", "valve_a-2", "x____goal__", "n7", "n_"]
