"""Designed tests on the fuel system, judged by simulating them and diagnosing the result."""

import csv
import dataclasses

import numpy as np
import pytest

import jaxres
from benchmarks.design_cases import held, logged
from jaxres.diagnosis.design import design_test
from jaxres.planning import read_mission

MISSION = read_mission("linear-leak")


def diagnosed(fuel, faults, random):
    return jaxres.diagnose(fuel, logged(fuel, held(fuel, 10), faults, random, flows_only=True)[0])[
        0
    ]


@pytest.mark.parametrize(
    ("leak", "size"), [("leak_3", 0.22), ("leak_6", 0.22), ("leak_4", 0.4), ("leak_5", 0.75)]
)
def test_one_test_settles_the_leak_inside_the_bands(fuel, leak, size):
    random = np.random.default_rng(0)
    found = diagnosed(fuel, {leak: size}, random)
    test = design_test(fuel, found, mission=MISSION)
    rows, true = logged(fuel, test.controls, {leak: size}, random, flows_only=True)
    for prior in (found, None):
        best = jaxres.diagnose(fuel, rows, prior=prior)[0].best
        assert (best.label, best.probability > 0.99) == (leak, True)
    assert test.admissible
    assert test.probability > 0.99
    assert abs(true[:, 6:8] - 1).max() < 0.3
    before = logged(fuel, held(fuel, 1), {leak: size}, random)[1]
    lost = [flows[:, :2].sum(axis=1) - flows[:, 6:8].sum(axis=1) for flows in (true, before)]
    assert (lost[0] - lost[1]).max() <= 0.2
    assert test.controls[:, 11:].min() >= 0  # the mission's pump range


def test_a_valve_known_to_be_stuck_is_left_alone(fuel):
    random, faults = np.random.default_rng(0), {"leak_3": 0.27, "valve_9.stuck": 1.0}
    rows = logged(fuel, held(fuel, 10), faults, random, flows_only=True)[0]
    known = np.tile(fuel.fault_vector({"valve_9.stuck": 1.0}), (10, 1))
    found = jaxres.diagnose(fuel, dataclasses.replace(rows, faults=known))[0]
    test = design_test(fuel, found, mission=MISSION)
    assert (test.controls[:, 3] == 1).all()
    assert abs(logged(fuel, test.controls, faults, random)[1][:, 6:8] - 1).max() < 0.3


def test_the_bands_hold_whichever_valve_is_the_stuck_one(fuel):
    random = np.random.default_rng(0)
    found = diagnosed(fuel, {"valve_9.stuck": 0.05}, random)
    assert {one.label for one in found.plausible} >= {"valve_9.stuck", "valve_11.stuck"}
    test = design_test(fuel, found, mission=MISSION)
    for one in found.plausible:
        rows, true = logged(fuel, test.controls, one.faults, random, flows_only=True)
        assert abs(true[:, 6:8] - 1).max() < 0.3
        assert jaxres.diagnose(fuel, rows, prior=found)[0].best.label == one.label


@pytest.fixture
def log(data, tmp_path):
    """The log of leaks, up to the end of the window that starts at a given time."""

    def cut(start):
        path = tmp_path / "log.csv"
        path.write_text("".join((data / "leaks.csv").read_text().splitlines(True)[: start + 11]))
        return path

    return cut


def test_the_command_writes_time_and_every_control(cli, fuel, log, tmp_path):
    out = tmp_path / "test.csv"
    done = cli("intervene", "fuel", log(60), "--mission", "static-leak", "--on-grid", "-o", out)
    assert done.status == 0
    assert "Expected probability of a right answer: >99.9%" in done.out
    rows = list(csv.DictReader(out.read_text().splitlines()))
    assert list(rows[0]) == ["time", *fuel.control_names]
    assert [float(row["time"]) for row in rows] == list(range(70, 80))
    assert {row["valve_11"] for row in rows} == {"1.0"}  # the mission says that it is stuck
    assert {float(row[name]) for row in rows for name in fuel.control_names[:11]} == {0, 1}


def test_the_command_says_when_nothing_separates(cli, log):
    fixed = [f"--fixed=valve_{number}" for number in (8, 9, 15, 16)]
    done = cli("intervene", "fuel", log(60), "--mission", "linear-leak", *fixed)
    assert "No admissible test was found that can separate" in done.out


def test_an_engine_that_cannot_be_fed_exits_with_3_and_the_least_bad_test(cli, log, tmp_path):
    mission, out = tmp_path / "mission.toml", tmp_path / "test.csv"
    text = jaxres.examples.MISSIONS["linear-leak"].read_text()
    mission.write_text(text.replace("tolerance = 0.3", "tolerance = 0.02"))
    done = cli("intervene", "fuel", log(260), "--mission", mission, "-o", out, "--json")
    assert (done.status, done.records[0]["in_band"], out.exists()) == (3, False, True)
    assert "flow_7 reaches" in done.err


def test_bad_command_lines_are_refused(cli, log):
    path = log(60)
    for extra, message in [
        (["-o", path], "this is the log"),
        (["--on-grid"], "needs a --mission"),
        (["--fixed", "valve9"], "did you mean 'valve_9'"),
    ]:
        done = cli("intervene", "fuel", path, *extra)
        assert (done.status, message in done.err) == (2, True)
