"""The parts of the report that apply to a recorded log."""

import math
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from matplotlib.axes import Axes

from jaxres.diagnosis import Diagnoses, Diagnosis
from jaxres.diagnosis.episodes import Episode, episodes
from jaxres.files import PathLike
from jaxres.plant import Fault, Plant
from jaxres.prognostics import Prognosis, Series, prognose
from jaxres.report import charts, story, words
from jaxres.report.diagnosis import draw_probabilities, draw_sizes, thinned
from jaxres.report.page import Page, Plot, Section, network_section
from jaxres.report.prognosis import Panel, draw_forecast, draw_life
from jaxres.runtime.tracking import WIDTH_OF_AN_INTERVAL, worst_size

_MOST_EPISODES = 200
_PREDICTIONS = 24
_TONES = {"healthy": "good", "fault": "bad"}
_TRENDS = {
    "flat": "is not growing now",
    "never": "is not expected to reach the end of its range",
    "failed": "is at the end of its range",
    "too_short": "has been seen too briefly for a forecast",
}
_KINDS = {"healthy": "healthy", "fault": "finding"}


def write_log_report(
    plant: Plant, result: Diagnoses, path: PathLike, moment: Callable[[float], str] = story.clock
) -> None:
    """Write a log's diagnoses as one HTML page. `moment` words a time of the log."""
    told, shown = episodes(result), thinned(result)
    last = told[-1]
    forecasts = _forecasts(plant, shown, last) if last.state == "fault" else []
    plots = [
        Plot(charts.chart(partial(_timed, draw=draw, shown=shown), charts.WIDE), caption, True)
        for draw, caption in (
            (draw_probabilities, "The probability of each explanation, window by window."),
            (draw_sizes, "The size of each plausible fault."),
        )
    ]
    rows = [
        (_KINDS.get(each.state, "breach"), [moment(each.start), moment(each.last.end), *finding])
        for each in told[-_MOST_EPISODES:]
        for finding in [words.finding(each)]
    ]
    cut = f"The last {_MOST_EPISODES} of {len(told):,} episodes." * (len(told) > _MOST_EPISODES)
    header = ("from", "to", "finding", "last size (90% interval)", "probability")
    sections = [
        _network(plant, last),
        Section("diagnosis", "Fault probabilities and sizes", plots=plots),
        _prognosis(forecasts),
        Section("episodes", "Episodes", header=header, rows=rows, note=cut),
    ]
    Page(
        subject=f"Log {result.source}",
        tone=_TONES.get(last.state, "warning"),
        headline=_headline(last),
        summary=" ".join([words.verdict(last, moment), *(_life(panel) for panel in forecasts)]),
        sections=[section for section in sections if section],
        footer=" ".join([f"Windows diagnosed: {len(result):,}.", *(f"{n}." for n in result.notes)]),
    ).write(path)


def _timed(
    axes: Axes, draw: Callable[[Axes, Sequence[Diagnosis]], None], shown: Sequence[Diagnosis]
) -> None:
    draw(axes, shown)
    axes.set(xlabel="time (s)", xlim=(shown[0].start, max(shown[-1].end, shown[0].start + 1)))


def _headline(last: Episode) -> str:
    return {
        "healthy": "No fault is seen at the end of the log.",
        "fault": f"The log ends with a fault: {words.finding(last)[0]}.",
        "unexplained": "No known fault explains the end of the log.",
        "no readings": "The log ends with no readings.",
    }[last.state]


def _network(plant: Plant, last: Episode) -> Section | None:
    rows = last.last.evidence
    if rows is None:
        return None
    faults = rows.faults[-1].copy()
    for name, size in last.last.best.faults.items() if last.state == "fault" else ():
        faults[plant.fault_names.index(name)] = size
    caption = "The model at the log's last controls"
    caption += (
        f", with {last.last.best.label}." if last.state == "fault" else ", with no new fault."
    )
    views = [(rows.controls[-1], faults, caption)]
    return network_section(plant, views, plant.control_vector(), last.last)


def _forecasts(plant: Plant, shown: Sequence[Diagnosis], last: Episode) -> list[Panel]:
    faults = (plant.faults[plant.fault_names.index(name)] for name in last.last.best.faults)
    windows = [each for each in shown if each.start >= last.start] or [last.last]
    return [_forecast(fault, windows, last) for fault in faults if not fault.overrides]


def _forecast(fault: Fault, windows: Sequence[Diagnosis], last: Episode) -> Panel:
    """A fault's sizes over the last episode, and its life as predicted along the way."""
    name, best = fault.name, last.last.best
    time, size, low, high = np.array(
        [
            ((each.start + each.end) / 2, candidate.faults[name], *candidate.intervals[name])
            for each in windows
            for candidate in each.candidates
            if candidate.label == best.label
        ]
    ).T
    spread, end = (high - low) / WIDTH_OF_AN_INTERVAL, worst_size(fault, best.faults[name])
    counts = np.unique(np.linspace(1, len(time), _PREDICTIONS).round().astype(int))
    lives = prognose(
        [Series(time[:count], size[:count], std=spread[:count], name=name) for count in counts],
        threshold=end,
        direction="rising" if end > fault.nominal else "falling",
        bounds=(fault.low, fault.high),
    )
    return Panel(time, size, lives, end)


def _life(panel: Panel) -> str:
    life = panel.prognoses[-1]
    if life.status != "degrading":
        return f"{life.name} {_TRENDS[life.status]}."
    low, high = (story.clock(w) if math.isfinite(w) else "never" for w in life.interval)
    return (
        f"At this rate {life.name} reaches the end of its range in {story.clock(life.median)} "
        f"(90% interval: {low} to {high})."
    )


def _draw_lives(axes: Axes, prognoses: Sequence[Prognosis]) -> None:
    lives = [[one.quantile(share) for one in prognoses] for share in (0.05, 0.5, 0.95)]
    draw_life(axes, [one.time for one in prognoses], *lives)
    axes.set_xlabel("time of the prediction (s)")


def _draw_future(axes: Axes, panel: Panel) -> None:
    draw_forecast(axes, panel)
    axes.set(xlabel="time (s)", ylabel="size")
    axes.legend(loc="lower right")


def _prognosis(panels: Sequence[Panel]) -> Section | None:
    plots = []
    for panel in panels:
        name = panel.prognoses[-1].name
        life = (
            f"Remaining useful life (RUL), in seconds, until {name} reaches {panel.threshold:g}. "
            "The line stops where no end is in sight."
        )
        plots += [
            Plot(charts.chart(partial(_draw_future, panel=panel)), f"The forecast of {name}."),
            Plot(charts.chart(partial(_draw_lives, prognoses=panel.prognoses)), life),
        ]
    return Section("prognosis", "Forecast and remaining life", plots=plots) if plots else None
