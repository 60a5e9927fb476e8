"""Loops over cases, against the same functions run by JAX itself."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxres.fusion import available, fused, program
from jaxres.hydraulics.rows import add, put, take

pytestmark = pytest.mark.skipif(not available(), reason="not a version of JAX that was tried")

ROWS, CASES = 12, 40


@pytest.fixture(autouse=True)
def in_float64():
    with jax.enable_x64(True):
        yield


def tables(seed, dtype=np.float64):
    rng = np.random.default_rng(seed)
    return rng.normal(size=(ROWS, CASES)).astype(dtype), rng.normal(size=(ROWS, 1)).astype(dtype)


def drawn(seed, varying, shared):
    """A seeded tangle of every operation that is unrolled, with many zeros, ones and twos."""
    rng = np.random.default_rng(seed)
    pool = [varying, shared + 0 * varying]

    def known():
        return rng.choice([0, 1, -1, 2, -2, 4, 0.5, -0.25, 3], (ROWS, 1)).astype(varying.dtype)

    def rows():
        return rng.permutation(ROWS).astype(np.int32)

    moves = [
        lambda a, b: known() * a + known() * b,
        lambda a, b: known() * a - known() * a + known(),
        lambda a, b: jnp.tanh(known() * a * (known() * b)),
        lambda a, b: jnp.sqrt(abs(known() * a**2)) - jnp.sqrt(abs(known() * b)),
        lambda a, b: a / (1 + b * b) - b / 4 + (2 + jnp.square(a)) ** -2,
        lambda a, b: jnp.where((a < b) & ~(b >= known()) | (known() > 1), -a, known()),
        lambda a, b: jnp.where(a > 0, b <= 0, known() > 0) * jnp.exp(-abs(b)),
        lambda a, b: jnp.maximum(a, known()) + jnp.minimum(a, b) * jnp.sign(b),
        lambda a, b: add(a, rows() // 3, take(b, rows())) / 4,
        lambda a, b: put(a, rows()[:5], jnp.concatenate([b[1:7:2], jnp.split(a, [2])[0]])),
        lambda a, b: jax.jvp(lambda x: x * x * jnp.tanh(x), (a,), (jnp.ones_like(a),))[1] / 8,
    ]
    for move in [*rng.permutation(moves), *rng.permutation(moves)]:
        pool.append(move(pool[-1], pool[rng.integers(len(pool))]))
    return jnp.concatenate([*pool[-3:], varying[:1], jnp.ones_like(varying[:1])])


def loops_in(function, *arguments):
    return jax.jit(function).lower(*arguments).as_text().count("fusion_kind kLoop")


@pytest.mark.parametrize("seed", range(4))
def test_a_loop_gives_what_jax_gives(seed):
    given = tables(seed)
    assert loops_in(lambda *given: fused(drawn, seed, *given), *given) >= 1
    expected = jax.jit(drawn, static_argnums=0)(seed, *given)
    np.testing.assert_allclose(fused(drawn, seed, *given), expected, rtol=1e-9, atol=1e-9)


def test_a_long_function_is_shared_among_loops(monkeypatch):
    monkeypatch.setattr(program, "_MOST_OPERATIONS", 250)
    given = tables(9, np.float32)
    assert loops_in(lambda *given: fused(drawn, 0, *given), *given) >= 3
    expected = jax.jit(drawn, static_argnums=0)(0, *given)
    np.testing.assert_allclose(fused(drawn, 0, *given), expected, rtol=1e-3, atol=1e-3)


def early_flags(_, varying, shared):
    flags = (varying > shared) & (varying < 1)
    return jnp.where(flags, long_chain(8, varying, shared), 2 * varying)


def test_a_flag_reaches_a_later_loop(monkeypatch):
    monkeypatch.setattr(program, "_MOST_OPERATIONS", 250)
    given = tables(0)
    assert loops_in(lambda *given: fused(early_flags, None, *given), *given) >= 2
    np.testing.assert_allclose(fused(early_flags, None, *given), early_flags(None, *given))


def long_chain(steps, varying, shared):
    for _ in range(steps):
        varying = varying * jnp.tanh(varying) + shared
    return varying


def test_loops_of_the_greatest_size_compile():
    given = tables(0)
    # 53 steps just fit in one loop, and XLA would abort on one of 56.
    for steps, loops in ((53, 1), (56, 2)):
        assert loops_in(lambda *given, n=steps: fused(long_chain, n, *given), *given) == loops
        np.testing.assert_allclose(fused(long_chain, steps, *given), long_chain(steps, *given))


@pytest.mark.parametrize("axes", [(0, None), (None, 2), (1, 0)])
def test_vmap_adds_cases(axes):
    given = [
        table if axis is None else np.stack([table, 2 * table, -table], axis)
        for table, axis in zip(tables(1), axes, strict=True)
    ]
    ours = jax.vmap(lambda *given: fused(long_chain, 2, *given), axes)(*given)
    np.testing.assert_allclose(ours, jax.vmap(lambda *given: long_chain(2, *given), axes)(*given))


@pytest.mark.parametrize("shape", [(1, 1), (2, 16), (16, 16), (ROWS, CASES), (ROWS, 100_000)])
def test_a_loop_runs_in_a_while_of_any_size_with_results_unused(shape):
    varying, shared = np.linspace(-1, 1, np.prod(shape)).reshape(shape), np.ones((shape[0], 1))

    @jax.jit
    def first_row(varying):
        again = jax.lax.fori_loop(0, 3, lambda _, x: fused(long_chain, 1, x, shared), varying)
        return fused(long_chain, 1, again, shared)[0]

    np.testing.assert_allclose(first_row(varying), long_chain(4, varying, shared)[0])


@pytest.mark.parametrize(
    "function",
    [
        lambda _, a, b: jnp.sin(a) * b,
        lambda _, a, b: jnp.cumsum(a, axis=0),
        lambda _, a, b: jnp.take_along_axis(a, (a > b).astype(int), axis=0),
    ],
)
def test_what_cannot_be_unrolled_is_left_to_jax(function):
    given = tables(2)
    assert loops_in(lambda *given: fused(function, None, *given), *given) == 0
    np.testing.assert_array_equal(fused(function, None, *given), function(None, *given))


def test_loops_can_be_switched_off(monkeypatch):
    monkeypatch.setenv("JAXRES_FUSION", "0")
    assert loops_in(lambda *given: fused(long_chain, 1, *given), *tables(0)) == 0


def test_an_exported_function_is_portable():
    given = tables(3)
    exported = jax.export.export(jax.jit(lambda *given: fused(long_chain, 2, *given)))(*given)
    assert "mhlo.fusion" not in exported.mlir_module()
    np.testing.assert_allclose(exported.call(*given), long_chain(2, *given))


def test_a_small_networks_step_and_its_derivative_are_each_one_loop(fuel):
    controls = np.tile(fuel.control_vector(), (64, 1))
    steps = loops_in(lambda at: fuel(at), controls)
    assert steps in (1, 2)  # the step with a line search has the same loop again
    assert loops_in(lambda at: jax.jvp(fuel, (at,), (at,)), controls) == steps + 1
