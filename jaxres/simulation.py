"""Any number of cases through any Plant, in bounded memory, on every core and device."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Int

from jaxres.batching import Kernel, Progress
from jaxres.errors import ConvergenceError
from jaxres.plant import Plant, Status, checked_inputs

_MANY, _VERY_MANY = 64, 256  # chunks
_SMALL_STATE, _TINY_STATE = 500, 100


@dataclass(frozen=True, eq=False)
class Simulation:
    """Sensor values and a `Status` for each case. `simulation["name"]` is one sensor's values."""

    names: tuple[str, ...]
    sensors: Float[np.ndarray, "*batch sensors"]
    status: Int[np.ndarray, "*batch"]

    @property
    def converged(self) -> np.ndarray:
        return self.status == Status.OK

    def __getitem__(self, name: str) -> np.ndarray:
        return self.sensors[..., {known: at for at, known in enumerate(self.names)}[name]]

    def raise_failures(self, place: Callable[[int], str] = "case {}".format) -> None:
        """Raise `ConvergenceError` if a case failed. `place` names a case, given its index."""
        failed = np.flatnonzero(~self.converged)
        if len(failed):
            cause = Status(self.status.flat[failed[0]]).message
            raise ConvergenceError(
                f"{place(int(failed[0]))}: {cause} ({len(failed)} of {self.status.size} failed)"
            )


def simulate(
    plant: Plant,
    controls: ArrayLike | None = None,
    faults: ArrayLike | None = None,
    *,
    throw: bool = True,
    progress: Progress | None = None,
) -> Simulation:
    """Solve a batch of any size. To solve inside your own `jit` or `grad`, call the plant itself.

    A case that fails raises `ConvergenceError`; with `throw=False` it is NaN, with its status.

    >>> import jaxres
    >>> plant = jaxres.load("fuel")
    >>> leaks = [plant.fault_vector({"leak_7": size}) for size in (0.0, 0.7)]
    >>> jaxres.simulate(plant, faults=leaks)["flow_7"].round(2)
    array([1.  , 0.67])
    """
    inputs = [np.asarray(given, dtype=float) for given in checked_inputs(plant, controls, faults)]
    batch = np.broadcast_shapes(*(given.shape[:-1] for given in inputs))
    cases, width = int(np.prod(batch)), len(plant.sensors)
    flat = [
        np.broadcast_to(given, (*batch, given.shape[-1])).reshape(cases, given.shape[-1])
        for given in inputs
    ]
    sensors, status = np.empty((0, width)), np.empty(0, np.int32)
    if cases:
        kernel = Kernel(_solve, plant.for_batches() if cases >= _MANY * plant.batch_size else plant)
        sensors, status = kernel.map_rows(
            *flat, size=_cases_a_call(plant, cases), progress=progress
        )
    result = Simulation(plant.sensor_names, sensors.reshape(*batch, width), status.reshape(batch))
    if throw:
        result.raise_failures()
    return result


def _cases_a_call(plant: Plant, cases: int) -> int:
    # Three shapes in all: the larger spread the cost of a call, and small jobs do not pay for it.
    chunks, size = cases // plant.batch_size, plant.batch_size
    if 0 < plant.state_size <= _TINY_STATE and chunks >= _VERY_MANY:
        return 64 * size
    return 8 * size if plant.state_size <= _SMALL_STATE and chunks >= _MANY else size


def _solve(plant: Plant, controls: Array, faults: Array) -> tuple[Array, Array]:
    def one_chunk(inputs: tuple[Array, Array]) -> tuple[Array, Array]:
        solution = plant.solve(*inputs)
        return solution.sensors, solution.status

    # Chunk by chunk, a case stays in the cache from its inputs to its readings.
    cases, size = len(controls), plant.batch_size
    if cases == size:
        return one_chunk((controls, faults))
    chunks = [given.reshape(cases // size, size, given.shape[1]) for given in (controls, faults)]
    sensors, status = lax.map(one_chunk, tuple(chunks))
    return sensors.reshape(cases, len(plant.sensors)), status.reshape(cases)
