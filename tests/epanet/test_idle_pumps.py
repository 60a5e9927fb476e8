import warnings

import pytest

import jaxres
from benchmarks.baselines.epanet import installed_networks
from jaxres.errors import InputWarning


@pytest.mark.parametrize(("name", "pump"), [("ky10", "Pump-11"), ("ky11", "Pump-14")])
def test_a_pump_that_epanet_leaves_idle_is_mentioned(name, pump):
    with pytest.warns(InputWarning) as seen:
        jaxres.load(installed_networks()[f"epyt/{name}"])
    assert any(f"{pump} feeds a PRV" in str(warning.message) for warning in seen)


def test_other_pumps_of_constant_power_are_not():
    with warnings.catch_warnings(action="error", category=InputWarning):
        assert jaxres.load(installed_networks()["epyt/ky4"]).controls
