"""Diagnosis of a plant that is 5% off its model, before and after calibration."""

import numpy as np

import jaxres
from benchmarks import trials
from benchmarks.detuning import detuned
from benchmarks.harness import Options, Section, Table, Target

_PLANTS, _HEALTHY_ROWS, _WINDOWS = 3, 600, 200


def run(options: Options) -> Section:
    model = jaxres.load("fuel")
    leaks = [{name: 0.5} for name in model.fault_names[:8]] * 10
    cases = [
        ("none", False),
        ("varying", False),
        ("varying", True),
        ("steady", True),
        ("steady", False),
    ]
    results: dict[tuple[str, bool], list[list[float]]] = {case: [] for case in cases}
    for seed in range(_PLANTS):
        plant, models = detuned(model, seed), {"none": model}
        for name, steady in (("varying", False), ("steady", True)):
            log = trials.windows_of(plant, [{}] * (_HEALTHY_ROWS // 10), steady=steady, seed=seed)
            models[name] = jaxres.calibrate(model, trials.columns_of(plant, log)).plant
        for name, steady in cases:
            healthy = trials.windows_of(plant, [{}] * _WINDOWS, steady=steady, seed=100 + seed)
            leaking = trials.windows_of(plant, leaks, steady=steady, seed=200 + seed)
            alarms = trials.alarm_rate(jaxres.diagnose(models[name], healthy))
            found = list(zip(jaxres.diagnose(models[name], leaking), leaks, strict=True))
            ranks = [
                [d.explained and c.faults.keys() == t.keys() for c in d.plausible] for d, t in found
            ]
            results[name, steady].append(
                [alarms, np.mean([r[0] for r in ranks]), np.mean([*map(any, ranks)])]
            )
    rows = [
        [name, "steady" if steady else "varying", *np.mean(figures, axis=0).tolist()]
        for (name, steady), figures in results.items()
    ]
    return Section(
        "Calibration",
        f"In each of {_PLANTS} simulated fuel systems every parameter is 5% above or below the "
        "model's, sensors are offset by up to 5 times their noise, and the noise is half as "
        f"large again as stated. The model is calibrated on {_HEALTHY_ROWS} healthy rows, and "
        f"then diagnoses {_WINDOWS} new healthy windows and {len(leaks)} with a leak of 0.5. A "
        "leak counts only if its window is explained. A steady log says little of how the plant "
        "behaves elsewhere, so look-alikes then stay ambiguous.",
        [
            Target(
                "false alarms after calibration, worst row",
                max(r[2] for r in rows[1:]),
                at_most=0.01,
            ),
            Target(
                "leaks of 0.5 among the plausible, worst row",
                min(r[4] for r in rows[1:]),
                at_least=0.95,
            ),
        ],
        [
            Table(
                "Shares of windows.",
                [
                    "calibrated on",
                    "diagnosed on",
                    "false alarms",
                    "leak named first",
                    "leak plausible",
                ],
                rows,
            )
        ],
    )
