"""Asks the true plant for readings and derivatives, on every core, and keeps what it answers."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxres.batching import Kernel, Progress
from jaxres.plant import ModelError, Plant
from jaxres.precision import float64
from surrogates.checkpoints import Shelf
from surrogates.domain import Domain

Readings = Float[np.ndarray, "cases sensors"]

_MOST_VALUES = 10_000_000


class Teacher:
    """A plant, seen through a domain. A case that fails is NaN.

    `asked` and `failed` count readings. Progress counts derivatives too, out of those `expected`.
    """

    def __init__(self, plant: Plant, domain: Domain, shelf: Shelf, progress: Progress) -> None:
        self.domain, self._shelf, self._progress = domain, shelf, progress
        self.asked = self.failed = self.expected = self._done = 0
        self._plant = plant
        self._nominal = np.concatenate([plant.control_vector(), plant.fault_vector()])
        faults = [len(plant.controls) + plant.fault_names.index(f.name) for f in domain.faults]
        self._columns = np.array([*range(len(plant.controls)), *faults], int)
        self._sensors = [plant.sensor_names.index(sensor.name) for sensor in domain.sensors]
        self.most_cases = max(1, _MOST_VALUES // len(self._nominal))  # in one question
        self._solve, self._slope = Kernel(_solve, plant), Kernel(_slope, plant)

    @float64
    def has_derivatives(self) -> bool:
        """False for a plant that calls code which JAX cannot differentiate."""
        try:
            eqx.filter_eval_shape(_slope, self._plant, self._nominal[None], self._nominal[None])
        except (ValueError, NotImplementedError):
            return False
        return True

    def probe(self, inputs: np.ndarray) -> Readings:
        """Readings that are neither recalled nor counted."""
        return self._run(self._solve, self._widened(inputs, self._nominal))

    def readings(self, piece: str, inputs: np.ndarray) -> Readings:
        """The readings at rows of the domain's inputs. `piece` names their checkpoint."""
        readings = self._answers(piece, self._solve, self._widened(inputs, self._nominal))
        self.asked += len(inputs)
        self.failed += int((~solved(readings)).sum())
        return readings

    def slopes(self, piece: str, points: np.ndarray, directions: np.ndarray) -> Readings:
        """How the readings change as each point moves along its direction."""
        domain = self.domain
        moves = np.zeros((len(points), len(domain.inputs)))
        moves[:, domain.columns] = directions * domain.extent[1]
        inputs = self._widened(domain.inputs_at(points), self._nominal)
        return self._answers(piece, self._slope, inputs, self._widened(moves, 0 * self._nominal))

    def doubts(self, inputs: np.ndarray, random: np.random.Generator) -> Readings:
        """For each row, a draw of the error that the plant itself declares, if any."""
        shapes = float64(eqx.filter_eval_shape)(_own_error, self._plant, self._nominal[None])
        if shapes is None:
            return np.zeros((len(inputs), len(self._sensors)), np.float32)
        seeds = random.integers(2**31, size=len(inputs))
        kernel = Kernel(_draw_own_error, self._plant)
        return np.nan_to_num(self._run(kernel, self._widened(inputs, self._nominal), seeds))

    def _widened(self, rows: np.ndarray, others: np.ndarray) -> np.ndarray:
        wide = np.tile(others, (len(rows), 1))
        wide[:, self._columns] = rows
        return wide

    def _answers(self, piece: str, kernel: Kernel, *rows: np.ndarray) -> Readings:
        like = np.empty((len(rows[0]), len(self._sensors)), np.float32)
        answers = self._shelf.recall(piece, like)
        if answers is None:
            answers = self._run(kernel, *rows)
            self._shelf.keep(piece, answers)
        self._done += len(answers)
        self._progress(self._done, self.expected)
        return answers

    def _run(self, kernel: Kernel, *rows: np.ndarray) -> Readings:
        answers = kernel.map_rows(*rows, size=self._plant.batch_size)
        with np.errstate(over="ignore"):  # too large for float32 counts as failed
            return answers[:, self._sensors].astype(np.float32)


def solved(readings: Readings) -> np.ndarray:
    """Which cases have every reading."""
    return np.isfinite(readings).all(axis=1)


def _solve(plant: Plant, inputs: Array) -> Array:
    return plant(inputs[:, : len(plant.controls)], inputs[:, len(plant.controls) :])


def _slope(plant: Plant, inputs: Array, moves: Array) -> Array:
    return jax.jvp(lambda moved: _solve(plant, moved), (inputs,), (moves,))[1]


def _own_error(plant: Plant, inputs: Array) -> ModelError | None:
    return plant.model_error(inputs[:, : len(plant.controls)], inputs[:, len(plant.controls) :])


def _draw_own_error(plant: Plant, inputs: Array, seeds: Array) -> Array:
    shifts = jnp.concatenate(_own_error(plant, inputs) or (), axis=2)
    unknowns = jax.random.normal(jax.random.key(seeds[0]), (len(inputs), shifts.shape[2]))
    return jnp.einsum("csu,cu->cs", shifts, unknowns)
