import json

import numpy as np
import pytest

import jaxres
from jaxres.prognostics import prognose
from jaxres.prognostics.diagnoses import follow

HEALTHY = {"faults": {}, "probability": 0.99}


def suspect(*windows):
    """Each window is None, or a leak's size, interval and whether it leads."""
    lines = []
    for number, window in enumerate(windows):
        candidates = [HEALTHY]
        if window:
            size, low, high, leads = window
            leak = {"faults": {"leak": size}, "intervals": {"leak": [low, high]}}
            candidates = [leak | {"probability": 0.995 if leads else 0.005}, HEALTHY]
        record = {"start": 10 * number, "end": 10 * number, "candidates": candidates}
        lines.append(json.dumps(record))
    *_, (_, tracker) = follow(lines, "test")
    return [point[:2] for point in tracker.suspects()[0].points]


def seen(size, doubt, leads=True):
    return size, size - doubt, size + doubt, leads


FAINT = [seen(0.1, 0.04, leads=False), seen(0.13, 0.03, leads=False)]
GROWING = [seen(0.16, 0.02), seen(0.19, 0.01), seen(0.22, 0.005)]


def test_faint_estimates_and_an_origin_begin_a_fault_that_rises_out_of_the_noise():
    points = suspect(None, None, *FAINT, *GROWING)
    expected = [(0, 0), (20, 0.1), (30, 0.13), (40, 0.16), (50, 0.19), (60, 0.22)]
    assert np.array(points) == pytest.approx(np.array(expected))
    assert suspect(*[None] * 100, *FAINT, *GROWING)[0] == (920, 0)


def test_a_lopsided_interval_moves_a_size_unless_that_is_at_its_limit():
    points = suspect((0.13, 0.04, 0.16, True), (1, 0.9, 1, True))
    assert [size for _, size in points] == pytest.approx([0.12, 1])


@pytest.mark.parametrize(
    ("windows", "first"),
    [
        pytest.param([*FAINT, *GROWING], (0, 0.1), id="never seen healthy without it"),
        pytest.param([*FAINT, None, *GROWING], (30, 0.16), id="a broken run"),
        pytest.param([None, *FAINT, *[seen(0.5, 0.02)] * 4], (30, 0.5), id="it struck"),
        pytest.param([None, *[seen(0.16, 0.02)] * 6], (10, 0.16), id="small and steady"),
        pytest.param([(0, 0, 0.9, False), *[seen(0.6, 0.2)] * 4], (10, 0.6), id="was invisible"),
        pytest.param(
            [None, *[seen(1 + size, doubt) for size, _, _, _ in GROWING for doubt in (0.02, 0.01)]],
            (10, 1.16),
            id="sound at 1",
        ),
    ],
)
def test_other_faults_get_no_invented_past(windows, first):
    assert suspect(*windows)[0] == pytest.approx(first)


def test_life_of_a_diagnosed_leak_soon_after_it_shows(fuel):
    time = np.arange(670.0)
    faults = np.zeros((len(time), 1)) + np.asarray(fuel.fault_vector())
    faults[:, fuel.fault_names.index("leak_7")] = 2 ** (np.maximum(time - 500, 0) / 400) - 1
    exact = np.asarray(fuel(None, faults))
    noisy = exact + fuel.noise * np.random.default_rng(0).normal(size=(12, *exact.shape))
    logs = [{"time": time, **dict(zip(fuel.sensor_names, one.T, strict=True))} for one in noisy]
    histories = []
    for windows in jaxres.diagnose(fuel, logs, window=10):
        *_, (_, tracker) = follow((json.dumps(window.to_dict()) for window in windows), "test")
        histories.append(tracker.suspects()[0])
    lives = np.array([life.median for life in prognose(histories, threshold=0.8)])
    assert np.count_nonzero(np.abs(lives / 170.2 - 1) < 0.2) >= 10
