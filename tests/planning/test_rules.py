"""Scoring and the planner's promises, on a plant simple enough to work out by hand."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pytest

from jaxres import InputError
from jaxres.errors import ConvergenceError, InputWarning
from jaxres.planning import Mission, Schedule, Trajectory, plan, score
from jaxres.plant import NOT_STUCK, Control, Fault, Plant, Sensor, Solution


class Hose(Plant):
    """A main hose that may leak, and a bypass that wastes a fifth as much again as it delivers.

    With both open there is no answer while the leak is between 0.5 and 0.51.
    """

    controls: tuple = eqx.field(
        static=True,
        default=(
            Control("main", 1, 0, 1, "valve"),
            Control("bypass", 0, 0, 1, "valve"),
            Control("unused", 0, 0, 1, "valve"),
            Control("weather", 1, 0, 2, "condition"),
        ),
    )
    faults: tuple = eqx.field(
        static=True,
        default=(Fault("leak", 0, 0, 1), Fault("bypass.stuck", NOT_STUCK, 0, 1, "stuck", "bypass")),
    )
    sensors: tuple = eqx.field(static=True, default=(Sensor("in", 0.01), Sensor("out", 0.01)))

    def solve_cases(self, controls, faults, guess):
        (main, bypass, _, weather), (leak, stuck) = controls.T, faults.T
        bypass = jnp.where(stuck >= 0, stuck, bypass)
        flows = jnp.stack([main + 1.2 * bypass, main * (1 - leak) + bypass], 1) * weather[:, None]
        failed = (main * bypass > 0) & (leak > 0.5) & (leak < 0.51)
        return Solution(jnp.where(failed[:, None], jnp.nan, flows), failed * 1, controls[:, :0])


HOSE = Hose()
RAMP = {"profile": "linear", "change": 1, "per": 100}


def mission(reserve=200, **keys):
    lines = [{"supply": "in", "delivery": "out", "demand": 1, "reserve": reserve}]
    return Mission(**{"horizon": 100, "step": 10, "lines": lines} | keys)


def orders(found):
    return [(action.time, str(action)) for action in found.actions]


def test_resilience_by_hand():
    schedule = Schedule.of_changes(HOSE.controls, {40.3: {"main": 0, "bypass": 1}})
    outcome = score(mission(100, faults={"leak": RAMP}), schedule, plant=HOSE)
    missed, wasted = 40.3**2 / 200, 0.2 * 59.7
    assert outcome.delivered == pytest.approx(100 - missed)
    assert outcome.lost == outcome.leaked == pytest.approx(missed + wasted)
    assert outcome.resilience == pytest.approx(1 - missed / 200 - (missed + wasted) / 200)
    band, reserve = outcome.violations
    assert (band.requirement, band.name, reserve.requirement) == ("band", "out", "reserve")
    assert [band.time, band.seconds] == pytest.approx([30, 10.3], abs=0.06)
    assert reserve.time == pytest.approx(40.3 + 59.7 / 1.2, abs=0.06)


def test_the_rest_of_a_mission_counts_the_fuel_already_drawn():
    outcome = score(mission(faults={"leak": 0.1}), plant=HOSE, since=60, drawn=[170])
    assert outcome.resilience == pytest.approx(1 - 0.5 * 4 / 100 - 0.5 * 4 / 200)
    assert outcome.violations[0].time == pytest.approx(90, abs=0.05)


def test_a_case_with_no_answer_is_never_scored():
    both = Schedule.of_changes(HOSE.controls, {0: {"bypass": 1}})
    with pytest.raises(ConvergenceError, match="no answer at 50"):
        score(mission(faults={"leak": RAMP}), both, plant=HOSE)


def test_a_healthy_plant_is_left_alone():
    found = plan(mission(), plant=HOSE)
    assert (found.actions, found.resilience, found.obstacle) == ((), 1, None)


def test_it_switches_when_that_pays_and_moves_nothing_else():
    found = plan(mission(faults={"leak": RAMP | {"per": 500}}), plant=HOSE)
    # The main hose costs 0.75 of its leak, and the bypass 0.05: they are equal at 33 s.
    assert orders(found) == [(30, "open bypass"), (30, "close main")]


def test_a_spike_between_decisions_is_seen():
    spike = {"points": [(44.01, 0), (44.02, 0.31), (44.03, 0)]}
    found = plan(mission(faults={"leak": spike}), plant=HOSE)
    assert found.feasible and not found.no_action.feasible
    assert found.schedule.at([39, 44, 50])[:, 1].tolist() == [0, 1, 0]


def test_a_reserve_is_rationed():
    found = plan(mission(111, faults={"leak": 0.25}), plant=HOSE)
    assert found.feasible and found.outcome.drawn[-1] == pytest.approx([110])
    assert len(found.actions) == 2


def test_a_valve_is_moved_before_it_sticks_and_never_after():
    faults = {"leak": {"value": 0.9, "onset": 70}, "bypass.stuck": {"value": 1, "onset": 50}}
    found = plan(mission(faults=faults), plant=HOSE)
    assert found.feasible and orders(found) == [(50, "close main")]


def test_no_way_out_of_a_band():
    found = plan(mission(faults={"leak": RAMP, "bypass.stuck": 0}), plant=HOSE)
    obstacle = found.obstacle
    assert (obstacle.requirement, obstacle.names, obstacle.time) == ("band", ("out",), 30)
    assert obstacle.proved and not found.feasible
    # Shutting the hose costs 0.5, and leaving it 0.75 of the leak.
    assert orders(found) == [(70, "close main")]


def test_a_setting_with_no_answer_leaves_a_proof_open():
    found = plan(
        mission(faults={"leak": 0.505, "bypass.stuck": 1}, tolerance=0.1),
        plant=HOSE,
        controls=[0, 1, 0, 2],
    )
    assert not found.feasible and not found.obstacle.proved


def test_no_way_out_of_a_reserve():
    found = plan(mission(80), plant=HOSE)
    obstacle = found.obstacle
    assert (obstacle.requirement, obstacle.names, obstacle.proved) == ("reserve", ("in",), True)
    assert obstacle.time == pytest.approx(80)
    assert found.resilience >= found.no_action.resilience


@pytest.mark.parametrize("step", [100, 30])
def test_a_reserve_is_timed_within_its_step(step):
    sticking = {"bypass.stuck": {"value": 0.25, "onset": 70}}
    found = plan(mission(90, step=step, actions={"fixed": ["main"]}, faults=sticking), plant=HOSE)
    assert found.obstacle.proved
    assert found.obstacle.time == pytest.approx(70 + 20 / 1.3, abs=0.01)


def test_a_meter_that_faces_backwards_gets_a_note():
    class Reversed(Hose):
        def solve_cases(self, controls, faults, guess):
            solved = super().solve_cases(controls, faults, guess)
            return Solution(solved.sensors * jnp.array([-1, 1]), solved.status, solved.state)

    with pytest.warns(InputWarning, match=r"lines\.0\.supply: 'in' reads -1 at the start"):
        plan(mission(), plant=Reversed())


def test_least_damage_may_put_the_bands_first():
    faults = {"leak": {"points": [(80, 0.11), (80, 1)]}, "bypass.stuck": {"value": 0, "onset": 80}}
    thrifty = mission(tolerance=0.1, weights=(0.05, 0.95), faults=faults)
    plans = [plan(thrifty, plant=HOSE, least_damage=rule) for rule in ("resilience", "bands")]
    assert [each.outcome.violations[0].time for each in plans] == [0, 80]
    assert plans[0].resilience > plans[1].resilience


def test_every_trajectory_keeps_its_band_however_light():
    usual, rare = Trajectory(weight=99), Trajectory(faults={"leak": {"value": 0.4, "onset": 80}})
    found = plan(mission(), plant=HOSE, faults=[usual, rare])
    assert found.feasible and orders(found) == [(80, "open bypass"), (80, "close main")]
    assert found.no_action.violations[0].probability == pytest.approx(0.01)


def test_weights_decide_where_no_band_does():
    leaky = {"leak": 0.2}
    for weight, actions in ((0.1, 0), (10, 2)):
        faults = [Trajectory(), Trajectory(faults=leaky, weight=weight)]
        assert len(plan(mission(), plant=HOSE, faults=faults).actions) == actions


def test_metrics_choose_and_rank():
    leaky = mission(faults={"leak": 0.1})
    chosen = {
        metric: plan(leaky, plant=HOSE, metric=metric, alternatives=3)
        for metric in ("resilience", "lost", "delivered", "actions")
    }
    assert [len(each.actions) for each in chosen.values()] == [2, 0, 2, 0]
    assert chosen["lost"].outcome.lost < chosen["lost"].alternatives[0].lost
    assert chosen["resilience"].resilience > chosen["resilience"].alternatives[0].resilience


def test_very_many_steps_are_thinned_and_prove_nothing(monkeypatch):
    monkeypatch.setattr("jaxres.planning.planner.MOST_STEPS", 50)
    found = plan(mission(step=1, faults={"leak": RAMP, "bypass.stuck": 0}), plant=HOSE)
    assert not found.obstacle.proved
    assert orders(found) == [(66, "close main")]


@pytest.mark.parametrize(
    "options",
    [
        {"metric": "los"},
        {"effort": 0},
        {"budget": np.nan},
        {"action_cost": -1},
        {"since": 100},
        {"drawn": [1, 2]},
        {"controls": [1, 0, 0, np.nan]},
        {"faults": []},
        {"instants": 0},
        {"alternatives": -1},
    ],
)
def test_bad_options_are_named(options):
    with pytest.raises(InputError, match=f"^{next(iter(options))}: "):
        plan(mission(), plant=HOSE, **options)
