"""A log's story for people: stretches of windows that say the same thing."""

from collections.abc import Iterable
from dataclasses import dataclass

from jaxres.diagnosis.results import Diagnosis


@dataclass
class Episode:
    """From `start` to the end of `last`, the `suspects` stayed plausible in every window.

    `state` is "healthy", "fault", "unexplained" or "no readings".
    """

    state: str
    start: float
    last: Diagnosis
    suspects: set[str]
    windows: int = 1


def _state(diagnosis: Diagnosis) -> str:
    if not diagnosis.readings:
        return "no readings"
    if not diagnosis.explained:
        return "unexplained"
    # Look-alikes share their probability, so healthy may come first and still be unlikely.
    return "healthy" if not diagnosis.best.faults and diagnosis.best.probability > 0.5 else "fault"


def episodes(diagnoses: Iterable[Diagnosis]) -> list[Episode]:
    """Join windows while one explanation serves them all, so that a look-alike that is ruled out
    later does not hide when the fault began."""
    found: list[Episode] = []
    for diagnosis in diagnoses:
        state = _state(diagnosis)
        suspects = {candidate.label for candidate in diagnosis.plausible}
        open_one = found[-1] if found and found[-1].state == state else None
        if open_one and (state != "fault" or diagnosis.best.label in open_one.suspects):
            open_one.last, open_one.windows = diagnosis, open_one.windows + 1
            open_one.suspects &= suspects
        else:
            found.append(Episode(state, diagnosis.start, diagnosis, suspects))
    return found
