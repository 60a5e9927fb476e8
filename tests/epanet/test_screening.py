"""Screening, against fitting every candidate in full."""

import numpy as np
import pytest

import jaxres
from jaxres.diagnosis.fitting import Fitter
from jaxres.diagnosis.screening import shortlisting
from jaxres.diagnosis.windows import Rows

ROWS = 6


@pytest.fixture(scope="module")
def plant(networks, tmp_path_factory):
    """113 leaks and 164 valves that can stick."""
    sidecar = tmp_path_factory.mktemp("zj") / "zj.toml"
    sidecar.write_text(
        f"inp = '{networks['epyt/ZJ']}'\nsensors = {{ 'head_*3' = 0.002, 'head_*8' = 0.002 }}\n"
        "controls = ['open_*']\nstuck = ['*']\nconditions = ['multiplier']"
    )
    return jaxres.load(sidecar)


def simulated(plant, faults, *, multiplier=1.0, growth=1.0, seed=0):
    controls = np.tile(plant.control_vector(), (ROWS, 1))
    controls[:, plant.control_names.index("multiplier")] = multiplier
    absent = np.tile(plant.fault_vector(), (ROWS, 1))
    present = absent + (plant.fault_vector(faults) - absent) * np.reshape(growth, (-1, 1))
    noise = plant.noise * np.random.default_rng(seed).normal(size=(ROWS, len(plant.sensors)))
    readings = np.asarray(plant(controls, present)) + noise
    return Rows(np.arange(ROWS, dtype=float), controls, absent, readings)


def probabilities(diagnosis):
    return {candidate.label: candidate.probability for candidate in diagnosis.candidates}


@pytest.mark.parametrize("multiplier", [1.0, np.linspace(0.3, 1.2, ROWS)])
def test_probabilities_are_those_of_fitting_every_leak(plant, monkeypatch, multiplier):
    """The faintest leaks spread over more junctions than a shortlist holds."""
    sizes = (0.04, 0.08, 0.3, 2, 25, 150)
    logs = [
        simulated(plant, {f"leak_{17 * at + 5}": size}, multiplier=multiplier, seed=at)
        for at, size in enumerate(sizes)
    ]
    logs[3].sensors[::2, ::3] = np.nan
    screened = jaxres.diagnose(plant, logs, faults="leak_*", fault_prior=0.9)
    monkeypatch.setattr(shortlisting, "SHORTLIST", len(plant.faults))
    in_full = jaxres.diagnose(plant, logs, faults="leak_*", fault_prior=0.9)
    assert max(len(one[0].candidates) for one in in_full) > 80
    for (ours,), (full,) in zip(screened, in_full, strict=True):
        found, wanted = probabilities(ours), probabilities(full)
        assert sum(abs(found.get(name, 0) - wanted.get(name, 0)) for name in found | wanted) < 0.06
        same = next(one for one in ours.candidates if one.label == full.best.label)
        for name, (low, high) in full.best.intervals.items():
            assert same.intervals[name] == pytest.approx((low, high), abs=0.1 * (high - low))


def test_windows_at_one_operating_point_share_their_solves(plant, monkeypatch):
    solved, fit = [], Fitter.fit

    def counting(self, groups, group, *arguments, **options):
        solved.append(len(group))
        return fit(self, groups, group, *arguments, **options)

    monkeypatch.setattr(Fitter, "fit", counting)
    logs = [simulated(plant, {"leak_60": 12}, multiplier=0.9, seed=seed) for seed in range(30)]
    found = jaxres.diagnose(plant, logs, faults="leak_*")
    assert all("leak_60" in probabilities(one[0]) for one in found)
    assert 0 < sum(solved) < 6 * len(logs)


def test_a_leak_that_starts_in_the_last_row_is_explained(plant):
    log = simulated(plant, {"leak_41": 25}, growth=np.arange(ROWS) == ROWS - 1)
    (found,) = jaxres.diagnose(plant, log, faults="leak_*")
    assert found.explained and "leak_41" in probabilities(found)


@pytest.mark.parametrize("rise", [0.002, 0.004, 0.01, 0.5])
def test_a_growing_leak_is_judged_as_by_fitting_every_leak(plant, monkeypatch, rise):
    log = simulated(plant, {"leak_41": 10}, growth=np.linspace(1 - rise, 1 + rise, ROWS))
    (ours,) = jaxres.diagnose(plant, log, faults="leak_*")
    monkeypatch.setattr(shortlisting, "SHORTLIST", len(plant.faults))
    (full,) = jaxres.diagnose(plant, log, faults="leak_*")
    assert ours.explained and full.explained
    found, wanted = probabilities(ours), probabilities(full)
    assert all(abs(found.get(name, 0) - wanted.get(name, 0)) < 0.03 for name in found | wanted)


def test_a_window_with_no_readings_keeps_the_prior(plant):
    log = simulated(plant, {"leak_41": 25})
    log.sensors[3:] = np.nan
    first, second = jaxres.diagnose(plant, log, faults="leak_*", window=3)
    assert first.best.faults and second.best.label == "healthy"
    assert second.best.probability == pytest.approx(0.99, abs=1e-3)


@pytest.mark.parametrize("faults", ["leak_*,open_14?.stuck", "*"])
def test_a_valve_is_found_stuck_though_it_has_no_slope_when_open(plant, faults):
    valves = [f"open_{link}.stuck" for link in range(140, 150)]
    logs = [simulated(plant, {valve: 0.01}) for valve in valves]
    found = [one[0] for one in jaxres.diagnose(plant, logs, faults=faults)]
    assert all(one.explained for one in found)
    seen = [(valve, one) for valve, one in zip(valves, found, strict=True) if one.best.faults]
    assert len(seen) >= 3  # some of these pipes carry next to nothing
    assert all(valve in probabilities(one) for valve, one in seen)


def test_two_leaks_far_apart_are_not_taken_for_those_between(plant):
    log = simulated(plant, {"leak_3": 6, "leak_108": 5})
    (found,) = jaxres.diagnose(plant, log, faults="leak_*", max_faults=2)
    assert found.explained and "leak_3 + leak_108" in probabilities(found)
