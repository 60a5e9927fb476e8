"""With nothing wrong, the loop must do nothing."""

import jaxres
from benchmarks.harness import Options, Section, Target
from jaxres.fmi import fmu_plant
from jaxres.planning import read_mission
from jaxres.runtime import run as fly

_MISSIONS = 20


def run(options: Options) -> Section:
    model, mission = jaxres.load("fuel"), read_mission("linear-leak").without_faults()
    fmu = fmu_plant(model)
    runs = [fly(mission, model=model, plant=fmu, seed=100 + seed) for seed in range(_MISSIONS)]
    windows = [diagnosis for each in runs for diagnosis in each.diagnoses]
    return Section(
        "Healthy missions",
        f"{_MISSIONS} half-hour missions with no fault and different seeds, {len(windows):,} "
        "windows in all, with every module on and the FMU as the plant.",
        [
            Target("actions taken", sum(len(each.schedule.actions) for each in runs), at_most=0),
            Target("windows with an alarm", sum(each.alarm for each in windows), at_most=0),
        ],
    )
