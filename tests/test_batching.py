import subprocess
import sys

import pytest

from jaxres.batching import side_by_side


def test_results_keep_their_order_and_an_error_comes_through():
    nested = side_by_side(lambda n: sum(side_by_side(abs, range(n))), range(50))
    assert list(nested) == [n * (n - 1) // 2 for n in range(50)]
    with pytest.raises(ZeroDivisionError):
        list(side_by_side(lambda n: 1 / (n - 20), range(50)))


def test_a_kernel_with_dense_algebra_does_not_deadlock():
    script = """
import jax, numpy as np
from jaxres.batching import Kernel
def solve(scale, matrices):
    return jax.lax.fori_loop(0, 3, lambda _, rest: jax.numpy.linalg.inv(rest), scale * matrices)
matrices = np.tile(np.eye(20), (256 * 40, 1, 1))
np.testing.assert_allclose(Kernel(solve, 2.0).map_rows(matrices, size=256), matrices / 2)
"""
    subprocess.run([sys.executable, "-c", script], check=True, timeout=120)
