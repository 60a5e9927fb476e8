"""Whether the belief has moved far enough from what the plan assumed to be worth a new plan."""

from collections.abc import Sequence

import numpy as np

from jaxres.planning import Schedule, Trajectory
from jaxres.planning.rules import Rules, Simulator
from jaxres.runtime.service import Briefing

_SOON, _LATER = 6, 24  # instants compared
_WINDOWS_TO_REACT = 2
# Changes in a flow, as shares of its line's demand.
_NOTICEABLE, _LARGE = 0.03, 0.15
_MOST_LONG_RANGE_PLANS = 12  # in a mission


def has_moved(
    briefing: Briefing,
    standing: Schedule,
    assumed: Sequence[Trajectory],
    believed: Sequence[Trajectory],
    window: float,
    age: float,
    at_a_step: bool,
) -> bool:
    """Beliefs are compared by the flows that they give, under the orders and with none.

    Between the mission's steps, only a new fault, a large surprise or a threat to a band counts.
    `age` is that of the plan.
    """
    if not assumed or _names(assumed) != _names(believed):
        return True
    mission, plant, now = briefing.mission, briefing.plant, float(standing.time[0])
    reach = _WINDOWS_TO_REACT * window
    soon = np.linspace(now, now + (max(mission.step, reach) if at_a_step else reach), _SOON)
    time = np.concatenate([soon, soon, np.linspace(now, mission.horizon, _LATER)])
    time = np.minimum(time, mission.horizon)
    controls = standing.at(time)
    controls[_SOON : 2 * _SOON] = standing.initial

    trajectories = [*assumed, *believed]
    faults = np.concatenate([trajectory.at(plant, time) for trajectory in trajectories])
    rules = Rules.of(mission, plant)
    flows = Simulator(plant, rules).flows(np.tile(controls, (len(trajectories), 1)), faults)
    old, new = np.split(flows.reshape(len(trajectories), len(time), -1), [len(assumed)])

    was_outside, is_outside = (
        (rules.rates(f[:, :_SOON]).excess > 0).any(axis=0) for f in (old, new)
    )
    if (is_outside & ~was_outside).any():
        return True
    change = (abs(new[0] - old[0]) / np.tile(mission.demands, 2)).max(axis=1)
    if change[: 2 * _SOON].max() > (_NOTICEABLE if at_a_step else _LARGE):
        return True
    old_enough = at_a_step and age >= mission.horizon / _MOST_LONG_RANGE_PLANS
    return bool(old_enough and change[2 * _SOON :].mean() > _NOTICEABLE)


def _names(trajectories: Sequence[Trajectory]) -> set[frozenset[str]]:
    return {frozenset(trajectory.faults) for trajectory in trajectories}
