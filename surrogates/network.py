"""The neural networks, in float32. They map points in the unit cube to values of about unit size.

Inside them the cases lie along the last axis, and so along the processor's vector lanes. A
network's `function()` rearranges its weights once, which XLA would do in every turn of a loop.
"""

from collections.abc import Callable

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
Function = Callable[[Array], Array]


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

    def features(self) -> Function:
        """From points to (features, cases): each input, and some smooth steps in it."""
        centres, slopes = _CENTRE_UNIT * self.centres[:, None], jnp.exp(-self.log_widths)[:, None]

        def features(points: Array) -> Array:
            distances = jnp.tile(points.T, (len(_STEP_WIDTHS), 1)) - centres
            return jnp.vstack([2 * points.T - 1, _step(distances * slopes)])

        return features

    def function(self) -> Function:
        features, first, last = self.features(), _affine(self.first), _affine(self.last)
        blocks = [_affine(jnp.hstack(block)) for block in self.blocks]

        def outputs(points: Array) -> Array:
            hidden = first(features(points))
            for block in blocks:
                value, gate = jnp.split(block(hidden), 2)
                hidden += value * _step(gate)
            return last(hidden).T

        return outputs


class TanhNetwork(eqx.Module):
    """The paper's network: dense layers with tanh between them."""

    layers: tuple[Layer, ...]

    @classmethod
    def untrained(
        cls, zero: np.ndarray, outputs: int, width: int, depth: int, random: np.random.Generator
    ) -> "TanhNetwork":
        sizes = [len(zero), *[width] * depth, outputs]
        return cls(tuple(_layer(sizes[at], sizes[at + 1], 1.0, random) for at in range(depth + 1)))

    def function(self) -> Function:
        *layers, last = map(_affine, self.layers)

        def outputs(points: Array) -> Array:
            hidden = 2 * points.T - 1
            for layer in layers:
                hidden = jnp.tanh(layer(hidden))
            return last(hidden).T

        return outputs


Network = GatedNetwork | TanhNetwork
KINDS: dict[str, type[Network]] = {"gated": GatedNetwork, "tanh": TanhNetwork}


def _layer(inputs: int, outputs: int, gain: float, random: np.random.Generator) -> Layer:
    weights = random.normal(0, gain / np.sqrt(inputs), (inputs, outputs))
    return jnp.asarray(np.vstack([weights, np.zeros(outputs)]), jnp.float32)


def _affine(layer: Layer) -> Function:
    weights, bias = layer[:-1].T, layer[-1][:, None]
    # A GPU's default for float32 products keeps only three digits.
    return lambda values: jnp.matmul(weights, values, precision="highest") + bias


def _step(values: Array) -> Array:
    """From -1 to 1, as a valve's flow rises with its opening in series with a pipe."""
    return values * jax.lax.rsqrt(1 + values * values)
