"""Mission files, fault profiles and the grid of allowed values."""

import shutil

import numpy as np
import pytest

from jaxres import InputError, examples
from jaxres.planning import Trajectory, read_mission, read_trajectories
from jaxres.planning.grid import Grid

TEXT = examples.MISSIONS["linear-leak"].read_text()
LEAK = TEXT.splitlines()[-1]


def edited(tmp_path, old, new):
    assert old in TEXT
    path = tmp_path / "mission.toml"
    path.write_text(TEXT.replace(old, new, 1))
    return path


@pytest.mark.parametrize(
    ("profile", "expected"),
    [
        (0.3, [0.3, 0.3, 0.3, 0.3]),
        ({"value": 0.3, "onset": 100}, [0, 0.3, 0.3, 0.3]),
        ({"profile": "linear", "change": 1, "per": 400, "limit": 0.8}, [0, 0.25, 0.5, 0.8]),
        ({"profile": "linear", "initial": 0.1, "change": 0.002, "onset": 100}, [0, 0.1, 0.3, 1]),
        (
            {"profile": "linear", "initial": 0.5, "change": -0.001, "limit": 0.2},
            [0.5, 0.4, 0.3, 0.2],
        ),
        ({"profile": "exponential", "onset": 100, "doubling": 200}, [0, 0, 2**0.5 - 1, 1]),
        ({"profile": "exponential", "doubling": 1e-9, "limit": 0.7}, [0, 0.7, 0.7, 0.7]),
        ({"points": [(50, 0.2), (150, 0.4), (200, 0.4), (200, 0.9)]}, [0.2, 0.3, 0.9, 0.9]),
    ],
)
def test_profiles(fuel, profile, expected):
    faults = Trajectory(faults={"leak_2": profile}).at(fuel, [0, 100, 200, 1000])
    assert faults[:, fuel.fault_names.index("leak_2")] == pytest.approx(expected)


def test_a_valve_is_free_until_it_sticks_and_needs_no_quotes(fuel, tmp_path):
    mission = read_mission(edited(tmp_path, LEAK, "valve_9.stuck = { value = 0, onset = 60 }"))
    column = fuel.fault_names.index("valve_9.stuck")
    faults = mission.trajectory.at(fuel, [59, 60, 60], np.array([False, True, False]))
    assert faults[:, column].tolist() == [-1, -1, 0]


def test_the_model_is_found_beside_the_mission(tmp_path, monkeypatch):
    (tmp_path / "models").mkdir()
    shutil.copy(examples.MODELS["fuel"], tmp_path / "models" / "ship.toml")
    path = edited(tmp_path, '"fuel"', r"'models\ship.toml'")
    monkeypatch.chdir(tmp_path / "models")
    assert "flow_7" in read_mission(path).load().sensor_names


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("format = 1", "format = 2", "newer"),
        ('"fuel"', '"absent.toml"', "model: .*no such model file"),
        ("horizon = 1800", "horizn = 1800", "did you mean 'horizon'"),
        ("horizon = 1800", "horizon = 1e12", "past the limit"),
        ("step = 20", "step = 0", "step: should be greater than 0"),
        ("step = 20", "step = nan", "step: should be a finite number"),
        ("[0.5, 0.5]", "[0, 0]", "weights"),
        ("[0.0, 5.0]", "[5.0, 0.0]", "pump_range must go from low to high"),
        ("[0.0, 5.0]", "[7.0, 9.0]", "outside that of pump_"),
        ("pump_step = 1.0", "pump_step = 1e-9", "levels of pump_. are past the limit"),
        ("pump_step = 1.0", 'fixed = ["valve9"]', "did you mean 'valve_9'"),
        ('"flow_7"', '"flow7"', "lines.0.delivery: .*did you mean 'flow_7'"),
        ('"flow_7"', '"flow_8"', "the delivery of 2 lines"),
        ('"flow_1"', '"pressure_3"', "reads a pressure"),
        ("leak_5 =", "leek_5 =", "faults: .*did you mean 'leak_5'"),
        ("limit = 0.8", "limit = 8", "leak_5: 8 is outside 0 to 1"),
        ("per = 1200", "pre = 1200", "pre: unknown key"),
        ('"linear"', '"cubic"', "profile cannot be 'cubic'"),
        (LEAK, 'leak_5 = "big"', "leak_5.*should be a valid number"),
        (LEAK, "leak_5 = { points = [[9, 0], [3, 1]] }", "in order of time"),
        (LEAK, "[start]\npump_1 = 99", "start: pump_1: 99 is outside"),
    ],
)
def test_a_bad_mission_is_refused_by_place(tmp_path, old, new, message):
    path = edited(tmp_path, old, new)
    with pytest.raises(InputError, match=f"(?s)mission.toml: .*{message}"):
        mission = read_mission(path)
        Grid.of(mission, mission.load())


def test_other_files_are_refused(fuel, tmp_path):
    with pytest.raises(InputError, match="did you mean 'static-leak'"):
        read_mission("static_leak.toml")
    with pytest.raises(InputError, match="this is a network"):
        read_mission(examples.MODELS["fuel"])
    path = tmp_path / "maybe.toml"
    path.write_text("[[trajectories]]\n[[trajectories]]\nfaults = { leak_9 = 0.5 }")
    with pytest.raises(InputError, match=r"maybe\.toml: trajectories\.1\.faults: .*leak_9"):
        read_trajectories(path, fuel)


def test_decision_times_stay_on_the_mission_clock():
    mission = read_mission("linear-leak")
    assert mission.replace(step=700).decision_times(650).tolist() == [650, 700, 1400]
    assert mission.replace(step=5000).decision_times().tolist() == [0]
    assert len(mission.replace(horizon=0.9, step=0.3).decision_times()) == 3


def test_levels_follow_the_actions_table(cooling):
    lines = [{"supply": "duty_flow", "delivery": "press_flow", "demand": 30, "reserve": 1e5}]
    actions = {
        **{"valve_step": 0.4, "pump_step": 500, "pump_range": (1000, 9000), "fixed": ["tie"]},
        "controls": {"furnace_trim": {"step": 0, "range": (0.2, 0.9)}},
    }
    mission = read_mission("linear-leak").replace(
        lines=lines, actions=actions, start={"duty": 1250}
    )
    grid = Grid.of(mission, cooling)
    levels = {
        name: each.tolist() for name, each in zip(cooling.control_names, grid.levels, strict=True)
    }
    assert levels["duty"] == [1250, 1750]
    assert levels["assist"] == [1400, 1900, 2400, 2900]
    assert levels["press_trim"] == [0, 0.4, 0.7, 0.8, 1]
    assert levels["tie"] == [0]
    assert (levels["furnace_trim"][0], levels["furnace_trim"][-1]) == (0.2, 0.9)
    assert np.array(cooling.control_names)[grid.continuous].tolist() == ["furnace_trim"]
