import numpy as np
import pytest

import jaxres
from benchmarks import trials
from benchmarks.detuning import detuned
from jaxres.tables import write_table


@pytest.fixture(scope="module")
def real(fuel):
    return detuned(fuel, seed=0)


@pytest.fixture(scope="module")
def healthy_log(real):
    return trials.columns_of(real, trials.windows_of(real, [{}] * 40, steady=False, seed=0))


@pytest.fixture(scope="module")
def calibrated(fuel, healthy_log):
    return jaxres.calibrate(fuel, healthy_log)


def test_the_true_values_lie_within_the_stated_deviations(fuel, real, calibrated):
    for name in ("valve_8.capacity", "valve_15.capacity", "flow_3.offset", "pressure_5.offset"):
        true, old, found = real.parameters[name], fuel.parameters[name], calibrated.changes[name]
        assert found.change == pytest.approx(
            true / old - 1 if old else true, abs=4 * found.deviation
        )
        assert found.deviation < 0.005
    np.testing.assert_allclose(calibrated.plant.noise, real.noise, rtol=0.15)
    assert not any("healthy" in note for note in calibrated.notes)


def test_calibration_ends_false_alarms_and_leaks_are_found(fuel, real, calibrated):
    healthy = trials.windows_of(real, [{}] * 100, steady=False, seed=1)
    assert trials.alarm_rate(jaxres.diagnose(fuel, healthy[:50])) == 1
    assert trials.alarm_rate(jaxres.diagnose(calibrated.plant, healthy)) <= 0.01
    leaks = [{name: 0.5} for name in fuel.fault_names[:8]]
    result = jaxres.diagnose(calibrated.plant, trials.windows_of(real, leaks, steady=False, seed=2))
    for found, truth in zip(result, leaks, strict=True):
        assert found.explained and found.best.faults == pytest.approx(truth, abs=0.01)


def test_the_written_model_is_the_fitted_one(cli, healthy_log, calibrated, tmp_path):
    write_table(tmp_path / "log.csv", healthy_log)
    outcome = cli("calibrate", "fuel", tmp_path / "log.csv", "-o", tmp_path / "fitted.toml")
    assert outcome.status == 0 and "values clearly changed" in outcome.out
    loaded = jaxres.load(tmp_path / "fitted.toml")
    assert loaded.sensors == calibrated.plant.sensors
    np.testing.assert_allclose(loaded.values, calibrated.plant.values, rtol=1e-12)
    np.testing.assert_allclose(loaded.loadings, calibrated.plant.loadings, rtol=1e-9)


def test_spikes_are_left_out_and_a_faulty_log_is_doubted(fuel, real, healthy_log):
    spiked = healthy_log | {"flow_1": healthy_log["flow_1"] + 9 * (healthy_log["time"] % 100 == 7)}
    result = jaxres.calibrate(fuel, spiked)
    assert result.errors["flow_1"][1] < 0.002
    assert any("4 readings were left out" in note for note in result.notes)
    leaking = trials.windows_of(real, [{"leak_3": 0.55}] * 40, steady=False, seed=0)
    doubted = jaxres.calibrate(fuel, trials.columns_of(real, leaking))
    assert any("is the log healthy" in note for note in doubted.notes)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["-o", "model.inp"], "must end in .toml"),
        (["-o", "model.toml", "--fit", "pump_1.runout_flo"], "did you mean 'pump_1.runout_flow'"),
    ],
)
def test_bad_options_are_explained(cli, data, options, message):
    outcome = cli("calibrate", "fuel", data / "leaks.csv", *options)
    assert outcome.status == 2 and message in outcome.err


def test_a_drifting_meter_is_not_taken_for_a_leak(cli, fuel, tmp_path):
    truths = [{"flow_1.bias": 0.02}, {"flow_7.bias": -0.01}, {"leak_7": 0.4}, {}]
    biased = jaxres.with_biases(fuel)
    log = trials.write_log(
        biased, trials.windows_of(biased, truths, steady=False, seed=0), tmp_path / "log.csv"
    )
    plain = cli("diagnose", "fuel", log, "--json").records
    assert plain[0]["candidates"][0]["faults"].keys() == {"leak_1"}
    for line, truth in zip(
        cli("diagnose", "fuel", log, "--bias", "--json").records, truths, strict=True
    ):
        assert line["explained"]
        assert line["candidates"][0]["faults"] == pytest.approx(truth, abs=0.002)
