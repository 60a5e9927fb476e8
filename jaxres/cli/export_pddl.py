"""`jaxres export pddl`: a mission as PDDL+."""

import shlex
from pathlib import Path
from typing import Annotated

import typer

from jaxres.cli.console import say


def command(
    mission: Annotated[
        str, typer.Argument(metavar="MISSION", help="A mission .toml, or a bundled one's name.")
    ],
    output: Annotated[Path, typer.Option("--output", "-o", help="The folder to write in.")],
) -> None:
    """Write a mission as a PDDL+ domain and problem, to which you can add rules of your own."""
    from jaxres.planning.pddl import export_pddl

    domain, problem = map(str, export_pddl(mission, output))
    say(f"Wrote {domain} and {problem}. To solve them with the model attached:")
    say(f"  {shlex.join(['jaxres', 'pddl', 'solve', domain, problem, '-o', 'plan.txt'])}")
