import json
import math

import numpy as np
import pytest

from jaxres import InputError
from jaxres.prognostics import DEFAULT_LAWS, History, Series, forecast, init, prognose, step

TIME = np.arange(0, 490, 10.0)


def noisy(values, seed=1, std=0.005):
    return values + np.random.default_rng(seed).normal(0, std, np.shape(values))


def fleet(values, time=TIME, count=20, std=0.005):
    return [Series(time, noisy(values, 1 + seed, std)) for seed in range(count)]


def softplus(x):
    return np.logaddexp(0, 8 * (x - 0.25)) - np.logaddexp(0, -2)


def creep(x):
    return np.expm1(1.6 * x) - 0.5 * np.expm1(-12 * x)


def medians(series, **options):
    return np.array([life.median for life in prognose(series, **{"threshold": 0.8} | options)])


def assert_near(series, truth, within):
    """Each life is near on a straight line. With every law, noise may make one series look bent."""
    assert medians(series, laws=DEFAULT_LAWS[:1]) == pytest.approx(truth, rel=within)
    lives = medians(series)
    assert np.median(lives) == pytest.approx(truth, rel=0.03)
    assert lives == pytest.approx(truth, rel=0.15)


def test_the_linear_law_is_calibrated_and_as_tight_as_least_squares():
    lives = prognose(fleet(TIME / 1200, count=100), threshold=0.8, laws=DEFAULT_LAWS[:1])
    low, high = np.array([life.interval for life in lives]).T
    assert 0.84 <= np.mean((low <= 480) & (high >= 480)) <= 0.99
    exact = 3.29 * 1200 * 0.005 * np.sqrt(1 / 49 + 720**2 / np.sum((TIME - 240) ** 2))
    assert 0.9 * exact < np.median(high - low) < 1.5 * exact


def test_a_late_exponential_onset_is_found():
    time = np.arange(0, 751, 10.0)
    lives = medians(fleet(2 ** (np.maximum(time - 500, 0) / 400) - 1, time))
    assert lives == pytest.approx(89.2, rel=0.2)


def test_a_sharp_late_onset_does_not_hide_a_law_with_two_parameters():
    time = np.arange(0, 601, 10.0)
    age = np.maximum(time - 100, 0) / 1000
    lives = prognose(fleet(0.4 * (np.sqrt(age) + age), time, std=0.002), threshold=0.8)
    assert np.median([life.forecast.models["run-in"] for life in lives]) > 0.5


@pytest.mark.parametrize(
    ("curve", "law"),
    [
        (lambda x: 0.8 * x, "linear"),
        (lambda x: 0.8 * np.expm1(3 * x) / np.expm1(3), "exponential"),
        (lambda x: 0.8 * np.sqrt(x), "power"),
        (lambda x: 0.8 * ((1 - 0.7 * x) ** -1.5 - 1) / (0.3**-1.5 - 1), "runaway"),
        (lambda x: 0.4 * (x**3 + x), "two-term"),
        (lambda x: 0.4 * (np.sqrt(x) + x), "run-in"),
        (lambda x: 0.8 * creep(x) / creep(1), "bathtub"),
        (lambda x: 0.8 * softplus(x) / softplus(1), "incubation"),
        (lambda x: 0.8 * (np.tanh(3 * x - 1.8) + np.tanh(1.8)) / 1.7805, "logistic"),
    ],
)
def test_exact_data_gives_the_exact_life(curve, law):
    life = prognose(Series(TIME, curve(TIME / 700)), threshold=0.8)
    assert life.median == pytest.approx(220, rel=0.02)
    assert max(life.forecast.models, key=life.forecast.models.get) == law


@pytest.mark.parametrize(
    ("stretch", "epoch", "gain", "offset"),
    [(1e-6, 0, 1, 0), (3600, 1.7e9, 1e-9, 0), (1, -5e3, -250, 1e7), (1, 0, 1e40, 0)],
)
def test_units_offset_and_direction_do_not_matter(stretch, epoch, gain, offset):
    values = noisy((TIME / 800) ** 1.5)
    plain = prognose(Series(TIME, values), threshold=0.8)
    moved = Series(epoch + stretch * TIME, offset + gain * values)
    life = prognose(moved, threshold=offset + gain * 0.8)
    assert life.median / stretch == pytest.approx(plain.median, rel=0.01)


@pytest.mark.parametrize(
    ("values", "status", "median"),
    [
        (np.zeros(49), "flat", math.inf),
        (np.full(49, 0.3), "flat", math.inf),
        (noisy(np.full(49, 0.3)), "flat", math.inf),
        (noisy(0.5 * (TIME > 200)), "flat", math.inf),
        (noisy(np.minimum(TIME / 600, 0.5)), "flat", math.inf),
        (noisy(0.5 - TIME / 2000), "never", math.inf),
        (noisy(-0.5 * np.expm1(-TIME / 200)), "never", math.inf),
        (noisy(TIME / 500), "failed", 0),
        (noisy(0.9 + TIME / 500), "failed", 0),
        (noisy(0.9 * (TIME > 200)), "failed", 0),
        (np.array([0.1, 0.9]), "failed", 0),
    ],
)
def test_special_cases_are_named(values, status, median):
    life = prognose(Series(TIME[: len(values)], values), threshold=0.8)
    assert (life.status, life.median) == (status, median)


def test_noise_alone_is_seldom_called_degradation():
    lives = prognose(fleet(np.zeros(49), count=100), threshold=0.8)
    assert sum(life.status == "flat" for life in lives) >= 97


@pytest.mark.parametrize("count", [0, 1, 3])
def test_too_short_has_no_numbers(count):
    life = prognose(Series(TIME[:count], TIME[:count] / 100), threshold=0.8)
    assert life.status == "too_short"
    assert math.isnan(life.probability_within(1e9))
    assert json.loads(json.dumps(life.record(), allow_nan=False))["rul"]["median"] is None


def test_direction_settles_a_series_that_starts_past_the_threshold():
    series = Series(TIME, noisy(np.full(49, 0.9)))
    assert prognose(series, threshold=0.8).status == "flat"
    assert prognose(series, threshold=0.8, direction="rising").status == "failed"


def test_a_threshold_beyond_the_bounds_is_never_reached():
    life = prognose(Series(TIME, noisy(TIME / 1200)), threshold=0.8, bounds=(0, 0.7))
    assert (life.status, life.probability_within(math.inf)) == ("never", 0)


@pytest.mark.parametrize("where", [[0], [48], [47], [20, 21], [3, 17, 30, 44]])
@pytest.mark.parametrize("size", [0.1, -5.0])
def test_outliers_are_left_out(where, size):
    values = TIME / 1200
    values[where] += size
    assert_near(fleet(values, count=8), 480, within=0.04)


@pytest.mark.parametrize("at", [50, 250, 465])
@pytest.mark.parametrize("size", [0.15, -0.1])
def test_a_step_moves_the_level_but_not_the_rate(at, size):
    series = fleet(TIME / 1200 + size * (at < TIME), count=8)
    assert_near(series, 480 - 1200 * size, within=0.06)


@pytest.mark.parametrize("size", [0.3, -0.125], ids=["new zero", "no wear while off"])
def test_a_step_within_a_gap_moves_the_level_but_not_the_rate(size):
    time = np.append(np.arange(0, 201, 10.0), np.arange(350, 551, 10.0))
    series = fleet(time / 1200 + size * (time > 300), time, std=0.002)
    lives = prognose(series, threshold=0.9)
    assert all("a step at time 350" in life.notes[0] for life in lives)
    assert np.median([life.median for life in lives]) == pytest.approx(530 - 1200 * size, rel=0.03)


def test_a_step_of_ten_deviations_is_mostly_found_and_counted_once():
    lives = prognose(fleet(TIME / 4000 + 0.05 * (TIME > 245), count=100), threshold=0.8)
    notes = ["".join(life.notes) for life in lives]
    assert sum("a step at time 250" in note for note in notes) >= 85
    assert not any("steps" in note for note in notes)


@pytest.mark.parametrize("std", [0, 0.005])
@pytest.mark.parametrize("curve", [np.sqrt, np.square, np.expm1, softplus, creep])
def test_a_bend_within_a_gap_is_no_step(curve, std):
    gaps = [np.abs(TIME - middle) > 65 for middle in range(100, 400, 20)]
    values = noisy(0.4 * curve(TIME / 480) / curve(1), std=std)
    lives = prognose([Series(TIME[kept], values[kept]) for kept in gaps], threshold=0.8)
    assert [life.notes for life in lives if "step" in "".join(life.notes)] == []


def test_zeros_below_a_detection_limit_are_no_readings():
    values = noisy(TIME / 1200, std=0.002)
    life = prognose(Series(TIME, np.where(TIME < 250, 0, values)), threshold=0.8)
    assert life.median == pytest.approx(480, rel=0.05)
    assert life.notes == ("readings of exactly 0 are taken as too small to detect",)
    struck = np.where(TIME < 250, 0, noisy(np.full(49, 0.9)))
    assert prognose(Series(TIME, struck), threshold=0.8).status == "failed"
    for real in (np.maximum(TIME - 200, 0) / 1200, np.round(TIME / 1200, 1)):
        assert "detect" not in "".join(prognose(Series(TIME, real), threshold=0.8).notes)


def test_wear_that_slows_and_then_quickens_is_not_given_twice_its_life():
    time = np.arange(0, 701, 10.0)
    lives = medians(fleet(0.8 * creep(time / 1400) / creep(1), time))
    assert np.median(lives) == pytest.approx(700, rel=0.1)


def test_a_ripple_is_not_taken_for_a_bend():
    lives = medians(fleet(TIME / 1200 + 0.012 * np.sin(TIME / 20)))
    assert lives == pytest.approx(480, rel=0.2)


def test_a_repair_starts_a_new_life():
    time = np.arange(0, 1000, 10.0)
    values = np.where(time < 700, (time / 850) ** 2, (time - 700) / 600)
    assert medians(fleet(values, time, count=8)) == pytest.approx(190, rel=0.1)


def test_uneven_times_gaps_and_disorder():
    time = np.random.default_rng(3).uniform(0, 600, 300)
    time = np.append(time[(time < 150) | (time > 450)], [600, 600])
    assert medians(fleet(0.8 * (time / 900) ** 2, time, count=8)) == pytest.approx(300, rel=0.15)


def test_life_counts_from_the_last_row_even_if_it_is_empty():
    values = np.where(TIME < 400, noisy(TIME / 1200), np.nan)
    life = prognose(Series(TIME, values), threshold=0.8)
    assert (life.median, life.level) == pytest.approx((480, 0.4), rel=0.04)


def test_stated_deviations_discount_poor_estimates():
    std = np.where(TIME < 250, 0.1, 0.002)
    series = fleet(TIME / 1200, std=std)
    told = [Series(TIME, one.value, std) for one in series]
    errors = [np.median(np.abs(medians(given) - 480)) for given in (told, series)]
    assert errors[0] < min(8, errors[1] / 2)


def test_paths_cross_when_the_life_says():
    life = prognose(Series(TIME, noisy((TIME / 900) ** 2)), threshold=0.8)
    for wait in (*life.interval, life.median):
        crossed = np.mean(life.forecast.at(life.time + wait) >= 0.8)
        assert crossed == pytest.approx(life.probability_within(wait), abs=0.02)


def test_trajectories_are_ordered_weighted_and_clipped():
    ahead = forecast(Series(TIME, noisy(TIME / 1200)), bounds=(0, 1))
    values, weights = ahead.trajectories(np.linspace(480, 1800, 23), count=5)
    assert values.shape == (5, 23)
    assert weights.sum() == pytest.approx(1)
    assert (np.diff(values.mean(axis=1)) > 0).all()
    assert values[:, -1].tolist() == [1] * 5


def test_a_large_ragged_fleet_agrees_with_single_series():
    series = [Series(TIME[: 30 + n % 19], noisy(TIME / 1200, n)[: 30 + n % 19]) for n in range(260)]
    series[5] = Series([0], [0.1])
    batch = medians(series)
    assert math.isnan(batch[5])
    assert batch[::37] == pytest.approx(medians(series[::37]), rel=0.01)


def test_a_long_stream_stays_small_and_survives_json():
    time = np.arange(3000.0)
    values = noisy(time / 8000 + 0.1 * (time > 1000))
    values[::97] += 0.4
    state = init("leak")
    for moment, value in zip(time, values, strict=True):
        state = step(state, moment, value, 0.005)
    stored = state.model_dump_json()
    assert len(stored) < 25_000
    assert History.model_validate_json(stored) == state
    assert medians([state, Series(time, values)]) == pytest.approx(2601, rel=0.03)


def test_a_step_past_the_threshold_is_not_forgotten():
    state = init()
    for moment, value in enumerate(noisy(0.9 * (np.arange(700) > 50))):
        state = step(state, moment, value)
    assert prognose(state, threshold=0.8).status == "failed"


def test_repeated_and_missing_estimates():
    state = step(init(), 10, 0.1)
    assert step(state, 10, 0.7) == step(state, 5, 0.7) == state
    later = step(state, 30, math.nan)
    assert (later.points, later.end) == (state.points, 30)
    assert forecast(later).at([100]) == pytest.approx(0.1)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: Series([0, 1], [1]), "one length"),
        (lambda: Series([0, 1], [1, math.inf]), "reading 2"),
        (lambda: Series([0, math.nan], [1, 2]), "time is missing"),
        (lambda: Series([0], [1], -1), "negative"),
        (lambda: step(init(), math.nan, 1), "usable number"),
        (lambda: forecast(init()), "no readings"),
        (lambda: prognose(init()), "either"),
        (lambda: prognose(init(), threshold=math.nan), "finite"),
        (lambda: prognose(init(), threshold=1, model="narmx"), "did you mean 'narmax'"),
        (lambda: History(points=[(1, 0, None, 1, False), (0, 0, None, 1, False)]), "must rise"),
    ],
)
def test_bad_input(call, cause):
    with pytest.raises(InputError, match=cause):
        call()
