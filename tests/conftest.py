"""Fixtures for every test. Float64 stays off globally, as it is for a new user."""

import json
import os
from dataclasses import dataclass
from pathlib import Path

import pytest

from jaxres.files import cache_folder

# Test processes and the commands that they start share compiled code.
os.environ.setdefault("JAXRES_CACHE", str(cache_folder("tests")))
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(cache_folder("xla")))
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.1")

DATA = Path(__file__).parent / "data"


@dataclass
class Outcome:
    status: int
    out: str
    err: str

    @property
    def records(self):
        return [json.loads(line) for line in self.out.splitlines()]


@pytest.fixture(scope="session")
def data():
    return DATA


@pytest.fixture(scope="session")
def fuel():
    import jaxres

    return jaxres.load("fuel")


@pytest.fixture(scope="session")
def cooling():
    import jaxres

    return jaxres.load(DATA / "cooling.toml")


@pytest.fixture
def cli(capsys):
    """Run a command line in this process."""
    from jaxres.cli.main import run

    def invoke(*arguments):
        capsys.readouterr()
        status = run([str(argument) for argument in arguments])
        return Outcome(status, *capsys.readouterr())

    return invoke
