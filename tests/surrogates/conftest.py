"""`rig.eqx` pins the file format, and is never written again. It was made in its folder with:

jaxres surrogate train rig.toml -o rig.eqx --samples 20000 --steps 2000 --width 12 --depth 2
"""

from pathlib import Path

import pytest

import jaxres


@pytest.fixture(scope="session")
def folder():
    return Path(__file__).parent / "data"


@pytest.fixture(scope="session")
def rig(folder):
    return jaxres.load(folder / "rig.toml")


@pytest.fixture(scope="session")
def pinned(folder):
    return jaxres.load(folder / "rig.eqx")
