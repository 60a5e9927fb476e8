"""Time and memory of the diagnose command as a log grows to a million rows."""

import tempfile
from pathlib import Path

import jaxres
from benchmarks import trials
from benchmarks.harness import Options, Section, Table, Target, process

_LENGTHS = (1_000, 250_000, 1_000_000)


def run(options: Options) -> Section:
    plant = jaxres.load("fuel")
    truths = trials.random_truths(plant.fault_names, _LENGTHS[-1] // trials.WINDOW, seed=0)
    truths[::2] = [{}] * len(truths[::2])
    log = trials.windows_of(plant, truths, steady=False, seed=0)
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for length in (20_000, *_LENGTHS):  # the first run fills the compilation cache
            path = trials.write_log(plant, log[:length], Path(folder, "log.csv"))
            rows.append([length, *process("-m", "jaxres", "diagnose", "fuel", path, "--json")])
    _, start, quarter, whole = rows
    growth = (whole[1] - start[1]) / (quarter[1] - start[1]) / (whole[0] / quarter[0])
    return Section(
        "Diagnosis: long logs",
        "`jaxres diagnose fuel LOG.csv --json` as a whole process, with all 19 faults and 12 "
        "sensors and new controls in every row. Every other window is healthy, which is the "
        "dearest case: no fault can be ruled out from one row.",
        [
            Target("peak memory for a million rows (MB)", whole[2], at_most=2000),
            Target(
                "time a row at a million rows over that at a quarter, start-up apart",
                growth,
                at_most=1.15,
            ),
        ],
        [
            Table(
                "By length.",
                ["rows", "seconds", "peak MB"],
                [[f"{n:,}", *rest] for n, *rest in rows[1:]],
            )
        ],
    )
