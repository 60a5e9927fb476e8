"""The sections that describe links, and those that set them."""

import dataclasses
import math
from collections.abc import Collection, Mapping
from itertools import pairwise

from jaxres.network.epanet.lines import Line
from jaxres.network.epanet.model import (
    DAY,
    Curve,
    Junction,
    Pipe,
    PowerCurve,
    Pump,
    Setting,
    SimpleControl,
    Valve,
    WaterNetwork,
)

_STATUSES = ("OPEN", "CLOSED", "CV")
_REFUSED_VALVES = {"PBV": "pressure breaker", "GPV": "general purpose", "PCV": "positional control"}
_STEEPEST_PUMP_CURVE = 20


def _ends(line: Line, nodes: Collection[str]) -> tuple[str, str]:
    start, end = line.reference(1, "node", nodes), line.reference(2, "node", nodes)
    if start == end:
        raise line.error(f"it starts and ends at the same node, {start!r}")
    return start, end


def read_pipe(line: Line, nodes: Collection[str]) -> Pipe:
    ends = _ends(line, nodes)
    sizes = line.positive(3, "length"), line.positive(4, "diameter"), line.positive(5, "roughness")
    skips_loss = not line.has(7) and any(line.starts(6, status) for status in _STATUSES)
    minor_loss = 0.0 if skips_loss else line.not_negative(6, "minor loss", 0.0)
    status_at = 6 if skips_loss else 7
    status = line.choice(status_at, "status", _STATUSES) if line.has(status_at) else "OPEN"
    return Pipe(*ends, Setting(status != "CLOSED"), *sizes, minor_loss, status == "CV")


def read_pump(
    line: Line, nodes: Collection[str], curves: Mapping[str, Curve], patterns: Collection[str]
) -> Pump:
    ends = _ends(line, nodes)
    curve, power, speed, pattern = None, 0.0, 1.0, None
    for at in range(3, len(line.words), 2):
        keyword = line.choice(at, "keyword", ("HEAD", "POWER", "SPEE", "PATT"))
        if keyword == "HEAD":
            curve = curves[line.reference(at + 1, "curve", curves)]
        elif keyword == "POWER":
            power = line.positive(at + 1, "power")
        elif keyword == "SPEE":
            speed = line.not_negative(at + 1, "speed")
        else:
            pattern = line.reference(at + 1, "pattern", patterns)
    setting = Setting(speed > 0, speed)
    if curve is None:
        if not power:
            raise line.error("it needs a HEAD curve or a POWER")
        return Pump(*ends, setting, power=power, pattern=pattern)
    if len(curve) == 1:
        ((flow, head),) = curve
        curve = ((0.0, 1.33334 * head), (flow, head), (2 * flow, 0.0))
    if any(near[0] >= far[0] or near[1] <= far[1] for near, far in pairwise(curve)):
        raise line.error("along its curve the flow must rise and the head must fall")
    if len(curve) != 3 or curve[0][0] != 0:
        return Pump(*ends, setting, points=curve, pattern=pattern)
    (_, shutoff), (flow, head), (last_flow, last_head) = curve
    exponent = math.log((shutoff - last_head) / (shutoff - head)) / math.log(last_flow / flow)
    if shutoff <= 0 or exponent > _STEEPEST_PUMP_CURVE:
        raise line.error("no power law fits its three-point curve")
    fitted = PowerCurve(shutoff, (shutoff - head) / flow**exponent, exponent)
    return Pump(*ends, setting, fitted=fitted, pattern=pattern)


def read_valve(line: Line, nodes: Collection[str], junctions: Collection[str]) -> Valve:
    ends = _ends(line, nodes)
    kind = line.choice(4, "type", ("PRV", "PSV", "FCV", "TCV", *_REFUSED_VALVES))
    if kind in _REFUSED_VALVES:
        raise line.error(f"{_REFUSED_VALVES[kind]} valves ({kind}) are not supported")
    if kind != "TCV" and not all(node in junctions for node in ends):
        raise line.error(f"a {kind} cannot join a tank or a reservoir directly; put a pipe between")
    read_setting = line.number if kind in ("PRV", "PSV") else line.not_negative
    setting = Setting(True, read_setting(5, "setting"))
    diameter, minor_loss = line.positive(3, "diameter"), line.not_negative(6, "minor loss", 0.0)
    return Valve(*ends, setting, kind, diameter, minor_loss)


def _setting(line: Line, at: int, link: Pipe | Pump | Valve) -> Setting:
    if isinstance(link, Pipe) and link.check_valve:
        raise line.error("a check valve cannot be set")
    if line.starts(at, "OPEN") or line.starts(at, "CLOSED"):
        is_open = line.starts(at, "OPEN")
        return Setting(is_open, float(is_open) if isinstance(link, Pump) else None)
    value = line.not_negative(at, "setting (unless OPEN or CLOSED)")
    if isinstance(link, Valve):
        return Setting(True, value)
    return Setting(value > 0, value if isinstance(link, Pump) else None)


def apply_status(line: Line, links: dict[str, Pipe | Pump | Valve]) -> None:
    """Change a link's initial setting."""
    name = line.reference(0, "link", links)
    if line.has(2):
        raise line.error("a range of links is not supported; give each link a line")
    link, setting = links[name], _setting(line, 1, links[name])
    if not isinstance(link, Pipe) or line.words[1].isalpha():  # a number means nothing to a pipe
        links[name] = dataclasses.replace(link, setting=setting)


def read_control(line: Line, network: WaterNetwork) -> SimpleControl:
    """LINK id setting, then IF NODE id ABOVE or BELOW value, or AT TIME or CLOCKTIME time."""
    link = line.reference(1, "link", network.links)
    setting = _setting(line, 2, network.links[link])
    if line.starts(4, "TIME"):
        return SimpleControl(link, setting, "TIME", int(line.seconds(5)))
    if line.starts(4, "CLOCKTIME"):
        return SimpleControl(link, setting, "CLOCKTIME", int(line.seconds(5)) % DAY)
    name = line.reference(5, "node", network.nodes)
    when, node = line.choice(6, "condition", ("ABOVE", "BELOW")), network.nodes[name]
    if name in network.reservoirs:
        raise line.error("a control on a reservoir's level is not supported")
    height = line.number(7, "level or pressure")
    if isinstance(node, Junction):
        height /= network.units.pressure_per_head
    return SimpleControl(link, setting, when, node.elevation + height, name)
