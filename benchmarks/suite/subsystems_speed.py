"""The time to diagnose by subsystem, beside the whole system."""

import functools

import numpy as np

import jaxres
from benchmarks.design_cases import held, logged, moving
from benchmarks.harness import Options, Section, Table, first_and_best
from jaxres.diagnosis.subsystems import split

WINDOWS, ROWS = 200, 10
FAULTS = {"one leak": {"leak_3": 0.5}, "two leaks": {"leak_3": 0.5, "leak_8": 0.5}}


def run(options: Options) -> Section:
    model, random = jaxres.load("fuel"), np.random.default_rng(0)
    parts, count = split(model), WINDOWS * ROWS
    settings = {"nominal": held(model, count), "moving": moving(model, count, random)}
    rows, compiling = [], None
    for case, faults in FAULTS.items():
        for name, controls in settings.items():
            log = logged(model, controls, faults, random)[0]
            diagnose = functools.partial(jaxres.diagnose, model, log)
            runs = [
                functools.partial(diagnose, max_faults=len(faults)),
                functools.partial(diagnose, subsystems=parts),
                *(functools.partial(jaxres.diagnose, part.plant, part.rows(log)) for part in parts),
            ]
            firsts, bests = zip(*(first_and_best(work, repeats=2) for work in runs), strict=True)
            compiling = compiling or firsts
            rows.append([case, name, *(f"{1000 * best / WINDOWS:.2f}" for best in bests)])
    assert compiling is not None
    return Section(
        title="Subsystems: speed",
        method=(
            f"{WINDOWS} simulated windows of {ROWS} rows of the fuel system, with all 19 faults "
            "considered. With two leaks the whole system searches all pairs. The parts run one "
            "after another; each one's own time is what a separate computer would need. Their "
            "boundary readings differ in every row, so they gain nothing from steady settings. "
            f"The first calls, which compile, took {compiling[0]:.1f} s for the whole and "
            f"{compiling[1]:.1f} s for the parts."
        ),
        tables=[
            Table(
                "Milliseconds a window",
                [
                    "faults",
                    "settings",
                    "whole",
                    "all parts, merged",
                    *(part.name for part in parts),
                ],
                rows,
            )
        ],
    )
