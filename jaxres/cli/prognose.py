"""`jaxres prognose`: remaining useful life from a table, or from the stream of diagnoses."""

import math
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from jaxres.cli import console
from jaxres.cli.options import Json, Plot
from jaxres.cli.table_options import TableReader, table_options
from jaxres.errors import InputError

if TYPE_CHECKING:
    from jaxres.cli.prognose_cases import Case, Question
    from jaxres.prognostics import Prognosis

_MOST_PLOTTED = 6
_MOMENTS_PLOTTED = 40
_MOST_NOTES = 12


@table_options
def command(
    source: Annotated[
        Path,
        typer.Argument(
            metavar="[SERIES]",
            help="A table, or the output of 'diagnose --json'; '-' is standard input.",
        ),
    ] = Path("-"),
    threshold: Annotated[
        list[str] | None,
        typer.Option(metavar="[NAME=]X", help="The level that ends life. May be repeated."),
    ] = None,
    direction: Annotated[
        Literal["rising", "falling"] | None,
        typer.Option(help="Which way leads to failure; else the series shows it."),
    ] = None,
    mission: Annotated[
        Path | None, typer.Option(help="Life ends when a delivery of this mission leaves its band.")
    ] = None,
    before: Annotated[
        float | None, typer.Option(metavar="TIME", help="Give the probability of failing by then.")
    ] = None,
    within: Annotated[
        float | None, typer.Option(metavar="WAIT", help="The same, counted from the last row.")
    ] = None,
    column: Annotated[
        list[str] | None, typer.Option(metavar="GLOB", help="Only these columns. May be repeated.")
    ] = None,
    by: Annotated[
        str | None, typer.Option(metavar="NAME", help="The column that names each row's specimen.")
    ] = None,
    model: Annotated[
        Literal["growth", "narmax"], typer.Option(help="Growth laws, or the paper's NARMAX.")
    ] = "growth",
    law: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="Only these growth laws, as paris. May be repeated."),
    ] = None,
    follow: Annotated[
        bool, typer.Option("--follow", help="Answer after every diagnosis, as it arrives.")
    ] = False,
    plot: Plot = None,
    as_json: Json = False,
    *,
    read: TableReader,
) -> None:
    """Predict the remaining useful life of each series, with a 90% interval."""
    if bool(threshold) == (mission is not None):
        raise InputError("say what ends life: give either --threshold X or --mission M.toml")
    if direction and mission:
        raise InputError("--direction applies to --threshold, not to --mission")
    if law and model != "growth":
        raise InputError("--law applies only to --model growth")
    if before is not None and within is not None:
        raise InputError("give either --before or --within")
    if not math.isfinite(before or 0) or not 0 <= (within or 0) < math.inf:
        raise InputError("--before takes a finite time, and --within one that is not negative")

    from jaxres.cli import prognose_cases as cases

    question = cases.Question.parse(threshold or (), direction, mission, model, law or ())
    if before is None and within is None:
        before = question.horizon
    opened = cases.open_source(source, read, column or (), by, question, follow=follow)
    batch: Sequence[Case] = ()
    lives: Sequence[Prognosis] = ()
    for batch in opened.batches:
        with console.progress_bar("forecasting") as progress:
            lives = question.answer(batch, progress)
        records = [_record(*pair, before, within) for pair in zip(batch, lives, strict=True)]
        if as_json:
            console.emit_json(records)
        elif records:
            _show(records, lives, opened.unit)
        sys.stdout.flush()
    remarks = [f"{life.name}: {remark}" for life in lives for remark in life.notes]
    for remark in remarks[:_MOST_NOTES]:
        console.note(remark)
    if len(remarks) > _MOST_NOTES:
        console.note(f"and {len(remarks) - _MOST_NOTES} more, which --json lists")
    if not batch:
        console.note("no fault was diagnosed, so there is nothing to forecast or to plot")
    elif plot is not None:
        _plot(batch, lives, question, plot, opened.unit)


def _record(
    case: "Case", life: "Prognosis", before: float | None, within: float | None
) -> dict[str, Any]:
    record = life.record()
    if case.probability is not None:
        record |= {"log": case.log, "probability": round(case.probability, 4)}
    if before is not None:
        within = before - life.time
    if within is not None:
        # What has failed by now may have done so before an earlier time, too.
        chance = life.probability_within(max(within, 0))
        known = not math.isnan(chance) and (within >= 0 or chance == 0)
        record["failure"] = {"before": life.time + within, "probability": chance if known else None}
    return record


def _show(records: Sequence[dict[str, Any]], lives: Sequence["Prognosis"], unit: str) -> None:
    def wait(value: float) -> str:
        if math.isfinite(value):
            return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"
        return "never" if value > 0 else "unknown"

    def percent(share: float | None) -> str:
        return "unknown" if share is None else f"{share:.0%}"

    rows = []
    for record, life in zip(records, lives, strict=True):
        row = {"series": life.name}
        if "probability" in record:
            row["diagnosed"] = percent(record["probability"])
        row["at time"] = f"{life.time:.12g}"
        row["level"] = "" if record["level"] is None else f"{record['level']:.4g}"
        row[f"life left{unit and f' [{unit}]'}"] = wait(life.median)
        row["90% interval"] = " to ".join(dict.fromkeys(map(wait, life.interval)))
        if failure := record.get("failure"):
            row["chance of failing"] = (
                f"{percent(failure['probability'])} by {failure['before']:.12g}"
            )
        row["verdict"] = life.message
        if life.status == "degrading":
            row["verdict"] += f" ({max(record['models'], key=record['models'].get)})"
        rows.append(row)
    console.show_table(list(rows[0]), [list(row.values()) for row in rows])


def _plot(
    batch: Sequence["Case"],
    lives: Sequence["Prognosis"],
    question: "Question",
    path: Path,
    unit: str,
) -> None:
    import numpy as np

    from jaxres.report.prognosis import Panel, plot

    rows = list(range(len(batch)))
    if len(rows) > _MOST_PLOTTED:
        rows = np.argsort([life.median for life in lives], kind="stable")[:_MOST_PLOTTED].tolist()
        console.note(f"the plot shows the {_MOST_PLOTTED} series with the least life left")
    panels = []
    for row in rows:
        readings = batch[row].series.readings()
        time, value = readings.time[0], readings.value[0]
        moments = time[:-1][:: len(time) // _MOMENTS_PLOTTED + 1]
        earlier = question.replay(batch, row, lives[row], moments)
        panels.append(Panel(time, value, [*earlier, lives[row]], question.threshold(batch[row])))
    plot(panels, path, time_label=f"time{unit and f' [{unit}]'}")
