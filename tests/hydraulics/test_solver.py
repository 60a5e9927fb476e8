import subprocess
import sys

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import brentq

import jaxres
from benchmarks.networks import random_network, random_points
from jaxres.errors import ConvergenceError
from jaxres.network import Boundary, Component, Meter, Network, Pipe, Pump, Valve
from jaxres.plant import Status
from jaxres.tables import bind


def test_every_reference_row(fuel, data):
    rows = bind(jaxres.read_log(data / "reference.csv"), fuel)
    result = jaxres.simulate(fuel, rows.controls, rows.faults)
    assert len(rows.sensors) == 1000
    np.testing.assert_allclose(result.sensors, rows.sensors, rtol=0, atol=1e-8)


@pytest.mark.parametrize("name", ["fuel", "cooling"])
def test_random_and_corner_points_converge(name, request):
    plant = request.getfixturevalue(name)
    result = jaxres.simulate(plant, *random_points(plant, 100_000), throw=False)
    assert result.converged.all()
    assert np.isfinite(result.sensors).all()


def written_law(part, flow, setting):
    """The laws as the documentation prints them."""
    if isinstance(part, Pump):
        ratio = setting / part.rated_speed
        return -part.shutoff_pressure * abs(ratio) * (ratio - flow / part.runout_flow)
    if isinstance(part, Pipe):
        (ql, dl), (qr, dr) = part.laminar, part.rated
        k = (dr - qr * dl / ql) / (qr - ql) ** 2
        return flow * dl / ql + np.sign(flow) * k * np.maximum(abs(flow) - ql, 0) ** 2
    k0 = part.seat_leakage
    share = k0 + (1 - k0) * setting if part.characteristic == "linear" else k0 ** (1 - setting)
    return flow * abs(flow) / (part.capacity * share) ** 2


@pytest.mark.parametrize(("seed", "junctions"), [(0, 5), (1, 12), (5, 32), (2, 60)])
def test_random_networks_conserve_mass_and_obey_their_laws(seed, junctions):
    network = random_network(seed, junctions)
    plant = jaxres.load(network)
    controls, faults = random_points(plant, 500, seed)
    result = jaxres.simulate(plant, controls, faults)
    inputs = dict(
        zip(plant.control_names + plant.fault_names, [*controls.T, *faults.T], strict=True)
    )
    surplus = dict.fromkeys([*network.junctions, *network.boundaries, None], 0.0)
    pressure = {node: result[f"p_{node}"] if node else 0.0 for node in surplus}
    scale = max(np.abs(values).max() for values in pressure.values())
    for name, part in (network.links | network.leaks).items():
        start, end = (part.at, None) if name in network.leaks else (part.start, part.end)
        flow, setting = result[f"q_{name}"], inputs.get(name)
        if name in network.valves:
            setting = np.where(inputs[f"{name}.stuck"] < 0, setting, inputs[f"{name}.stuck"])
        surplus[start], surplus[end] = surplus[start] - flow, surplus[end] + flow
        drop = pressure[start] - pressure[end]
        np.testing.assert_allclose(written_law(part, flow, setting), drop, atol=1e-7 * scale)
    for node in network.junctions:
        np.testing.assert_allclose(surplus[node], 0, atol=1e-6 * plant.noise[0])


def test_a_warm_start_gives_the_same_answer_from_any_state(fuel):
    controls, faults = random_points(fuel, 64)
    cold = fuel.solve(controls, faults)
    guess = np.roll(cold.state, 1, axis=0)
    guess[:4] = np.nan
    warm = fuel.solve(controls, faults, guess=guess)
    assert np.asarray(warm.converged).all()
    np.testing.assert_allclose(warm.sensors, cold.sensors, atol=1e-8)


def test_a_case_with_no_steady_state_fails_alone():
    pump = Pump(start="a", end="b", rated_speed=1, shutoff_pressure=2, runout_flow=1)
    network = Network(
        boundaries={"a": Boundary(pressure=1), "b": Boundary(pressure=0)},
        pumps={"pump": pump},
        sensors={"q": Meter(flow="pump", noise=0.1)},
    )
    plant, speeds = jaxres.load(network), [[1.0], [0.0], [np.nan]]
    result = jaxres.simulate(plant, speeds, throw=False)
    assert list(result.status) == [Status.OK, Status.NOT_CONVERGED, Status.BAD_INPUT]
    np.testing.assert_allclose(result["q"], [1.5, np.nan, np.nan])
    with pytest.raises(ConvergenceError, match="case 1: no steady state"):
        jaxres.simulate(plant, speeds)


def test_a_stopped_pump_takes_all_the_flow_from_a_wide_bypass():
    pipe = {"laminar": (0.1, 0.05), "rated": (1, 0.5)}
    network = Network(
        boundaries={"a": Boundary(pressure=1), "b": Boundary(pressure=0)},
        pumps={"pump": Pump(start="m", end="n", rated_speed=1, shutoff_pressure=1, runout_flow=2)},
        valves={"bypass": Valve(start="m", end="n", capacity=1, seat_leakage=1e-5, opening=1)},
        pipes={"in": Pipe(start="a", end="m", **pipe), "out": Pipe(start="n", end="b", **pipe)},
        sensors={name + "_flow": Meter(flow=name, noise=0.01) for name in ("pump", "bypass")},
    )
    plant = jaxres.load(network)
    for capacity in (300, 3000, 30_000):
        flows = plant.with_parameters({"bypass.capacity": capacity})([1.0, 0.0])
        np.testing.assert_allclose(flows, [1, 0], atol=1e-7)


def test_a_large_batch_agrees_with_single_cases_and_fails_only_where_they_do(fuel):
    """A large batch begins in float32, which the third case overflows."""
    controls, faults = random_points(fuel, 20_000)
    controls[1, 0], controls[2, -2:] = np.nan, 1e12
    batch = jaxres.simulate(fuel, controls, faults, throw=False)
    assert np.flatnonzero(batch.status).tolist() == [1]
    for case in (0, 2, 3, 19_999):
        alone = fuel(controls[case], faults[case])
        np.testing.assert_allclose(batch.sensors[case], alone, rtol=1e-7, atol=1e-9)


def power_law(flow, resistance, fouling):
    return resistance * (1 + fouling) * flow * abs(flow) ** 0.852


def check_valve(flow, crack):
    return 1e-3 * flow + jnp.where(flow > 1e-6, crack, flow * crack / 1e-6)


def test_a_users_own_laws_are_solved():
    network = Network(
        boundaries={"a": Boundary(pressure=1), "b": Boundary(pressure=2)},
        pumps={"pump": Pump(start="a", end="m", rated_speed=1, shutoff_pressure=2, runout_flow=3)},
        components={
            "flap": Component(start="m", end="n", law=check_valve, parameters={"crack": 0.2}),
            "main": Component(
                start="n",
                end="b",
                law=power_law,
                parameters={"resistance": 0.5, "fouling": 0},
                faults={"fouling": (0, 5)},
            ),
        },
        sensors={"q": Meter(flow="main", noise=0.01)},
    )
    plant = jaxres.load(network)
    speeds = np.linspace(0.01, 2, 200)
    flows = jaxres.simulate(plant, speeds[:, None], plant.fault_vector({"main.fouling": 1}))["q"]

    def imbalance(q, s):
        flap = 1e-3 * q + min(0.2, q * 0.2 / 1e-6)
        return 1 + flap + q * abs(q) ** 0.852 - 2 * s * (s - q / 3)

    expected = [brentq(imbalance, -10, 10, args=(speed,), xtol=1e-14) for speed in speeds]
    np.testing.assert_allclose(flows, expected, atol=1e-8)


def test_a_network_at_rest_reads_its_boundary_pressure():
    valves = {
        name: Valve(start=start, end=end, capacity=2, opening=opening)
        for name, start, end, opening in [
            ("in", "a", "m", 0),
            ("x", "m", "n", 1),
            ("y", "m", "n", 1),
        ]
    }
    sensors = {"p": Meter(pressure="n", noise=1), "q": Meter(flow="x", noise=1, offset=0.5)}
    plant = jaxres.load(
        Network(boundaries={"a": Boundary(pressure=3)}, valves=valves, sensors=sensors)
    )
    np.testing.assert_allclose(jaxres.simulate(plant).sensors, [3, 0.5], atol=1e-7)


def test_chunks_are_spread_over_several_devices():
    script = """
import jax, numpy as np, jaxres
jax.config.update("jax_num_cpu_devices", 3)
from jaxres import batching
used, compiled = set(), batching._compiled
def spy(*arguments):
    result = compiled(*arguments)
    used.update(result[0].devices())
    return result
spy.trace, batching._compiled = compiled.trace, spy
from jaxres.network import *
plant = jaxres.load(Network(
    boundaries={"a": Boundary(pressure=4), "b": Boundary(pressure=0)},
    valves={"v": Valve(start="a", end="b", capacity=1, seat_leakage=0.5)},
    sensors={"q": Meter(flow="v", noise=1)}))
openings = np.linspace(0, 1, 2001)
np.testing.assert_allclose(jaxres.simulate(plant, openings[:, None])["q"], 1 + openings)
assert len(used) == 3, used
assert not jax.config.jax_enable_x64
"""
    subprocess.run([sys.executable, "-c", script], check=True)
