import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxres
from benchmarks.networks import random_points
from jaxres.plant import bounds


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


def smooth_points(plant, count):
    rng = np.random.default_rng(1)
    low, high = bounds(plant.controls)
    controls = low + (high - low) * rng.uniform(0.55, 0.95, (count, len(low)))
    faults = rng.uniform(0.1, 0.6, (count, len(plant.faults)))
    spared = np.array([bool(fault.overrides) for fault in plant.faults])
    return controls, np.where(spared & (rng.random(faults.shape) < 0.7), -1, faults)


def differences(plant, controls, faults, step=1e-6):
    point, split = np.concatenate([controls, faults], axis=-1), controls.shape[-1]
    shifts = step * np.eye(point.shape[-1])[:, None] * np.array([1, -1])[:, None, None, None]
    moved = point + shifts
    above, below = jaxres.simulate(plant, moved[..., :split], moved[..., split:]).sensors
    return np.moveaxis((above - below) / (2 * step), 0, -1)


@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_jacobians_match_finite_differences(fuel, mode, x64):
    controls, faults = smooth_points(fuel, 20)
    # The nominal point is symmetric: nothing at all flows through the shut cross valves.
    controls[0], faults[0] = fuel.control_vector(), fuel.fault_vector()
    jacobians = jax.jit(jax.vmap(mode(fuel, argnums=(0, 1))))
    found = np.concatenate(jacobians(controls, faults), axis=-1)
    expected = differences(fuel, controls, faults)
    np.testing.assert_allclose(found[1:], expected[1:], rtol=1e-5, atol=1e-6)
    np.testing.assert_allclose(found[0], differences(fuel, controls, faults, 1e-3)[0], atol=1e-3)

    for seed in range(100):
        corners = jacobians(*random_points(fuel, 20, seed))
        assert all(np.isfinite(part).all() for part in corners)


def test_parameter_gradients_match_finite_differences(cooling, x64):
    names = list(cooling.parameters)
    values = np.array(list(cooling.parameters.values()))
    controls, faults = (part[0] for part in smooth_points(cooling, 1))

    def total(values):
        return cooling.with_parameters(dict(zip(names, values, strict=True)))(
            controls, faults
        ).sum()

    steps = 1e-5 * np.maximum(abs(values), 1e-3)
    moved = np.concatenate([values + np.diag(steps), values - np.diag(steps)])
    above, below = np.split(jax.jit(jax.vmap(total))(moved), 2)
    found = jax.jit(jax.grad(total))(values)
    np.testing.assert_allclose(found * steps, (above - below) / 2, rtol=1e-4, atol=1e-10)


def test_second_derivatives_match_finite_differences(cooling, x64):
    controls, faults = (part[0] for part in smooth_points(cooling, 1))
    slope = jax.grad(lambda opening: cooling(jnp.asarray(controls).at[4].set(opening), faults)[3])
    both = jax.jit(jax.value_and_grad(slope))
    expected = (both(0.5 + 1e-5)[0] - both(0.5 - 1e-5)[0]) / 2e-5
    np.testing.assert_allclose(both(0.5)[1], expected, rtol=1e-5)


def test_a_whole_batch_has_first_and_second_derivatives(cooling, x64):
    """A batch is differentiated in a loop over its cases, which a single case is not."""
    controls, faults = smooth_points(cooling, 32)
    slopes = jax.grad(lambda controls: cooling(controls, faults)[:, 3].sum())
    way = np.random.default_rng(0).normal(size=controls.shape) * controls
    both = jax.jit(lambda controls: jax.jvp(slopes, (controls,), (way,)))
    first, second = both(controls)
    expected = differences(cooling, controls, faults)[:, 3, : controls.shape[1]]
    np.testing.assert_allclose(first, expected, rtol=1e-4, atol=1e-6)
    expected = (both(controls + 1e-6 * way)[0] - both(controls - 1e-6 * way)[0]) / 2e-6
    np.testing.assert_allclose(second, expected, rtol=1e-4, atol=1e-6)


def test_a_users_float32_transformations_get_float64_hydraulics(cooling):
    assert not jax.config.jax_enable_x64
    controls, faults = (
        part.astype(np.float32).astype(float) for part in smooth_points(cooling, 600)
    )
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(lambda u, f: cooling(u, f)[2])))(
        controls, faults
    )
    assert values.dtype == np.float32
    np.testing.assert_allclose(
        values, jaxres.simulate(cooling, controls, faults).sensors[:, 2], rtol=1e-6
    )
    expected = differences(cooling, controls[:5], faults[:5], 1e-5)[:, 2, : controls.shape[1]]
    np.testing.assert_allclose(slopes[:5], expected, rtol=1e-4, atol=1e-6)
    forward = jax.jacfwd(cooling)(jnp.asarray(controls[0]), jnp.asarray(faults[0]))
    np.testing.assert_allclose(forward[2], expected[0], rtol=1e-4, atol=1e-6)
