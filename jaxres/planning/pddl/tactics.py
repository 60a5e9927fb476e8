"""The runs of the search that a solver takes turns with: their tactics and their sizes."""

from typing import NamedTuple

from jaxres.planning.pddl.space import ALL_BITS, SIGN_ALONE

_STATE_NUMBERS = 1 << 24  # that the open list may hold


class Tactic(NamedTuple):
    """A way to look for a first plan: the `stretch` of the step, and parts of a `Strategy`."""

    stretch: float = 1.0
    breadth: float = 1e-3
    bits: int = ALL_BITS
    climbs: bool = False


def tactics(turn: int, steady: bool) -> list[Tactic]:
    """Those that climb follow up a move that at first leads away from the goal."""
    chosen = [Tactic(), Tactic(stretch=10.0, bits=4)]
    chosen += [Tactic(stretch=1000.0, bits=4, climbs=True)] * steady
    chosen += [Tactic(bits=2, climbs=True), Tactic(stretch=10.0, bits=SIGN_ALONE, climbs=True)]
    chosen += [Tactic(stretch=0.1, bits=min(3 + turn, ALL_BITS))] * (turn > 0 or not steady)
    return [*chosen, Tactic(breadth=1.0)]


class Gear(NamedTuple):
    """The sizes of a search. Each gear is compiled apart, so the wide one waits until needed."""

    width: int
    backlog: int
    lanes: int
    memory: int

    def fitted(self, variables: int) -> "Gear":
        most = _STATE_NUMBERS // variables
        width, backlog, lanes = (min(size, most) for size in self[:3])
        return Gear(width, backlog, lanes, self.memory)


NARROW, WIDE = Gear(256, 2048, 256, 1 << 19), Gear(2048, 1 << 15, 1024, 1 << 22)
