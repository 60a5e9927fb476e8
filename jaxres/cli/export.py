"""`jaxres export`: a model in another tool's format."""

from pathlib import Path
from typing import Annotated

import typer

from jaxres.cli import export_pddl
from jaxres.cli.console import say

app = typer.Typer(no_args_is_help=True, help="Write a model in another tool's format.")


@app.command()
def modelica(
    source: Annotated[str, typer.Argument(metavar="SOURCE", help="'fuel' or a network .toml.")],
    output: Annotated[Path, typer.Option("--output", "-o", help="The .mo file to write.")],
) -> None:
    """Write a network as a Modelica model, with the library that it uses beside it."""
    from jaxres.fmi import export_modelica

    model, library = export_modelica(source, output)
    say(f"Wrote {model}. Its library is {library}.")


@app.command()
def fmu(
    source: Annotated[
        str, typer.Argument(metavar="SOURCE", help="'fuel', a network .toml or a Modelica .mo.")
    ],
    output: Annotated[Path, typer.Option("--output", "-o", help="The .fmu file to write.")],
    library: Annotated[
        list[Path] | None,
        typer.Option(metavar="DIR", help="A Modelica library that the .mo uses. Repeatable."),
    ] = None,
    model: Annotated[
        str | None, typer.Option(help="The class to compile, where the .mo holds several.")
    ] = None,
) -> None:
    """Compile a network or a Modelica model to an FMI 3 model-exchange FMU."""
    from jaxres.fmi import export_fmu

    built, *mapping = export_fmu(source, output, model=model, libraries=library or ())
    say(f"Wrote {built}." + (f" To use it as a MODEL, give {mapping[0]}." if mapping else ""))


app.command("pddl")(export_pddl.command)
