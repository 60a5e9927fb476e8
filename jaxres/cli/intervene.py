"""`jaxres intervene`: the test that separates a log's last candidates."""

import dataclasses
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from jaxres.cli import console
from jaxres.cli import diagnosis_options as hypotheses
from jaxres.cli.options import Json, Model, Seed, SnapshotTime
from jaxres.cli.table_options import TableReader, table_options
from jaxres.errors import InputError

if TYPE_CHECKING:
    from jaxres.diagnosis import Diagnosis
    from jaxres.diagnosis.design import Intervention, Safeguards
    from jaxres.planning import Mission
    from jaxres.plant import Plant

_CANNOT_BE_MET = 3
_MOST_SHOWN = 12
_LIMITS = "Limits"


@table_options
def command(
    model: Model,
    log: Annotated[Path, typer.Argument(metavar="LOG", help="A table of readings.")],
    output: Annotated[
        Path | None, typer.Option("--output", "-o", help="The rows of controls to write.")
    ] = None,
    steps: Annotated[int, typer.Option(min=1, help="Rows in the test.")] = 10,
    mission_file: Annotated[
        str | None,
        typer.Option(
            "--mission",
            metavar="MISSION",
            help="Keep this mission's deliveries in their bands.",
            rich_help_panel=_LIMITS,
        ),
    ] = None,
    extra_loss: Annotated[
        float | None,
        typer.Option(
            min=0,
            help="The most extra flow to lose, as a share of the mission's demand; 0.1 is usual.",
            rich_help_panel=_LIMITS,
        ),
    ] = None,
    fixed: Annotated[
        list[str] | None,
        typer.Option(metavar="CONTROL", help="Do not move this.", rich_help_panel=_LIMITS),
    ] = None,
    on_grid: Annotated[
        bool,
        typer.Option(
            "--on-grid", help="Keep to the mission's valve and pump steps.", rich_help_panel=_LIMITS
        ),
    ] = False,
    objective: Annotated[
        Literal["worst-pair", "paper"], typer.Option(help="What the test maximises.")
    ] = "worst-pair",
    gentleness: Annotated[
        float, typer.Option(min=0, help="The price of swings and moves; 0 ignores them.")
    ] = 1.0,
    effort: Annotated[float, typer.Option(help="The amount of search.")] = 1.0,
    check_on: Annotated[
        str | None,
        typer.Option(
            metavar="MODEL", help="Try the test on this; for a surrogate, its true model."
        ),
    ] = None,
    window: hypotheses.Window = "10",
    faults: hypotheses.Faults = None,
    max_faults: hypotheses.MaxFaults = 1,
    bias: hypotheses.Bias = False,
    fault_prior: hypotheses.FaultPrior = 0.01,
    weights: hypotheses.Weights = None,
    memory: Annotated[
        int, typer.Option(min=0, help="Add the evidence of this many earlier windows.")
    ] = 0,
    seed: Seed = 0,
    as_json: Json = False,
    time: SnapshotTime = None,
    *,
    read: TableReader,
) -> None:
    """Design the test that separates the candidates of a log's last window."""
    from jaxres.diagnosis import diagnose
    from jaxres.diagnosis.design import design_test
    from jaxres.diagnosis.windows import Cut, Rows
    from jaxres.loading import load
    from jaxres.planning import read_mission
    from jaxres.tables import bind, check_table_path

    if output:
        check_table_path(output)
        if output.exists() and log.exists() and output.samefile(log):
            raise InputError(f"{output}: this is the log; write the test to another file")
    if mission_file is None and (on_grid or extra_loss is not None):
        raise InputError(f"{'--on-grid' if on_grid else '--extra-loss'} needs a --mission")
    mission = None if mission_file is None else read_mission(mission_file)
    plant = hypotheses.suspecting(load(model, time=time), faults)
    if mission:
        mission.check(plant)
    # A surrogate names the model that it was trained on.
    check_on = check_on or getattr(plant, "true_model", None)
    judge = None if check_on is None else load(check_on, time=time)
    plant = hypotheses.suspecting(plant, faults, bias)
    judge = judge and hypotheses.suspecting(judge, faults, bias)

    readings = bind(read(log), plant)
    for remark in readings.notes:
        console.note(remark)
    rows = Rows(readings.time, readings.controls, readings.faults, readings.sensors)
    last = Cut.of(rows, window, memory, None, readings.source).evidence(-1)
    found = diagnose(
        plant,
        [last],
        window=len(last),
        faults=faults,
        max_faults=max_faults,
        fault_prior=fault_prior,
        weights=hypotheses.parse_weights(weights),
    )[0][0]
    if not found.readings:
        raise InputError(f"{log}: the last window has no readings, so there is nothing to separate")
    if not found.explained:
        console.note(
            "nothing considered explains the last window, so the test may not be safe: "
            "try --max-faults 2, or check the sensors"
        )

    if objective == "paper" and not found.ambiguous:
        console.note("the paper's objective needs two candidates; with one, the default is used")

    safeguards = _safeguards(plant, found, mission, extra_loss, fixed or [], on_grid)
    with console.progress_bar("designing") as progress:
        test = design_test(
            plant,
            found,
            steps=steps,
            mission=safeguards,
            objective=objective,
            faults=faults,
            check_on=judge,
            gentleness=gentleness,
            effort=effort,
            seed=seed,
            progress=progress,
        )
    if output:
        test.write(output)
    if as_json:
        console.emit_json([test.to_dict() | {"checked_on": check_on}])
    else:
        _show(test, found, check_on, bounded=mission is not None)
        if output:
            console.say(f"wrote {steps:,} row{'s' * (steps != 1)} to {output}")
    # The usual limit on the loss is no requirement of the user's, so it only warns.
    unkept = test.violations if extra_loss is not None or not test.in_band else ()
    for violation in test.violations:
        (console.complain if unkept else console.note)(f"no test keeps every limit: {violation}")
    if unkept:
        raise typer.Exit(_CANNOT_BE_MET)


def _safeguards(
    plant: "Plant",
    found: "Diagnosis",
    mission: "Mission | None",
    extra_loss: float | None,
    fixed: list[str],
    on_grid: bool,
) -> "Safeguards":
    """A mission's limits as plain data. A valve that it lists as stuck is left alone."""
    from jaxres.diagnosis.design import Safeguards
    from jaxres.diagnosis.design.safeguards import EXTRA_LOSS
    from jaxres.planning.grid import Grid

    if mission is None:
        return Safeguards(fixed=fixed)
    given = Safeguards.of(
        mission, plant, extra_loss=EXTRA_LOSS if extra_loss is None else extra_loss
    )
    # One that the diagnosis suspects may be moved: that is how it is tested.
    suspected = {name for candidate in found.plausible for name in candidate.faults}
    listed = mission.faults.keys() - suspected
    stuck = [fault.overrides for fault in plant.faults if fault.overrides and fault.name in listed]
    levels = {}
    if on_grid:
        grid = Grid.of(mission, plant)
        columns = zip(plant.control_names, grid.levels, grid.continuous, strict=True)
        levels = {name: own.tolist() for name, own, continuous in columns if not continuous}
    return dataclasses.replace(given, fixed=(*given.fixed, *fixed, *stuck), levels=levels)


def _show(test: "Intervention", found: "Diagnosis", checked_on: str | None, bounded: bool) -> None:
    import numpy as np

    from jaxres.report import words

    closest = {separation.truth: separation for separation in test.separations}
    lines = []
    for one in test.candidates[:_MOST_SHOWN]:
        near = closest.get(one.label)
        rival = f"{near.rival}, {near.alone:,.1f} standard deviations off" if near else ""
        lines.append([one.label, words.sizes(one), words.chance(one.probability), rival])
    header = ["candidate", "size (90% interval)", "probability", "closest rival in the test"]
    console.show_table(header, lines)
    if len(test.candidates) > _MOST_SHOWN:
        console.say(f"and {len(test.candidates) - _MOST_SHOWN} more; --json has all")

    assert found.evidence is not None
    now = found.evidence.controls[-1]
    settings = test.controls[np.sort(np.unique(test.controls, axis=0, return_index=True)[1])]
    moved = np.flatnonzero((abs(settings - now) > 1e-9 * abs(now)).any(axis=0))
    console.say()
    if len(moved):
        console.show_table(
            ["control", "now", *(f"setting {number + 1}" for number in range(len(settings)))],
            ([test.names[at], *(f"{v:.4g}" for v in (now[at], *settings[:, at]))] for at in moved),
        )
        console.say()
    else:
        console.say("The test holds the present settings.")
    if not found.ambiguous:
        console.say(f"The last window is not ambiguous; the test checks {found.best.label} again.")
    where = f", on {checked_on}" if checked_on else ""
    console.say(f"Expected probability of a right answer{where}: {words.chance(test.probability)}.")
    for first, second in test.inseparable:
        console.say(
            f"No admissible test was found that can separate {first} from {second}; "
            "jaxres analyze says which added sensor would help."
        )
    for name, (low, high) in test.extremes.items():
        console.say(f"{name} stays from {low:.4g} to {high:.4g} under every candidate.")
    if bounded:
        console.say(f"The flow lost rises by at most {max(test.extra_loss, 0):.2g}.")
    else:
        console.say("No limits were given: use --mission to keep the deliveries in their bands.")
