"""The neural networks, in float32. They map points in the unit cube to values of about unit size.

Inside them the cases lie along the last axis, and so along the processor's vector lanes.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

# A valve does its throttling within a few percent of shut, and a pump's law turns at rest. So two
# narrow steps start at an input's zero, and a broad one further up.
_STEP_WIDTHS = (0.02, 0.12, 0.25)
_BROAD_CENTRE = 0.6
_CENTRE_UNIT = 0.1  # slows the centres' learning, or they would jump over a narrow step

# A layer is one matrix whose last row is the bias, so that the optimiser treats the two together.
Layer = Float[Array, "inputs+1 outputs"]


class GatedNetwork(eqx.Module):
    """Learnt scalings of each input, then residual blocks that multiply.

    A flow is a product of conductances and heads, which a block with a gate forms directly.
    """

    centres: Float[Array, " steps*inputs"]
    log_widths: Float[Array, " steps*inputs"]
    first: Layer
    blocks: tuple[tuple[Layer, Layer], ...]
    last: Layer

    @classmethod
    def untrained(
        cls, zero: np.ndarray, outputs: int, width: int, depth: int, random: np.random.Generator
    ) -> "GatedNetwork":
        """`zero` is the point at which each input is zero, or nearest to it."""
        centres = np.concatenate([zero, zero, np.full_like(zero, _BROAD_CENTRE)])
        return cls(
            centres=jnp.asarray(centres / _CENTRE_UNIT, jnp.float32),
            log_widths=jnp.asarray(np.log(_STEP_WIDTHS).repeat(len(zero)), jnp.float32),
            first=_layer(len(zero) + len(centres), width, 1.2, random),
            blocks=tuple(
                (_layer(width, width, 0.7, random), _layer(width, width, 0.7, random))
                for _ in range(depth)
            ),
            last=_layer(width, outputs, 0.1, random),
        )

    def features(self, points: Float[Array, "cases inputs"]) -> Float[Array, "features cases"]:
        """Each input, and some smooth steps in it."""
        centres, slopes = _CENTRE_UNIT * self.centres, jnp.exp(-self.log_widths)
        distances = jnp.tile(points.T, (len(_STEP_WIDTHS), 1)) - centres[:, None]
        return jnp.vstack([2 * points.T - 1, _step(distances * slopes[:, None])])

    def __call__(self, points: Float[Array, "cases inputs"]) -> Float[Array, "cases outputs"]:
        hidden = _apply(self.first, self.features(points))
        for value, gate in self.blocks:
            hidden += _apply(value, hidden) * _step(_apply(gate, hidden))
        return _apply(self.last, hidden).T


class TanhNetwork(eqx.Module):
    """The paper's network: dense layers with tanh between them."""

    layers: tuple[Layer, ...]

    @classmethod
    def untrained(
        cls, zero: np.ndarray, outputs: int, width: int, depth: int, random: np.random.Generator
    ) -> "TanhNetwork":
        sizes = [len(zero), *[width] * depth, outputs]
        return cls(tuple(_layer(sizes[at], sizes[at + 1], 1.0, random) for at in range(depth + 1)))

    def __call__(self, points: Float[Array, "cases inputs"]) -> Float[Array, "cases outputs"]:
        hidden = 2 * points.T - 1
        for layer in self.layers[:-1]:
            hidden = jnp.tanh(_apply(layer, hidden))
        return _apply(self.layers[-1], hidden).T


Network = GatedNetwork | TanhNetwork
KINDS: dict[str, type[Network]] = {"gated": GatedNetwork, "tanh": TanhNetwork}


def _layer(inputs: int, outputs: int, gain: float, random: np.random.Generator) -> Layer:
    weights = random.normal(0, gain / np.sqrt(inputs), (inputs, outputs))
    return jnp.asarray(np.vstack([weights, np.zeros(outputs)]), jnp.float32)


def _apply(layer: Layer, values: Array) -> Array:
    # A GPU's default for float32 products keeps only three digits.
    return jnp.matmul(layer[:-1].T, values, precision="highest") + layer[-1][:, None]


def _step(values: Array) -> Array:
    """From -1 to 1, as a valve's flow rises with its opening in series with a pipe."""
    return values * jax.lax.rsqrt(1 + values * values)
