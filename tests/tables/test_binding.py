"""Matching columns to a plant, and the command line's options."""

import numpy as np
import pytest
import typer
from numpy.testing import assert_allclose, assert_array_equal
from typer.testing import CliRunner

from jaxres.cli.table_options import TableReader, table_options
from jaxres.errors import InputError
from jaxres.tables import bind, read_log
from jaxres.tables.units import conversion


def test_a_real_log(data, fuel):
    expected = np.genfromtxt(data / "leaks.csv", delimiter=",", names=True)
    readings = bind(read_log(data / "leaks.csv"), fuel)
    assert_array_equal(readings.controls.T, [expected[name] for name in fuel.control_names])
    assert_array_equal(readings.sensors[:, fuel.sensor_names.index("flow_3")], expected["flow_3"])
    assert readings.faults.strides[0] == 0  # nominal, and no memory
    assert readings.notes == ()


@pytest.mark.parametrize(
    "header",
    ["Flow_1 [kg/h]", "FLOW 1 (KG/H)", "flow1(kg/hr)", "flow_1_kg_h", "Flow 1 in kg h-1"],
)
def test_headers_and_units(read, rig, header):
    text = f"{header},Valve 1 [%],P [kPa],x[1]\n7200,30,150,4\n"
    readings = bind(read(text), rig)
    assert readings.sensors.tolist() == [[2, 1.5, 4]]
    assert readings.controls.tolist() == [[0.3, 3]]


@pytest.mark.parametrize(
    ("given", "wanted", "value"),
    [
        ("GPM", "L/s", 0.0630902),
        ("m³/h", "LPS", 1 / 3.6),
        ("MGD", "CFS", 1.547229),
        ("ML/d", "CMD", 1000),
        ("t/h", "kg/s", 1 / 3.6),
        ("psig", "bar", 0.0689476),
        ("MPa", "bar(g)", 10),
        ("ft", "m", 0.3048),
        ("°C", "degF", 33.8),
    ],
)
def test_conversions(given, wanted, value):
    assert_allclose(sum(conversion(given, wanted)), value, rtol=1e-6)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("flow_1 [m3/h]\n1", "cannot be converted to kg/s"),
        ("flow_1_l/s\n1", "cannot be converted to kg/s"),
        ("p [bara]\n1", "absolute pressure"),
        ("p [furlongs]\n1", "unknown.*--map"),
        ("p,valve_1 [bar]\n1,1", "to a fraction"),
        ("p,pump [%]\n1,1", "cannot be converted"),
        ("p,valve_1\n1,1\n1,50", "line 3, column valve_1: 50 is outside 0 to 1.*percentage"),
        ("p,valve_1.stuck\n1,-0.5", "line 2.*outside"),
        ("p,pump\n1,fast\n1,slow", "line 2, column pump: 'fast'"),
        ("p,valve_1.stuck\n1,false", "'false' is not"),
        ("p,p\n1,2", "--duplicate-columns"),
        ("p,P [kPa]\n1,2", "--duplicate-columns"),
        ("time,FT101\n0,1", "no column is a sensor.*FT101.*--map"),
        ("time,p\n0,Bad", "no reading"),
        ("time [cycles],p\n0,1", "--time-unit"),
    ],
)
def test_refusals(read, rig, text, cause):
    with pytest.raises(InputError, match=cause):
        bind(read(text), rig)


@pytest.mark.parametrize("header", ["p,p", "p,P"])
def test_duplicate_columns(read, rig, header):
    assert bind(read(f"{header}\n1,1"), rig).sensors[0, 1] == 1
    for rule, value in (("first", 1), ("last", 2)):
        assert bind(read(f"{header}\n1,2", duplicate_columns=rule), rig).sensors[0, 1] == value


def test_unused_columns_are_mentioned_once_and_stop_nothing(read, rig):
    text = "p,q,q,batch,vlave_1,flow_1_min\n1,0,192,7,1,0\n2,0,0,7b,1,0\n3,0,0,8,1,0\n"
    ignored, nominal = bind(read(text), rig).notes
    assert "vlave_1 (did you mean 'valve_1'?)" in ignored
    assert ignored.count("batch") == ignored.count("flow_1_min") == 1
    assert nominal.endswith("assumed nominal: valve_1, pump")


def test_empty_faults_are_absent(read, rig):
    readings = bind(read("leak,valve_1.stuck\n,0\n0.5,\n"), rig, inputs_only=True)
    assert readings.faults.tolist() == [[0, 0], [0.5, -1]]
    assert readings.time.tolist() == [0, 1]


def test_a_missing_control(read, rig):
    text = "p,valve_1\n1,0.5\n2,Bad\n3,0\n"
    readings = bind(read(text), rig)
    assert_array_equal(readings.sensors[:, 1], [1, np.nan, 3])
    assert np.isfinite(readings.controls).all()
    assert "line 3" in readings.notes[-1]
    with pytest.raises(InputError, match="line 3, column valve_1"):
        bind(read(text), rig, inputs_only=True)
    assert bind(read(text, hold=["valve_*"]), rig).controls[:, 0].tolist() == [0.5, 0.5, 0]


def test_fractions_under_a_percent_sign_are_remarked_on(read, rig):
    assert "never above 1%" in bind(read("p,valve_1 [%]\n1,1\n1,0.5\n"), rig).notes[-1]


def test_valves_in_words(read, rig):
    assert bind(read("p,valve_1\n1,OPEN\n1,Closed\n"), rig).controls[:, 0].tolist() == [1, 0]


def test_the_command_line_maps_tags(tmp_path, rig):
    (tmp_path / "log.csv").write_text("Zeit,ns=2;s=FT1,PT-2.PV (kPa)\n01/02/2024,3600,50\n")
    (tmp_path / "tags.csv").write_text("tag;name\n# the feed\nPT-2.PV;p\n", encoding="utf-16")
    app, seen = typer.Typer(), []

    @app.command()
    @table_options
    def command(log: str, *, read: TableReader) -> None:
        seen.append(bind(read(log), rig))

    arguments = [tmp_path / "log.csv", "--map-file", tmp_path / "tags.csv", "--date-order", "mdy"]
    arguments += ["--map", "ns=2;s=FT1=flow_1 [kg/h]"]
    CliRunner().invoke(app, [str(argument) for argument in arguments], catch_exceptions=False)
    assert_array_equal(seen[0].sensors, [[1, 0.5, np.nan]])
    assert seen[0].table.label(0) == "2024-01-02 00:00:00"
