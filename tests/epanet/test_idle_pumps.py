import warnings

import numpy as np
import pytest

import jaxres
from benchmarks.baselines.epanet import Epanet, installed_networks
from jaxres.errors import InputWarning


@pytest.mark.parametrize(("name", "pump"), [("ky10", "Pump-11"), ("ky11", "Pump-14")])
def test_a_pump_that_epanet_leaves_idle_is_mentioned(name, pump):
    with pytest.warns(InputWarning) as seen:
        jaxres.load(installed_networks()[f"epyt/{name}"])
    assert any(f"{pump} feeds a PRV" in str(warning.message) for warning in seen)


def test_epanet_agrees_once_it_is_damped():
    path = installed_networks()["epyt/ky10"]
    with pytest.warns(InputWarning):
        plant = jaxres.load(path)
    nodes = list(plant.water_network.nodes)
    with Epanet(path) as epanet:
        epanet.damp(0.1)
        epanet.solve()
        np.testing.assert_allclose(
            np.asarray(plant())[: len(nodes)], epanet.heads(nodes), atol=0.01
        )


def test_other_pumps_of_constant_power_are_not():
    with warnings.catch_warnings(action="error", category=InputWarning):
        assert jaxres.load(installed_networks()["epyt/ky4"]).controls
