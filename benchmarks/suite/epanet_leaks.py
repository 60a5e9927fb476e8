"""Finding leaks on L-Town, against fitting every junction with EPANET."""

import numpy as np

import jaxres
from benchmarks.baselines import leak_fitting as town_leaks
from benchmarks.baselines.epanet import Epanet
from benchmarks.baselines.leak_fitting import EpanetFitter, Scenario, Town, as_rows
from benchmarks.harness import Options, Section, Table, Target

SCENARIOS, UNCERTAIN_SCENARIOS = 60, 30
DEMAND_SPREAD = 0.3
_SURE = 0.999


def _ranked(plant: jaxres.Plant, scenarios: list[Scenario]) -> list[list[str]]:
    results = jaxres.diagnose(plant, [as_rows(plant, one) for one in scenarios], fault_prior=_SURE)
    return [
        [c.label.removeprefix("leak_") for c in one[0].candidates if c.faults] for one in results
    ]


def _score(town: Town, scenarios: list[Scenario], ranked: list[list[str]]) -> tuple[float, ...]:
    """Top-1 and top-5 accuracy, and the mean distance along the pipes from the first choice."""
    pairs = [(one.node, nodes) for one, nodes in zip(scenarios, ranked, strict=True)]
    farthest = town.distances[np.isfinite(town.distances)].max()  # for naming no junction at all
    return (
        np.mean([truth in nodes[:1] for truth, nodes in pairs]),
        np.mean([truth in nodes[:5] for truth, nodes in pairs]),
        np.mean([town.distance(truth, nodes[0]) if nodes else farthest for truth, nodes in pairs]),
    )


def run(options: Options) -> Section:
    town, rows, targets = Town(), [], []
    for count, spread in ((SCENARIOS, 0.0), (UNCERTAIN_SCENARIOS, DEMAND_SPREAD)):
        scenarios = town.scenarios(count, seed=1, demand_spread=spread)
        ours = _score(town, scenarios, _ranked(town.plant(spread), scenarios))
        with Epanet(town.path) as epanet:
            fitter = EpanetFitter(town, epanet)
            theirs = _score(town, scenarios, [fitter.rank(one) for one in scenarios])
        demands = f"stray by {spread:.0%}" if spread else "known"
        rows += [(demands, count, "jaxres", *ours), (demands, count, "EPANET", *theirs)]
        if not spread:
            targets = [
                Target("top-1 accuracy, less EPANET's", ours[0] - theirs[0], at_least=0),
                Target("top-5 accuracy, less EPANET's", ours[1] - theirs[1], at_least=0),
                Target("mean distance in metres, less EPANET's", ours[2] - theirs[2], at_most=0),
            ]
    low, high = town_leaks.LEAK_FLOWS
    return Section(
        title="EPANET files: finding leaks",
        method=(
            f"EPANET simulates an emitter that loses {low:g} to {high:g} m³/h at a random junction "
            f"of L-Town. {town_leaks.SENSORS} pressure sensors, spread along the pipes, give "
            f"{town_leaks.ROWS} rows with {town_leaks.NOISE:g} m of noise. jaxres screens all "
            f"{len(town.junctions)} junctions and fits the best. The baseline fits a leak at "
            "every junction with EPANET, and ranks them by least squares. In the second set each "
            "junction's demand strays anew in every row, which jaxres is told and least squares "
            "ignores. The baseline takes it that there is a leak, so jaxres is given a prior of "
            f"{_SURE:g} for one. Distances run along the pipes, from the first choice to the truth."
        ),
        targets=targets,
        tables=[
            Table(
                "Simulated leaks on L-Town",
                ("demands", "leaks", "method", "top-1", "top-5", "mean distance, m"),
                rows,
            )
        ],
    )
