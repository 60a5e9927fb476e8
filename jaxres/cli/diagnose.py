"""`jaxres diagnose`: the faults in each window of some logs."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from jaxres.cli import console
from jaxres.cli import diagnosis_options as hypotheses
from jaxres.cli.options import Json, Model, Plot, SnapshotTime
from jaxres.cli.table_options import TableReader, table_options
from jaxres.errors import InputError

if TYPE_CHECKING:
    from jaxres.diagnosis import Diagnoses
    from jaxres.tables import Table

_MOST_EPISODES_SHOWN = 30


@table_options
def command(
    model: Model,
    logs: Annotated[list[Path], typer.Argument(metavar="LOG...", help="Tables of readings.")],
    window: hypotheses.Window = "10",
    faults: hypotheses.Faults = None,
    max_faults: hypotheses.MaxFaults = 1,
    fault_prior: hypotheses.FaultPrior = 0.01,
    weights: hypotheses.Weights = None,
    confidence: hypotheses.Confidence = 0.95,
    false_alarm: hypotheses.FalseAlarm = 1e-4,
    prior: Annotated[
        Path | None,
        typer.Option("--prior", metavar="LOG", help="Add the evidence of this log's last window."),
    ] = None,
    memory: Annotated[
        int, typer.Option("--memory", min=0, help="Add the evidence of this many earlier windows.")
    ] = 0,
    subsystems: Annotated[
        bool,
        typer.Option("--subsystems", help="Split the network at its sensors; diagnose each part."),
    ] = False,
    as_json: Json = False,
    plot: Plot = None,
    time: SnapshotTime = None,
    *,
    read: TableReader,
) -> None:
    """Find the fault in each window of one or more logs."""
    import functools

    from jaxres.diagnosis import diagnose
    from jaxres.loading import load

    run = functools.partial(
        diagnose,
        load(model, time=time),
        window=window,
        faults=faults,
        max_faults=max_faults,
        fault_prior=fault_prior,
        weights=hypotheses.parse_weights(weights),
        confidence=confidence,
        false_alarm=false_alarm,
        memory=memory,
        subsystems=subsystems,
    )
    run([])  # a bad option is refused once, before any log is read
    earlier = None if prior is None else run(read(prior))[-1]
    refused = 0
    for number, log in enumerate(logs, start=1):
        try:
            table = read(log)
            with console.progress_bar(log.name) as progress:
                result = run(table, prior=earlier, progress=progress)
        except InputError as error:  # one bad log does not cost the others
            console.complain(str(error))
            refused += 1
            continue
        for remark in result.notes:
            console.note(remark)
        if as_json:
            console.emit_json(found.to_dict() | {"log": str(log)} for found in result)
        else:
            summarise(result, table)
        if plot is not None:
            from jaxres.report.diagnosis import plot_diagnoses

            path = plot if len(logs) == 1 else plot.with_stem(f"{plot.stem}-{number}-{log.stem}")
            plot_diagnoses(result, log.name, path)
            console.note(f"wrote {path}")
    if refused:
        raise typer.Exit(2)


def summarise(result: "Diagnoses", table: "Table") -> None:
    """Print what, since when, how large and how sure."""
    from jaxres.diagnosis.episodes import episodes
    from jaxres.report import words

    def moment(seconds: float) -> str:
        return table.label(seconds) + (" s" if table.origin is None else "")

    story = episodes(result)
    console.say(f"{result.source}: {len(result):,} window{'s' * (len(result) != 1)}")
    if len(story) > _MOST_EPISODES_SHOWN:
        console.say(f"the last {_MOST_EPISODES_SHOWN} of {len(story):,} episodes; --json has all")
    console.show_table(
        ["from", "to", "finding", "last size (90% interval)", "probability"],
        (
            [moment(episode.start), moment(episode.last.end), *words.finding(episode)]
            for episode in story[-_MOST_EPISODES_SHOWN:]
        ),
    )
    console.say(words.verdict(story[-1], moment))
