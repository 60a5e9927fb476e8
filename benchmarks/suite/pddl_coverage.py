"""Public PDDL+ domains: parsed, solved and valid, beside kairos-planner."""

from collections import Counter
from pathlib import Path

from benchmarks.harness import Options, Section, Table, Target
from jaxres.errors import InputError
from jaxres.planning.pddl import solve_pddl
from jaxres.planning.pddl.sources import pose

SECONDS = 3.0
DURATIVE_STRIDE = 10
COLUMNS = (
    *("problems", "parsed", "parsed by kairos", "tried", "solved", "valid"),
    *("rejected", "solved by kairos"),
)


def _measure(domain: Path, problem: Path, *, tried: bool) -> Counter:
    from benchmarks.baselines import kairos_planner as peer

    theirs = peer.read(domain, problem)
    counts = Counter({"problems": 1, "parsed by kairos": int(theirs is not None), "tried": tried})
    try:
        pose(domain, problem)
        counts["parsed"] = 1
        plan = solve_pddl(domain, problem, budget=SECONDS, first=True).plan if tried else None
    except InputError:
        plan = None
    counts["unread"] = int(theirs is not None and not counts["parsed"])
    counts["solved"] = int(plan is not None)
    if theirs is not None and tried:
        if plan is not None:
            counts["valid" if peer.accepts(theirs, plan) else "rejected"] = 1
        counts["solved by kairos"] = int(peer.solve(theirs, SECONDS, first=True).plan is not None)
    return counts


def run(options: Options) -> Section:
    from benchmarks.baselines.kairos_planner import public_domains

    rows: dict[bool, list] = {False: [], True: []}
    totals: dict[bool, Counter] = {False: Counter(), True: Counter()}
    for domain in sorted(public_domains(options), key=lambda domain: domain.durative):
        counts: Counter = Counter()
        for at, problem in enumerate(domain.problems):
            tried = not domain.durative or at % DURATIVE_STRIDE == 0
            counts.update(_measure(domain.file, problem, tried=tried))
        totals[domain.durative].update(counts)
        rows[domain.durative].append([domain.label, *(int(counts[key]) for key in COLUMNS)])
        print(*rows[domain.durative][-1], flush=True)
    plain, both = totals[False], totals[False] + totals[True]
    return Section(
        title="PDDL+ on public domains",
        method=(
            f"Each planner has {SECONDS:g} s of wall time for its first plan on each problem, with "
            "its default settings. Our budget covers search and checking, and leaves out parsing, "
            "grounding and compilation, which takes several seconds once for each size class. "
            "Every problem is parsed and grounded; in domains with durative actions every "
            f"{DURATIVE_STRIDE}th is tried. Files are well formed if kairos-planner reads them. "
            "Our plan is valid if its validator accepts it, so a plan for files that it cannot "
            "read is neither valid nor rejected."
        ),
        targets=[
            Target("well-formed problems that do not parse", both["unread"], at_most=0),
            Target(
                "valid plans without durative actions, against kairos-planner's count",
                plain["valid"],
                at_least=plain["solved by kairos"],
            ),
            Target("plans that the validator rejects", both["rejected"], at_most=0),
        ],
        tables=[
            Table(
                f"Domains {'with' if durative else 'without'} durative actions",
                ("domain", *COLUMNS),
                [*rows[durative], ["all", *(int(totals[durative][key]) for key in COLUMNS)]],
            )
            for durative in (False, True)
        ],
    )
