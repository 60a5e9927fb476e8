"""Heads against EPANET's, on every network that two other packages install."""

from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np

import jaxres
from benchmarks.baselines.epanet import Epanet, installed_networks
from benchmarks.harness import Options, Section, Table, Target
from jaxres.errors import InputError
from jaxres.network.epanet.model import Pump, WaterNetwork

NAMED = ("Net1", "Net3", "Hanoi", "Balerma", "KL", "ky4", "L-TOWN")
LATER = {"Net1": 14 * 3600, "Net3": 20 * 3600, "L-TOWN": 8 * 3600}
CLOSE = 0.01
ACCURACIES = (1e-8, 1e-6, 1e-5, 1e-4, 1e-3)
_IDLE_CFS = 1e-5
_ROUNDING = 1e-10
_WRONG = "DIFFERS"


class Comparison(NamedTuple):
    nodes: int | str
    error: float | str
    cut_off: int | str
    verdict: str


def compare(path: Path, time: int = 0) -> Comparison:
    try:
        plant = jaxres.load(path, time=time)
    except InputError as error:
        return Comparison("", "", "", f"refused: {str(error).removeprefix(f'{path}, ')}")
    nodes, solution = list(plant.water_network.nodes), plant.solve()
    if not solution.converged:
        return Comparison(len(nodes), "", "", "reported as having no steady state")
    heads = np.asarray(solution.sensors)[: len(nodes)]
    cut_off, error, flaw = int(np.isnan(heads).sum()), None, ""
    for accuracy in ACCURACIES:
        # EPANET's bindings raise plain Exceptions, for a file or a matrix that it cannot take.
        with suppress(Exception), Epanet(path, accuracy) as epanet:
            epanet.solve(time)
            error = float(np.nanmax(abs(heads - epanet.heads(nodes))))
            flaw = _flaw(epanet, plant.water_network, heads)
            if epanet.converged:
                break
    if error is None:
        return Comparison(len(nodes), "", cut_off, "solved; EPANET gives an error")
    verdict = "agrees" if error <= CLOSE else f"differs, where {flaw}" if flaw else _WRONG
    if error > CLOSE and error < _ROUNDING * (largest := np.nanmax(abs(heads))):
        verdict = f"agrees to rounding: the file's placeholder sizes give heads of {largest:.0e}"
    if accuracy > ACCURACIES[1]:
        verdict += f" (EPANET at {accuracy:g})"
    return Comparison(len(nodes), error, cut_off, verdict)


def _flaw(epanet: Epanet, network: WaterNetwork, heads: np.ndarray) -> str:
    """Why EPANET's own answer is not the network's steady state, if there is a reason."""
    if not epanet.converged:
        return "EPANET does not converge"
    flows = dict(zip(epanet.links, epanet.flows() / network.units.cfs, strict=True))
    cut_off = {node for node, head in zip(network.nodes, heads, strict=True) if np.isnan(head)}
    for name, link in network.links.items():
        if (link.start in cut_off) != (link.end in cut_off):
            continue
        powered = isinstance(link, Pump) and link.power and epanet.setting(name) > 0
        if powered and flows[name] < _IDLE_CFS:
            return f"EPANET leaves pump {name}, which is on at constant power, with no flow"
    gaps = zip(network.nodes, abs(heads - epanet.heads(network.nodes)), strict=True)
    apart = {node for node, gap in gaps if gap > CLOSE}
    near = [name for name, link in network.links.items() if {link.start, link.end} & apart]
    reducing = [name for name in near if getattr(network.links[name], "kind", "") == "PRV"]
    if reducing and all(abs(flows[name]) < _IDLE_CFS for name in near):
        return (
            f"{len(apart)} nodes lie in still water behind PRV {reducing[0]}: EPANET shuts it and "
            "lets them rise by seepage, and jaxres gives its setpoint"
        )
    if any(network.demand(network.junctions[node], 0) for node in cut_off):
        return "EPANET draws the demands of cut-off nodes through shut links"
    return ""


def run(options: Options) -> Section:
    networks = installed_networks()
    found = {name: compare(path) for name, path in networks.items()}
    later = {name: compare(networks[f"epyt/{name}"], time) for name, time in LATER.items()}
    everything = [*found.values(), *later.values()]
    header = ("nodes", "largest head difference", "nodes cut off", "verdict")
    return Section(
        title="EPANET files: agreement",
        method=(
            "Every .inp file that the epyt and wntr packages install is solved at time zero, and "
            "by owa-epanet 2.3 at an accuracy of 1e-8, or else the tightest that it reaches; "
            "one looser than 1e-6 is stated. Differences are in each file's own unit of head, "
            "over all nodes that jaxres does not flag as cut off."
        ),
        targets=[
            *(
                Target(
                    f"largest head difference, {name}", found[f"epyt/{name}"].error, at_most=CLOSE
                )
                for name in NAMED
            ),
            Target(
                "networks that differ from a sound EPANET solution",
                sum(one.verdict == _WRONG for one in everything),
                at_most=0,
            ),
        ],
        tables=[
            Table("At time zero", ("network", *header), [(n, *one) for n, one in found.items()]),
            Table(
                "At a later time, after tanks have filled and controls have acted",
                ("network", "hours", *header),
                [(name, LATER[name] // 3600, *one) for name, one in later.items()],
            ),
        ],
    )
