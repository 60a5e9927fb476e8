"""A mission's rules as arrays: the one definition that scoring, search and gradients share."""

from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, Int

from jaxres.batching import Kernel
from jaxres.planning.mission import Mission
from jaxres.plant import Plant

Values = TypeVar("Values", np.ndarray, jax.Array)


class Rates(NamedTuple):
    """What flows amount to, each second. Flows are the supplies, then the deliveries."""

    deviation: Any  # the sum of abs(delivery - demand)
    lost: Any
    delivered: Any
    draw: Any  # from each tank
    excess: Any  # how far each delivery is outside its band, over its demand; negative inside


class Rules(eqx.Module):
    """The methods take NumPy or JAX arrays. No number is static, so missions share compiled code.

    Lines that name one supply share it evenly, and share a tank that holds all their reserves.
    """

    sensors: Int[np.ndarray, " flows"]
    demand: Float[np.ndarray, " lines"]
    tolerance: Float[np.ndarray, ""]
    balances: Float[np.ndarray, "flows lines"]  # each column is a sum that counts as lost
    tanks: Float[np.ndarray, "flows lines"]  # each column is the draw on one reserve, or zeros
    reserve: Float[np.ndarray, " lines"]
    deviation_price: Float[np.ndarray, ""]  # the resilience that one unit of fuel costs
    loss_price: Float[np.ndarray, ""]

    @classmethod
    def of(cls, mission: Mission, plant: Plant) -> "Rules":
        names = [getattr(line, key) for key in ("supply", "delivery") for line in mission.lines]
        _, tanks, reserve = tank_layout(mission)
        balances = _supply_shares(mission, pooled=mission.loss == "net")
        return cls(
            sensors=np.array([plant.sensor_names.index(name) for name in names]),
            demand=mission.demands,
            tolerance=np.array(float(mission.tolerance)),
            balances=np.vstack([balances, -np.sign(balances)]),
            tanks=np.vstack([tanks, np.zeros_like(tanks)]),
            reserve=reserve,
            deviation_price=np.array(mission.weights[0] / mission.horizon / mission.demands.sum()),
            loss_price=np.array(mission.weights[1] / mission.reserves.sum()),
        )

    def rates(self, flows: Values) -> Rates:
        delivery = flows[..., len(self.demand) :]
        miss = abs(delivery - self.demand)
        return Rates(
            deviation=miss.sum(axis=-1),
            lost=abs(flows @ self.balances).sum(axis=-1),
            delivered=delivery.sum(axis=-1),
            draw=flows @ self.tanks,
            excess=miss / self.demand - self.tolerance,
        )

    def by_tank(self, drawn: np.ndarray) -> np.ndarray:
        """From what each line's supply has passed, to what each reserve has given."""
        return drawn @ self.tanks[: len(self.demand)]


def _supply_shares(mission: Mission, pooled: bool) -> Float[np.ndarray, "lines tanks"]:
    """Which tank each line's supply counts towards, so that a shared supply counts once."""
    supplies = [line.supply for line in mission.lines]
    shares = np.zeros((len(supplies), len(supplies)))
    for line, name in enumerate(supplies):
        shares[line, 0 if pooled else supplies.index(name)] = 1 / supplies.count(name)
    return shares


def tank_layout(mission: Mission) -> tuple[list[str], np.ndarray, np.ndarray]:
    """Each tank's name, its share of each line's supply, and its reserve.

    There is a tank for each line. Where lines share one, the spare ones have no name and no draw.
    """
    shares = _supply_shares(mission, mission.pooled_reserve)
    names = [
        " + ".join(dict.fromkeys(mission.lines[line].supply for line in np.flatnonzero(column)))
        for column in shares.T
    ]
    reserves = mission.reserves @ np.sign(shares)
    return names, shares, np.where(reserves > 0, reserves, mission.reserves.sum())


def _flows_kernel(constants: tuple[Plant, Array], controls: Array, faults: Array) -> Array:
    plant, sensors = constants
    return plant.solve_cases(controls, faults, None).sensors[:, sensors]


class Simulator:
    """Solves any number of cases with one compiled shape, and counts them."""

    def __init__(self, plant: Plant, rules: Rules) -> None:
        self.plant, self.rules, self.cases = plant, rules, 0
        self._kernel = Kernel(_flows_kernel, (plant, rules.sensors))

    def flows(self, controls: np.ndarray, faults: np.ndarray) -> Float[np.ndarray, "cases flows"]:
        """The flows of each case, NaN where the plant gives no answer."""
        self.cases += len(controls)
        return self._kernel.map_rows(controls, faults, size=self.plant.batch_size)
