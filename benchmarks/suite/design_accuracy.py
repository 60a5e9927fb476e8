"""How often one test settles which leak it is, and how far the engines' fuel swings."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np

import jaxres
from benchmarks.design_cases import held, logged
from benchmarks.harness import Options, Section, Table, Target
from jaxres.diagnosis import Diagnosis
from jaxres.diagnosis.design import Intervention, design_test
from jaxres.diagnosis.windows import Rows
from jaxres.fmi import fmu_plant
from jaxres.planning import read_mission
from jaxres.plant import bounds

LEAKS = ("leak_3", "leak_4", "leak_5", "leak_6")
SIZES = np.linspace(0.22, 0.75, 50)
FEW_SENSORS = ("flow_1", "flow_2", "flow_7", "flow_8")
FEW_LEAKS, FEW_SIZES = ("leak_1", "leak_3", "leak_5", "leak_7"), np.linspace(0.22, 0.33, 10)
STEPS, SURE = 10, 0.99
DEFAULT = "default, with the mission"


class Outcome(NamedTuple):
    """The true leak's probability after a test, and the deliveries' greatest swing during it."""

    ambiguous: bool
    with_evidence: float
    alone: float
    swing: float
    expected: float


class Trials:
    """The FMU plays the plant, and only `sensors` are logged."""

    def __init__(self, sensors: Sequence[str]) -> None:
        self.model, self.mission = jaxres.load("fuel"), read_mission("linear-leak")
        self.fmu, self.random = fmu_plant(self.model), np.random.default_rng(4)
        self.unread = ~np.isin(self.model.sensor_names, sensors)

    def methods(self) -> dict[str, Callable[[Diagnosis], Intervention | np.ndarray]]:
        design, (low, high) = partial(design_test, self.model), bounds(self.model.controls)
        paper, shape = partial(design, objective="paper"), (STEPS, len(low))
        return {
            DEFAULT: partial(design, mission=self.mission),
            "default, no limits": design,
            "paper's objective, with the mission": partial(paper, mission=self.mission),
            "paper's objective, no limits": paper,
            "random, pumps forward": lambda _: self.random.uniform(low.clip(0), high, shape),
            "ten more rows with no test": lambda _: held(self.model, STEPS),
        }

    def log(self, controls: np.ndarray, leak: str, size: float) -> tuple[Rows, float]:
        rows, true = logged(self.fmu, controls, {leak: size}, self.random)
        rows.sensors[:, self.unread] = np.nan
        engines = [self.model.sensor_names.index(line.delivery) for line in self.mission.lines]
        return rows, abs(true[:, engines] / self.mission.demands - 1).max()

    def run(self, leaks: Sequence[str], sizes: np.ndarray) -> dict[str, list[Outcome]]:
        """The default in every trial, and the other methods where the first window is ambiguous."""
        outcomes = defaultdict(list)
        for leak, size in product(leaks, sizes):
            found = jaxres.diagnose(self.model, self.log(held(self.model, STEPS), leak, size)[0])[0]
            for name, design in self.methods().items():
                if name == DEFAULT or found.ambiguous:
                    outcomes[name].append(self.apply(design(found), found, leak, size))
        return outcomes

    def apply(
        self, test: Intervention | np.ndarray, found: Diagnosis, leak: str, size: float
    ) -> Outcome:
        controls, expected = (
            (test.controls, test.probability) if isinstance(test, Intervention) else (test, np.nan)
        )
        rows, swing = self.log(controls, leak, size)
        after = (jaxres.diagnose(self.model, rows, prior=prior)[0] for prior in (found, None))
        chances = [sum(c.probability for c in one.candidates if c.label == leak) for one in after]
        return Outcome(found.ambiguous, chances[0], chances[1], swing, expected)


def _table(what: str, outcomes: dict[str, list[Outcome]]) -> Table:
    rows = []
    for name, listed in outcomes.items():
        some = Outcome(*np.array([one for one in listed if one.ambiguous]).T)
        shares = (some.with_evidence > 0.5, some.with_evidence >= SURE, some.alone >= SURE)
        expected = "" if np.isnan(some.expected).all() else f"{some.expected.mean():.1%}"
        figures = (*map(np.mean, shares), np.median(some.swing), some.swing.max())
        rows.append([name, expected, *(f"{figure:.1%}" for figure in figures)])
    header = ["test", "expected right", "right at 0.5", "at 0.99", "the same, test rows alone"]
    count = sum(one.ambiguous for one in outcomes[DEFAULT])
    caption = f"{what}: the {count} trials whose first window was ambiguous"
    return Table(caption, [*header, "median swing", "greatest swing"], rows)


def run(options: Options) -> Section:
    outcomes = Trials([f"flow_{number}" for number in range(1, 9)]).run(LEAKS, SIZES)
    harder = Trials(FEW_SENSORS).run(FEW_LEAKS, FEW_SIZES)
    every = Outcome(*np.array(outcomes[DEFAULT]).T)
    return Section(
        title="Test design: how often right",
        method=(
            f"Leaks 3 to 6, each at {len(SIZES)} sizes from 0.22 to 0.75, make {len(every.swing)} "
            "seeded trials. The FMU plays the plant: it gives ten simulated rows of the eight flow "
            "sensors at the nominal settings, and ten more under the test. Tests are designed on "
            "the native model, and every diagnosis considers all 19 faults. The swing is the "
            "greatest distance of either engine's true flow from its demand. The second table has "
            "only the meters at the tanks and the engines, to which leaks 1, 3, 5 and 7, from 0.22 "
            "to 0.33, all look alike."
        ),
        targets=[
            Target(
                "share of trials with the true leak at 0.99 or more",
                float(np.mean(every.with_evidence >= SURE)),
                at_least=0.99,
            ),
            Target(
                "the same, from the test's rows alone",
                float(np.mean(every.alone >= SURE)),
                at_least=0.99,
            ),
            Target("greatest swing in any trial", float(every.swing.max()), at_most=0.3),
        ],
        tables=[_table("Eight flow sensors", outcomes), _table("Four flow sensors", harder)],
    )
