"""Parts against the whole network, and their merged answers against the truth."""

import csv
import dataclasses

import numpy as np
import pytest

import jaxres
from benchmarks.design_cases import held, logged, moving
from jaxres.diagnosis.subsystems import split
from jaxres.errors import InputError


def leaks(parts):
    return [[fault.name for fault in part.plant.faults if fault.kind == "leak"] for part in parts]


def test_the_fuel_system_has_the_papers_three_parts(fuel):
    numbers = [(1, 2), (3, 4, 5, 6), (7, 8)]
    assert leaks(split(fuel)) == [[f"leak_{n}" for n in part] for part in numbers]


def test_fewer_sensors_or_faults_give_fewer_parts(fuel):
    without = [name for name in fuel.sensor_names if name != "pressure_5"]
    assert list(map(len, leaks(split(fuel, sensors=without)))) == [2, 6]
    assert list(map(len, leaks(split(fuel, faults="leak_[1-6]")))) == [2, 6]
    assert [part.plant for part in split(fuel, sensors=fuel.sensor_names[:8])] == [fuel]


def test_a_flow_is_followed_through_plain_joints_and_summed_at_a_node(cooling):
    duty, assist, ring, press = split(cooling)
    assert duty.plant.fault_names + assist.plant.fault_names == (
        "duty_gate.stuck",
        "assist_gate.stuck",
    )
    assert press.boundary == ("south_pressure", "press_flow")
    assert "duty_flow+assist_flow" in ring.plant.control_names
    rows, true = logged(cooling, held(cooling, 2), {"east_leak": 0.8}, np.random.default_rng(0))
    view = ring.rows(dataclasses.replace(rows, sensors=true))
    predicted = jaxres.simulate(
        ring.plant, view.controls, ring.plant.fault_vector({"east_leak": 0.8})
    )
    assert predicted.sensors == pytest.approx(view.sensors, abs=1e-6)


def test_offsets_and_what_a_calibration_left_unknown_reach_the_parts(fuel):
    shifts = {"flow_3.offset": 0.01, "pressure_3.offset": -0.02, "pipe_1.rated_drop": 0.002}
    loadings = np.array([[shifts.get(name, 0.0)] for name in fuel.parameters])
    moved = dataclasses.replace(fuel, values=fuel.values + loadings[:, 0])
    rows, true = logged(moved, held(fuel, 1), {}, np.random.default_rng(0))
    part, exact = split(dataclasses.replace(fuel, loadings=loadings))[0], split(moved)[0].plant
    view = part.rows(dataclasses.replace(rows, sensors=true))
    assert jaxres.simulate(exact, view.controls).sensors == pytest.approx(view.sensors, abs=1e-6)
    inner = part.plant.inner
    assert inner.values + inner.loadings[:, 0] == pytest.approx(exact.inner.values)


@pytest.mark.parametrize(
    "faults",
    [{}, {"leak_7": 0.9}, {"valve_13.stuck": 0.0}, {"leak_1": 0.5, "leak_4": 0.6, "leak_7": 0.4}],
)
def test_boundary_noise_is_accounted_for(fuel, faults):
    random = np.random.default_rng(0)
    rows = logged(fuel, moving(fuel, 400, random), faults, random)[0]
    found = jaxres.diagnose(fuel, rows, subsystems=True)
    assert np.mean([one.best.faults.keys() == faults.keys() for one in found]) > 0.95
    assert all(one.explained for one in found)
    assert np.mean([one.misfit for one in found]) == pytest.approx(1, abs=0.08)
    assert found[0].best.faults == pytest.approx(faults, abs=0.01)


def test_probabilities_are_the_products_of_the_parts(fuel):
    random, faults = np.random.default_rng(0), {"leak_3": 0.27, "leak_8": 0.5}
    rows = logged(fuel, held(fuel, 10), faults, random)[0]
    found, middle = jaxres.diagnose(fuel, rows, subsystems=True)[0], split(fuel)[1]
    alone = jaxres.diagnose(middle.plant, middle.rows(rows))[0]
    assert found.ambiguous
    assert [one.label for one in found.plausible] == [
        f"{a.label} + leak_8" for a in alone.plausible
    ]
    assert found.best.probability == pytest.approx(alone.best.probability, abs=0.01)
    assert found.evidence.sensors.shape == (10, 12)


def test_a_part_that_lost_its_boundary_is_not_called_healthy_with_confidence(fuel):
    rows = logged(fuel, held(fuel, 40), {}, np.random.default_rng(1))[0]
    rows.sensors[30:, fuel.sensor_names.index("pressure_5")] = np.nan
    found = jaxres.diagnose(fuel, rows, subsystems=True)
    assert [one.readings for one in found] == [120, 120, 120, 40]
    assert found[-1].ambiguous


def test_parts_must_make_up_the_model(fuel, data):
    parts = split(fuel)
    with pytest.raises(InputError, match="do not make up"):
        jaxres.diagnose(fuel, data / "double.csv", subsystems=parts[:1])
    with pytest.raises(InputError, match="does not have the controls"):
        parts[0].using(parts[1].plant)


def test_the_command_finds_faults_in_different_parts_together(cli, data):
    done = cli("diagnose", "fuel", data / "double.csv", "--subsystems", "--json")
    truth = {}
    for row in csv.DictReader((data / "truth.csv").read_text().splitlines()):
        if row["log"] == "double.csv":
            truth.setdefault(float(row["start"]), {})[row["fault"]] = float(row["value"])
    # The first two windows have both their faults in one part.
    assert [line["explained"] for line in done.records] == [False, False, True, True, True, True]
    for line in done.records[2:]:
        assert line["candidates"][0]["faults"] == pytest.approx(truth[line["start"]], abs=0.01)


def test_a_log_that_allows_no_cut_is_diagnosed_whole_with_a_note(cli, data):
    done = cli("diagnose", "fuel", data / "leaks.csv", "--subsystems", "--json")
    assert "cannot be split" in done.err
    assert done.records == cli("diagnose", "fuel", data / "leaks.csv", "--json").records
