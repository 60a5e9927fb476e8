"""What `analyze` promises, held against simulated logs and the diagnosis itself."""

import numpy as np
import pytest

import jaxres
from benchmarks.design_cases import held, logged
from jaxres.diagnosis.analysis import analyze


@pytest.fixture(scope="module")
def by_flows(fuel):
    return analyze(fuel, sensors="flow_*")


def labels(fuel, faults):
    rows = logged(fuel, held(fuel, 2000), faults, np.random.default_rng(0), flows_only=True)[0]
    return np.array([found.best.label for found in jaxres.diagnose(fuel, rows)])


@pytest.mark.parametrize(("fault", "milder"), [("leak_1", -0.04), ("valve_13.stuck", 0.12)])
def test_a_fault_is_detected_from_the_size_given(fuel, by_flows, fault, milder):
    size = next(one.detected_from for one in by_flows.faults if one.fault == fault)
    assert np.mean(labels(fuel, {fault: size}) != "healthy") > 0.88
    assert np.mean(labels(fuel, {fault: size + milder}) != "healthy") < 0.6


def test_look_alikes_are_confused_only_at_the_sizes_given(fuel, by_flows):
    low, high = by_flows.faults[2].alike["leak_5"]
    assert list(by_flows.faults[2].alike) == ["leak_5"]
    assert np.mean(labels(fuel, {"leak_3": (low + high) / 2}) == "leak_5") > 0.2
    assert np.mean(labels(fuel, {"leak_3": high}) == "leak_3") > 0.97


def test_cross_valves_are_unseen_until_the_lines_differ(fuel, by_flows):
    unseen = [one.fault for one in by_flows.faults if one.detected_from is None]
    assert unseen == ["valve_8.stuck", "valve_15.stuck", "valve_16.stuck"]
    assert analyze(fuel, faults=unseen, controls={"pump_1": 4}).faults[0].detected_from < 0.1


def test_the_advised_gain_is_that_of_really_adding_the_sensor(fuel):
    few = ["flow_1", "flow_2", "flow_7", "flow_8"]
    found = analyze(fuel, sensors=few, faults="leak_*")
    spare = [name for name in fuel.sensor_names if name not in few]
    really = {name: analyze(fuel, sensors=[*few, name], faults="leak_*").named for name in spare}
    assert found.advice[0].named >= max(really.values()) - 0.02
    advised = [one for one in found.advice if one.sensor in really]
    assert advised
    for one in advised:
        assert one.named == pytest.approx(really[one.sensor], abs=0.02)


def test_the_command(cli):
    done = cli("analyze", "fuel", "--faults", "leak_*")
    assert "would help most: flow in" in done.out
    assert "leak_3/leak_5" in done.out or "leak_4/leak_6" in done.out
    assert len(cli("analyze", "fuel", "--faults", "leak_*", "--json").records[0]["faults"]) == 8
    for extra in (["--sensors", "flo_1"], ["--set", "pump_1"], ["--set", "pump_1=9"]):
        assert cli("analyze", "fuel", *extra).status == 2
