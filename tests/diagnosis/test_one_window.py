"""A window that comes alone has a compiled path of its own, which must change no answer."""

import numpy as np
import pytest

import jaxres
from benchmarks import trials
from jaxres.diagnosis import api


@pytest.fixture
def closer_looks(monkeypatch):
    """Grows by one whenever the general path is taken."""
    calls, general = [], api._run
    monkeypatch.setattr(api, "_run", lambda *given: calls.append(1) or general(*given))
    return calls


def assert_same(alone, listed):
    assert (alone.explained, alone.readings) == (listed.explained, listed.readings)
    assert alone.misfit == pytest.approx(listed.misfit, rel=1e-3)
    others = {candidate.label: candidate for candidate in listed.candidates}
    for candidate in alone.plausible:
        other = others[candidate.label]
        assert candidate.probability == pytest.approx(other.probability, abs=2e-3)
        for name, interval in candidate.intervals.items():
            np.testing.assert_allclose(interval, other.intervals[name], atol=1e-3)
            assert candidate.faults[name] == pytest.approx(other.faults[name], abs=1e-3)


@pytest.mark.parametrize("steady", [True, False])
def test_a_window_alone_gets_the_answer_that_it_gets_in_a_list(fuel, steady, closer_looks):
    truths = [{}] * 5 + trials.random_truths(fuel.fault_names, 55, seed=4)
    log = trials.windows_of(fuel, truths, steady=steady, seed=6)
    log.sensors[np.random.default_rng(0).random(log.sensors.shape) < 0.1] = np.nan
    windows = [log[10 * at : 10 * at + 10 - at % 10] for at in range(len(truths))]
    alone = [jaxres.diagnose(fuel, window)[0] for window in windows]
    assert len(closer_looks) < len(windows) / 2
    for found, window in zip(alone, windows, strict=True):
        assert_same(found, jaxres.diagnose(fuel, [window])[0][0])


@pytest.mark.parametrize("trouble", ["growing", "wild", "unsolvable", "unread"])
def test_a_troubled_window_gets_a_closer_look(fuel, trouble, closer_looks):
    sizes = np.linspace(0.4, 0.5 if trouble == "growing" else 0.4, 10)
    faults = np.array([fuel.fault_vector({"leak_7": size}) for size in sizes])
    window = trials.noisy_rows(fuel, fuel.control_vector(), faults, np.random.default_rng(0))
    if trouble == "wild":
        window.sensors[3, 2] += 1
    if trouble == "unsolvable":
        window = window[np.arange(10)]
        window.controls[4, 0] = np.nan
    if trouble == "unread":
        window.sensors[:] = np.nan
    (alone,) = jaxres.diagnose(fuel, window)
    assert closer_looks or trouble == "unread"
    assert alone.explained == (trouble in ("growing", "unsolvable"))
    assert_same(alone, jaxres.diagnose(fuel, [window])[0][0])
