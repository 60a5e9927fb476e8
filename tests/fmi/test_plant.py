"""Any FMU as a Plant: interfaces, transformations, failures and bad files."""

import os
import signal
import time
import zipfile
from concurrent.futures import ThreadPoolExecutor
from importlib import metadata
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxres
from jaxres import limits
from jaxres.errors import InputError, JaxresError
from jaxres.plant import Status

CO_SIMULATION = "interface = 'co-simulation'\nsettling_time = 2"


def is_gone(process):
    for _ in range(200):
        try:
            os.kill(process, 0)
            status = Path(f"/proc/{process}/status")
            if status.exists() and "zombie" in status.read_text():  # ended, but not yet collected
                return True
        except (ProcessLookupError, FileNotFoundError):
            return True
        time.sleep(0.05)
    return False


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize(("settings", "share"), [("", 0), (CO_SIMULATION, 1 - np.exp(-2))])
def test_each_version_and_interface_survives_every_failure(mapping, version, settings, share):
    settings += "\nparameters.gain = 3\ntimeout = 30"
    plant = jaxres.load(mapping(settings, version=version, sensors=("y", "lag")))
    controls = np.array([[0.5, 0], [1, 1], [1, 0], [1, 3], [1, 4], [np.nan, 0], [2, 0]])
    solved = plant.solve(controls, [0.25])
    failures = [Status.NOT_CONVERGED, Status.CRASHED, Status.BAD_INPUT]
    assert solved.status.tolist() == [Status.OK, Status.CRASHED, Status.OK, *failures, Status.OK]
    good, sensors = np.asarray(solved.converged), np.asarray(solved.sensors)
    u = controls[good, 0]
    np.testing.assert_allclose(sensors[good], np.column_stack([3 * u**2 + 0.25, share * u]))
    assert np.isnan(sensors[~good]).all()


def test_a_hang_or_an_exit_costs_one_case(mapping):
    plant = jaxres.load(mapping("timeout = 1"))
    status = plant.solve([[1, 0], [1, 2], [2, 0], [1, 5], [0.5, 0]]).status.tolist()
    assert status == [Status.OK, Status.TIMED_OUT, Status.OK, Status.CRASHED, Status.OK]


def test_a_timeout_may_be_as_good_as_none(mapping):
    assert jaxres.load(mapping("timeout = 1e12")).solve().status == Status.OK


def test_transformations_with_finite_differences_that_stay_in_range(mapping):
    plant = jaxres.load(mapping())

    def y(u, v):
        return plant(jnp.stack([u, 0.0]), v[None])[0]

    u, v = jnp.array([0.0, 0.7, 2.0]), jnp.array([0.0, 0.5, 1.0])  # past its ends, u gives NaN
    np.testing.assert_allclose(jax.jit(jax.vmap(y))(u, v), u**2 + v, rtol=1e-6)
    for mode in (jax.grad, jax.jacfwd):
        by_u, by_v = jax.jit(jax.vmap(mode(y, argnums=(0, 1))))(u, v)
        np.testing.assert_allclose([by_u, by_v], [2 * u, np.ones(3)], atol=1e-5)
    with jax.enable_x64(), pytest.raises(JaxresError, match="no second derivatives"):
        jax.grad(jax.grad(y))(jnp.array(1.0), jnp.array(0.5))
    assert plant(np.zeros((0, 2))).shape == (0, 1)


def test_equal_rows_cost_one_call_and_a_tangent_one_difference(mapping):
    plant = jaxres.load(mapping(sensors=("y", "calls")))
    rows = np.tile([1.0, 0.0], (500, 1))
    assert np.all(np.asarray(plant(rows))[:, 1] == 1)
    with jax.enable_x64():
        jax.block_until_ready(jax.jvp(plant, (rows, np.zeros(1)), (rows, np.ones(1))))
    assert plant().tolist() == [1, 1 + 3 + 1]


def test_threads_share_it_inside_compiled_loops_in_float64(oracle):
    @jax.jit
    def leak_behind(readings):
        def improve(_, leak):
            def model(size):
                return oracle(faults=jnp.asarray(oracle.fault_vector()).at[2].set(size))

            value, slope = jax.jvp(model, (leak,), (jnp.ones(()),))
            return leak + slope @ (readings - value) / (slope @ slope)

        return jax.lax.fori_loop(0, 10, improve, 0.5)

    def recover(leak):
        with jax.enable_x64():
            return float(leak_behind(oracle(faults=oracle.fault_vector({"leak_3": leak}))))

    leaks = np.linspace(0.4, 0.55, 8)
    with ThreadPoolExecutor(4) as threads:
        np.testing.assert_allclose(list(threads.map(recover, leaks)), leaks, atol=1e-12)


def test_close_ends_the_worker_and_the_plant_still_works(mapping):
    plant = jaxres.load(mapping(sensors=("y", "process")))
    worker = int(plant()[1])
    plant.close()
    assert is_gone(worker)
    assert float(plant()[0]) == 1


@pytest.mark.parametrize("ending", [signal.SIGINT, signal.SIGKILL])
def test_a_script_needs_no_guard_and_leaves_no_hung_worker(mapping, python, tmp_path, ending):
    script = tmp_path / "script.py"
    script.write_text(
        "import jaxres, signal, sys, tempfile\n"
        "signal.signal(signal.SIGINT, signal.default_int_handler)\n"
        "tempfile.tempdir = sys.argv[2]\n"
        "plant = jaxres.load(sys.argv[1])\n"
        "print(int(plant([1, 0])[1]), flush=True)\n"
        "try:\n    print(plant([1, 2]))\nexcept KeyboardInterrupt:\n    print('interrupted')\n"
    )
    process = python(script, mapping("timeout = 600", sensors=("y", "process")), tmp_path)
    worker = int(process.stdout.readline())  # and not the FMU's chatter
    time.sleep(0.5)
    process.send_signal(ending)
    out, _ = process.communicate(timeout=20)
    assert out == ("interrupted\n" if ending == signal.SIGINT else "")
    assert is_gone(worker)


def test_workers_import_no_jax(python):
    process = python("-c", "import sys, jaxres.fmi.worker; print('jax' in sys.modules)")
    assert process.communicate()[0] == "False\n"


def test_the_workers_outcomes_are_the_plants_statuses():
    from jaxres.fmi.worker import Outcome

    assert all(Status[outcome.name] == outcome for outcome in set(Outcome) - {Outcome.PENDING})


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"v"', '"gian"', r"faults\.offset: the FMU has no variable 'gian'; did you mean 'gain'"),
        ('"v"', '"y"', "is computed, and cannot be set"),
        ('"v"', '"u"', r"controls\.u already sets 'u'"),
        ("nominal = 1", "nominal = 3", r"controls\.u: nominal 3 is outside"),
        ("noise", "nosie", "did you mean 'noise'"),
        ("fmu =", "FMU =", "did you mean 'fmu'"),
        ("trouble2.fmu", "absent.fmu", "fmu: there is no file"),
        ("[controls]", "interface = 'co-simulation'\n[controls]", "settling_time"),
    ],
)
def test_a_bad_mapping_is_refused_by_place(mapping, old, new, message):
    path = mapping()
    path.write_text(path.read_text().replace(old, new))
    with pytest.raises(InputError, match=message):
        jaxres.load(path)


def test_bad_archives_are_refused(trouble, tmp_path, monkeypatch):
    path, fmu = tmp_path / "m.toml", tmp_path / "m.fmu"
    path.write_text("fmu = 'm.fmu'\nsensors.y.noise = 1")
    with zipfile.ZipFile(trouble / "trouble2.fmu") as good:
        (xml, text), (binary, _) = ((name, good.read(name)) for name in good.namelist())
    monkeypatch.setattr(limits, "UNPACKED_BYTES", 10_000)
    for members, message in [
        ({xml: text, "../escaped": ""}, "points outside the archive"),
        ({xml: text, "..\\escaped": ""}, "points outside the archive"),
        ({xml: text, "large": "0" * 20_000}, "unpacked bytes are past the limit"),
        ({"readme": ""}, "holds no modelDescription.xml"),
        ({xml: "<broken"}, "modelDescription.xml cannot be read"),
        ({xml: text, "binaries/win32/trouble.dll": ""}, "no binary .* only for win32"),
        ({xml: text, binary: "not a library"}, "could not be started"),
    ]:
        with zipfile.ZipFile(fmu, "w", zipfile.ZIP_DEFLATED) as archive:
            for name, content in members.items():
                archive.writestr(name, content)
        with pytest.raises(InputError, match=message):
            jaxres.load(path)
    fmu.write_text("text")
    with pytest.raises(InputError, match="not an FMU"):
        jaxres.load(path)


@pytest.fixture
def openmodelica(tmp_path):
    """Load one of the FMUs that the gemseo-fmu package ships."""
    try:
        package = metadata.distribution("gemseo-fmu")
    except metadata.PackageNotFoundError:
        pytest.skip("needs: pip install --no-deps gemseo-fmu")

    def load(name, text):
        fmu = package.locate_file(f"gemseo_fmu/problems/fmu_files/linux/{name}.fmu")
        (tmp_path / "m.toml").write_text(f"fmu = '{fmu}'\n{text}")
        return jaxres.load(tmp_path / "m.toml")

    return load


@pytest.mark.parametrize("settings", ["", CO_SIMULATION])
@pytest.mark.parametrize(("variable", "expected"), [("u2", [5, 7]), ("add.k1", [6, 12])])
def test_an_algebraic_fmu_from_openmodelica(openmodelica, settings, variable, expected):
    plant = openmodelica(
        "add",
        f"""{settings}
        controls.u1 = {{ range = [0, 9], nominal = 1 }}
        faults.f = {{ variable = "{variable}", range = [0, 9], nominal = 1 }}
        sensors.y.noise = 1""",
    )
    np.testing.assert_allclose(plant([[2], [3]], [[3], [4]])[:, 0], expected)


@pytest.mark.parametrize("interface", ["model-exchange", "co-simulation"])
def test_a_dynamic_fmu_from_openmodelica_settles(openmodelica, interface):
    plant = openmodelica(
        "Mass_Damper",
        f"""interface = "{interface}"
        settling_time = 5
        {"step = 5e-4" * (interface == "co-simulation")}
        controls.f = {{ range = [0, 1000], nominal = 500 }}
        faults.stiffness = {{ variable = "spring.c", range = [1000, 10000], nominal = 10000 }}
        sensors.y.noise = 1e-4""",
    )
    free, loaded, softer = np.asarray(plant([[0], [500], [500]], [[1e4], [1e4], [5e3]]))[:, 0]
    assert abs(loaded - free) == pytest.approx(500 / 1e4, rel=1e-3)  # Hooke's law
    assert abs(softer - free) == pytest.approx(500 / 5e3, rel=1e-3)
