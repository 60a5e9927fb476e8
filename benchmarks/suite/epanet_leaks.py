"""Finding leaks on L-Town, against fitting every junction with EPANET."""

import numpy as np

import jaxres
from benchmarks.baselines import leak_fitting as town_leaks
from benchmarks.baselines.epanet import Epanet
from benchmarks.baselines.leak_fitting import EpanetFitter, Scenario, Town, as_rows
from benchmarks.harness import Options, Section, Table, Target

SCENARIOS, FIRST, UNCERTAIN_SCENARIOS = 600, 60, 30
DEMAND_SPREAD = 0.3
_SURE = 0.999


def _ranked(plant: jaxres.Plant, scenarios: list[Scenario]) -> list[list[str]]:
    results = jaxres.diagnose(plant, [as_rows(plant, one) for one in scenarios], fault_prior=_SURE)
    return [
        [c.label.removeprefix("leak_") for c in one[0].candidates if c.faults] for one in results
    ]


def _scores(town: Town, scenarios: list[Scenario], ranked: list[list[str]]) -> np.ndarray:
    """For each: whether the truth is first, or in the first five, and its way from the first."""
    farthest = town.distances[np.isfinite(town.distances)].max()  # for naming no junction at all
    return np.array(
        [
            (
                one.node in nodes[:1],
                one.node in nodes[:5],
                town.distance(one.node, nodes[0]) if nodes else farthest,
            )
            for one, nodes in zip(scenarios, ranked, strict=True)
        ]
    )


def _both(town: Town, scenarios: list[Scenario], spread: float) -> np.ndarray:
    """jaxres's scores, and the baseline's."""
    ours = _ranked(town.plant(spread), scenarios)
    with Epanet(town.path) as epanet:
        fitter = EpanetFitter(town, epanet)
        theirs = [fitter.rank(one) for one in scenarios]
    return np.array([_scores(town, scenarios, ranked) for ranked in (ours, theirs)])


def _rows(demands: str, scores: np.ndarray) -> list[tuple]:
    (ours, theirs), count = scores, scores.shape[1]
    figures = {
        "jaxres": ours.mean(axis=0),
        "EPANET": theirs.mean(axis=0),
        "difference": (ours - theirs).mean(axis=0),
        "its standard error": (ours - theirs).std(axis=0, ddof=1) / np.sqrt(count),
    }
    return [(demands, count, name, *values.tolist()) for name, values in figures.items()]


def run(options: Options) -> Section:
    town = Town()
    scenarios = town.scenarios(FIRST, seed=1) + town.scenarios(SCENARIOS - FIRST, seed=2)
    known = _both(town, scenarios, 0.0)
    straying = town.scenarios(UNCERTAIN_SCENARIOS, seed=1, demand_spread=DEMAND_SPREAD)
    rows = _rows("known", known) + _rows(f"known, the first {FIRST}", known[:, :FIRST])
    rows += _rows(f"stray by {DEMAND_SPREAD:.0%}", _both(town, straying, DEMAND_SPREAD))
    first, five, metres = (known[0] - known[1]).mean(axis=0).tolist()
    targets = [
        Target("top-1 accuracy, less EPANET's", first, at_least=0),
        Target("top-5 accuracy, less EPANET's", five, at_least=0),
        Target("mean distance in metres, less EPANET's", metres, at_most=0),
    ]
    low, high = town_leaks.LEAK_FLOWS
    return Section(
        title="EPANET files: finding leaks",
        method=(
            f"EPANET simulates an emitter that loses {low:g} to {high:g} m³/h at a random junction "
            f"of L-Town. {town_leaks.SENSORS} pressure sensors, spread along the pipes, give "
            f"{town_leaks.ROWS} rows with {town_leaks.NOISE:g} m of noise. jaxres screens all "
            f"{len(town.junctions)} junctions and ranks them by probability. The baseline fits "
            "a leak at every junction with EPANET, and ranks them by least squares. In the last "
            "set each junction's demand strays anew in every row, which jaxres is told and "
            "least squares ignores. The baseline takes it that there is a leak, so jaxres is given "
            f"a prior of {_SURE:g} for one. Distances run along the pipes, from the first choice "
            "to the truth. Differences are paired, case by case."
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
