"""Whole commands at the usual size and at ten times that, and how soon a limit refuses."""

import shutil
import tempfile
import zipfile
from collections.abc import Callable
from pathlib import Path

import numpy as np
import tomli_w

import jaxres
from benchmarks import trials
from benchmarks.harness import Options, Section, Table, Target, process
from benchmarks.networks import random_network
from jaxres import examples, limits
from jaxres.fmi import export_fmu
from jaxres.network import Network
from jaxres.schema import read_toml
from jaxres.tables import write_table

Command = list[object]


def _saved(network: Network, path: Path) -> Path:
    document = network.model_dump(by_alias=True, exclude_none=True)
    path.write_text(tomli_w.dumps(document))
    return path


def _network(folder: Path, junctions: int) -> Command:
    if junctions > limits.NETWORK_LINKS:
        pipes = (
            f'p{n} = {{ from = "{n}", to = "{n + 1}", capacity = 1 }}' for n in range(junctions)
        )
        (folder / "net.toml").write_text(
            "\n".join(["boundaries.0.pressure = 1", "[valves]", *pipes])
        )
    else:
        _saved(random_network(0, junctions), folder / "net.toml")
    write_table(folder / "in.csv", {"leak0": np.linspace(0, 1, 10_000)})
    return ["simulate", folder / "net.toml", folder / "in.csv", "-o", folder / "out.csv"]


def _width(folder: Path, columns: int) -> Command:
    log = jaxres.read_log(examples.DEMO_LOG)
    rows = slice(None if columns <= limits.TABLE_COLUMNS else 2)
    own = {name: column[rows] for name, column in log.columns.items()}
    others = {f"tag {n}": own["flow_1"] for n in range(columns - len(own))}
    write_table(folder / "log.csv", own | others)
    return ["diagnose", "fuel", folder / "log.csv", "--json"]


def _hypotheses(folder: Path, leaks: int) -> Command:
    """The fuel system with this many leaks, some of them at one node."""
    document = read_toml(examples.MODELS["fuel"])
    first, nodes = document["leaks"]["leak_1"], Network(**document).junctions
    document["leaks"] = {f"leak_{n}": first | {"at": nodes[n % len(nodes)]} for n in range(leaks)}
    (folder / "net.toml").write_text(tomli_w.dumps(document))
    if leaks > limits.HYPOTHESES:
        return ["diagnose", folder / "net.toml", examples.DEMO_LOG]
    plant = jaxres.load(folder / "net.toml")
    truths = trials.random_truths(plant.fault_names[:leaks], 180, seed=0)
    log = trials.write_log(
        plant, trials.windows_of(plant, truths, steady=False, seed=0), folder / "log.csv"
    )
    return ["diagnose", folder / "net.toml", log, "--faults", "leak_*", "--json"]


def _horizon(folder: Path, steps: int) -> Command:
    mission = read_toml(examples.DEMO_MISSION)
    mission["horizon"] = steps * mission["step"]
    for line in mission["lines"]:
        line["reserve"] = 2.0 * mission["horizon"]
    (folder / "mission.toml").write_text(tomli_w.dumps(mission))
    return ["plan", folder / "mission.toml", "-o", folder / "schedule.csv"]


def _nesting(folder: Path, depth: int) -> Command:
    level = "(+ 0 " * depth + "(level)" + ")" * depth
    (folder / "domain.pddl").write_text(
        "(define (domain tank) (:functions (level)) (:action pour :parameters () "
        f":precondition (< {level} 9) :effect (increase (level) 1)))"
    )
    problem = "(define (problem fill) (:domain tank) (:init (= (level) 0)) (:goal (>= (level) 5)))"
    (folder / "problem.pddl").write_text(problem)
    return ["pddl", "solve", folder / "domain.pddl", folder / "problem.pddl", "-o", folder / "plan"]


def _fmu(folder: Path, megabytes: int) -> Command:
    export_fmu("fuel", folder / "model.fmu")
    with (
        zipfile.ZipFile(
            folder / "model.fmu", "a", zipfile.ZIP_DEFLATED, compresslevel=1
        ) as archive,
        archive.open("resources/ballast", "w", force_zip64=True) as ballast,
    ):
        for _ in range(megabytes):
            ballast.write(bytes(2**20))
    return ["simulate", folder / "model.fmu.toml"]


# Each with its usual size, and one past its limit.
_CASES: list[tuple[str, Callable[[Path, int], Command], int, int]] = [
    ("junctions, simulating 10,000 rows", _network, 20, limits.NETWORK_LINKS + 1),
    ("columns, diagnosing 180 windows", _width, 26, limits.TABLE_COLUMNS + 1),
    ("leaks, diagnosing 180 windows", _hypotheses, 19, limits.HYPOTHESES + 1),
    ("steps of a mission, planning", _horizon, 90, limits.HORIZON_STEPS + 1),
    ("nested PDDL expressions, solving", _nesting, 5, limits.NESTING_DEPTH + 1),
    ("MB in an FMU, simulating", _fmu, 10, limits.UNPACKED_BYTES // 2**20 + 1),
]


def run(options: Options) -> Section:
    rows = []
    for name, command, usual, excessive in _CASES:
        row: list = [name, usual]
        for size in (usual, 10 * usual, excessive):
            folder = Path(tempfile.mkdtemp())
            arguments = ("-m", "jaxres", *command(folder, size))
            if size == excessive:
                row.append(process(*arguments, status=2)[0])
            else:
                process(*arguments)  # fills the compilation cache
                row += process(*arguments)
            shutil.rmtree(folder)
        rows.append(row)
    header = [
        "size of",
        "usual",
        "seconds",
        "MB",
        "seconds at 10×",
        "MB at 10×",
        "seconds to refuse",
    ]
    return Section(
        "Sizes and limits",
        "Whole commands, from start to exit, with the compilation cache filled by an earlier "
        "run. The last column is for input just past its [limit](limits.md).",
        [Target("slowest refusal (s)", max(row[-1] for row in rows), at_most=10)],
        [Table("Time and peak memory.", header, rows)],
    )
