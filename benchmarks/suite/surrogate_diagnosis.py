"""Diagnosis and test design on a surrogate, with the FMU as the plant."""

from collections.abc import Sequence
from itertools import product

import numpy as np
from jaxtyping import Array

import jaxres
from benchmarks.design_cases import held, logged, moving
from benchmarks.harness import Options, Section, Table, Target
from benchmarks.trained import trained
from jaxres.diagnosis import Diagnosis
from jaxres.diagnosis.design import design_test
from jaxres.fmi import fmu_plant
from jaxres.planning import read_mission
from jaxres.plant import ModelError, Plant
from surrogates import Surrogate

ROWS, REPEATS = 10, 10
LEAKS = tuple(f"leak_{number}" for number in range(1, 9))
LOOK_ALIKES, TEST_SIZES = ("leak_3", "leak_5"), (0.25, 0.3, 0.35, 0.4, 0.5, 0.55, 0.6, 0.75)
SEEN = 0.5  # the size from which the surrogate's own diagnosis starts the design
SURE = 0.99


class _Overconfident(Surrogate):
    """The same network with an error of zero, so that diagnosis differs in nothing else."""

    def model_error(self, controls: Array, faults: Array) -> ModelError:
        return ModelError(*(0 * part for part in super().model_error(controls, faults)))


def _chance(diagnosis: Diagnosis, label: str) -> float:
    return sum(c.probability for c in diagnosis.candidates if c.label == label)


def _shares(found: Sequence[Diagnosis], truths: Sequence[str]) -> list[float]:
    """Shares with the truth plausible, the truth first, a sure wrong answer, and a good fit."""
    outcomes = [
        (
            truth in [candidate.label for candidate in one.plausible],
            one.best.label == truth,
            one.best.label != truth and not one.ambiguous,
            one.explained,
        )
        for one, truth in zip(found, truths, strict=True)
    ]
    return np.mean(outcomes, axis=0).tolist()


def _diagnose(surrogate: Surrogate, fmu: Plant, random: np.random.Generator) -> list[list]:
    settings = {
        "nominal": lambda: held(fmu, ROWS),
        "steady, random": lambda: moving(fmu, 1, random).repeat(ROWS, axis=0),
        "new in every row": lambda: moving(fmu, ROWS, random),
    }
    models = {"counted": surrogate, "ignored": _Overconfident(**vars(surrogate))}
    rows = []
    for (name, controls), sizes in product(settings.items(), [(0.5, 0.75), (0.0,)]):
        cases = list(product(LEAKS, sizes, range(REPEATS)))
        logs = [
            logged(fmu, controls(), {leak: size}, random, flows_only=repeat % 2 == 1)[0]
            for leak, size, repeat in cases
        ]
        truths = [leak if size else "healthy" for leak, size, _ in cases]
        for error, model in models.items():
            found = [windows[0] for windows in jaxres.diagnose(model, logs)]
            rows.append([name, "a leak" if sizes[0] else "healthy", error, *_shares(found, truths)])
    return rows


def _design(surrogate: Surrogate, fmu: Plant, random: np.random.Generator) -> list[list]:
    mission, models, rows = read_mission("linear-leak"), (fmu, surrogate), []
    engines = [fmu.sensor_names.index(line.delivery) for line in mission.lines]
    for leak, size in product(LOOK_ALIKES, TEST_SIZES):
        before, _ = logged(fmu, held(fmu, ROWS), {leak: size}, random, flows_only=True)
        untested = [jaxres.diagnose(model, before, faults=LOOK_ALIKES)[0] for model in models]
        found = untested[size >= SEEN]
        test = design_test(surrogate, found, mission=mission, faults=LOOK_ALIKES)
        after, true = logged(fmu, test.controls, {leak: size}, random, flows_only=True, start=ROWS)
        tested = [jaxres.diagnose(m, after, faults=LOOK_ALIKES, prior=found)[0] for m in models]
        swing = abs(true[:, engines] / mission.demands - 1).max()
        rows.append([leak, size, *(_chance(one, leak) for one in (*untested, *tested)), swing])
    return rows


def run(options: Options) -> Section:
    surrogate, fmu = trained("default").surrogate, fmu_plant("fuel")
    diagnoses = _diagnose(surrogate, fmu, np.random.default_rng(9))
    tests = _design(surrogate, fmu, np.random.default_rng(10))
    plausible = min(row[3] for row in diagnoses if row[1:3] == ["a leak", "counted"])
    separated = float(np.mean([min(row[4:6]) >= SURE for row in tests if row[1] >= SEEN]))
    return Section(
        title="Diagnosis and test design on a surrogate",
        method=(
            "The default surrogate is trained on the FMU alone, and the FMU gives the simulated "
            f"logs. For each kind of setting, each of the 8 leaks is diagnosed {REPEATS} times at "
            f"0.5 and at 0.75 from {ROWS} rows, half of the time with the flow sensors alone, "
            "among all 19 faults. Plausible means a probability of 1% or more. For leaks 3 and 5, "
            "a test is designed on the surrogate within the linear-leak mission's bands, and is "
            "then run on the FMU. It starts from the surrogate's own diagnosis of the flows, or "
            f"from the FMU's for leaks under {SEEN}, which the surrogate misses. The swing is the "
            "greatest distance of either engine's true flow from its demand."
        ),
        targets=[
            Target("Truth among the plausible, in the worst setting", plausible, at_least=0.95),
            Target(
                "Tests of leaks from 0.5 after which both models give the truth 0.99",
                separated,
                at_least=1,
            ),
        ],
        tables=[
            Table(
                "Share of windows",
                [
                    *("controls", "truth", "the surrogate's error", "truth plausible"),
                    *("truth first", "sure and wrong", "explained"),
                ],
                diagnoses,
            ),
            Table(
                "The true leak's probability, before and after a test designed on the surrogate",
                [
                    *("leak", "size", "before, by the FMU", "before, by the surrogate"),
                    *("after, by the FMU", "after, by the surrogate", "swing"),
                ],
                tests,
            ),
        ],
    )
