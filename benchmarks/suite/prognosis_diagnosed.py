"""Remaining life from our own diagnosis of the paper's growing leaks."""

import json

import numpy as np

import jaxres
from benchmarks.harness import Options, Section, Table
from benchmarks.lifetimes import close, covered, relative_lives, targets
from benchmarks.shapes import THRESHOLD, Case
from jaxres.planning import read_mission
from jaxres.prognostics.diagnoses import follow

_SEEDS, _WINDOW = 50, 10
_LEAKS = [f"leak_{number}" for number in range(1, 9)]
# Each mission's onset, and the time at which its leak reaches the threshold.
_MISSIONS = {"linear-leak": (0, 960.0), "exponential-leak": (500, 500 + 400 * np.log2(1.8))}


def diagnosed(name: str, rng: np.random.Generator, seeds: int) -> list[Case]:
    """For each leak and seed, the likeliest fault's estimates until halfway to failure."""
    mission, (onset, end) = read_mission(name), _MISSIONS[name]
    plant, (profile,) = mission.load(), mission.faults.values()
    time = np.arange(_WINDOW * round((onset + end) / 2 / _WINDOW), dtype=float)
    logs = []
    for leak in _LEAKS:
        exact = np.asarray(
            plant(None, mission.replace(faults={leak: profile}).trajectory.at(plant, time))
        )
        for noisy in exact + plant.noise * rng.normal(size=(seeds, *exact.shape)):
            logs.append({"time": time, **dict(zip(plant.sensor_names, noisy.T, strict=True))})
    found = []
    for diagnoses in jaxres.diagnose(plant, logs, window=_WINDOW):
        *_, (_, tracker) = follow((json.dumps(window.to_dict()) for window in diagnoses), name)
        likeliest = tracker.suspects()[0]
        found.append(Case(name, likeliest, end - likeliest.end))
    return found


def run(options: Options) -> Section:
    rng, rows, every = np.random.default_rng(7), [], []
    for name in _MISSIONS:
        found = diagnosed(name, rng, _SEEDS)
        lives = relative_lives(found)
        named = np.mean([case.series.name for case in found] == np.repeat(_LEAKS, _SEEDS))
        width = 100 * float(np.median(lives[:, 2] - lives[:, 0]))
        rows.append([name, close(lives[:, 1], 1), covered(lives, 1), width, 100 * named])
        every += targets(name, lives, 1)
    header = ("mission", "within 20% (%)", "covered (%)", "interval's width (% of the life)")
    return Section(
        "Remaining life from our own diagnosis",
        f"Each of the eight leaks grows as in the paper's two missions, with {_SEEDS} seeds of the "
        f"sensors' noise. The simulated logs are diagnosed in windows of {_WINDOW} s with every "
        "fault as a candidate, and the JSON Lines go to prognosis as they are. The likeliest "
        f"fault's time to reach {THRESHOLD} is predicted halfway from its onset, and scored on "
        "the true leak's even where a look-alike is the likeliest. The exponential leak "
        "is hidden by the noise until about ten windows before then. These missions are among the "
        "curves to which the priors are fitted, on other seeds.",
        every,
        [Table("Each mission", (*header, "true leak is the likeliest (%)"), rows)],
    )
