"""How long the three services take over a window."""

import time

import numpy as np

import jaxres
from benchmarks.harness import Options, Section, Table, Target
from benchmarks.planning_cases import with_leak
from jaxres.fmi import fmu_plant
from jaxres.runtime import run as fly


def run(options: Options) -> Section:
    model = jaxres.load("fuel")
    fmu = fmu_plant(model)
    growing = with_leak("linear-leak", 1)
    later = {"profile": "linear", "onset": 300, "initial": 0.1, "change": 0.002, "limit": 0.7}
    missions = {
        "leak 3, exponential": with_leak("exponential-leak", 3),
        "leak 1, linear": growing,
        "leak 7, linear": with_leak("linear-leak", 7),
        "leak 1, then leak 6": growing.replace(faults={"leak_1": 0.45, "leak_6": later}),
    }
    rows, slowest = [], 0.0
    for name, mission in missions.items():
        first = fly(mission, model=model, plant=fmu)
        began = time.perf_counter()
        cycles = fly(mission, model=model, plant=fmu).cycles
        whole = time.perf_counter() - began
        rows.append([name, 1000 * np.median(cycles), cycles.max(), whole, first.cycles.max()])
        slowest = max(slowest, cycles.max())
    header = [
        "mission",
        "median cycle (ms)",
        "slowest (s)",
        "whole run (s)",
        "slowest at first (s)",
    ]
    return Section(
        "Cycle time of the closed loop",
        "A cycle is all that the three services do with one 10 s window, one after another: "
        "diagnosis, prognosis, and any test design or plan. The FMU is the plant. Each mission is "
        "flown twice, and the second flight is timed; the last column is the first flight's, which "
        "compiles what the missions above it have not.",
        [Target("slowest cycle, once compiled (s)", slowest, at_most=10)],
        [Table("Half-hour missions.", header, rows)],
    )
