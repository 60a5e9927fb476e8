"""A saved surrogate as a Plant, against the model that it was trained on."""

import shutil

import jax
import numpy as np
import pytest

import jaxres
from benchmarks.trials import mark, noisy_rows, random_controls
from jaxres.plant import Plant, Status, bounds
from jaxres.tables import write_table
from surrogates import Surrogate


def uniform_cases(plant, count):
    random = np.random.default_rng(1)
    controls = random.uniform(*bounds(plant.controls), (count, 2))
    leaks = [fault.kind == "leak" for fault in plant.faults]
    return controls, np.where(leaks, random.random((count, 3)), plant.fault_vector())


def test_it_states_its_error_on_fresh_points(pinned, rig):
    cases = uniform_cases(rig, 2000)
    errors = jaxres.simulate(pinned, *cases).sensors - jaxres.simulate(rig, *cases).sensors
    stated = [sensor.rms for sensor in pinned.accuracy]
    np.testing.assert_allclose(np.sqrt((errors**2).mean(axis=0)), stated, rtol=0.25)
    assert max(stated) < 0.005


def test_a_stuck_valve_takes_the_place_of_its_control(pinned):
    controls = [pinned.control_vector({"valve": opening}) for opening in (0.9, 0.2)]
    faults = [pinned.fault_vector({"valve.stuck": 0.2}), pinned.fault_vector()]
    stuck, throttled = jaxres.simulate(pinned, controls, faults).sensors
    np.testing.assert_allclose(stuck, throttled, atol=1e-6)


def test_inputs_outside_the_training_range_are_flagged(pinned):
    controls = np.tile(pinned.control_vector(), (6, 1))
    faults = np.tile(pinned.fault_vector(), (6, 1))
    controls[1:4, pinned.control_names.index("pump")] = 1.5 + 1e-7, 1.51, np.nan
    faults[4, pinned.fault_names.index("leak_a")] = -0.01
    faults[5, pinned.fault_names.index("valve.stuck")] = 1.2
    result = jaxres.simulate(pinned, controls, faults, throw=False)
    ok, outside = Status.OK, Status.OUT_OF_RANGE
    assert result.status.tolist() == [ok, ok, outside, Status.BAD_INPUT, outside, outside]
    assert np.isnan(result.sensors).all(axis=1).tolist() == [False] * 2 + [True] * 4


def test_its_gradient_under_a_users_jit_is_the_true_models(pinned, rig):
    at, step = np.array([0.4, 1.1]), 1e-5 * np.eye(2)
    ahead, behind = jaxres.simulate(rig, [at + step, at - step])["delivery"]
    gradient = jax.jit(jax.grad(lambda controls: pinned(controls)[1]))(at)
    np.testing.assert_allclose(gradient, (ahead - behind) / 2e-5, rtol=0.05)


class Overconfident(Surrogate):
    model_error = Plant.model_error


def test_its_error_keeps_diagnosis_from_being_sure_and_wrong(pinned, rig):
    random = np.random.default_rng(2)
    truths = [{name: size} for name in ("leak_a", "leak_b") for size in np.linspace(0.1, 0.9, 30)]
    settings = random_controls(rig, len(truths), random)
    faults = np.array([rig.fault_vector(truth) for truth in truths])
    log = noisy_rows(rig, settings.repeat(10, axis=0), faults.repeat(10, axis=0), random)
    marks = mark(jaxres.diagnose(pinned, log), truths)
    assert marks.plausible == marks.explained == 1
    assert marks.covered >= 0.9
    assert marks.named >= 0.9
    assert mark(jaxres.diagnose(Overconfident(**vars(pinned)), log), truths).covered < 0.7


def test_validate_compares_it_with_a_true_model(cli, folder, tmp_path):
    same = cli("validate", folder / "rig.eqx", "--fmu", folder / "rig.toml", "--json")
    assert same.status == 0
    assert 0 < same.records[0]["max_flow_error"] < 0.05
    other = tmp_path / "other.toml"
    other.write_text((folder / "rig.toml").read_text().replace("= 1.2", "= 1.5"))
    assert cli("validate", folder / "rig.eqx", "--fmu", other).status == 1


def test_a_plan_is_checked_on_the_true_model(cli, folder, tmp_path):
    shutil.copy(folder / "rig.eqx", tmp_path)
    shutil.copy(folder / "rig.toml", tmp_path)
    mission = tmp_path / "mission.toml"
    mission.write_text(
        'model = "rig.eqx"\nhorizon = 200\nstep = 100\ntolerance = 0.1\n'
        "[actions]\nvalve_step = 1.0\npump_step = 0.1\n"
        '[[lines]]\nsupply = "supply"\ndelivery = "delivery"\ndemand = 1.0\nreserve = 1000.0\n'
        "[faults]\nleak_a = 0.9\n"
    )
    assert cli("plan", mission).status == 0
    weaker = (folder / "rig.toml").read_text().replace("= 1.2", "= 0.6")
    (tmp_path / "rig.toml").write_text(weaker)
    checked = cli("plan", mission)
    assert checked.status == 3
    assert "rig.toml" in checked.err


def test_simulate_refuses_a_table_outside_the_range(cli, folder, tmp_path):
    write_table(tmp_path / "in.csv", {"pump": np.array([1.0, 1.6])})
    outcome = cli("simulate", folder / "rig.eqx", tmp_path / "in.csv")
    assert outcome.status == 2
    assert "1.6 is outside 0.5 to 1.5" in outcome.err


@pytest.mark.parametrize("at_hand", [True, False])
def test_show_finds_the_true_model_beside_the_file(cli, folder, tmp_path, at_hand):
    for name in ["rig.eqx", "rig.toml"][: 1 + at_hand]:
        shutil.copy(folder / name, tmp_path)
    (record,) = cli("surrogate", "show", tmp_path / "rig.eqx", "--json").records
    assert record["true_model"] == (str(tmp_path / "rig.toml") if at_hand else None)
    assert record["ranges"]["pump"] == [0.5, 1.5]
    assert ("not at hand" in cli("surrogate", "show", tmp_path / "rig.eqx").out) != at_hand
