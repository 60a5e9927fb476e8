"""Training, mostly on a formula: it compiles at once, and its true values are plain."""

import dataclasses
import subprocess
import sys

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxres
import surrogates
from jaxres import InputError
from jaxres.errors import ConvergenceError
from jaxres.plant import NOT_STUCK, Control, Fault, ModelError, Plant, Sensor, Solution
from surrogates import Recipe, descent, sampling
from surrogates.domain import Domain

# One shape throughout, the rig's included, so that the network is compiled once.
QUICK = Recipe(samples=1000, steps=400, width=12, depth=1)


class Formula(Plant):
    """A throttled line in large units. It fails where the pump is faster than `limit`."""

    controls: tuple = eqx.field(
        static=True,
        default=(Control("valve", 1.0, 0.0, 1.0, "valve"), Control("pump", 900.0, 0.0, 1800.0)),
    )
    faults: tuple = eqx.field(
        static=True,
        default=(
            Fault("leak", 0.0, 0.0, 1.0, "leak"),
            Fault("wear", 1.0, 0.5, 1.0),
            Fault("valve.stuck", NOT_STUCK, 0.0, 1.0, "stuck", "valve"),
        ),
    )
    sensors: tuple = eqx.field(
        static=True, default=(Sensor("flow", 1e-3), Sensor("head", 100.0), Sensor("still", 1.0))
    )
    limit: np.ndarray = eqx.field(default=np.inf, converter=np.array)
    gain: np.ndarray = eqx.field(default=1.0, converter=np.array)

    def solve_cases(self, controls, faults, guess):
        (valve, pump), (leak, wear, stuck) = controls.T, faults.T
        valve, lift = jnp.where(stuck >= 0, stuck, valve), self.gain * wear * pump / 900
        flow = lift * valve / jnp.hypot(valve, 0.1) / (1 + leak)
        readings = jnp.stack([flow, 1e7 + 1e5 * lift**2, 0 * flow + 5], axis=1)
        failed = pump > self.limit
        readings = jnp.where(failed[:, None], jnp.nan, readings)
        return Solution(readings, failed.astype(int), controls[:, :0])


class Opaque(Formula):
    """A black box, whose flow is itself uncertain by 0.3."""

    def solve_cases(self, controls, faults, guess):
        shape = jax.ShapeDtypeStruct(controls.shape, jnp.float32)
        hidden = jax.pure_callback(np.asarray, shape, controls.astype(jnp.float32))
        return super().solve_cases(hidden.astype(float), faults, guess)

    def model_error(self, controls, faults):
        shifts = jnp.zeros((len(controls), 3, 1)).at[:, 0].set(0.3)
        return ModelError(shifts, shifts[..., :0])


@pytest.fixture(scope="module")
def unbroken():
    return surrogates.train(Formula(), recipe=QUICK)


def test_it_learns_values_and_gradients_in_any_units(unbroken):
    readings = jaxres.simulate(unbroken.surrogate, [0.1, 450.0], [0.25, 0.8, NOT_STUCK]).sensors
    assert np.all(abs(readings - [0.4 * 0.5**0.5 / 1.25, 1e7 + 16_000, 5]) < [0.02, 5000, 0.05])
    assert unbroken.surrogate.accuracy[0].gradient < 0.15
    assert (unbroken.failed, unbroken.notes) == (0, ())


def test_a_stopped_run_goes_on_to_the_same_weights(unbroken, tmp_path, monkeypatch):
    monkeypatch.setattr(descent, "_SECONDS_TO_A_CHECKPOINT", 0)
    output, steps = tmp_path / "s.eqx", []
    stop_at(output, "training", 200)
    assert [path.name for path in tmp_path.iterdir()] == ["s.eqx.checkpoints"]
    spoilt = next(tmp_path.glob("*/samples-256-*"))
    spoilt.write_bytes(spoilt.read_bytes()[:-1])

    def watch(stage, done, total):
        steps.extend([done] * (stage == "training"))

    resumed = surrogates.train(Formula(), output, recipe=QUICK, progress=watch)
    assert steps[0] == 240
    assert "went on from" in resumed.notes[0]
    assert spoilt.name in resumed.notes[1]
    assert eqx.tree_equal(jaxres.load(output), unbroken.surrogate)
    assert list(tmp_path.iterdir()) == [output]


def stop_at(output, stage, done):
    def stop(*progress):
        if progress[:2] == (stage, done):
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        surrogates.train(Formula(), output, recipe=QUICK, progress=stop)


def test_checkpoints_of_a_model_that_has_changed_are_dropped(tmp_path):
    stop_at(tmp_path / "s.eqx", "training", 40)
    result = surrogates.train(Formula(gain=2.0), tmp_path / "s.eqx", recipe=QUICK)
    assert result.notes == ("the model has changed since the checkpoints, so they were dropped",)
    assert jaxres.simulate(result.surrogate)["flow"] == pytest.approx(2, abs=0.1)


def test_failed_cases_are_dropped_and_counted():
    result = surrogates.train(Formula(limit=1350.0), recipe=QUICK)
    assert 0.12 < result.failed / result.cases < 0.25
    assert f"failed on {result.failed} of {result.cases:,} cases" in result.notes[0]
    assert result.surrogate.accuracy[0].rms < 0.02
    with pytest.raises(ConvergenceError, match="solved none"):
        surrogates.train(Formula(limit=-1.0), recipe=QUICK)


def test_a_plant_with_no_derivatives_and_an_error_of_its_own(unbroken):
    result = surrogates.train(Opaque(), recipe=QUICK)
    assert "no derivatives" in result.notes[0]
    flow = result.surrogate.accuracy[0]
    assert flow.gradient is None
    assert unbroken.surrogate.accuracy[0].rms < flow.rms < 0.03  # derivatives did help
    error = jax.jit(
        lambda: result.surrogate.model_error(np.array([[1, 900]]), np.array([[0, 1, -1]]))
    )()
    assert 0.2 < np.linalg.norm(error.per_row[0, 0]) < 0.6


def test_the_papers_preset_is_the_papers_recipe(fuel):
    recipe = Recipe.preset("paper", samples=500, steps=40, batch=64)
    assert (Recipe.preset("paper").samples, recipe.learning_rate) == (567_205, 0.001)
    assert len(Domain.of(fuel).varied) == 21
    surrogate = surrogates.train(Formula(), recipe=recipe).surrogate
    shapes = [layer.shape for layer in surrogate.regression.network.layers]
    assert shapes == [(4 + 1, 300), (300 + 1, 300), (300 + 1, 3)]
    assert surrogate.accuracy[0].rms < 0.2


def test_divergence_is_reported():
    with pytest.raises(ConvergenceError, match="lower the learning rate"):
        surrogates.train(Formula(), recipe=QUICK.model_copy(update={"learning_rate": 1e30}))


def test_samples_cover_shut_valves_and_nominal_operation(fuel):
    domain = Domain.of(fuel)
    inputs = domain.inputs_at(sampling.mixed(domain, 20_000, np.random.default_rng(0)))
    assert domain.covers(inputs).all()
    assert (inputs[:, fuel.control_names.index("valve_6")] == 0).mean() > 0.02
    moved = ~np.isclose(inputs, domain.nominal)
    controls, faults = (part.sum(axis=1) for part in np.split(moved, [13], axis=1))
    assert ((controls == 0) & (faults == 1)).mean() > 0.01


def test_a_domain_is_narrowed_by_patterns(fuel):
    ranges = {"pump_*": (0, 5), "valve_8": (0, 0), "valve_9": (0.5, 1)}
    domain = Domain.of(fuel, ranges=ranges, faults="leak_[35], valve_[89].*", sensors=["flow_*"])
    faults = {fault.name: (fault.low, fault.high) for fault in domain.faults}
    assert faults == {"leak_3": (0, 1), "leak_5": (0, 1), "valve_9.stuck": (0.5, 1)}
    assert (len(domain.varied), len(domain.sensors)) == (12 + 2, 8)


def test_a_plant_with_nothing_to_learn_is_refused():
    endless = (Control("valve", 1.0, 0.0, np.inf), Control("pump", 1.0, 0.0, 1.0))
    with pytest.raises(InputError, match="valve needs a finite range"):
        surrogates.train(dataclasses.replace(Formula(), controls=endless))
    with pytest.raises(InputError, match="an input that varies"):
        surrogates.train(Formula(), ranges={"valve": (1, 1), "pump": (900, 900)}, faults=[])


def test_the_command_writes_a_model_its_errors_and_a_plot(cli, folder, tmp_path):
    settings = ["--samples", 1000, "--steps", 400, "--width", 12, "--depth", 1]
    output = tmp_path / "rig.eqx"
    arguments = [folder / "rig.toml", "-o", output, "--range", "pump=0.8:1.2", *settings]
    outcome = cli("surrogate", "train", *arguments, "--json")
    (record,) = outcome.records
    assert (outcome.status, record["failed"], record["ranges"]["pump"]) == (0, 0, [0.8, 1.2])
    assert record["errors"]["delivery"]["rms"] < 0.02
    assert sorted(path.name for path in tmp_path.iterdir()) == ["rig.eqx", "rig.parity.png"]
    assert jaxres.load(output).true_model == str((folder / "rig.toml").resolve())


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("-o s.toml", "must end in .eqx"),
        ("--range pump_1", "NAME=LOW:HIGH"),
        ("--range pmup_1=0:5", "did you mean 'pump_1'"),
        ("--range pump_1=0:9", "not a range within"),
        ("--range pump_1=nan:5", "not a range within"),
        ("--range pump_1=0:1", "must hold the nominal value"),
        ("--sensors flw_1", "did you mean 'flow_1'"),
        ("--samples 5", "samples: should be greater"),
        ("--samples 50000000", "past the limit"),
    ],
)
def test_bad_options_are_refused_before_any_work(cli, tmp_path, monkeypatch, arguments, cause):
    monkeypatch.chdir(tmp_path)
    outcome = cli("surrogate", "train", "fuel", "-o", "s.eqx", *arguments.split())
    assert outcome.status == 2
    assert cause in outcome.err
    assert not list(tmp_path.iterdir())


def test_the_command_is_listed_without_importing_jax():
    code = "import sys, surrogates.cli; sys.exit('jax' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
