"""Short missions on the fuel system, flown once for all the tests that look at them."""

import pytest

from jaxres.planning import read_mission
from jaxres.runtime import run

GROWING = {"profile": "linear", "initial": 0.1, "change": 0.0025, "onset": 30, "limit": 0.8}


@pytest.fixture(scope="session")
def short():
    """A mission of 400 s, with reserves to match, given its faults."""
    mission = read_mission("linear-leak")
    lines = [dict(line) | {"reserve": 900} for line in mission.lines]
    return lambda faults, **keys: mission.replace(
        **({"horizon": 400, "lines": lines, "faults": faults} | keys)
    )


@pytest.fixture(scope="session")
def flown(short, fuel):
    """Leak 5 looks like leak 3 for as long as it is small."""
    return run(short({"leak_5": GROWING}), model=fuel, seed=1)
