"""Batched leak scenarios against EPANET, and the cost of a large network."""

import os
import time
from pathlib import Path

import numpy as np

import jaxres
from benchmarks.baselines.epanet import Epanet, installed_networks
from benchmarks.harness import Options, Section, Table, Target, first_and_best, process
from jaxres.batching import cpu_count

CASES = {"Hanoi": 32_768, "KL": 4096, "Net3": 16_384, "ky4": 4096, "L-TOWN": 4096}
LARGE = "BWSN_Network_2"
_PEER_CASES = 500
_LEAK_SHARES = (0.01, 0.1)  # of a leak's range, which is half of all demands
_LARGE_CASES = 256


def _leaks(plant: jaxres.Plant, count: int) -> np.ndarray:
    rng, faults = np.random.default_rng(0), np.zeros((count, len(plant.faults)))
    sizes = plant.faults[0].high * rng.uniform(*_LEAK_SHARES, count)
    faults[np.arange(count), rng.integers(len(plant.faults), size=count)] = sizes
    return faults


def _peer(path: Path, plant: jaxres.Plant, faults: np.ndarray) -> tuple[float, np.ndarray]:
    """EPANET's seconds for a case, reading no result, and then its heads in some cases."""
    nodes = list(plant.water_network.nodes)
    leaks = [(plant.faults[row.argmax()].name[5:], float(row.max())) for row in faults]
    with Epanet(path) as epanet:
        epanet.solve()

        def solve(node: str, flow: float) -> None:
            epanet.set_leak(node, flow)
            epanet.solve_again()
            epanet.set_leak(node, 0.0)

        seconds = first_and_best(lambda: [solve(*leak) for leak in leaks], repeats=2)[1]
        began = time.process_time()
        for leak in leaks:
            solve(*leak)
        seconds = min(seconds, time.process_time() - began)  # other programs do not slow it
        heads = [solve(*leak) or epanet.heads(nodes) for leak in leaks[:20]]
    return seconds / len(leaks), np.array(heads)


def _race(path: Path, cases: int, peer_cases: int) -> dict[str, float]:
    plant = jaxres.load(path)
    faults, results = _leaks(plant, cases), []

    def work() -> None:
        began = time.process_time()
        heads = jaxres.simulate(plant, faults=faults).sensors[:20].copy()
        results.append((time.process_time() - began, heads))

    first, best = first_and_best(work, repeats=2)
    peer, heads = _peer(path, plant, faults[:peer_cases])
    return {
        "nodes": heads.shape[1],
        "EPANET, µs": peer * 1e6,
        "jaxres, µs": best / cases * 1e6,
        "times as fast": peer * cases / best,
        "for each core": peer * cases / min(busy for busy, _ in results),
        "compile, s": first - best,
        "largest head difference": np.nanmax(abs(results[-1][1][:, : heads.shape[1]] - heads)),
    }


def run(options: Options) -> Section:
    os.environ["JAX_ENABLE_COMPILATION_CACHE"] = "false"
    import jax

    jax.config.update("jax_enable_compilation_cache", False)
    paths = {name: installed_networks()[f"epyt/{name}"] for name in (*CASES, LARGE)}
    races = {name: _race(paths[name], cases, _PEER_CASES) for name, cases in CASES.items()}
    races[LARGE] = _race(paths[LARGE], _LARGE_CASES, 20)
    commands = [
        (name, races[name]["nodes"], *process("-m", "jaxres", "simulate", paths[name]))
        for name in ("KL", LARGE)
    ]
    return Section(
        title="EPANET files: speed and scale",
        method=(
            f"Each case is a leak at a random junction, of 0.5% to 5% of all demands. jaxres runs "
            f"`simulate` on {cpu_count()} cores and returns every head and flow; the ratio for "
            "each core divides by its CPU time. EPANET runs in this process on one thread, at an "
            f"accuracy of 1e-6, each case warm-started from the last, on {_PEER_CASES} of the "
            "cases (20 on the largest network), and none of its results is read while it is "
            "timed. The largest network's batch is too small for jaxres to warm-start it."
        ),
        targets=[
            *(
                Target(f"times EPANET's rate, {name}", races[name]["times as fast"], at_least=3)
                for name in ("Hanoi", "KL")
            ),
            Target("seconds to compile KL (936 nodes)", races["KL"]["compile, s"], at_most=30),
        ],
        tables=[
            Table(
                "Time for one leak scenario",
                ("network", *races["KL"]),
                [(name, *race.values()) for name, race in races.items()],
            ),
            Table(
                "`jaxres simulate NETWORK.inp`, from a cold start with nothing cached",
                ("network", "nodes", "seconds", "peak memory, MB"),
                commands,
            ),
        ],
    )
