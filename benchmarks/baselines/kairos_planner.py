"""kairos-planner as a peer and a validator, and the folders of public domains that both read."""

import difflib
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import kairos

from benchmarks.harness import Options, Unavailable
from jaxres.files import read_text


class Domain(NamedTuple):
    label: str
    file: Path
    problems: list[Path]
    durative: bool


def public_domains(options: Options) -> Iterator[Domain]:
    """A problem goes with the domain in its folder whose file name is most like its own."""
    if not options.pddl_domains:
        raise Unavailable("give folders of PDDL+ domains with --pddl-domains")
    for root in options.pddl_domains:
        texts = {path: re.sub(";.*", "", read_text(path)).lower() for path in root.rglob("*.pddl")}
        domains, problems = (
            sorted(path for path in texts if re.search(rf"define\s*\(\s*{kind}\s", texts[path]))
            for kind in ("domain", "problem")
        )
        if not domains:
            raise Unavailable(f"{root} holds no PDDL domain")
        for domain in domains:
            rivals = [each.name for each in domains if each.parent == domain.parent]
            own = [
                problem
                for problem in problems
                if problem.parent == domain.parent
                and difflib.get_close_matches(problem.name, rivals, 1, 0) == [domain.name]
            ]
            name = domain.stem if len(rivals) > 1 else domain.parent.name
            label = f"{root.resolve().parent.name}/{name}"
            yield Domain(label, domain, own, ":durative-action " in texts[domain])


def read(domain: Path, problem: Path) -> Any:
    """The problem as kairos-planner holds it, or None if it finds the files ill-formed."""
    try:
        return kairos.load_problem(problem, kairos.load_domain(domain))
    except kairos.PddlError:
        return None


def solve(problem: Any, seconds: float, *, first: bool) -> Any:
    return kairos.Planner().solve(problem, timeout=seconds, anytime=not first)


def accepts(problem: Any, plan: object) -> bool:
    return kairos.validate(problem, kairos.parse_plan(str(plan))).valid
