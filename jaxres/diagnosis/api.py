"""`diagnose`: from logs to a ranked list of candidates for each window."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any, overload

import numpy as np

from jaxres.batching import Progress, side_by_side
from jaxres.diagnosis.fitting import Fitter
from jaxres.diagnosis.glance import glance
from jaxres.diagnosis.hypotheses import SHORTLIST, Hypotheses
from jaxres.diagnosis.judging import judge
from jaxres.diagnosis.results import Diagnoses, Diagnosis, Listing, Verdicts
from jaxres.diagnosis.subsystems import Subsystem, running
from jaxres.diagnosis.subsystems.parts import require_network
from jaxres.diagnosis.windows import Cut, Rows, blocks
from jaxres.errors import InputError
from jaxres.files import PathLike
from jaxres.plant import Plant
from jaxres.tables import Readings, Table, bind, read_log

Log = Table | Readings | Rows | PathLike | Mapping[str, Any]

_VALUES_IN_A_BLOCK = 10_000_000
_LEAST_DISTINCT = 0.15  # share of rows, since one stretch of a steady log may still vary
_ROWS_OF_A_LONG_LOG = 20_000


@overload
def diagnose(plant: Plant, log: Log, **options: Any) -> Diagnoses: ...
@overload
def diagnose(plant: Plant, log: list[Any] | tuple[Any, ...], **options: Any) -> list[Diagnoses]: ...
def diagnose(  # type: ignore[misc]
    plant: Plant,
    log: Log | list[Log] | tuple[Log, ...],
    *,
    window: int | str = 10,
    faults: str | Sequence[str] | None = None,
    max_faults: int = 1,
    fault_prior: float = 0.01,
    weights: Mapping[str, float] | None = None,
    confidence: float = 0.95,
    false_alarm: float = 1e-4,
    prior: Diagnosis | None = None,
    memory: int = 0,
    subsystems: bool | Sequence[Subsystem] = False,
    progress: Progress | None = None,
) -> Diagnoses | list[Diagnoses]:
    """Find the faults in each window of a log, or of a list of logs in one batch.

    Args:
        log: what `read_log` returns or takes. A fault with a column in it is taken as known.
        window: a number of rows, or a time such as "30s".
        faults: names or shell patterns of the faults to consider; all by default.
        max_faults: 2 considers pairs too.
        fault_prior: the chance, before any reading, that there is a fault. The faults share it,
            equally or by their `weights`, which are given by name or pattern.
        confidence: a window is `ambiguous` when no candidate is this probable.
        false_alarm: the chance that noise alone makes a window not `explained`.
        prior: an earlier diagnosis, whose evidence is added to that of every window.
        memory: how many earlier windows of the same log are added to each one's evidence.
        subsystems: diagnose a network's parts separately, and merge the answers. Each part may
            then have `max_faults` of its own. True splits it; or give what `split` returned.

    >>> import jaxres
    >>> from jaxres.examples import DEMO_LOG
    >>> result = jaxres.diagnose(jaxres.load("fuel"), jaxres.read_log(DEMO_LOG), window=10)
    >>> {name: round(size, 2) for name, size in result[-1].best.faults.items()}
    {'leak_4': 0.8}
    """
    hypotheses = Hypotheses.of(
        plant,
        faults=faults,
        max_faults=max_faults,
        fault_prior=fault_prior,
        weights=weights,
        confidence=confidence,
        false_alarm=false_alarm,
    )
    if prior is not None and prior.evidence is None:
        raise InputError("the prior diagnosis does not hold the rows that it was made from")
    if subsystems:
        require_network(plant)
    many = isinstance(log, list | tuple)
    opened = [_open(one, plant) for one in (log if isinstance(log, list | tuple) else [log])]
    if not opened:
        return []
    earlier = None if prior is None else prior.evidence
    cuts = [Cut.of(rows, window, memory, earlier, source) for rows, source, _ in opened]
    parts, remarks = running.parts_for(plant, hypotheses, cuts, subsystems)
    verdicts, listing, unsolved = (
        running.run_parts(_run, parts, plant, hypotheses, cuts, progress)
        if parts
        else (_run if many else _run_alone)(plant, hypotheses, cuts, progress)
    )

    results, first, offsets = [], 0, np.concatenate([[0], verdicts.listed.cumsum()])
    names = plant.fault_names
    for (_, source, notes), cut in zip(opened, cuts, strict=True):
        stop = first + len(cut.first)
        if failed := int(unsolved[first:stop].sum()):
            notes += (
                f"{source}: the model gave no answer for {failed:,} rows, which are left out",
            )
        own = Verdicts(*(column[first:stop] for column in verdicts))
        listed = Listing(*(column[offsets[first] : offsets[stop]] for column in listing))
        results.append(Diagnoses(source, notes + remarks, names, cut, own, listed))
        first = stop
    return results if many else results[0]


def _open(log: Log, plant: Plant) -> tuple[Rows, str, tuple[str, ...]]:
    """A log's rows, its name and its notes."""
    if isinstance(log, Rows):
        return log, "rows", ()
    if not isinstance(log, Readings):
        log = bind(log if isinstance(log, Table) else read_log(log), plant)
    if np.isnan(log.sensors).all():
        raise InputError(f"{log.source}: there is no reading of any of the model's sensors")
    return Rows(log.time, log.controls, log.faults, log.sensors), log.source, log.notes


def _run_alone(
    plant: Plant, hypotheses: Hypotheses, cuts: Sequence[Cut], progress: Progress | None
) -> tuple[Verdicts, Listing, np.ndarray]:
    """`_run`, with a quicker way for a caller who brings one window at a time.

    That way has code of its own to compile, which a list of logs is spared.
    """
    (cut,) = cuts
    found = glance(Fitter.of(plant), hypotheses, cut.evidence(0)) if len(cut.first) == 1 else None
    if found is None:
        return _run(plant, hypotheses, cuts, progress)
    if progress:
        progress(1, 1)
    return *found, np.zeros(1, int)


def _run(
    plant: Plant, hypotheses: Hypotheses, cuts: Sequence[Cut], progress: Progress | None
) -> tuple[Verdicts, Listing, np.ndarray]:
    """Every window's verdict and candidates, and how many of its rows the plant could not solve."""
    wide = max(len(cut.rows) for cut in cuts) > _ROWS_OF_A_LONG_LOG
    fitter = Fitter.of(plant, wide=wide)
    judged = []
    done, total = 0, sum(len(cut.first) for cut in cuts)
    # Screening learns from one block for the next, so then blocks go in turn.
    run = map if len(hypotheses.faults) > SHORTLIST else side_by_side
    every_block = blocks(cuts, _rows_in_a_block(fitter, hypotheses, cuts))
    for found in run(functools.partial(judge, fitter, hypotheses), every_block):
        judged.append(found)
        done += len(found[-1])
        if progress:
            progress(done, total)
    verdicts, listings, unsolved = zip(*judged, strict=True)
    return (
        Verdicts(*map(np.concatenate, zip(*verdicts, strict=True))),
        Listing(*map(np.concatenate, zip(*listings, strict=True))),
        np.concatenate(unsolved),
    )


def _rows_in_a_block(fitter: Fitter, hypotheses: Hypotheses, cuts: Sequence[Cut]) -> int:
    """As many as keep memory bounded. Rows that repeat their controls share most of their work."""
    sensors, controls = len(fitter.noise), [cut.rows.controls for cut in cuts]
    moves = sum(np.count_nonzero((c[1::7] != c[:-1:7]).any(axis=1)) for c in controls)
    distinct = max(7 * moves / sum(map(len, controls)), _LEAST_DISTINCT)
    for_a_point = 3 * sensors * hypotheses.fitted + 2 * fitter.plant.state_size
    for_a_row = 6 * sensors + 2 * len(fitter.nominal) + 4 * fitter.error_values
    return int(_VALUES_IN_A_BLOCK / (min(distinct, 1) * for_a_point + for_a_row))
