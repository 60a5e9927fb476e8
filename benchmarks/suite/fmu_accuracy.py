"""The FMU against the reference table, and the JAX solver against the FMU."""

import numpy as np

import jaxres
from benchmarks.harness import IMAGES, TEST_DATA, Options, Section, Table, Target
from jaxres.fmi import fmu_plant, validate
from jaxres.report.parity import plot_parity
from jaxres.tables import bind, read_log

_POINTS = 10_000
_IMAGE = "fmu_parity.png"


def _error_on_the_reference_table() -> float:
    oracle = fmu_plant("fuel")
    table = bind(read_log(TEST_DATA / "reference.csv"), oracle)
    return float(np.abs(np.asarray(oracle(table.controls, table.faults)) - table.sensors).max())


def run(options: Options) -> Section:
    error = _error_on_the_reference_table()
    targets = [Target("FMU against reference.csv, largest error", error, at_most=1e-6)]
    rows = []
    for name, model in (("fuel", "fuel"), ("cooling", TEST_DATA / "cooling.toml")):
        result = validate(jaxres.load(model), points=_POINTS)
        unsolved = sum(result.unsolved.values())
        targets += [
            Target(
                f"JAX against the FMU on {name}, largest error", result.errors.max(), at_most=1e-6
            ),
            Target(f"Points on {name} that either left unsolved", unsolved, at_most=0),
        ]
        errors = result.max_error("flow"), result.max_error("pressure")
        rows.append([name, result.points, *errors, result.gradient_errors.max()])
        if name == "fuel":
            names = [sensor.name for sensor in result.sensors]
            plot_parity(
                result.reference, result.model, names, IMAGES / _IMAGE, labels=("FMU", "JAX")
            )
    header = ["network", "points", "flow error", "pressure error", "relative gradient error"]
    return Section(
        title="Accuracy against the FMU",
        method=(
            "Each network is written in Modelica and compiled to an FMU that shares no equation or "
            "solver code with the JAX model. The reference table holds 1,000 simulated points, to "
            "ten digits, from the Modelica Standard Library's components. Of the 10,000 points, "
            "30% are corner cases: shut valves, stopped pumps and, on the fuel system, reversed "
            "ones. Errors are absolute, in each sensor's unit. Gradients are compared in random "
            "directions at 100 further points."
        ),
        targets=targets,
        tables=[Table("The largest differences between JAX and the FMU", header, rows)],
        images=[_IMAGE],
    )
