"""The time to find a leak on L-Town, against fitting every junction with EPANET."""

import time

import jaxres
from benchmarks.baselines.epanet import Epanet
from benchmarks.baselines.leak_fitting import EpanetFitter, Town, as_rows
from benchmarks.harness import Options, Section, Table, Target, first_and_best, seconds
from jaxres.batching import cpu_count

SCENARIOS, PEER_SCENARIOS = 60, 10


def run(options: Options) -> Section:
    town = Town()
    plant, scenarios = town.plant(), town.scenarios(SCENARIOS, seed=1)
    logs, sample = [as_rows(plant, one) for one in scenarios], scenarios[:PEER_SCENARIOS]
    first, together = first_and_best(lambda: jaxres.diagnose(plant, logs))
    began = time.process_time()
    jaxres.diagnose(plant, logs)
    busy = time.process_time() - began
    alone = seconds(lambda: [jaxres.diagnose(plant, log) for log in logs])
    with Epanet(town.path) as epanet:
        fitter = EpanetFitter(town, epanet)
        peer = seconds(lambda: [fitter.rank(one) for one in sample]) / PEER_SCENARIOS
        solves = fitter.solves / PEER_SCENARIOS / len(town.junctions)
        plain = seconds(lambda: [fitter.rank_with_scipy(one) for one in sample[:2]]) / 2
    ours = {
        "jaxres, all windows in one call": together,
        "the same, in CPU time": busy,
        "jaxres, one window a call": alone,
    }
    return Section(
        title="EPANET files: time to find a leak",
        method=(
            f"The {SCENARIOS} scenarios with known demands above; jaxres has {cpu_count()} cores. "
            f"The baseline is timed on the first {PEER_SCENARIOS}. It runs EPANET in this process, "
            "warm-started, with secant Gauss-Newton steps and jaxres's own stopping rule, and "
            f"takes {solves:.1f} solves a junction. "
            "Neither its first solve of each junction, which all scenarios share, nor jaxres's "
            f"first call, which took {first - together:.0f} s more to compile, is counted. The "
            "usual way, SciPy's bounded search at each junction, is timed on two scenarios."
        ),
        targets=[
            Target(f"times as fast as EPANET with {how}", each * SCENARIOS / together, at_least=50)
            for how, each in (("SciPy's search", plain), ("shared secants", peer))
        ],
        tables=[
            Table(
                "Time for one window",
                ("method", "ms", "times as fast"),
                [
                    ("EPANET at every junction, SciPy's search", 1e3 * plain, peer / plain),
                    ("EPANET at every junction, shared secants", 1e3 * peer, 1),
                    *((how, 1e3 * t / SCENARIOS, peer * SCENARIOS / t) for how, t in ours.items()),
                ],
            )
        ],
    )
