"""The fuel system's logs, which were simulated on another tool's FMU."""

import pytest

import jaxres
from benchmarks.trials import recorded_truths
from jaxres.examples import DEMO_LOG

LOOK_ALIKES = [{"leak_3", "leak_5"}, {"leak_4", "leak_6"}]


def marked(fuel, data, path, **options):
    return zip(
        jaxres.diagnose(fuel, path, **options),
        recorded_truths(data / "truth.csv", path.name),
        strict=True,
    )


@pytest.mark.parametrize("log", ["leaks.csv", "stuck.csv"])
def test_single_faults_are_named_and_look_alikes_share(fuel, data, log):
    for found, truth in marked(fuel, data, data / log):
        assert found.explained
        pair = [pair for pair in LOOK_ALIKES if pair & truth.keys() and 0.25 in truth.values()]
        assert found.ambiguous == bool(pair)
        if pair:
            assert {candidate.label for candidate in found.plausible} == pair[0]
            assert all(0.4 < candidate.probability < 0.6 for candidate in found.plausible)
        else:
            assert found.best.probability >= 0.95
        candidate = next(c for c in found.plausible if c.faults.keys() == truth.keys())
        assert candidate.faults == pytest.approx(truth, abs=0.01 if log == "leaks.csv" else 0.06)


def test_two_faults_need_pairs(fuel, data):
    assert not any(found.explained for found in jaxres.diagnose(fuel, data / "double.csv"))
    for found, truth in marked(fuel, data, data / "double.csv", max_faults=2):
        assert found.explained and found.best.probability > 0.99
        assert found.best.faults == pytest.approx(truth, abs=0.05)


def test_a_growing_leak_is_explained_and_located(fuel, data):
    for found, truth in marked(fuel, data, DEMO_LOG):
        assert found.explained
        if not truth:
            assert not found.best.faults
        elif truth["leak_4"] > 0.42:
            assert found.best.faults == pytest.approx(truth, abs=1e-3)
        elif truth["leak_4"] > 0.2:
            assert {candidate.label for candidate in found.plausible} == {"leak_4", "leak_6"}


@pytest.mark.parametrize("window", [1, 7, "60s", 300])
def test_any_window_length_follows_the_leak(fuel, window):
    result = jaxres.diagnose(fuel, DEMO_LOG, window=window)
    assert sum(not found.explained for found in result) <= 1
    assert all(found.best.label == "leak_4" for found in result if found.end > 780)
    assert (result[0].start, result[-1].end) == (0, 1799)
