import dataclasses
import json

import numpy as np
import pytest
from scipy.stats import rv_histogram

from benchmarks import fit_priors
from benchmarks.shapes import Case
from jaxres.prognostics import DEFAULT_LAWS, PARIS, Series, prognose
from jaxres.prognostics.laws import as_chosen
from jaxres.prognostics.priors import Histogram

LAWS = {law.name: law for law in DEFAULT_LAWS}


def test_a_histogram_has_scipys_quantiles():
    edges, shares = (-2, 0.5, 1, 7), (3, 0.2, 1)
    quantiles = np.linspace(0, 1, 41)
    expected = rv_histogram((shares, edges), density=False).ppf(quantiles)
    assert np.asarray(Histogram(edges, shares).value_at(quantiles)) == pytest.approx(
        expected, abs=1e-4
    )


def test_a_bin_with_equal_edges_is_one_exact_value():
    values = Histogram((0, 0, 1), (0.5, 0.5)).value_at(np.array([0.1, 0.5, 0.75]))
    assert values.tolist() == [0, 0, 0.5]


def test_the_stored_priors_are_probabilities_over_the_bins_that_are_fitted():
    weights = np.array([law.prior.weights for law in DEFAULT_LAWS])
    assert weights.sum(axis=0) == pytest.approx(1, abs=0.005)
    for law in DEFAULT_LAWS:
        assert [one.edges for one in law.prior.parameters] == fit_priors.EDGES[law.name]
        for shares in (law.prior.onsets, *(one.shares for one in law.prior.parameters)):
            assert sum(shares) == pytest.approx(1, abs=0.005)
            assert min(shares) > 1e-3
    assert json.loads(fit_priors.as_json(DEFAULT_LAWS)) == json.loads(fit_priors.PATH.read_text())


def test_a_law_that_is_named_alone_is_not_biased_by_the_fit():
    assert as_chosen([*DEFAULT_LAWS, PARIS]) == (*DEFAULT_LAWS, PARIS)
    time, rng = np.arange(0, 601, 10.0), np.random.default_rng(0)
    exact = 0.8 * np.maximum(time - 100, 0) / 1000
    fleet = [Series(time, exact + rng.normal(0, 0.005, len(time))) for _ in range(20)]
    lives = [life.median for life in prognose(fleet, threshold=0.8, laws=[LAWS["power"]])]
    assert np.median(lives) == pytest.approx(500, rel=0.04)


def test_a_round_of_the_fit_moves_the_priors_to_the_curves_that_it_is_shown():
    rng, time = np.random.default_rng(0), np.arange(0, 501, 10.0)
    exact = 0.8 * np.expm1(1.5 * time / 1000) / np.expm1(1.5)
    cases = [
        Case("exponential", Series(time, exact + rng.normal(0, 0.005, 51)), 500) for _ in range(30)
    ]
    fitted, _ = fit_priors.refit(DEFAULT_LAWS, [fit_priors.Group(cases, 1)], pull=1e-4)
    before, after = LAWS["exponential"].prior, fitted[1].prior
    assert after.weights[0] > 2 * before.weights[0]
    assert after.onsets[0] > before.onsets[0]
    edges, shares = after.parameters[0]
    assert edges[np.argmax(shares)] < 0.75 < edges[np.argmax(shares) + 1]


def test_the_odds_of_an_early_onset_weigh_the_evidence():
    time = np.arange(0, 301, 10.0)
    series = Series(time, time / 1000 + np.random.default_rng(0).normal(0, 0.02, len(time)))
    line = LAWS["linear"]
    laws = [
        dataclasses.replace(line, name=name, prior=line.prior._replace(onsets=onsets))
        for name, onsets in (("early", (1, 1e-9)), ("late", (1e-9, 1)), ("either", (0.25, 0.75)))
    ]
    found = prognose(series, threshold=0.8, laws=laws).forecast.models
    assert found["early"] > 5 * found["late"]
    assert found["either"] == pytest.approx(0.25 * found["early"] + 0.75 * found["late"], rel=0.05)
