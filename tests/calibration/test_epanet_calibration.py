import numpy as np

import jaxres
from benchmarks import trials

INP = """[JUNCTIONS]
A 0 10
B 0 20
[RESERVOIRS]
R 60
[PIPES]
1 R A 1000 200 120
2 A B 800 150 110
[OPTIONS]
UNITS LPS
"""
SIDECAR = """inp = "../town.inp"
[sensors]
"head_*" = 0.01
"""


def test_a_sidecar_carries_the_fit_to_another_folder(tmp_path):
    (tmp_path / "town.inp").write_text(INP)
    (tmp_path / "models").mkdir()
    (tmp_path / "models" / "town.toml").write_text(SIDECAR)
    model = jaxres.load(tmp_path / "models" / "town.toml")
    real = model.with_parameters({"2.resistance": 1.08 * model.parameters["2.resistance"]})
    controls = np.array(
        [model.control_vector({"multiplier": m}) for m in np.linspace(0.5, 1.5, 100)]
    )
    log = trials.noisy_rows(real, controls, model.fault_vector(), np.random.default_rng(0))
    result = jaxres.calibrate(model, trials.columns_of(model, log))
    assert abs(result.changes["2.resistance"].change - 0.08) < 0.005
    result.write(tmp_path / "fitted.toml")
    loaded = jaxres.load(tmp_path / "fitted.toml")
    np.testing.assert_array_equal(loaded.values, result.plant.values)
    assert loaded.sensors == result.plant.sensors


def test_straying_demands_are_not_counted_again_as_noise(tmp_path):
    (tmp_path / "town.inp").write_text(INP)
    (tmp_path / "town.toml").write_text(
        'sensors = { "head_[AB]" = 0.01, flow_1 = 0.02, flow_2 = 0.02 }\nuncertainty.demand = 0.02'
    )
    model, rng = jaxres.load(tmp_path / "town.toml"), np.random.default_rng(0)
    real = model.with_parameters({"2.resistance": 1.08 * model.parameters["2.resistance"]})
    multipliers, noise = np.linspace(0.5, 1.5, 400), np.array([0.01, 0.03, 0.02, 0.02])
    drawn = zip(multipliers, *rng.normal(1, 0.02, (2, 400)) * [[10], [20]], strict=True)
    controls = [
        model.control_vector({"multiplier": m, "demand_A": a, "demand_B": b}) for m, a, b in drawn
    ]
    readings = np.asarray(real(np.array(controls))) + noise * rng.normal(size=(400, 4))
    log = dict(zip(model.sensor_names, readings.T, strict=True)) | {"multiplier": multipliers}
    result = jaxres.calibrate(model, log)
    np.testing.assert_allclose(result.plant.noise, noise, rtol=0.35)
    assert abs(result.changes["2.resistance"].change - 0.08) < 0.01
