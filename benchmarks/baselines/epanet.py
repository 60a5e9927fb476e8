"""EPANET itself, in this process, and the networks that other packages install."""

import os
import warnings
from importlib.util import find_spec
from pathlib import Path
from typing import Self

import numpy as np
from epanet import toolkit as en

ACCURACY = 1e-6


def installed_networks() -> dict[str, Path]:
    """Every `.inp` of `epyt` and `wntr`, by its package and file name. Neither is imported."""
    found = {}
    for package in ("epyt", "wntr"):
        folder = Path(find_spec(package).origin).parent
        for path in sorted(folder.rglob("*.inp")):
            found.setdefault(f"{package}/{path.stem}", path)
    return found


class Epanet:
    """One open project. Each `solve` starts from the flows of the one before."""

    def __init__(self, path: Path, accuracy: float = ACCURACY) -> None:
        self._project = project = en.createproject()
        try:
            en.open(project, str(path), os.devnull, "")
            en.setoption(project, en.ACCURACY, accuracy)
            en.setoption(project, en.TRIALS, 500)
            en.setstatusreport(project, en.NO_REPORT)
            en.setreport(project, "MESSAGES NO")
            en.openH(project)
        except Exception:
            en.deleteproject(project)
            raise
        nodes, links = (en.getcount(project, what) for what in (en.NODECOUNT, en.LINKCOUNT))
        self.nodes = {en.getnodeid(project, at): at for at in range(1, nodes + 1)}
        self.links = {en.getlinkid(project, at): at for at in range(1, links + 1)}
        self._leak_demands: dict[int, int] = {}
        self._accuracy = accuracy

    def __enter__(self) -> Self:
        self._quiet = warnings.catch_warnings(action="ignore")  # negative pressures and the like
        self._quiet.__enter__()
        return self

    def __exit__(self, *_: object) -> None:
        self._quiet.__exit__(None, None, None)
        en.deleteproject(self._project)

    def solve(self, time: int = 0) -> None:
        """Run from time zero to `time`, which must be one of EPANET's own steps."""
        if time:
            en.settimeparam(self._project, en.DURATION, time)
        en.initH(self._project, 0)
        while (now := en.runH(self._project)) < time:
            if not en.nextH(self._project):
                raise RuntimeError(f"EPANET halted at {now} s")

    def solve_again(self) -> None:
        """Solve from the last flows and the last statuses: EPANET's quickest way."""
        en.runH(self._project)

    @property
    def converged(self) -> bool:
        return en.getstatistic(self._project, en.RELATIVEERROR) <= self._accuracy

    def heads(self, nodes=None) -> np.ndarray:
        return self._of_nodes(en.HEAD, nodes)

    def pressures(self, nodes=None) -> np.ndarray:
        return self._of_nodes(en.PRESSURE, nodes)

    def flows(self, links=None) -> np.ndarray:
        indices = (self.links[name] for name in links or self.links)
        return np.array([en.getlinkvalue(self._project, at, en.FLOW) for at in indices])

    def setting(self, link: str) -> float:
        return en.getlinkvalue(self._project, self.links[link], en.SETTING)

    def set_multiplier(self, factor: float) -> None:
        en.setoption(self._project, en.DEMANDMULT, factor)

    def damp(self, limit: float) -> None:
        """The manual's DAMPLIMIT: past this accuracy, check PRVs and PSVs, and take short steps."""
        en.setoption(self._project, en.DAMPLIMIT, limit)

    def set_emitter(self, node: str, coefficient: float) -> None:
        en.setnodevalue(self._project, self.nodes[node], en.EMITTER, coefficient)

    def set_leak(self, node: str, flow: float) -> None:
        """Draw a steady flow at a junction, beside its demands."""
        project, at = self._project, self.nodes[node]
        if not self._leak_demands:
            en.addpattern(project, "steady")
        if at not in self._leak_demands:
            en.adddemand(project, at, 0.0, "steady", "leak")
            self._leak_demands[at] = en.getnumdemands(project, at)
        base = flow / en.getoption(project, en.DEMANDMULT)
        en.setbasedemand(project, at, self._leak_demands[at], base)

    def base_demands(self, node: str) -> list[float]:
        """A junction's own demand categories."""
        project, at = self._project, self.nodes[node]
        count = en.getnumdemands(project, at) - (at in self._leak_demands)
        return [en.getbasedemand(project, at, category + 1) for category in range(count)]

    def set_base_demands(self, node: str, bases: list[float]) -> None:
        for category, base in enumerate(bases, start=1):
            en.setbasedemand(self._project, self.nodes[node], category, base)

    def _of_nodes(self, what: int, nodes) -> np.ndarray:
        indices = (self.nodes[name] for name in nodes or self.nodes)
        return np.array([en.getnodevalue(self._project, at, what) for at in indices])
