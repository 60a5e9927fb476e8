import json

import numpy as np
import pytest

from jaxres import InputError, read_log
from jaxres.planning import plan
from jaxres.report import story
from jaxres.runtime import loop, run


def test_a_look_alike_is_tested_for_then_isolated_for_good(flown, fuel):
    alarm = next(each for each in flown.diagnoses if each.alarm)
    assert {each.label for each in alarm.candidates[:2]} == {"leak_3", "leak_5"}
    assert alarm.ambiguous
    tested = flown.summary()["tests"][0]
    confirmed = next(each for each in flown.diagnoses if each.confirmed)
    assert confirmed.confirmed == ("leak_5",)
    assert alarm.until <= tested < confirmed.until <= story.first_action(flown)

    isolated = [each for each in flown.diagnoses if each.start > tested + 10 and each.hidden]
    assert len(isolated) > 8
    assert isolated == list(flown.diagnoses[-len(isolated) :])
    assert all(each.candidates[0].label == "leak_5" for each in isolated)
    assert flown.schedule.time[-1] <= isolated[0].start
    assert flown.outcome.feasible
    assert flown.resilience > plan(flown.mission, plant=fuel, effort=0.1).resilience - 0.025


def test_every_setting_is_one_that_the_mission_allows(flown):
    values, initial = flown.schedule.values, flown.schedule.initial
    assert len(values) > 2
    assert np.allclose(values - initial, np.round(values - initial))


def test_the_services_are_not_told_the_faults_and_a_seed_repeats(flown, fuel, monkeypatch):
    """The same plant under a mission file that names no fault: nothing may differ."""
    vessel = loop.Vessel
    monkeypatch.setattr(loop, "Vessel", lambda _, *a, **k: vessel(flown.mission, *a, **k))
    blind = run(flown.mission.without_faults(), model=fuel, seed=1)
    assert blind.commands == flown.commands
    assert blind.diagnoses == flown.diagnoses
    assert not loop.brief(flown.mission, fuel).mission.faults


def test_with_no_prognosis_a_constant_fault_is_planned_for(short, fuel):
    steady = run(short({"leak_5": 0.75}, horizon=200), model=fuel, prognosis=False)
    assert not steady.prognoses
    assert steady.schedule.time.tolist() == [0, 10]
    assert steady.requirements_met
    assert steady.resilience > steady.no_action.resilience + 0.1


def test_a_second_fault_is_found_on_top_of_an_isolated_one(short, fuel):
    faults = {"leak_5": 0.75, "leak_2": {"value": 0.4, "onset": 95}}
    both = run(short(faults, horizon=150), model=fuel, prognosis=False)
    last = both.diagnoses[-1]
    assert (last.confirmed, last.hidden) == (("leak_5", "leak_2"), ("leak_5",))
    assert last.candidates[0].faults == pytest.approx({"leak_5": 0.75, "leak_2": 0.4}, abs=0.01)


def test_a_second_fault_is_found_beside_one_that_still_shows(short, fuel):
    faults = {"leak_1": 0.4, "leak_8": {"value": 0.35, "onset": 55}}
    last = run(short(faults, horizon=100), model=fuel, prognosis=False).diagnoses[-1]
    assert last.confirmed == ("leak_1", "leak_8")
    assert last.candidates[0].faults == pytest.approx({"leak_1": 0.4, "leak_8": 0.35}, abs=0.01)


def test_a_mended_fault_is_forgotten(short, fuel):
    mended = {"leak_7": {"points": [(40, 0.4), (40, 0.0)]}}
    told = run(short(mended, horizon=80), model=fuel, prognosis=False).diagnoses
    assert told[3].confirmed == ("leak_7",)
    assert not told[-1].alarm


def test_evidence_adds_up_where_no_one_window_would_do(short, fuel):
    from jaxres import diagnose

    faint = run(short({"leak_1": 0.135}, horizon=100), model=fuel, prognosis=False)
    alone = diagnose(fuel, faint.log, fault_prior=1e-4)
    assert np.median([each.best.label == "healthy" for each in alone]) == 1
    assert faint.diagnoses[-1].confirmed == ("leak_1",)


def test_a_healthy_plant_is_left_alone(short, fuel):
    sound = run(short({}), model=fuel, seed=5)
    assert not sound.commands
    assert not any(each.alarm for each in sound.diagnoses)


@pytest.mark.parametrize(
    "options", [{"period": 0}, {"window": 0}, {"speed": -1}, {"vessel": "a.b"}]
)
def test_bad_options_are_refused(short, fuel, options):
    with pytest.raises(InputError, match=next(iter(options))):
        run(short({}), model=fuel, **options)


def test_the_command_writes_its_files_and_says_when_requirements_fail(cli, tmp_path, fuel):
    result = cli("run", "linear-leak", "--no-action", "--period", 10, "-o", tmp_path, "--json")
    (summary,) = result.records
    assert result.status == 3
    assert summary == json.loads((tmp_path / "summary.json").read_text())
    assert summary["resilience"] == summary["no_action"] == pytest.approx(0.666, abs=1e-3)
    schedule, log = read_log(tmp_path / "schedule.csv"), read_log(tmp_path / "log.csv")
    assert (len(schedule), tuple(schedule.columns)) == (1, fuel.control_names)
    assert tuple(log.columns) == fuel.control_names + fuel.sensor_names
    assert "With no monitoring" in (tmp_path / "report.html").read_text("utf-8")

    blocked = cli("run", "linear-leak", "-o", tmp_path / "log.csv")
    assert (blocked.status, "cannot be used as a folder" in blocked.err) == (2, True)


def test_a_valve_that_sticks_is_worked_around_without_flapping(short, fuel):
    """Shut in, the leak still drains a section that has a gauge, and the valve has no flow."""
    flown = run(short({"leak_3": 0.75, "valve_9.stuck": 1.0}), model=fuel, prognosis=False)
    last = flown.diagnoses[-1]
    assert set(last.confirmed) == set(last.hidden) == {"leak_3", "valve_9.stuck"}
    assert flown.schedule.time[-1] <= 30
    assert flown.requirements_met


def test_a_band_that_cannot_be_kept_is_given_up_at_the_least_damage(short, fuel):
    lost = run(short({"leak_7": 0.8}, horizon=200), model=fuel, prognosis=False)
    assert not lost.requirements_met
    assert [each.name for each in lost.outcome.violations] == ["flow_7"]
    assert lost.diagnoses[-1].hidden == ("leak_7",)
    assert lost.resilience > plan(lost.mission, plant=fuel, effort=0.1).resilience - 0.025
