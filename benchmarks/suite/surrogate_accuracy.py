"""The presets' errors on fresh points, in values and in gradients."""

from typing import NamedTuple

import jax
import numpy as np

import jaxres
from benchmarks.harness import IMAGES, Options, Section, Table, Target
from benchmarks.trained import trained
from jaxres.batching import Kernel
from jaxres.fmi import fmu_plant
from jaxres.plant import Plant, bounds
from jaxres.report.parity import plot_parity

POINTS, GRADIENT_POINTS = 100_000, 1024
PRESETS = ("default", "paper")
IMAGE = "surrogate_parity.png"


class Figures(NamedTuple):
    flow_mse: float
    pressure_mse: float
    operating_flow_mse: float
    median_gradient_error: float
    minutes: float
    processor_minutes: float


def _jacobians(plant: Plant, controls: np.ndarray, faults: np.ndarray) -> np.ndarray:
    """The flows' derivatives by the controls and the leaks, each scaled by its range."""
    leaks = [fault.kind == "leak" for fault in plant.faults]
    flows = [sensor.kind == "flow" for sensor in plant.sensors]
    low, high = bounds([*plant.controls, *plant.faults])
    parts = Kernel(_derivatives, plant).map_rows(controls, faults, size=256)
    scaled = np.concatenate(parts, axis=2) * (high - low)
    return scaled[:, flows][:, :, [True] * len(plant.controls) + leaks]


def _derivatives(plant: Plant, controls: jax.Array, faults: jax.Array) -> tuple[jax.Array, ...]:
    def moved(by_controls: jax.Array, by_faults: jax.Array) -> jax.Array:
        return plant(controls + by_controls, faults + by_faults * (faults >= 0))

    return jax.jacfwd(moved, argnums=(0, 1))(0 * controls[0], 0 * faults[0])


def run(options: Options) -> Section:
    fmu, random = fmu_plant("fuel"), np.random.default_rng(2024)
    flows = np.array([sensor.kind == "flow" for sensor in fmu.sensors])
    leaks = np.array([fault.kind == "leak" for fault in fmu.faults])
    controls = random.uniform(*bounds(fmu.controls), (POINTS, len(fmu.controls)))
    sizes = random.uniform(*bounds(fmu.faults), (POINTS, len(fmu.faults)))
    uniform = controls, np.where(leaks, sizes, fmu.fault_vector())
    one_leak = np.arange(len(leaks)) == random.choice(np.flatnonzero(leaks), (POINTS // 10, 1))
    operating = None, np.where(one_leak, sizes[: len(one_leak)], fmu.fault_vector())
    few = [inputs[:GRADIENT_POINTS] for inputs in uniform]
    truth, truth_in_operation = (jaxres.simulate(fmu, *at).sensors for at in (uniform, operating))
    true_slopes = _jacobians(fmu, *few)

    figures = {}
    for preset in PRESETS:
        surrogate, *seconds = trained(preset)
        readings = jaxres.simulate(surrogate, *uniform).sensors
        squares = (readings - truth) ** 2
        in_operation = (jaxres.simulate(surrogate, *operating).sensors - truth_in_operation) ** 2
        gaps, steepness = (
            np.linalg.norm(part, axis=(1, 2))
            for part in (_jacobians(surrogate, *few) - true_slopes, true_slopes)
        )
        figures[preset] = Figures(
            squares[:, flows].mean(),
            squares[:, ~flows].mean(),
            in_operation[:, flows].mean(),
            float(np.median(gaps / steepness)),
            *np.divide(seconds, 60),
        )
        if preset == "default":
            labels = ("FMU", "default surrogate")
            plot_parity(truth, readings, fmu.sensor_names, IMAGES / IMAGE, labels=labels)

    default = figures["default"]
    header = ["preset", "flow MSE", "pressure MSE", "flow MSE, nominal with one leak"]
    return Section(
        title="A surrogate's accuracy",
        method=(
            "Each preset is trained once on the fuel system's FMU alone, and kept in the cache "
            f"folder. Errors are against the FMU, on {POINTS:,} fresh points with the 13 controls "
            "and 8 leaks uniform in their ranges; flows are in kg/s and pressures in bar. The "
            "gradient error is the norm of the error in the flows' Jacobian over the norm of the "
            f"FMU's, as a median of {GRADIENT_POINTS:,} points. Times include sampling and "
            "compiling. Processor time is summed over both cores; unlike wall time, it is hardly "
            "lengthened by other work on the machine. The paper reports 1e-4 on its own plant, of "
            "which ours is a reconstruction."
        ),
        targets=[
            Target("The default's flow MSE", default.flow_mse, at_most=5e-4),
            Target("Its processor minutes of training", default.processor_minutes, at_most=10),
            Target("The default's flow MSE, against the goal", default.flow_mse, at_most=1e-4),
        ],
        tables=[
            Table(
                "Errors on fresh points",
                [*header, "gradient error", "wall minutes", "processor minutes"],
                [[preset, *row] for preset, row in figures.items()],
            )
        ],
        images=[IMAGE],
    )
