import numpy as np
import pytest

import jaxres
from benchmarks.baselines.epanet import Epanet
from jaxres.diagnosis.windows import Rows
from jaxres.report.network_map import plot_candidates

NOISE, SPREAD, ROWS = 0.002, 0.1, 5


@pytest.fixture(scope="module")
def path(networks):
    return networks["epyt/ZJ"]  # 113 junctions: more than are fitted without screening


@pytest.fixture(scope="module")
def plant(path, tmp_path_factory):
    sidecar = tmp_path_factory.mktemp("zj") / "zj.toml"
    sidecar.write_text(
        f"inp = '{path}'\nsensors = {{ 'head_*3' = {NOISE}, 'head_*8' = {NOISE} }}\n"
        f"uncertainty.demand = {SPREAD}"
    )
    return jaxres.load(sidecar)


def simulated_log(path, plant, rng, node=None, flow=0.0):
    """EPANET's readings, with demands that stray in every row."""
    readings = []
    with Epanet(path) as epanet:
        bases = {
            name: np.array(epanet.base_demands(name)) for name in plant.water_network.junctions
        }
        if node:
            epanet.set_leak(node, flow)
        for _ in range(ROWS):
            for name, own in bases.items():
                epanet.set_base_demands(name, own * rng.normal(1, SPREAD))
            epanet.solve()
            readings.append(epanet.heads(plant.probes) + rng.normal(0, NOISE, len(plant.probes)))
    inputs = (
        np.tile(vector, (ROWS, 1)) for vector in (plant.control_vector(), plant.fault_vector())
    )
    return Rows(np.arange(ROWS, dtype=float), *inputs, np.array(readings))


def test_straying_demands_raise_no_alarm(path, plant):
    rng = np.random.default_rng(0)
    found = [
        one[0]
        for one in jaxres.diagnose(plant, [simulated_log(path, plant, rng) for _ in range(20)])
    ]
    assert all(one.explained and not one.best.faults for one in found)
    assert np.mean([one.misfit for one in found]) == pytest.approx(1, abs=0.15)


def test_screening_keeps_the_true_leak(path, plant, tmp_path):
    rng = np.random.default_rng(1)
    nodes = rng.choice(list(plant.water_network.junctions), 10, replace=False).tolist()
    logs = [simulated_log(path, plant, rng, node, 25.0) for node in nodes]
    found = [one[0] for one in jaxres.diagnose(plant, logs)]
    for node, one in zip(nodes, found, strict=True):
        sizes = {name: size for c in one.plausible for name, size in c.faults.items()}
        assert sizes[f"leak_{node}"] == pytest.approx(25, rel=0.3)
    plot_candidates(plant, found[0], "log", tmp_path / "map.svg")
    assert f"{found[0].best.label[5:]}  " in (tmp_path / "map.svg").read_text()


def test_a_model_with_no_map_is_refused(cli, data, tmp_path):
    outcome = cli("diagnose", "fuel", data / "leaks.csv", "--draw-map", tmp_path / "map.png")
    assert outcome.status == 2 and "only an EPANET model has a map" in outcome.err
