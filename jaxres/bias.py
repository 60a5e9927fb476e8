"""A biased sensor as one more fault, on any Plant."""

import dataclasses

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from jaxres.plant import Control, Fault, ModelError, Plant, Sensor, Solution

SUFFIX = ".bias"
_RANGE_IN_NOISES = 1000


class _Biased(Plant):
    inner: Plant
    controls: tuple[Control, ...] = eqx.field(static=True)
    faults: tuple[Fault, ...] = eqx.field(static=True)
    sensors: tuple[Sensor, ...] = eqx.field(static=True)

    @property
    def state_size(self) -> int:
        return self.inner.state_size

    @property
    def batch_size(self) -> int:
        return self.inner.batch_size

    def for_batches(self) -> Plant:
        return dataclasses.replace(self, inner=self.inner.for_batches())

    def for_fitting(self) -> Plant:
        return dataclasses.replace(self, inner=self.inner.for_fitting())

    def model_error(self, controls: Array, faults: Array) -> ModelError | None:
        return self.inner.model_error(controls, faults[:, : len(self.inner.faults)])

    def solve_cases(self, controls: Array, faults: Array, guess: Array | None) -> Solution:
        own, biases = jnp.split(faults, [len(self.inner.faults)], axis=1)
        solution = self.inner.solve_cases(controls, own, guess)
        return solution._replace(sensors=solution.sensors + biases)


def with_biases(plant: Plant) -> Plant:
    """The plant with a fault `NAME.bias` for each sensor: an offset of up to 1,000 times its noise.

    >>> import jaxres
    >>> plant = jaxres.with_biases(jaxres.load("fuel"))
    >>> round(float(plant(faults=plant.fault_vector({"flow_1.bias": 0.25}))[0]), 2)
    1.25
    """
    if isinstance(plant, _Biased):
        return plant
    reaches = {sensor.name + SUFFIX: _RANGE_IN_NOISES * sensor.noise for sensor in plant.sensors}
    biases = tuple(
        Fault(name, 0.0, -reach, reach, "bias", proportional=True)
        for name, reach in reaches.items()
    )
    return _Biased(
        inner=plant, controls=plant.controls, faults=plant.faults + biases, sensors=plant.sensors
    )
