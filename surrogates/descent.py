"""Stochastic descent in rounds of a fixed length, which can be taken up again after any of them."""

import functools
import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
import optax
from jaxtyping import Array

from jaxres.batching import Progress
from jaxres.errors import ConvergenceError
from surrogates.checkpoints import Shelf
from surrogates.recipes import Recipe
from surrogates.soap import scale_by_soap

_STEPS_IN_A_ROUND = 40
_WARM_UP_STEPS = 100
_DECAYING_SHARE = 0.8
_SECONDS_TO_A_CHECKPOINT = 10.0
_OPTIMISERS = {"soap": scale_by_soap(), "adam": optax.scale_by_adam()}

Model = TypeVar("Model")


class Source(NamedTuple):
    """Arrays with equally many rows, of which each step draws `batch`."""

    arrays: tuple[np.ndarray, ...]
    batch: int


class _State(NamedTuple):
    model: Any
    optimiser: optax.OptState
    done: Any


def descend(
    model: Model,
    loss: Callable[..., Array],
    constants: Any,
    sources: Sequence[Source],
    recipe: Recipe,
    seed: int,
    shelf: Shelf,
    progress: Progress,
) -> Model:
    """Minimise `loss(model, constants, *batches)`, a module-level function, with a batch a source.

    A round's batches depend on its number alone, so a resumed run ends where an unbroken one does.
    """
    with jax.enable_x64(False):
        state = _State(model, _OPTIMISERS[recipe.optimiser].init(model), np.int32(0))
        state = shelf.recall("weights", state) or state
        kept_at = time.monotonic()
        for first in range(int(state.done), recipe.steps, _STEPS_IN_A_ROUND):
            random = np.random.default_rng([seed, first])
            batches = [_draw(source, random) for source in sources]
            rates = _rates(recipe, first + np.arange(_STEPS_IN_A_ROUND))
            state, value = _round(loss, recipe.optimiser, state, constants, rates, batches)
            if not np.isfinite(value):
                raise ConvergenceError(
                    f"training diverged near step {first:,}: lower the learning rate"
                )
            if time.monotonic() - kept_at > _SECONDS_TO_A_CHECKPOINT:
                shelf.keep("weights", state)
                kept_at = time.monotonic()
            progress(min(int(state.done), recipe.steps), recipe.steps)
        shelf.keep("weights", state)
    return state.model


def _draw(source: Source, random: np.random.Generator) -> tuple[np.ndarray, ...]:
    rows = random.integers(len(source.arrays[0]), size=(_STEPS_IN_A_ROUND, source.batch))
    return tuple(array.take(rows, axis=0) for array in source.arrays)


def _rates(recipe: Recipe, steps: np.ndarray) -> np.ndarray:
    """The learning rate of each step; zero past the last."""
    share = 1.0 * (steps < recipe.steps)
    if recipe.optimiser == "soap":
        falling = (1 - steps / recipe.steps) / _DECAYING_SHARE
        share = np.minimum((steps + 1) / _WARM_UP_STEPS, falling).clip(0, 1)
    return (recipe.learning_rate * share).astype(np.float32)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _round(
    loss: Callable[..., Array],
    optimiser: str,
    state: _State,
    constants: Any,
    rates: Array,
    batches: Any,
) -> tuple[_State, Array]:
    def step(state: _State, given: tuple[Array, Any]) -> tuple[_State, Array]:
        rate, batch = given
        value, gradient = jax.value_and_grad(loss)(state.model, constants, *batch)
        ascent, moments = _OPTIMISERS[optimiser].update(gradient, state.optimiser)
        model = optax.apply_updates(state.model, optax.tree.scale(-rate, ascent))
        return _State(model, moments, state.done + 1), value

    state, values = jax.lax.scan(step, state, (rates, batches))
    return state, values.mean()
