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
