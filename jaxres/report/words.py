"""A diagnosis in plain words, for the terminal and the report."""

import math
from collections.abc import Callable

from jaxres.diagnosis import Candidate
from jaxres.diagnosis.episodes import Episode


def chance(probability: float) -> str:
    """A percentage that never rounds to certainty."""
    if probability > 0.999:
        return ">99.9%"
    return (
        f"{probability:.1%}" if probability > 0.99 or probability < 0.01 else f"{probability:.0%}"
    )


def sizes(candidate: Candidate) -> str:
    """Each size with its 90% interval, to the digits that the interval earns."""
    parts = []
    for name, size in candidate.faults.items():
        low, high = candidate.intervals[name]
        digits = min(max(1 - math.floor(math.log10(max(high - low, 1e-12))), 0), 5)
        parts.append(f"{size:.{digits}f} ({low:.{digits}f} to {high:.{digits}f})")
    return ", ".join(parts)


def finding(episode: Episode) -> tuple[str, str, str]:
    """What, how large and how sure, at the end of an episode."""
    if episode.state == "no readings":
        return "no readings", "", ""
    if episode.state == "unexplained":
        return f"unexplained (nearest: {episode.last.best.label})", "", ""
    if episode.state == "healthy":
        return "healthy", "", chance(episode.last.best.probability)
    shown = episode.last.plausible[:3] if episode.last.ambiguous else [episode.last.best]
    return (
        " or ".join(candidate.label for candidate in shown),
        sizes(shown[0]),
        " / ".join(chance(candidate.probability) for candidate in shown),
    )


def verdict(episode: Episode, moment: Callable[[float], str]) -> str:
    """A sentence or two about a log's last episode."""
    what, size, sure = finding(episode)
    since = f"since {moment(episode.start)}"
    if episode.state == "no readings":
        return f"There are no readings {since}, so nothing can be said."
    if episode.state == "unexplained":
        return (
            f"Nothing considered explains the readings {since}; {episode.last.best.label} comes "
            "nearest. Try --max-faults 2, check the sensors, or calibrate the model."
        )
    if episode.state == "healthy":
        return f"No fault is seen {since}: healthy with probability {sure}."
    advice = " They look alike here; jaxres intervene designs a test." * episode.last.ambiguous
    return f"Fault: {what} {since}, size {size}, probability {sure}.{advice}"
