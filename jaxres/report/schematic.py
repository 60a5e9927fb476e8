"""A network drawn from its graph, as shapes for the page's template."""

import math
from collections import Counter
from dataclasses import dataclass

import numpy as np

from jaxres.hydraulics import NetworkPlant
from jaxres.network import Network
from jaxres.report.layout import arrange

MOST_LINKS = 1500
_PAGE, _COLUMN, _ROW, _MARGIN = 980, (104.0, 200.0), (132.0, 190.0), (62.0, 74.0)
_BOW = 34.0
_MOST_LABELLED = 90  # with more links, only those that are faulty or moved are named
_LONGEST_NAME = 16
_TRICKLE = 2e-3  # of the largest flow


@dataclass(frozen=True)
class Link:
    """`x`, `y` and `angle` place its symbol; `arrow` is +1 or -1 along it, or 0 with no flow."""

    name: str
    label: str
    kind: str
    path: str
    x: float
    y: float
    angle: float
    upright: bool
    width: float
    arrow: int
    flow: str
    note: str
    shut: bool
    moved: bool
    faulty: bool


@dataclass(frozen=True)
class Node:
    name: str
    label: str
    x: float
    y: float
    boundary: bool


@dataclass(frozen=True)
class Leak:
    """`way` is -1 if it is drawn above its node, and +1 below."""

    name: str
    label: str
    x: float
    y: float
    way: int
    flow: str


@dataclass(frozen=True)
class Schematic:
    width: float
    height: float
    links: list[Link]
    nodes: list[Node]
    leaks: list[Leak]


def draw(
    plant: NetworkPlant, controls: np.ndarray, faults: np.ndarray, before: np.ndarray
) -> Schematic:
    """The steady flows at these inputs. Controls that differ from `before` are marked."""
    network, rows = plant.network, plant.circuit.link_row
    cases = np.array([before, controls]), np.array([plant.fault_vector(), faults])
    states = np.nan_to_num(plant.solve(*cases).state)
    usual, flows = ({name: state[row] for name, row in rows.items()} for state in states)
    largest = max(abs(part[name]) for part in (usual, flows) for name in network.links) or 1.0
    digits = max(2 - math.floor(math.log10(largest)), 0)
    places = _places(network, usual)
    settings = dict(zip(plant.control_names, controls.tolist(), strict=True))
    moved = {name for name, old in zip(settings, before, strict=True) if settings[name] != old}
    present = {
        f.name: size for f, size in zip(plant.faults, faults, strict=True) if size != f.nominal
    }
    links, parallel = [], Counter[frozenset[str]]()
    for name, part in network.links.items():
        kind = "valve" if name in network.valves else "pump" if name in network.pumps else "pipe"
        own = {name, f"{name}.stuck"}
        if name in network.components:
            own = {f"{name}.{key}" for key in network.components[name].parameters}
        stuck, setting = present.get(f"{name}.stuck"), settings.get(name, 0.0)
        start, end = places[part.start], places[part.end]
        twins = parallel[frozenset((part.start, part.end))]
        parallel[frozenset((part.start, part.end))] += 1
        skips = start[0] == end[0] and any(
            x == start[0] and min(start[1], end[1]) < y < max(start[1], end[1])
            for x, y in places.values()
        )
        bow = _BOW * math.ceil((twins + skips) / 2) * (-1) ** twins * (1 if start < end else -1)
        marked = bool(own & (moved | present.keys()))
        share = abs(flows[name]) / largest
        links.append(
            Link(
                name,
                _short(name) if marked or len(network.links) <= _MOST_LABELLED else "",
                kind,
                *_curve(start, end, bow),
                width=round(1.5 + 7 * share, 1),
                arrow=int(np.sign(flows[name])) * (share > _TRICKLE),
                flow=f"{abs(flows[name]):.{digits}f}",
                note=_note(kind, setting, stuck, name in moved),
                shut=kind == "valve" and (setting if stuck is None else stuck) == 0,
                moved=bool(own & moved),
                faulty=bool(own & present.keys()),
            )
        )
    width, height = np.max(list(places.values()), axis=0) + _MARGIN
    leaks = [
        Leak(name, _short(name), x, y, -1 if y <= height / 2 else 1, f"{flows[name]:.{digits}f}")
        for name, leak in network.leaks.items()
        if name in present and leak.at in places
        for x, y in [places[leak.at]]
    ]
    nodes = [
        Node(name, _short(name), *at, name in network.boundaries) for name, at in places.items()
    ]
    return Schematic(float(width), float(height), links, nodes, leaks)


def _places(network: Network, usual: dict[str, float]) -> dict[str, tuple[float, float]]:
    given: Counter[str] = Counter()
    for name, link in network.links.items():
        given[link.start] += usual[name]  # type: ignore[assignment]
        given[link.end] -= usual[name]  # type: ignore[assignment]
    feeds = {pump.start for pump in network.pumps.values()}
    sources = [name for name in network.boundaries if given[name] > 0 or name in feeds]
    grid = arrange([(link.start, link.end) for link in network.links.values()], sources)
    # A short network is spread over the page, and slanting links need more room for their labels.
    across = float(np.clip(_PAGE // max(1, *(at for at, _ in grid.values())), *_COLUMN))
    offsets = (np.subtract(grid[link.start], grid[link.end]) for link in network.links.values())
    down = _ROW[any(offset.all() for offset in offsets)]
    return {
        name: (_MARGIN[0] + across * column, round(_MARGIN[1] + down * row, 1))
        for name, (column, row) in grid.items()
    }


def _curve(
    start: tuple[float, float], end: tuple[float, float], bow: float
) -> tuple[str, float, float, float, bool]:
    """A path that stands `bow` off the straight line, its middle, its angle, and if it is steep."""
    along = np.subtract(end, start)
    aside = np.array([-along[1], along[0]]) / np.hypot(*along) * bow
    middle = np.add(start, end) / 2
    path = "M{:.1f} {:.1f}Q{:.1f} {:.1f} {:.1f} {:.1f}".format(*start, *(middle + 2 * aside), *end)
    x, y = (middle + aside).round(1).tolist()
    angle = round(math.degrees(math.atan2(along[1], along[0])), 1)
    return path, x, y, angle, bool(abs(along[1]) > abs(along[0]))


def _note(kind: str, setting: float, stuck: float | None, moved: bool) -> str:
    if stuck is not None:
        return f"stuck at {stuck:.2g}"
    if not moved:
        return ""
    if kind == "valve":
        return {0: "closed", 1: "opened"}.get(setting, f"set to {setting:.3g}")  # type: ignore[call-overload]
    return f"speed {setting:.4g}"


def _short(name: str) -> str:
    return name if len(name) <= _LONGEST_NAME else name[: _LONGEST_NAME - 1] + "…"
