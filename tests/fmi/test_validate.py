"""`jaxres validate`, and the other commands on an FMU."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxres import examples
from jaxres.errors import InputError
from jaxres.fmi import export_fmu, validate
from jaxres.plant import Control, Fault, Plant, Sensor, Solution


@pytest.fixture(scope="module")
def exported(tmp_path_factory):
    return export_fmu("fuel", tmp_path_factory.mktemp("fuel") / "fuel.fmu")


class Square(Plant):
    """The test FMU's `y`, with one defect or none."""

    defect: str = eqx.field(static=True, default="")
    controls: tuple = eqx.field(static=True, default=(Control("u", 1, 0, 2),))
    faults: tuple = eqx.field(static=True, default=(Fault("v", 0, 0, 1), Fault("w", 0, 0, 1)))
    sensors: tuple = eqx.field(static=True, default=(Sensor("y", 0.01),))

    def solve_cases(self, controls, faults, guess):
        u = jax.lax.stop_gradient(controls) if self.defect == "gradient" else controls
        y = u**2 + faults[:, :1] + faults[:, 1:] + 1e-3 * (self.defect == "offset")
        y = jnp.where((controls == 2) & (self.defect == "corner"), jnp.nan, y)
        return Solution(y, jnp.isnan(y[:, 0]).astype(int), y[:, :0])


def test_the_fuel_system_passes_and_is_plotted(cli, tmp_path):
    outcome = cli("validate", "fuel", "--json", "--plot", tmp_path / "parity.png")
    (record,) = outcome.records
    assert (outcome.status, record["points"], record["passed"]) == (0, 1000, True)
    assert 0 < record["max_flow_error"] < 1e-6
    assert 0 < record["max_pressure_error"] < 1e-6
    assert (tmp_path / "parity.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("old", "new", "reference"),
    [
        ("shutoff_pressure = 1.1", "shutoff_pressure = 1.111", 0),
        ("rated = [1.0, 0.0059]", "rated = [1.0, 0.005959]", 1),
        ("capacity = 25.0", "capacity = 25.25", 0),
        ("seat_leakage = 1e-5", "seat_leakage = 1.01e-5", 0),
    ],
)
def test_one_parameter_off_by_one_percent_fails(cli, tmp_path, exported, old, new, reference):
    wrong = tmp_path / "wrong.toml"
    wrong.write_text(examples.MODELS["fuel"].read_text().replace(old, new, 1))
    outcome = cli("validate", wrong, "--fmu", exported[reference], "--points", 250)
    assert outcome.status == 1
    assert "errors are above tolerance" in outcome.err
    assert "The worst case" in outcome.out


def test_the_worst_case_reproduces_its_error(fuel, oracle):
    wrong = fuel.with_parameters({"pump_1.runout_flow": 4.444})
    result = validate(wrong, oracle, points=250)
    inputs = np.split(np.array(list(result.worst_inputs.values())), [len(fuel.controls)])
    at = fuel.sensor_names.index(result.worst_sensor)
    error = abs(float(wrong(*inputs)[at]) - float(oracle(*inputs)[at]))
    assert error == pytest.approx(result.errors.max())


@pytest.mark.parametrize(
    ("defect", "options", "problem"),
    [
        ("", {}, None),
        ("offset", {}, "errors are above tolerance for y"),
        ("offset", {"tolerance": 0.01}, None),
        ("gradient", {}, "gradient errors are above tolerance for y"),
        ("corner", {}, "the model failed on"),
    ],
)
def test_any_plant_against_a_bare_fmu(trouble, defect, options, problem):
    result = validate(Square(defect), trouble / "trouble3.fmu", points=50, **options)
    assert result.notes == ("the FMU lacks these inputs, which stay nominal: w",)
    assert [text.startswith(problem) for text in result.problems] == [True] * bool(problem)


def test_an_approximation_brings_its_own_reference_and_tolerances(mapping):
    path = mapping()

    class Approximation(Square):
        true_model = str(path)
        tolerances = np.array([0.01])

    result = validate(Approximation("offset"), points=50)
    assert result.passed
    assert result.errors == pytest.approx([1e-3])
    assert "0.1 times the noise of y, and gradients are not judged" in result.notes[-1]
    strict = validate(Approximation("offset"), points=50, tolerance=1e-4)
    assert not strict.passed and not any("loose" in note for note in strict.notes)


def test_a_reference_that_is_no_fmu_is_named(fuel):
    (note,) = validate(fuel, examples.MODELS["fuel"], points=10).notes
    assert "fuel.toml is not an FMU" in note


def test_with_nothing_to_compare_it_refuses(fuel, trouble):
    with pytest.raises(InputError, match="none of the sensors"):
        validate(fuel, trouble / "trouble2.fmu")
    with pytest.raises(InputError, match="--fmu"):
        validate(Square())


def test_simulate_takes_a_mapping(cli, exported, tmp_path, data):
    assert (
        cli("simulate", exported[1], data / "reference.csv", "-o", tmp_path / "o.csv").status == 0
    )
    ours, theirs = (
        np.genfromtxt(path, delimiter=",", names=True)
        for path in (tmp_path / "o.csv", data / "reference.csv")
    )
    np.testing.assert_allclose(ours["flow_7"], theirs["flow_7"], atol=1e-8)


def test_diagnose_takes_a_mapping(cli, mapping, tmp_path):
    log = tmp_path / "log.csv"
    rows = [f"{time},{time / 10},{(time / 10) ** 2 + 0.3}\n" for time in range(10)]
    log.write_text("time,u,y\n" + "".join(rows))
    (window,) = cli("diagnose", mapping(), log, "--json").records
    assert window["candidates"][0]["faults"] == {"offset": pytest.approx(0.3, abs=1e-3)}
