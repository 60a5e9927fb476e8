"""How a network runs up to a given time: patterns, simple controls, and tanks that fill.

The steps in time are the ones that EPANET takes, since tank levels depend on them.
"""

import dataclasses
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxres import limits
from jaxres.errors import InputError
from jaxres.network.epanet.model import DAY, Pump, Setting, SimpleControl, Tank, WaterNetwork

_HEAD_TOLERANCE_FEET = 0.0005
_NO_FLOW_CFS = 1e-6


@dataclass(frozen=True)
class Snapshot:
    """All that changes with time but for the patterns: tanks' levels and links' settings."""

    time: float
    levels: Mapping[str, float]
    settings: Mapping[str, Setting]


class Balance(NamedTuple):
    """A solved snapshot: every node's head (NaN if it is cut off) and every link's flow."""

    heads: Mapping[str, float]
    flows: Mapping[str, float]


def snapshot_at(
    network: WaterNetwork, time: float, solve: Callable[[Snapshot], Balance]
) -> Snapshot:
    """The network at `time`. `solve` is called only if tanks or pressure controls need it."""
    if time > 0 and network.rules_place:
        raise InputError(
            f"{network.rules_place}: rule-based controls ([RULES]) are not supported, and may "
            "act at any time after zero; use time zero, or write them as simple controls"
        )
    levels = {name: tank.level for name, tank in network.tanks.items()}
    now = Snapshot(0, levels, {name: link.setting for name, link in network.links.items()})
    by_pressure = [control for control in network.controls if control.node in network.junctions]
    if time > 0 and not (network.tanks or network.controls):
        now = dataclasses.replace(now, time=time)  # nothing remembers the past
    steps = (time - now.time) / network.times.hydraulic_step
    limits.enforce(
        steps, limits.HORIZON_STEPS, "time steps", network.source, "pick an earlier time"
    )
    filling = dict.fromkeys(network.tanks, 0.0)
    while True:
        now = _scheduled(network, now, filling)
        if by_pressure or (network.tanks and now.time < time):
            now, balance = _settled(network, now, by_pressure, solve)
            filling = _filling(network, balance)
        if now.time >= time:
            return now
        step = min(time - now.time, *(wait for wait in _waits(network, now, filling) if wait > 0))
        levels = {
            name: _level_after(tank, now.levels[name], filling[name], step)
            for name, tank in network.tanks.items()
        }
        now = Snapshot(now.time + step, levels, now.settings)


def _scheduled(network: WaterNetwork, now: Snapshot, filling: Mapping[str, float]) -> Snapshot:
    """Apply the pumps' patterns, then the controls that watch the clock or a tank."""
    settings = dict(now.settings)
    for name, link in network.links.items():
        if isinstance(link, Pump) and link.pattern:
            speed = max(network.multiplier(link.pattern, now.time), 0.0)
            settings[name] = Setting(speed > 0, speed)
    for control in network.controls:
        if control.node in network.tanks:
            # Steps are whole seconds, so a level within one second's flow counts as reached.
            short = _volume_short(network, now, control) * (1 if control.when == "ABOVE" else -1)
            due = short <= abs(filling[control.node])
        else:
            due = control.node is None and _wait_for_clock(network, now, control) == 0
        if due:
            settings[control.link] = control.setting
    return dataclasses.replace(now, settings=settings)


def _settled(
    network: WaterNetwork,
    now: Snapshot,
    controls: list[SimpleControl],
    solve: Callable[[Snapshot], Balance],
) -> tuple[Snapshot, Balance]:
    """Solve, and apply the controls that watch a pressure, until none changes anything."""
    tolerance = _HEAD_TOLERANCE_FEET * network.units.foot
    tried = []
    while True:
        balance, settings = solve(now), dict(now.settings)
        for control in controls:
            above = (
                np.nan_to_num(balance.heads[control.node or ""], nan=-np.inf) - control.threshold
            )
            if above >= -tolerance if control.when == "ABOVE" else above <= tolerance:
                settings[control.link] = control.setting
        if settings == now.settings:
            return now, balance
        if settings in tried:
            link = next(name for name in settings if settings[name] != now.settings[name])
            raise InputError(
                f"{network.source}: [CONTROLS] switch link {link!r} back and forth without end "
                f"at {now.time:g} s"
            )
        tried.append(now.settings)
        now = dataclasses.replace(now, settings=settings)


def _filling(network: WaterNetwork, balance: Balance) -> dict[str, float]:
    """The volume that each tank gains in a second."""
    units, gains = network.units, dict.fromkeys(network.tanks, 0.0)
    for name, link in network.links.items():
        for node, sign in ((link.start, -1), (link.end, 1)):
            if node in gains:
                gains[node] += sign * balance.flows[name] / units.cfs
    return {name: cfs * units.foot**3 * (abs(cfs) > _NO_FLOW_CFS) for name, cfs in gains.items()}


def _waits(network: WaterNetwork, now: Snapshot, filling: Mapping[str, float]) -> Iterator[float]:
    """The time to each coming event. What is not positive is not coming."""
    times = network.times
    yield times.hydraulic_step
    # EPANET leaves the pattern's start out of the last term, and levels follow its steps.
    yield (
        (now.time + times.pattern_start) // times.pattern_step + 1
    ) * times.pattern_step - now.time
    yield times.report_step - now.time % times.report_step
    for name, tank in network.tanks.items():
        if filling[name]:
            limit = tank.highest if filling[name] > 0 else tank.lowest
            yield round((_volume(tank, limit) - _volume(tank, now.levels[name])) / filling[name])
    for control in network.controls:
        if control.setting == now.settings[control.link]:
            continue
        if control.node is None:
            yield _wait_for_clock(network, now, control)
        elif (rate := filling.get(control.node)) and (rate > 0) == (control.when == "ABOVE"):
            yield round(_volume_short(network, now, control) / rate)


def _wait_for_clock(network: WaterNetwork, now: Snapshot, control: SimpleControl) -> float:
    if control.when == "TIME":
        return control.threshold - now.time
    return (control.threshold - now.time - network.times.clock_start) % DAY


def _volume_short(network: WaterNetwork, now: Snapshot, control: SimpleControl) -> float:
    """How much must flow into a control's tank to bring it to the control's level."""
    name = control.node or ""
    tank = network.tanks[name]
    head = tank.elevation + now.levels[name]  # rounded as the threshold was, so that ties hold
    return _volume(tank, control.threshold - tank.elevation) - _volume(tank, head - tank.elevation)


def _volume(tank: Tank, level: float) -> float:
    levels, volumes = zip(*tank.volumes, strict=True)
    beyond = min(level - levels[0], 0) + max(level - levels[-1], 0)
    area = (volumes[-1] - volumes[0]) / (levels[-1] - levels[0] or 1.0)
    return float(np.interp(level, levels, volumes)) + area * beyond


def _level_after(tank: Tank, level: float, rate: float, seconds: float) -> float:
    if not rate:
        return level
    volume = _volume(tank, level) + rate * seconds
    if volume + rate >= _volume(tank, tank.highest):
        return tank.highest
    if volume - rate <= _volume(tank, tank.lowest):
        return tank.lowest
    levels, volumes = zip(*tank.volumes, strict=True)
    return float(np.interp(volume, volumes, levels))
