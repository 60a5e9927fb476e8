"""What happened in a run, and its files."""

import json
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from jaxres.files import PathLike, write_text
from jaxres.planning import Mission, Outcome, Schedule
from jaxres.plant import Plant
from jaxres.runtime.messages import (
    CommandMessage,
    DiagnosisMessage,
    PrognosisMessage,
    ReadingsMessage,
)
from jaxres.tables import write_table

FORMAT = 1
_WINDOWS_OF_GRACE = 6


@dataclass(frozen=True, eq=False)
class Run:
    """One mission, as it went. `outcome` and `no_action` are steady replays on the true plant.

    `log` has the columns that the services saw. `commands` were obeyed, and those `dropped` were
    stale or impossible. `cycles` has the seconds that the services took over each window, and is
    empty if they ran elsewhere.
    """

    mission: Mission
    model: Plant
    modules: tuple[str, ...]
    seed: int
    window_seconds: float
    outcome: Outcome
    no_action: Outcome
    log: dict[str, np.ndarray]
    diagnoses: tuple[DiagnosisMessage, ...]
    prognoses: tuple[PrognosisMessage, ...]
    commands: tuple[CommandMessage, ...]
    dropped: tuple[CommandMessage, ...]
    cycles: np.ndarray

    @property
    def schedule(self) -> Schedule:
        """The controls as they were applied."""
        return self.outcome.schedule

    @property
    def resilience(self) -> float:
        return self.outcome.resilience

    @property
    def requirements_met(self) -> bool:
        """No reserve ran out, and no band was left for longer than a sudden fault takes to meet."""
        grace = min(_WINDOWS_OF_GRACE * self.window_seconds, self.mission.horizon / 10)
        broken = self.outcome.violations
        return all(each.requirement == "band" and each.seconds <= grace for each in broken)

    def command_at(self, time: float) -> CommandMessage | None:
        """The command whose orders were in force at a time."""
        begun = (each for each in reversed(self.commands) if each.steps[0].time <= time + 1e-6)
        return next(begun, None)

    def summary(self) -> dict[str, Any]:
        """The content of `summary.json`. The same seed gives the same one."""
        alarms = (each.until for each in self.diagnoses if each.alarm)
        last = self.diagnoses[-1] if self.diagnoses else None
        return {
            "format": FORMAT,
            "mission": self.mission.source,
            "modules": list(self.modules),
            "seed": self.seed,
            "resilience": self.resilience,
            "no_action": self.no_action.resilience,
            "delivered": self.outcome.delivered,
            "lost": self.outcome.lost,
            "requirements_met": self.requirements_met,
            "violations": [vars(violation).copy() for violation in self.outcome.violations],
            "first_alarm": next(alarms, None),
            "candidates": [each.model_dump(mode="json") for each in last.candidates]
            if last
            else [],
            "tests": [each.steps[0].time for each in self.commands if each.purpose == "test"],
            "actions": [
                {"time": each.time, "control": each.control.name, "value": each.after}
                for each in self.schedule.actions
            ],
            "commands": len(self.commands),
            "commands_dropped": len(self.dropped),
        }

    def write(self, folder: PathLike) -> None:
        """Write `schedule.csv`, `log.csv` and `summary.json`."""
        self.schedule.write(Path(folder) / "schedule.csv")
        write_table(Path(folder) / "log.csv", self.log)
        write_text(Path(folder) / "summary.json", json.dumps(self.summary(), indent=1) + "\n")


def log_of(windows: Sequence[ReadingsMessage]) -> dict[str, np.ndarray]:
    """Windows that have the same columns, as one table."""
    columns: dict[str, list[np.ndarray]] = defaultdict(list)
    for each in windows:
        for name, values in {"time": each.time, **each.controls, **each.sensors}.items():
            columns[name].append(np.broadcast_to(np.array(values, float), len(each.time)))
    return {name: np.concatenate(parts) for name, parts in columns.items()}
