"""The time to design a test, against Powell's method on the FMU."""

import dataclasses
import functools
import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

import jaxres
from benchmarks.baselines.powell_design import Design, PowellDesigner
from benchmarks.design_cases import held, logged
from benchmarks.harness import IMAGES, Options, Section, Table, Target, first_and_best
from jaxres.diagnosis.design import Intervention, Safeguards, design_test
from jaxres.fmi import fmu_plant
from jaxres.report.figures import drawing, save

STEPS = (1, 2, 4, 10, 16, 32)
BANDS = {"flow_7": (0.7, 1.3), "flow_8": (0.7, 1.3)}
CPU_SECONDS = 20.0  # for one run of Powell
IMAGE = "design-time.png"


class Timed(NamedTuple):
    test: Intervention
    first: float
    seconds: float
    cpu_seconds: float


def _timed(design: Callable[[], Intervention]) -> Timed:
    first, best = first_and_best(design)
    began = time.process_time()
    test = design()
    return Timed(test, first, best, time.process_time() - began)


def run(options: Options) -> Section:
    model, random = jaxres.load("fuel"), np.random.default_rng(0)
    rows, _ = logged(model, held(model, 10), {"leak_3": 0.3}, random, flows_only=True)
    found = jaxres.diagnose(model, rows)[0]
    sizes = {one.label: one.faults[one.label] for one in found.plausible}
    powell = PowellDesigner(fmu_plant(model), sizes, ~np.isnan(rows.sensors[0]))
    design = functools.partial(design_test, model, found)
    bounded = functools.partial(design, mission=Safeguards(bands=BANDS))

    paper = {n: _timed(functools.partial(design, steps=n, objective="paper")) for n in STEPS}
    default = {n: _timed(functools.partial(bounded, steps=n)) for n in STEPS}
    peers = {n: powell.maximise(powell.distance, n, cpu_seconds=CPU_SECONDS) for n in STEPS}
    reached = {n: powell.distance(paper[n].test.controls) for n in STEPS}
    _plot(paper, default, peers)

    keenest = _timed(functools.partial(bounded, faults=list(sizes), gentleness=0))
    separation = functools.partial(powell.separation, bands=BANDS)
    rival = powell.maximise(separation, 10, cpu_seconds=100 * keenest.cpu_seconds)
    ours = Design(separation(keenest.test.controls), keenest.seconds, keenest.cpu_seconds, False)
    growth = max(runs[32].seconds / runs[1].seconds for runs in (paper, default))
    return Section(
        title="Test design: speed",
        method=(
            f"The candidates are {' and '.join(sizes)}, from a simulated leak of 0.3 and the eight "
            "flow sensors. SciPy's bounded Powell starts from the nominal settings, treats every "
            "control of every step as a variable, and calls the FMU directly in one process; a run "
            f"is stopped after {CPU_SECONDS:.0f} CPU-seconds. Our times include checking the test "
            "against all 19 faults, and both sides' objectives are evaluated on the FMU. Our time "
            "hardly grows because a few settings take turns; Powell is not told that one is enough "
            "for the paper's objective. For the default objective, Powell gets 100 times our CPU "
            f"time. The first calls, which compile, took {paper[1].first:.1f} s for the paper's "
            f"objective and {default[1].first:.1f} s for the default."
        ),
        targets=[
            Target(
                "Powell's time over ours at 10 steps, the paper's objective",
                peers[10].seconds / paper[10].seconds,
                at_least=100,
            ),
            Target(
                "our objective over Powell's there", reached[10] / peers[10].objective, at_least=1
            ),
            Target(
                "our default objective over Powell's, when it has 100 times as long",
                ours.objective / rival.objective,
                at_least=1,
            ),
            Target("our time at 32 steps over that at 1", growth, at_most=32),
        ],
        tables=[
            Table(
                "The paper's objective, and beside it our time for the default inside the bands",
                [
                    "steps",
                    "Powell, s",
                    "ours, s",
                    "ratio of CPU times",
                    "Powell's objective",
                    "ours",
                    "default, s",
                ],
                [
                    [
                        n,
                        f"{peers[n].seconds:.2f}" + " (stopped)" * peers[n].stopped,
                        f"{paper[n].seconds:.3f}",
                        f"{peers[n].cpu_seconds / paper[n].cpu_seconds:.0f}",
                        f"{peers[n].objective:.3g}",
                        f"{reached[n]:.3g}",
                        f"{default[n].seconds:.3f}",
                    ]
                    for n in STEPS
                ],
            ),
            Table(
                "The default objective at 10 steps, inside the bands and with no price on swings",
                ["method", "worst separation, standard deviations", "s", "CPU s"],
                [
                    [name, *(f"{figure:.3g}" for figure in dataclasses.astuple(one)[:3])]
                    for name, one in (("Powell", rival), ("ours", ours))
                ],
            ),
        ],
        images=[IMAGE],
    )


def _plot(paper: dict[int, Timed], default: dict[int, Timed], peers: dict[int, Design]) -> None:
    lines = {
        "Powell on the FMU, paper's objective": [peers[n].seconds for n in STEPS],
        "jaxres, default objective": [default[n].seconds for n in STEPS],
        "jaxres, paper's objective": [paper[n].seconds for n in STEPS],
    }
    with drawing(7, 4.5) as figure:
        axes = figure.subplots()
        for label, seconds in lines.items():
            axes.loglog(STEPS, seconds, "o-", label=label)
        if stopped := [n for n in STEPS if peers[n].stopped]:
            seconds = [peers[n].seconds for n in stopped]
            axes.plot(stopped, seconds, "k^", markersize=10, label="stopped before it ended")
        axes.set_xticks(STEPS, map(str, STEPS))
        axes.yaxis.set_major_formatter("{x:g}")
        axes.minorticks_off()
        axes.set(xlabel="steps in the test", ylabel="seconds to design it")
        axes.legend()
        IMAGES.mkdir(exist_ok=True)
        save(figure, IMAGES / IMAGE)
