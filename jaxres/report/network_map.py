"""A diagnosis's candidate leaks on the map of an EPANET network."""

from collections import defaultdict

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from jaxres.diagnosis import Diagnosis
from jaxres.epanet import EpanetPlant
from jaxres.errors import InputError
from jaxres.files import PathLike
from jaxres.network.epanet.model import Point, WaterNetwork
from jaxres.plant import Plant
from jaxres.report.figures import drawing, save

_MOST_NAMED = 5
_MOST_SENSORS_DRAWN = 200
_CLOSE_UP_SHARE = 0.9  # of the leaks' probability
_PIPE_COLOUR, _LEAK_COLOUR, _SENSOR_COLOUR = "#b4bcc4", "#d1495b", "#00798c"


def mapped_network(plant: Plant) -> WaterNetwork:
    """The network behind a plant, or an `InputError` if it has no map."""
    if not isinstance(plant, EpanetPlant):
        raise InputError("only an EPANET model has a map to draw on")
    network = plant.water_network
    if not network.coordinates.keys() & network.nodes.keys():
        raise InputError(f"{network.source}: there are no [COORDINATES] to draw a map from")
    return network


def plot_candidates(plant: Plant, diagnosis: Diagnosis, title: str, path: PathLike) -> None:
    """Draw the whole network, and beside it a close-up of the likely leaks."""
    network = mapped_network(plant)
    chances: dict[str, float] = defaultdict(float)
    for candidate in diagnosis.candidates:
        nodes = (name.removeprefix("leak_") for name in candidate.faults if name[:5] == "leak_")
        for node in nodes:
            chances[node] += candidate.probability
    in_order = sorted(chances, key=lambda node: -chances[node])
    leaks = {node: chances[node] for node in in_order if node in network.coordinates}
    likely = diagnosis.best.faults and leaks
    with drawing(12 if likely else 8, 6.5) as figure:
        panels = figure.subplots(1, 2 if likely else 1, squeeze=False)[0]
        for axes in panels:
            _draw_network(axes, network)
            _draw_sensors(axes, plant, network, diagnosis)
            _draw_leaks(axes, network, leaks)
        figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
        if likely:
            _close_up(panels[0], panels[1], network, leaks)
        doubt = "" if diagnosis.explained else "; no candidate explains the readings"
        best = diagnosis.best
        figure.suptitle(f"{title}: {best.label} ({best.probability:.0%}){doubt}")
        save(figure, path)


def _points(network: WaterNetwork, nodes: list[str]) -> np.ndarray:
    known = [network.coordinates[node] for node in nodes if node in network.coordinates]
    return np.array(known, dtype=float).reshape(-1, 2)


def _route(network: WaterNetwork, name: str) -> list[Point]:
    link, at = network.links[name], network.coordinates
    if link.start not in at or link.end not in at:
        return []
    return [at[link.start], *network.vertices.get(name, ()), at[link.end]]


def _draw_network(axes: Axes, network: WaterNetwork) -> None:
    routes = [route for name in network.links if (route := _route(network, name))]
    axes.add_collection(LineCollection(routes, colors=_PIPE_COLOUR, linewidths=0.8, zorder=1))
    x, y = _points(network, [*network.reservoirs, *network.tanks]).T
    axes.scatter(x, y, marker="s", s=30, color="#333333", label="tank or reservoir")
    axes.set(aspect="equal", xticks=[], yticks=[])
    axes.spines[:].set_visible(False)


def _draw_sensors(axes: Axes, plant: Plant, network: WaterNetwork, diagnosis: Diagnosis) -> None:
    """The sensors that gave a reading; a flow meter is drawn halfway along its link."""
    used = np.ones(len(plant.sensors), bool)
    if diagnosis.evidence is not None:
        used = ~np.isnan(diagnosis.evidence.sensors).all(axis=0)
    places = []
    for at in np.flatnonzero(used) if used.sum() <= _MOST_SENSORS_DRAWN else ():
        kind, _, name = plant.sensors[at].name.partition("_")
        around = _route(network, name) if kind == "flow" else _points(network, [name])
        places += [np.mean(around, axis=0)] if len(around) else []
    if places:
        x, y = np.transpose(places)
        axes.scatter(x, y, marker="^", s=28, color=_SENSOR_COLOUR, label="sensor")


def _draw_leaks(axes: Axes, network: WaterNetwork, leaks: dict[str, float]) -> None:
    if leaks:
        areas = 8 + 500 * np.array(list(leaks.values()))
        label = "candidate leak, with its probability as area"
        x, y = _points(network, list(leaks)).T
        axes.scatter(x, y, s=areas, color=_LEAK_COLOUR, alpha=0.55, linewidths=0, label=label)


def _close_up(whole: Axes, close: Axes, network: WaterNetwork, leaks: dict[str, float]) -> None:
    shares = np.cumsum(list(leaks.values())) / sum(leaks.values())
    shown = list(leaks)[: np.searchsorted(shares, _CLOSE_UP_SHARE) + 1]
    points, everything = _points(network, shown), _points(network, list(network.nodes))
    middle = (points.min(axis=0) + points.max(axis=0)) / 2
    reach = max(0.65 * np.ptp(points, axis=0).max(), 0.05 * np.ptp(everything, axis=0).max()) or 1.0
    (left, bottom), (right, top) = middle - reach, middle + reach
    close.set(xlim=(left, right), ylim=(bottom, top))
    close.spines[:].set_visible(True)
    whole.plot([left, right, right, left, left], [bottom, bottom, top, top, bottom], "k", lw=0.7)
    # Neighbours' names would overlap, so they are listed in the margin, from top to bottom.
    named = sorted(shown[:_MOST_NAMED], key=lambda node: -network.coordinates[node][1])
    for place, node in enumerate(named):
        close.annotate(
            f"{node}  {leaks[node]:.0%}",
            network.coordinates[node],
            xytext=(1.03, 0.5 + 0.08 * ((len(named) - 1) / 2 - place)),
            textcoords="axes fraction",
            verticalalignment="center",
            arrowprops={
                "arrowstyle": "-",
                "linewidth": 0.5,
                "color": "#555555",
                "relpos": (0, 0.5),
            },
        )
