"""Plans of few actions, beside brute force."""

import itertools

import numpy as np
import pytest

import jaxres
from jaxres.planning import Mission, plan, read_mission
from jaxres.planning.grid import Grid
from jaxres.planning.short_plans import nearest_settings, one_switch


def test_nearest_settings_are_all_made_once_and_in_order(fuel):
    grid, current = Grid.of(read_mission("linear-leak"), fuel), fuel.control_vector()
    rings, everything = list(nearest_settings(grid, current, 2000)), grid.every_setting()
    assert len(rings) == 3
    for distance, ring in enumerate(rings, 1):
        expected = everything[(everything != current).sum(axis=1) == distance]
        assert sorted(ring.tolist()) == sorted(expected.tolist())


@pytest.mark.parametrize("seed", range(12))
def test_one_switch_equals_brute_force(seed):
    random, steps = np.random.default_rng(seed), np.arange(5)
    costs = np.where(random.random((6, 5)) < 0.2, np.inf, random.random((6, 5)))
    draw, switching = random.uniform(-0.3, 0.9, (6, 5, 2)), random.random(6)

    def total(rows):
        lasts = draw[rows, steps].cumsum(axis=0).max() <= 1
        return costs[rows, steps].sum() + switching[rows[-1]] if lasts else np.inf

    plans = [np.where(steps < at, 0, row) for row, at in itertools.product(range(6), steps)]
    found = one_switch(costs, draw, np.ones(2), switching)
    assert (np.inf if found is None else total(found)) == pytest.approx(min(map(total, plans)))


@pytest.mark.parametrize("tolerance", [0.25, 0.4])
def test_two_actions_make_a_scarce_reserve_last(data, tolerance):
    lines = [("a", "q1", 0.002, 3.0), ("b", "q2", 0.001, 2.0), ("b", "q3", 0.0007, 1.5)]
    keys = ("supply", "delivery", "demand", "reserve")
    mission = Mission(
        horizon=1000,
        step=70,
        tolerance=tolerance,
        loss="net",
        actions={"pump_step": 400},
        lines=[dict(zip(keys, line, strict=True)) for line in lines],
        faults={"leak": {"profile": "linear", "onset": 130, "change": 1e-3, "limit": 0.8}},
    )
    found = plan(mission, plant=jaxres.load(data / "three_users.toml"), metric="actions")
    assert found.feasible and len(found.actions) == 2
