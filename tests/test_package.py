"""The promises that the package makes as a whole."""

import importlib
import re
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

import jaxres
from jaxres.files import atomic_path

ROOT = Path(__file__).parent.parent


def test_the_public_names_are_those_of_the_manual():
    rows = re.findall(
        r"^\| `((?:jaxres|surrogates)[\w.]*)` \|(.*?)\|", (ROOT / "docs/api.md").read_text(), re.M
    )
    listed = [(module, name) for module, names in rows for name in re.findall(r"`(\w+)`", names)]
    assert {name for module, name in listed if module == "jaxres"} == set(jaxres.__all__)
    assert [pair for pair in listed if not hasattr(importlib.import_module(pair[0]), pair[1])] == []


def test_help_answers_without_jax():
    script = """
import sys
from jaxres.cli.main import COMMANDS, run
assert all(run([*command, "--help"]) == 0 for command in [[], *([name] for name in COMMANDS)])
assert "jax" not in sys.modules
"""
    shown = subprocess.run(
        [sys.executable, "-c", script], check=True, capture_output=True, text=True
    )
    assert "surrogate" in shown.stdout


def test_only_the_example_knows_the_fuel_system():
    def code(path):
        text = re.sub(r'(?s)""".*?"""', "", path.read_text(encoding="utf-8"))
        return re.sub(r"(?m)#.*|.*\b(help=|as in ).*", "", text)

    sources = [path for name in ("jaxres", "surrogates") for path in (ROOT / name).rglob("*.py")]
    assert [path for path in sources if re.search(r"\b(valve|leak|pump)_\d", code(path))] == []


def test_an_interrupted_write_leaves_the_old_file_alone(tmp_path):
    (tmp_path / "out.csv").write_text("old")
    with pytest.raises(KeyboardInterrupt), atomic_path(tmp_path / "out.csv") as partial:
        partial.write_text("half")
        raise KeyboardInterrupt
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"out.csv": "old"}


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM])
def test_a_stopped_command_ends_quietly_and_writes_nothing(tmp_path, stop):
    (tmp_path / "in.csv").write_text("leak_1\n" + "0.5\n" * 1_000_000)
    command = [sys.executable, "-m", "jaxres", "simulate", "fuel", "in.csv", "-o", "out.csv"]
    # A shell's background job inherits a SIGINT that is ignored; a terminal's does not.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    process = subprocess.Popen(command, cwd=tmp_path, stderr=subprocess.PIPE, text=True)
    signal.signal(signal.SIGINT, before)
    assert "assumed nominal" in process.stderr.readline()  # the solving starts after this note
    time.sleep(0.2)
    process.send_signal(stop)
    assert "Traceback" not in process.communicate(timeout=60)[1]
    assert process.returncode == 130
    assert [path.name for path in tmp_path.iterdir()] == ["in.csv"]
