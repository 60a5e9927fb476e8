import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxres.hydraulics import water
from jaxres.hydraulics.elimination import Gains, Graph


@pytest.mark.parametrize("junctions", [7, 120])  # written out, and as a loop
def test_lopsided_links_against_a_dense_solve(junctions):
    rng = np.random.default_rng(junctions)
    loops = np.array([rng.choice(junctions, 2, replace=False) for _ in range(junctions)]).T
    starts = np.append(loops[0], np.arange(junctions))
    ends = np.append(loops[1], np.arange(junctions) + 1)  # a chain that ends at the boundary
    graph = Graph(junctions, starts, ends, lopsided=[0, 1, 2])
    conductances, gains = rng.uniform(0.1, 10, (len(starts), 1)), rng.uniform(0, 1, (2, 3, 1))
    injections = rng.normal(size=(junctions + 1, 1))

    plain = np.eye(junctions + 1)[graph.starts], np.eye(junctions + 1)[graph.ends]
    weights = np.ones((2, len(starts), 1))
    weights[:, :3] = gains
    answering = weights[0] * plain[0] - weights[1] * plain[1]
    matrix = ((plain[0] - plain[1]).T @ (conductances * answering))[:-1, :-1]

    @jax.jit
    def both_ways():
        factors = graph.factor(jnp.asarray(conductances), Gains(*gains))
        return [
            graph.substitute(factors, jnp.asarray(injections), transposed=way)
            for way in (False, True)
        ]

    with jax.enable_x64(True):
        found = both_ways()
    for pressures, dense in zip(found, (matrix, matrix.T), strict=True):
        expected = np.linalg.solve(dense, injections[:-1])
        np.testing.assert_allclose(np.asarray(pressures)[:-1], expected, rtol=1e-9, atol=1e-10)


def test_hazen_williams_is_exact_over_many_decades():
    flows = np.geomspace(1e-30, 1e30, 5000)
    with jax.enable_x64(True):
        losses = jax.jit(lambda q: water.hazen_williams(q, resistance=2.0, creep=0.0))(flows)
    np.testing.assert_allclose(losses, 2 * flows**1.852, rtol=1e-13)
