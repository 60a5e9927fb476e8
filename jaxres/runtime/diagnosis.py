"""The diagnosis service: readings in, a belief about the faults out."""

from collections import defaultdict
from collections.abc import Generator, Mapping, Sequence
from itertools import compress
from typing import Literal

import numpy as np

from jaxres.diagnosis import Diagnosis
from jaxres.diagnosis.windows import Rows
from jaxres.errors import InputError
from jaxres.runtime.messages import DiagnosisMessage, Message, ReadingsMessage
from jaxres.runtime.service import Briefing, Service, check_names
from jaxres.runtime.tracking import Belief, Finding, Question, Tracker
from jaxres.runtime.unrest import Restless, unrest
from jaxres.schema import Spec

_WINDOWS_KEPT, _ROWS_KEPT = 5, 200
_MOST_MISSED = 256
_SURE = 0.95


class _Block(Spec):
    """Rows of evidence that were taken at one setting."""

    time: tuple[float, ...]
    controls: tuple[float, ...]
    sensors: tuple[tuple[float | None, ...], ...]


class DiagnosisState(Spec):
    """`window` is the newest so far, and `missed` are earlier ones that may yet arrive."""

    format: Literal[1] = 1
    window: int = -1
    missed: tuple[int, ...] = ()
    belief: Belief = Belief()
    evidence: tuple[_Block, ...] = ()
    until: float = 0.0
    controls: tuple[float, ...] = ()
    at_rest_since: float | None = None
    supply: tuple[float, ...] = ()
    drawn: tuple[float, ...] = ()


_Inquiry = Generator[
    tuple[Question, list[Rows]], list[Diagnosis], tuple[DiagnosisState, DiagnosisMessage]
]


class DiagnosisService(Service[DiagnosisState]):
    """Answers each window once. The windows of all the vessels in a step are fitted together."""

    role = "diagnosis"
    consumes = ("readings",)
    state_type = DiagnosisState

    def __init__(self, briefing: Briefing) -> None:
        super().__init__(briefing)
        plant = briefing.plant
        self._tracker = Tracker(Restless.of(plant) if briefing.dynamics else plant)
        self._sensor = {name: column for column, name in enumerate(plant.sensor_names)}
        self._control = {name: column for column, name in enumerate(plant.control_names)}
        self._supplies = [self._sensor[line.supply] for line in briefing.mission.lines]
        self._start, self._no_faults = briefing.controls({}), plant.fault_vector()

    def check(self, message: Message) -> None:
        if not isinstance(message, ReadingsMessage):
            raise InputError(f"diagnosis takes readings, not a {message.kind}")
        plant = self.briefing.plant
        check_names(message.sensors, plant.sensor_names, "sensor")
        check_names(message.controls, plant.control_names, "control")
        for name, column in message.controls.items():
            control = plant.controls[self._control[name]]
            for value in column if isinstance(column, tuple) else (column,):
                if not control.low <= value <= control.high:
                    ends = f"{control.low:g} to {control.high:g}"
                    raise InputError(f"controls.{name}: {value:g} is outside {ends}")

    def step(
        self, states: Mapping[str, DiagnosisState], messages: Sequence[Message]
    ) -> tuple[dict[str, DiagnosisState], list[Message]]:
        queues: dict[str, list[ReadingsMessage]] = defaultdict(list)
        for message in sorted(messages, key=lambda message: -message.window):
            assert isinstance(message, ReadingsMessage)
            queues[message.vessel].append(message)
        changed: dict[str, DiagnosisState] = {}
        answers: list[Message] = []
        while turn := [queue.pop() for queue in queues.values() if queue]:
            inquiries = []
            for message in turn:
                state = changed.get(message.vessel) or states.get(message.vessel) or _NEW
                if message.window > state.window or message.window in state.missed:
                    inquiries.append(self._inquire(state, message))
            for state, answer in self._together(inquiries):
                changed[answer.vessel] = state
                answers.append(answer)
        return changed, answers

    def _together(self, inquiries: list[_Inquiry]) -> list[tuple[DiagnosisState, DiagnosisMessage]]:
        """Run inquiries to their ends, putting like questions in one batch."""
        results = {}
        replies: dict[int, list[Diagnosis] | None] = dict.fromkeys(range(len(inquiries)))
        while replies:
            asked: dict[Question, dict[int, list[Rows]]] = defaultdict(dict)
            for index, reply in replies.items():
                try:
                    inquiry = inquiries[index]
                    question, logs = next(inquiry) if reply is None else inquiry.send(reply)
                    asked[question][index] = logs
                except StopIteration as end:
                    results[index] = end.value
            replies = {}
            for question, askers in asked.items():
                every_log = [log for logs in askers.values() for log in logs]
                found = iter(self._tracker.answer(question, every_log))
                replies |= {index: [next(found) for _ in logs] for index, logs in askers.items()}
        return [results[index] for index in sorted(results)]

    def _inquire(self, state: DiagnosisState, message: ReadingsMessage) -> _Inquiry:
        raw, late = self._rows(message), message.window < state.window
        spacing = (raw.time[-1] - raw.time[0]) / (len(raw) - 1) if len(raw) > 1 else 1.0
        until = float(raw.time[-1] + spacing)
        rows, at_rest_since = self._settled(raw, _NEW if late else state)
        # A clock that runs backwards leaves the earlier rows of no use.
        earlier = self._evidence(state) if not late and raw.time[0] >= state.until - 1e-6 else None
        finding = Finding(state.belief, True, (), True)
        if len(rows):
            finding = yield from self._tracker.follow(state.belief, rows, earlier)
        belief = finding.belief

        if late:
            missed = tuple(window for window in state.missed if window != message.window)
            state = state.model_copy(update={"missed": missed})
        else:
            skipped = range(max(state.window + 1, message.window - _MOST_MISSED), message.window)
            kept = Rows.join([earlier, rows]) if earlier and finding.rests_on_earlier else rows
            supply, drawn = self._draw(state, raw, until)
            state = DiagnosisState(
                window=message.window,
                missed=(*state.missed, *skipped)[-_MOST_MISSED:],
                belief=belief,
                evidence=_blocks(kept[-min(_WINDOWS_KEPT * len(raw), _ROWS_KEPT) :]),
                until=until,
                controls=raw.controls[-1].tolist(),
                at_rest_since=at_rest_since,
                supply=supply.tolist(),
                drawn=drawn.tolist(),
            )
        return state, DiagnosisMessage(
            vessel=message.vessel,
            window=message.window,
            start=raw.time[0],
            end=raw.time[-1],
            middle=(rows or raw).time.mean(),
            until=until,
            explained=finding.explained,
            ambiguous=belief.candidates[0].probability < _SURE,
            alarm=bool(belief.known or belief.suspects),
            candidates=belief.candidates,
            readings=np.count_nonzero(~np.isnan(rows.sensors)),
            confirmed=[name for name in belief.known if name not in belief.presumed],
            hidden=belief.hidden,
            measured=finding.measured,
            silent=list(compress(self._sensor, np.isnan(raw.sensors).all(axis=0))),
            controls=dict(zip(self._control, raw.controls[-1].tolist(), strict=True)),
            drawn=state.drawn,
            late=late,
        )

    def _rows(self, message: ReadingsMessage) -> Rows:
        count = len(message.time)
        controls = np.tile(self._start, (count, 1))
        sensors = np.full((count, len(self._sensor)), np.nan)
        for name, values in message.controls.items():
            controls[:, self._control[name]] = values
        for name, readings in message.sensors.items():
            sensors[:, self._sensor[name]] = readings
        return Rows(np.array(message.time), controls, np.tile(self._no_faults, (count, 1)), sensors)

    def _settled(self, rows: Rows, state: DiagnosisState) -> tuple[Rows, float | None]:
        """The rows that a steady model can judge, and when the controls last came to rest."""
        plant, dynamics = self.briefing.plant, self.briefing.dynamics
        usable = ~np.isnan(rows.sensors).all(axis=1)
        if dynamics is None:
            return rows[usable], None
        chosen = [control.kind != "condition" for control in plant.controls]
        before = np.vstack([state.controls or rows.controls[0], rows.controls[:-1]])
        moved = (before != rows.controls)[:, chosen].any(axis=1)
        resting = np.where(moved, rows.time + dynamics.travel, state.at_rest_since or -np.inf)
        resting = np.maximum.accumulate(resting)
        usable &= rows.time > resting
        lag = dynamics.lag(rows.controls[-1], plant.fault_vector(state.belief.candidates[0].faults))
        rows = rows[usable]
        level = unrest(rows.time, rows.sensors / plant.noise, lag, resting[usable])
        rows = Rows(rows.time, np.column_stack([rows.controls, level]), rows.faults, rows.sensors)
        return rows, float(resting[-1]) if np.isfinite(resting[-1]) else None

    def _evidence(self, state: DiagnosisState) -> Rows | None:
        blocks = state.evidence
        if not blocks:
            return None
        time = np.concatenate([block.time for block in blocks])
        counts = [len(block.time) for block in blocks]
        return Rows(
            time,
            np.repeat([block.controls for block in blocks], counts, axis=0),
            np.tile(self._no_faults, (len(time), 1)),
            np.array([row for block in blocks for row in block.sensors], dtype=float),
        )

    def _draw(
        self, state: DiagnosisState, rows: Rows, until: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each line's latest supply, and its total. Where readings lack, the last one is held."""
        supply = np.array(state.supply or self.briefing.mission.demands)
        drawn = np.array(state.drawn or np.zeros(len(supply)))
        edges = np.clip([*rows.time, until], state.until, None)
        drawn += supply * (edges[0] - state.until)
        for seconds, flows in zip(np.diff(edges), rows.sensors[:, self._supplies], strict=True):
            supply = np.where(np.isnan(flows), supply, flows)
            drawn += supply * seconds
        return supply, np.clip(drawn, -1e14, 1e14)


_NEW = DiagnosisState()


def _blocks(rows: Rows) -> tuple[_Block, ...]:
    cuts = np.flatnonzero((rows.controls[1:] != rows.controls[:-1]).any(axis=1)) + 1
    sensors = np.where(np.isnan(rows.sensors), None, rows.sensors)  # type: ignore[call-overload]
    return tuple(
        _Block(
            time=rows.time[at].tolist(),
            controls=rows.controls[at][0].tolist(),
            sensors=sensors[at].tolist(),
        )
        for at in map(slice, [0, *cuts], [*cuts, len(rows)])
        if len(rows)
    )
