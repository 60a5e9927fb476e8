"""An FMU as a Plant."""

import tempfile
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxres.errors import InputError
from jaxres.files import PathLike
from jaxres.fmi import archive, bridge
from jaxres.fmi.evaluator import Setup
from jaxres.fmi.pool import Pool
from jaxres.fmi.spec import Running, Variables
from jaxres.plant import Control, Fault, Plant, Sensor, Solution


class FmuPlant(Plant):
    """An FMU that runs in worker processes. `jaxres.load` makes one from a mapping file.

    A case that crashes, hangs or gives NaN has that as its status, and the batch goes on.

    >>> import jaxres
    >>> from jaxres.fmi import fmu_plant
    >>> plant = fmu_plant(jaxres.load("fuel"))
    >>> round(float(plant(faults=plant.fault_vector({"leak_3": 0.5}))[0]), 2)
    1.18
    """

    controls: tuple[Control, ...] = eqx.field(static=True)
    faults: tuple[Fault, ...] = eqx.field(static=True)
    sensors: tuple[Sensor, ...] = eqx.field(static=True)
    _pool: Pool = eqx.field(static=True, repr=False)

    def solve_cases(self, controls: Array, faults: Array, guess: Array | None) -> Solution:
        answers = bridge.evaluate(self._pool, controls, faults)
        status = jax.lax.stop_gradient(answers[:, -1]).astype(jnp.int32)
        return Solution(answers[:, :-1], status, jnp.zeros((len(answers), 0)))

    @property
    def setup(self) -> Setup:
        """What an `Evaluator` needs to run this FMU directly, for as long as the plant lives."""
        return self._pool.setup

    def close(self) -> None:
        """End the worker processes now, rather than at exit. They start again when needed."""
        self._pool.close()


def open_fmu(fmu: Path, variables: Variables, running: Running, source: PathLike) -> FmuPlant:
    """The Plant of an FMU's `variables`. `source` names the mapping in messages."""
    folder = tempfile.TemporaryDirectory(prefix="jaxres-fmu-")
    try:
        description = archive.unpack(fmu, Path(folder.name))
        try:
            setup = archive.set_up(description, Path(folder.name), variables, running)
        except InputError as error:
            raise InputError(f"{source}: {error}") from None
        pool = Pool(setup, folder, running.timeout, str(source))
    except BaseException:
        folder.cleanup()
        raise
    return FmuPlant(
        tuple(Control(n, c.nominal, *c.range, c.kind) for n, c in variables.controls.items()),
        tuple(
            Fault(n, f.nominal, *f.range, f.kind, f.overrides) for n, f in variables.faults.items()
        ),
        tuple(Sensor(n, s.noise, s.kind, s.unit) for n, s in variables.sensors.items()),
        pool,
    )
