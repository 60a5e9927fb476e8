import dataclasses

import jax
import numpy as np
import pytest

import jaxres
from jaxres.epanet.assembly import Parts
from jaxres.network.epanet import read_inp
from jaxres.network.epanet.units import FLOWS_PER_CFS


def assert_agrees(plant, values, expected, heads=2e-3):
    """Heads to a fifth of what is promised, and flows to a thousandth of a cubic foot a second."""
    flows = 1e-3 * plant.water_network.units.cfs
    for sensor, value in zip(plant.sensors, np.asarray(values), strict=True):
        slack = flows if sensor.kind == "flow" else heads
        assert value == pytest.approx(expected[sensor.name], abs=slack), sensor.name


@pytest.mark.parametrize("name", ["Balerma", "KL"])
def test_published_networks(networks, oracle, name):
    plant = jaxres.load(networks[f"epyt/{name}"])
    assert_agrees(plant, plant(), oracle(networks[f"epyt/{name}"]))


def test_the_other_formulas_in_metric_units(town, oracle):
    # EPANET 2.3 converts a pump's kilowatts to horsepower twice, so it is given fewer.
    fewer = ("POWER 4", f"POWER {4 * 0.7457}")
    sidecar = "sensors = { 'pressure_*' = 1, 'flow_*' = 1 }"
    for formula, pressure in (("D-W", "Pressure kPa"), ("C-M", "Specific Gravity 0.9")):
        option = ("[OPTIONS]", f"[OPTIONS]\n{pressure}")
        expected = oracle(town(option, fewer, units="LPS", formula=formula))
        plant = jaxres.load(town(option, units="LPS", formula=formula, sidecar=sidecar))
        assert_agrees(plant, plant(), expected, heads=5e-3)


@pytest.mark.parametrize("units", FLOWS_PER_CFS)
def test_every_flow_unit_gives_epanets_head_loss(town, oracle, units):
    path = town(units=units)
    expected, network = oracle(path), read_inp(path)
    resistance = Parts(network, ()).values["BC.resistance"]
    loss = resistance * abs(expected["flow_BC"]) ** 1.852
    assert loss == pytest.approx(abs(expected["head_B"] - expected["head_C"]), rel=1e-5)


def test_each_state_of_each_valve(town, oracle):
    """Settings as inputs here, against the same settings written in EPANET's file."""
    plant, rng = jaxres.load(town()), np.random.default_rng(0)
    cases, expected = [], []
    for _ in range(40):
        prv, psv, fcv = rng.uniform((25, 20, 60), (67, 52, 165)).round(1)
        speed, load, level = rng.uniform(0.6, 1.2), rng.uniform(0.2, 1.8), rng.choice([2, 8, 13])
        status = f"[STATUS]\nprv {prv}\npsv {psv}\nfcv {fcv}\none {speed}\n[END]"
        changes = ("[END]", status), ("plier 1.1", f"plier {load}"), ("T 150 12", f"T 150 {level}")
        if found := oracle(town(*changes)):
            case = {"setting_prv": prv, "setting_psv": psv, "setting_fcv": fcv, "speed_one": speed}
            cases.append(case | {"multiplier": load / 1.1, "level_T": level})
            expected.append(found)
    assert len(cases) > 30
    result = jaxres.simulate(plant, [plant.control_vector(case) for case in cases])
    for values, wanted in zip(result.sensors, expected, strict=True):
        assert_agrees(plant, values, wanted, heads=0.01)
    for valve, node in (("prv", "D"), ("psv", "K")):  # shut, holding and wide open are all met
        shut = result[f"flow_{valve}"] == 0
        gaps = [
            abs(e[f"pressure_{node}"] - c[f"setting_{valve}"])
            for c, e in zip(cases, expected, strict=True)
        ]
        holding = np.array(gaps) < 1e-3
        assert shut.any() and holding.any() and (~shut & ~holding).any()


def test_a_later_time_follows_tanks_and_controls(town, oracle):
    by_pressure = ("[TIMES]", "LINK spare OPEN IF NODE E BELOW 38\n[TIMES]")
    path = town(by_pressure)
    plant = jaxres.load(path, time=9 * 3600)
    assert_agrees(plant, plant(), oracle(path, 9 * 3600), heads=0.01)
    nominal = dict(zip(plant.control_names, plant.control_vector(), strict=True))
    assert (nominal["speed_one"], nominal["setting_prv"], nominal["open_spare"]) == (0.8, 40, 1)
    assert nominal["level_T"] != 12


def test_leaks_patterns_and_heads_as_inputs(town, oracle):
    plant = jaxres.load(town())
    controls = plant.control_vector({"pattern_night": 2.0, "reservoir_R": 55, "demand_D": 10})
    values = jaxres.simulate(plant, controls, plant.fault_vector({"leak_H": 40})).sensors
    changes = ("0.5 1.2", "0.5 2"), ("R 60 tide", "R 55"), ("D 10 44.8831", f"D 10 {10 / 0.88}")
    assert_agrees(plant, values, oracle(town(*changes), prepare=lambda e: e.set_leak("H", 40)))


def test_an_emitter_leak(networks, oracle, tmp_path):
    path = networks["epyt/Net1"]
    (tmp_path / "net.toml").write_text(f"inp = '{path}'\nleaks.law = 'emitter'")
    plant = jaxres.load(tmp_path / "net.toml")
    expected = oracle(path, prepare=lambda epanet: epanet.set_emitter("22", 12))
    assert_agrees(plant, plant(faults=plant.fault_vector({"leak_22": 12})), expected)


def test_cut_off_nodes_are_flagged_and_draw_nothing(town, oracle, cli, tmp_path):
    shut = ("[END]", "[STATUS]\nlaminar closed\n[END]")
    expected = oracle(town(shut, ("M 5 1.79532", "M 5 0")))
    outcome = cli("simulate", town(shut), "-o", tmp_path / "out.csv")
    assert outcome.status == 0 and "cut off" in outcome.err and "head_M" in outcome.err
    columns = jaxres.read_log(tmp_path / "out.csv").columns
    assert [name for name, column in columns.items() if np.isnan(column[0])] == ["head_M"]
    assert columns["flow_laminar"][0] == 0
    assert columns["flow_one"][0] == pytest.approx(expected["flow_one"], abs=0.02)


def test_gradients_through_regulators_match_differences(town):
    plant = dataclasses.replace(jaxres.load(town()), tolerance=np.array(1e-8))
    names = ["setting_prv", "setting_psv", "setting_fcv", "speed_one", "demand_E", "level_T"]
    at = np.array([plant.control_names.index(name) for name in names])
    controls = plant.control_vector()
    steps = 1e-4 * np.eye(len(controls))[at]
    above, below = jaxres.simulate(plant, [controls + steps, controls - steps]).sensors
    with jax.enable_x64(True):
        slopes = jax.jit(jax.jacrev(lambda controls: plant(controls)))(controls)
    slopes = np.asarray(slopes)[:, at].T
    np.testing.assert_allclose(slopes, (above - below) / 2e-4, rtol=1e-4, atol=1e-4)
    for row, node in enumerate("DK"):  # both valves are holding their setpoints
        assert slopes[row, plant.sensor_names.index(f"head_{node}")] == pytest.approx(1 / 0.4333)
