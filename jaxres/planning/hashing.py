"""Fingerprints, orderings and a table of what has been seen, for arrays of states under `jit`."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, UInt64

from jaxres.planning.hints import stored

LAST = np.uint64(2**64 - 1)
"""The rank of an empty place."""

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_WAYS = 8  # keys to a cache line


def scramble(bits: Any) -> Any:
    """The finaliser of SplitMix64: every bit of the input reaches every bit of the output."""
    bits = (bits ^ (bits >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> 27)) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> 31)


def fingerprint(states: Any) -> UInt64[Array, " states"]:
    """64 bits, never 0, for each row of a pytree of arrays."""
    leaves = jax.tree.leaves(states)
    total, used = jnp.zeros(len(leaves[0]), jnp.uint64), 1
    for leaf in leaves:
        rows = leaf.reshape(len(leaf), int(np.prod(leaf.shape[1:])))
        salts = scramble(np.arange(used, used + rows.shape[1], dtype=np.uint64) * _GOLDEN) | 1
        used += rows.shape[1]
        if jnp.issubdtype(rows.dtype, jnp.floating):
            one_form = jnp.where(jnp.isnan(rows), jnp.nan, jnp.where(rows == 0, 0.0, rows))
            rows = jax.lax.bitcast_convert_type(one_form.astype(jnp.float64), jnp.uint64)
        words = rows.astype(jnp.uint64)
        # A product carries bits only upwards, which is enough for those of a narrow number.
        mixed = words * salts if rows.dtype.itemsize < 8 else scramble(words + salts)
        total += mixed.sum(axis=1)
    return stored(scramble(total) | 1)


def uniform(seeds: UInt64[Array, " states"], *shape: int) -> Float[Array, "states ..."]:
    """Numbers in [0, 1) that look random, and depend only on each seed."""
    salts = np.arange(1, 1 + int(np.prod(shape)), dtype=np.uint64) * _GOLDEN
    bits = scramble(seeds[:, None] + salts).reshape(len(seeds), *shape)
    return (bits >> 40).astype(jnp.int32) * 2.0**-24


def rank_of(values: Float[Array, " states"]) -> UInt64[Array, " states"]:
    """Whole numbers in the order of the values, with NaN last."""
    values = jnp.where(jnp.isnan(values), jnp.inf, values).astype(jnp.float64)
    bits = jax.lax.bitcast_convert_type(values, jnp.uint64)
    return jnp.where(values < 0, ~bits, bits | np.uint64(1 << 63))


def _with_index(ranks: Array) -> tuple[Array, np.uint64]:
    mask = np.uint64((1 << len(ranks).bit_length()) - 1)
    return (ranks & ~mask) | jnp.arange(len(ranks), dtype=jnp.uint64), mask


def order_of(ranks: UInt64[Array, " states"]) -> Int[Array, " states"]:
    """A stable `argsort` that ignores the lowest bits: XLA sorts one array far faster than two."""
    packed, mask = _with_index(ranks)
    return (jax.lax.sort(packed, is_stable=False) & mask).astype(jnp.int32)


def places_of(flags: Bool[Array, " states"]) -> Int[Array, " states"]:
    """Where the true flags are, in order, and then zeros."""
    turn = jnp.where(flags, flags.cumsum(dtype=jnp.int32) - 1, len(flags))
    places = jnp.arange(len(flags), dtype=jnp.int32)
    return jnp.zeros_like(places).at[turn].set(places, mode="drop")


class Seen(NamedTuple):
    """The least cost at which each fingerprint was met. When crowded it forgets; it never lies."""

    keys: UInt64[Array, " slots"]
    costs: Float[Array, " slots"]

    @classmethod
    def empty(cls, slots: int) -> "Seen":
        size = max(1 << (slots - 1).bit_length(), _WAYS)
        return cls(jnp.zeros(size, jnp.uint64), jnp.zeros(size, jnp.float64))

    def admit(
        self, keys: UInt64[Array, " n"], costs: Float[Array, " n"], wanted: Bool[Array, " n"]
    ) -> tuple["Seen", Bool[Array, " n"]]:
        """Record a batch, and say which of the `wanted` are cheaper than any like them so far."""
        size = len(self.keys)
        # A key has a few neighbouring slots. It takes its own, else a free one, else any.
        home = jnp.where(wanted, _slots(keys, size, 1), 0)  # the others stay in the cache
        ways = jnp.arange(_WAYS, dtype=jnp.int32)
        bucket = stored(self.keys.reshape(-1, _WAYS)[jax.lax.div(home, np.int32(_WAYS))])
        fit = jnp.where(bucket == keys[:, None], 0, jnp.where(bucket == 0, _WAYS, 2 * _WAYS))
        choice = (fit.astype(jnp.int32) + (ways ^ (home[:, None] & (_WAYS - 1)))).min(axis=1)
        slot = home ^ (choice & (_WAYS - 1))
        known = choice < _WAYS
        new = wanted & (~known | (costs < self.costs[jnp.where(known, slot, 0)]))
        new = _cheapest_of_each(keys, costs, new)
        filled = self.keys.at[jnp.where(new, slot, size)].set(keys, mode="drop")
        won = new & (filled[slot] == keys)
        return Seen(filled, self.costs.at[jnp.where(won, slot, size)].set(costs, mode="drop")), new


def _slots(keys: Array, size: int, shift: int) -> Array:
    return ((keys >> shift) & np.uint64(size - 1)).astype(jnp.int32)


def _cheapest_of_each(keys: Array, costs: Array, wanted: Array) -> Array:
    """Keys bid for slots, with no sort. Those that lose to another key bid once more."""
    size = 4 << len(keys).bit_length()
    bids, mask = _with_index(rank_of(costs))
    bidding, kept = wanted, wanted
    for shift in (1, 33):
        slot = _slots(keys, size, shift)
        best = jnp.full(size, LAST).at[jnp.where(bidding, slot, size)].min(bids, mode="drop")[slot]
        settled = bidding & (keys.at[(best & mask).astype(jnp.int32)].get(mode="clip") == keys)
        kept &= ~settled | (best == bids)
        bidding &= ~settled
    return kept
