from types import SimpleNamespace

import pytest

from jaxres.plant import NOT_STUCK, Control, Fault, Sensor
from jaxres.tables import read_log


@pytest.fixture
def read(tmp_path):
    """Read text or bytes as a file."""

    def from_content(content, **options):
        path = tmp_path / "log.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_log(path, **options)

    return from_content


@pytest.fixture(scope="session")
def rig():
    """What `bind` needs of a plant."""
    parts = {
        "control": (Control("valve_1", 1, 0, 1, "valve"), Control("pump", 3, -5, 5, "pump")),
        "fault": (
            Fault("leak", 0, 0, 1, "leak"),
            Fault("valve_1.stuck", NOT_STUCK, 0, 1, "stuck", "valve_1"),
        ),
        "sensor": (
            Sensor("flow_1", 0.1, "flow", "kg/s"),
            Sensor("p", 0.1, "pressure", "bar"),
            Sensor("x[1]", 0.1),
        ),
    }
    return SimpleNamespace(
        **{f"{kind}s": entries for kind, entries in parts.items()},
        **{f"{kind}_names": tuple(e.name for e in entries) for kind, entries in parts.items()},
    )
