"""Marginal likelihoods and intervals, for a prior that is uniform over each fault's range.

The likelihood is close to Gaussian in a fault's progress but not in its size: below some size a
leak is simply unseen. So the Gaussian is integrated numerically, over the size.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxres.diagnosis.warp import Warp

COVERAGE = 0.9
_POINTS = 32
_REACH = 22.0  # in chi-square: the likelihood beyond is below 2e-5 of its peak


class Posterior(NamedTuple):
    """`log_share` is the log of the likelihood's mean over the prior, relative to its peak."""

    log_share: Float[Array, " fits"]
    intervals: Float[Array, "fits chosen 2"]


def integrate(
    warp: Warp,
    which: Int[Array, "fits chosen"],
    progress: Float[Array, "fits chosen"],
    pull: Float[Array, "fits chosen"],
    curvature: Float[Array, "fits chosen chosen"],
) -> Posterior:
    """Integrate the quadratic models of an `Optimum`."""
    if which.shape[1] == 1:
        low, high, moves = _grid(warp, which[:, 0], progress[:, 0], pull[:, 0], curvature[:, 0, 0])
        mass, interval = summarise(
            low, high, _log_likelihood(moves, pull[:, 0], curvature[:, 0, 0])
        )
        return Posterior(mass - jnp.log(warp.span[which[:, 0]]), interval[:, None])

    shares, intervals, widths = [], [], []
    for outer, inner in ((0, 1), (1, 0)):
        own, cross, other = (
            curvature[:, a, b] for a, b in ((outer, outer), (0, 1), (inner, inner))
        )
        free = jnp.maximum(own - cross**2 / other, 1e-12 * own)  # with the other refitted
        low, high, moves = _grid(warp, which[:, outer], progress[:, outer], pull[:, outer], free)
        push = pull[:, inner] - cross * moves
        shift = jnp.clip(push / other, -progress[:, inner], 1 - progress[:, inner])
        peaks = _log_likelihood(moves, pull[:, outer], own) + _log_likelihood(shift, push, other)
        push -= other * shift
        near, far, steps = _grid(warp, which[:, inner], progress[:, inner] + shift, push, other)
        across = jnp.log(jnp.exp(_log_likelihood(steps, push, other)).mean(axis=0) * (far - near))
        mass, interval = summarise(low, high, peaks + across)
        shares.append(mass - jnp.log(warp.span[which]).sum(axis=1))
        intervals.append(interval)
        widths.append((high - low) / warp.span[which[:, outer]])
    # The sharper size is best integrated on the inside, where its grid follows its peak.
    return Posterior(
        jnp.where(widths[0] > widths[1], shares[0], shares[1]), jnp.stack(intervals, axis=1)
    )


def _log_likelihood(move: Array, pull: Array, curvature: Array) -> Array:
    return move * (pull - curvature * move / 2)


def _grid(
    warp: Warp, fault: Array, peak: Array, pull: Array, curvature: Array
) -> tuple[Array, Array, Array]:
    """The sizes between which the likelihood lies, and the progress of even steps from its peak."""
    root = jnp.sqrt(pull**2 + _REACH * curvature)
    low = warp.size(fault, jnp.maximum(peak - _REACH / (root + pull), 0))
    high = warp.size(fault, jnp.minimum(peak + _REACH / (root - pull), 1))
    high = jnp.maximum(high, low + 1e-14 * warp.span[fault])
    middles = ((np.arange(_POINTS) + 0.5) / _POINTS).reshape(-1, *[1] * peak.ndim)
    return low, high, warp.progress(fault, low + (high - low) * middles)[0] - peak


def summarise(low: Any, high: Any, log_density: Any) -> tuple[Any, Any]:
    """The log of the integral, and an interval, for equal cells along the first axis.

    The interval is the shortest of the central one and the two one-sided ones, so that it holds a
    size at the very end of its range, such as a valve stuck shut. NumPy and JAX arrays both serve.
    """
    xp = log_density.__array_namespace__()
    peak = xp.maximum(log_density.max(axis=0), -1e300)
    masses = xp.exp(log_density - peak) + 1e-300
    below = xp.cumsum(masses, axis=0)
    total, cell = below[-1], (high - low) / len(masses)

    def quantile(share: float) -> Any:
        return low + cell * xp.clip((share * total - below) / masses + 1, 0, 1).sum(axis=0)

    tail = 1 - COVERAGE
    start, end = quantile(tail / 2), quantile(1 - tail / 2)
    for other_start, other_end in ((low, quantile(COVERAGE)), (quantile(tail), high)):
        shorter = other_end - other_start < end - start
        start, end = xp.where(shorter, other_start, start), xp.where(shorter, other_end, end)
    return peak + xp.log(total * cell), xp.stack([start, end], axis=-1)
