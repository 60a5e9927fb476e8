"""Diagnosis against recorded truth, a brute-force grid, and seeded trials on two networks."""

import jaxres
from benchmarks import trials
from benchmarks.baselines.grid import grid_posterior
from benchmarks.harness import TEST_DATA, Options, Section, Table, Target
from jaxres.plant import Plant

_TRIALS = 3000


def _recorded(plant: Plant) -> list[Target]:
    missed = gap = size_error = 0.0
    for log, max_faults in (("leaks.csv", 1), ("stuck.csv", 1), ("double.csv", 2)):
        truths = trials.recorded_truths(TEST_DATA / "truth.csv", log)
        result = jaxres.diagnose(plant, TEST_DATA / log, max_faults=max_faults)
        for found, truth in zip(result, truths, strict=True):
            right = [c for c in found.plausible if c.faults.keys() == truth.keys()]
            missed += (
                not right
                or not found.explained
                or right[0].probability < (0.4 if found.ambiguous else 0.95)
            )
            errors = [
                abs(c.faults[n] - truth[n]) for c in right for n in truth if ".stuck" not in n
            ]
            size_error = max([size_error, *errors])
            if max_faults == 1 and found.evidence is not None:
                exact, _ = grid_posterior(plant, found.evidence)
                gap = max(gap, *(abs(c.probability - exact[c.label]) for c in found.candidates))
    return [
        Target(
            "recorded windows, of 67, whose truth is under 0.95 (0.4 if ambiguous)",
            missed,
            at_most=0,
        ),
        Target("largest gap to the brute-force grid's probabilities", gap, at_most=0.02),
        Target("largest error in a recorded leak's size", size_error, at_most=0.01),
    ]


def run(options: Options) -> Section:
    plants = {"fuel": jaxres.load("fuel"), "cooling": jaxres.load(TEST_DATA / "cooling.toml")}
    rows = []
    for name, plant in plants.items():
        for controls, steady in (("steady", True), ("varying", False)):
            healthy = trials.windows_of(plant, [{}] * _TRIALS, steady=steady, seed=11)
            truths = trials.random_truths(plant.fault_names, _TRIALS, seed=12)
            faulty = trials.windows_of(plant, truths, steady=steady, seed=13)
            marks = trials.mark(jaxres.diagnose(plant, faulty), truths)
            alarms = trials.alarm_rate(jaxres.diagnose(plant, healthy))
            rows.append(
                [name, controls, alarms, marks.covered, marks.named, marks.stated, marks.plausible]
            )
    coverage = [row[3] for row in rows]
    header = ["network", "controls", "false alarms", "coverage", "named", "stated", "plausible"]
    return Section(
        "Diagnosis: accuracy",
        "The recorded logs are `leaks.csv`, `stuck.csv` and `double.csv` in `tests/data`, "
        "simulated "
        f"on the Modelica Standard Library. Each row of trials has {_TRIALS:,} healthy windows and "
        "as many with one fault of any size. A false alarm is a healthy window that names a fault "
        "first or is not explained. The other shares are of the windows in which a fault is seen: "
        "the truth is first (named) or at 1% or more (plausible), and the first candidate's mean "
        "probability (stated) should match the share named.",
        [
            *_recorded(plants["fuel"]),
            Target("false alarms, worst row", max(row[2] for row in rows), at_most=0.01),
            Target("coverage of 90% intervals, least", min(coverage), at_least=0.85),
            Target("coverage of 90% intervals, most", max(coverage), at_most=0.95),
        ],
        [Table("Seeded trials.", header, rows)],
    )
