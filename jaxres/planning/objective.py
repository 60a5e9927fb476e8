"""What a plan is chosen for."""

from typing import Any, Literal, NamedTuple, get_args

import numpy as np

from jaxres.planning.rules import Rates
from jaxres.planning.scoring import Outcome, Situation

Metric = Literal["resilience", "lost", "delivered", "actions"]
METRICS: tuple[Metric, ...] = get_args(Metric)

_TIE_BREAK = 1e-3  # the weight of resilience beside another metric
_ONE_ACTION = 0.02  # when actions are the metric: more than resilience can then be worth
_DEAR_ACTION = 1e-3


class Objective(NamedTuple):
    """The price of a unit of fuel missed, lost and delivered, and of an action.

    Over a whole mission, costs are of the order of 1.
    """

    deviation: Any
    lost: Any
    delivered: Any
    action: Any

    @classmethod
    def of(cls, metric: Metric, situation: Situation, action_cost: float) -> "Objective":
        mission, rules = situation.mission, situation.rules
        resilience = np.array([rules.deviation_price, rules.loss_price, 0, 0])
        wanted = mission.horizon * mission.demands.sum()
        prices = {
            "resilience": [0, 0, 0, action_cost],
            "lost": [0, 1 / mission.reserves.sum(), 0, action_cost],
            "delivered": [0, 0, -1 / wanted, action_cost],
            "actions": [0, 0, 0, _ONE_ACTION],
        }[metric] + resilience * (1 if metric == "resilience" else _TIE_BREAK)
        return cls(*map(np.asarray, prices))

    @property
    def actions_are_dear(self) -> bool:
        """Whether a short plan is likely to beat one that holds each step's best setting."""
        return bool(self.action > _DEAR_ACTION)

    def cost(self, amounts: Rates) -> Any:
        """The cost of amounts of fuel; or of rates, each second."""
        return (
            self.deviation * amounts.deviation
            + self.lost * amounts.lost
            + self.delivered * amounts.delivered
        )

    def total(self, outcome: Outcome, situation: Situation) -> float:
        """The cost of a replayed plan."""
        missed = outcome.deviation * situation.mission.horizon * situation.mission.demands.sum()
        fuel = self.cost(Rates(missed, outcome.lost, outcome.delivered, None, None))
        return float(fuel + self.action * len(outcome.schedule.actions))
