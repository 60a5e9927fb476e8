"""States generated each second on wide searches, beside kairos-planner."""

import math
import statistics
import time
from pathlib import Path

from benchmarks.harness import Options, Section, Table, Target, Unavailable
from jaxres.planning.pddl.compiler import compile_task
from jaxres.planning.pddl.sources import pose
from jaxres.planning.pddl.space import Strategy, TaskSpace
from jaxres.planning.pddl.tactics import NARROW
from jaxres.planning.search import search
from jaxres.precision import float64

SECONDS = 4.0
WIDE = 10_000  # states that the peer generates, at least


@float64
def _ours(domain: Path, problem: Path) -> tuple[int, float, float]:
    """States generated, the processor seconds that they took, and those of compilation."""
    task = pose(domain, problem).task
    machine = compile_task(task, 1.0)
    width, backlog, lanes, memory = NARROW.fitted(machine.size)
    # No plan ends late enough to count, so none cuts the search short.
    strategy = Strategy(1.0, breadth=1.0, earliest=math.inf)
    space = TaskSpace.of(task, machine, None, lanes).following(strategy)
    spent = []
    for seconds in (0.0, SECONDS):
        began = time.process_time()
        found = search(
            space,
            space.seed(task),
            width=width,
            backlog=backlog,
            keep=3,
            memory=memory,
            seconds=seconds,
        )
        spent.append(time.process_time() - began)
    return found.generated, spent[1], spent[0]


def run(options: Options) -> Section:
    from benchmarks.baselines import kairos_planner as peer

    rows, ratios = [], []
    for domain in peer.public_domains(options):
        problem = max(domain.problems, key=lambda path: path.stat().st_size, default=None)
        if domain.durative or not problem or not (theirs := peer.read(domain.file, problem)):
            continue
        began = time.process_time()
        generated = peer.solve(theirs, SECONDS, first=False).stats.generated
        their_rate = generated / (time.process_time() - began)
        if generated >= WIDE:
            states, seconds, compiling = _ours(domain.file, problem)
            ratios.append(states / seconds / their_rate)
            rates = round(states / seconds), round(their_rate), round(ratios[-1], 1)
            rows.append([f"{domain.label}/{problem.stem}", states, *rates, round(compiling, 1)])
    if not rows:
        raise Unavailable("no search in these folders is wide")
    header = ("problem", "our states", "ours a second", "kairos a second", "ratio", "compiling (s)")
    return Section(
        title="PDDL+ search speed",
        method=(
            f"Both planners search for up to {SECONDS:g} s on the largest problem of each public "
            "domain without durative actions, with their heuristics on, and go on past the first "
            f"plan. A search is wide if kairos-planner generates {WIDE:,} states or more. Rates "
            "are successors generated, duplicates included, for each second of processor time on "
            "all cores. Compilation is apart; problems of one size class share it."
        ),
        targets=[
            Target(f"times kairos-planner's rate, {which}", summary(ratios), at_least=5)
            for which, summary in (("geometric mean", statistics.geometric_mean), ("least", min))
        ],
        tables=[Table("States generated", header, rows)],
    )
