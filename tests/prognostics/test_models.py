import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import quad, solve_ivp
from scipy.optimize import brentq
from scipy.signal import lfilter
from sysidentpy.basis_function import Polynomial
from sysidentpy.model_structure_selection import FROLS
from sysidentpy.parameter_estimation import LeastSquares

from jaxres import InputError
from jaxres.prognostics import PARIS, Requirement, Series, narmax, prognose, rate_law
from jaxres.prognostics.evidence import Roughness, Scaled, filter_curves

TIME = np.arange(0, 300, 10.0)


def test_the_filter_matches_a_dense_gaussian_process():
    rng = np.random.default_rng(0)
    grown, weight = np.linspace(0, 1, 12) ** 2, rng.uniform(0.5, 2, 12)
    value = grown + rng.normal(0, 0.05, 12)
    series = Scaled(grown, value, weight, np.zeros(12), 0, 0, np.zeros(2))
    state = filter_curves(series, jnp.asarray(grown[:, None]), Roughness(9.0, 400.0, 2.0))
    less, more = np.minimum.outer(grown, grown), np.maximum.outer(grown, grown)
    latent = 1e9 * (1 + np.outer(grown, grown)) + 9 * less + 400 * less**2 * (more / 2 - less / 6)
    total = latent + np.diag((1 + 2 * grown) ** 2 / weight)
    solved = np.linalg.solve(total, value)
    spread = np.linalg.slogdet(total)[1] + np.log(weight).sum()
    expected = [latent[-1] @ solved, value @ solved, spread]
    assert np.ravel([state.level, state.squares, state.log_spread]) == pytest.approx(
        expected, rel=1e-3
    )


def test_a_users_rate_law_wins_on_its_own_data():
    def rate(depth, k=3.0):
        return 1.2 + jnp.sin(k * depth)

    time = np.linspace(0, 3, 30)
    depth = solve_ivp(lambda _, y: 1.2 + np.sin(3 * y), (0, 3), [0.5], t_eval=time, rtol=1e-9).y[0]
    truth = quad(lambda y: 1 / (1.2 + np.sin(3 * y)), depth[-1], 5)[0]
    noisy = depth + np.random.default_rng(0).normal(0, 0.005, 30)
    laws = [PARIS, rate_law("ridged", rate, {"k": (2, 4)})]
    life = prognose(Series(time, noisy), threshold=5, laws=laws)
    assert life.forecast.models["ridged"] > 0.99
    assert life.median == pytest.approx(truth, rel=0.05)

    crack = 0.009 * (1 - time / 6) ** -2
    life = prognose(Series(time, crack), threshold=0.081, laws=laws)
    assert life.forecast.models["paris"] > 0.99
    assert life.median == pytest.approx(1, rel=0.02)


def test_the_rollout_matches_sysidentpy():
    value = np.expm1(TIME / 400) + np.random.default_rng(0).normal(0, 0.002, 30)
    peer = FROLS(
        ylag=2,
        n_info_values=6,
        estimator=LeastSquares(),
        basis_function=Polynomial(degree=2),
        model_type="NAR",
    ).fit(y=value[:, None])
    expected = peer.predict(y=value[-2:, None], forecast_horizon=10)[2:12, 0]
    with jax.enable_x64(True):
        coefficients = narmax.identify(value)[None, :, None]
        recent = np.array([[value[-2:], [0, 0]]])
        rolled = narmax.roll_out(None, coefficients, np.zeros((1, 2)), recent, np.zeros(1))
    assert np.asarray(rolled)[0, : len(expected), 0] == pytest.approx(expected, rel=1e-9)


def test_narmax_finds_a_moving_average_and_carries_its_errors_forward():
    errors = np.random.default_rng(0).normal(0, 0.01, 400)
    value = 1 + lfilter([1, 0.75], [1, -0.9], errors)
    _, average, recent, noise = narmax.draw_model(value)
    assert average[0] == pytest.approx(0.75, abs=0.25)
    assert noise == pytest.approx(0.01, rel=0.1)
    assert recent[1] == pytest.approx(errors[-2:], abs=0.004)
    halving = np.array([0, 0.5, 0, 0, 0, 0])[None, :, None]
    past = np.array([[[0, 8.0], [1, 2]]])
    rolled = narmax.roll_out(None, halving, np.array([[0.5, 0.25]]), past, np.zeros(1))
    assert np.ravel(rolled)[:3] == pytest.approx([4 + 1 + 0.25, 2.625 + 0.5, 1.5625])


def test_narmax_gets_past_a_flat_start_and_odd_series():
    time = np.arange(0, 751, 10.0)
    late = Series(time, 2 ** (np.maximum(time - 500, 0) / 400) - 1)
    others = [Series(time, 0 * time), Series([0, 1, 2, 3], [0, 0.1, 0.2, 0.3])]
    leak, flat, short = prognose([late, *others], threshold=0.8, model="narmax")
    assert (leak.median, short.median) == pytest.approx((89.2, 5), rel=0.03)
    assert flat.status == "flat"


def leak(name="leak_5", per=1200):
    return Series(TIME, TIME / per, 1e-4, name=name)


def time_of_shortfall(plant, faults_at, controls=None):
    def margin(time):
        readings = plant(plant.control_vector(controls), plant.fault_vector(faults_at(time)))
        return float(readings[plant.sensor_names.index("flow_7")]) - 0.7

    return brentq(margin, 0, 1200) - TIME[-1]


def test_a_band_and_a_function_match_root_finding(fuel):
    truth = time_of_shortfall(fuel, lambda time: {"leak_5": time / 1200})
    for asked in ({"bands": {"flow_7": (0.7, 1.3)}}, {"fails": lambda read: read["flow_7"] < 0.7}):
        life = prognose(leak(), requirement=Requirement(fuel, **asked))
        assert life.median == pytest.approx(truth, rel=0.005)


def test_faults_that_grow_together(fuel):
    fed = Requirement(fuel, bands={"flow_7": (0.7, 1.3)})
    truth = time_of_shortfall(fuel, lambda time: {"leak_5": time / 1200, "leak_3": time / 1250})
    both = [leak(), leak("leak_3", 1250)]
    lives = prognose(both, requirement=fed, together=True)
    assert [life.median for life in lives] == pytest.approx([truth] * 2, rel=0.005)
    assert min(life.median for life in prognose(both, requirement=fed)) > 1.02 * truth


def test_a_schedule_and_a_requirement_that_always_holds(fuel):
    brief_stop = [(333.0, {"pump_1": 0.0}), (334.0, {})]
    scheduled = Requirement(fuel, bands={"flow_7": (0.7, 1.3)}, controls=brief_stop)
    assert prognose(leak(), requirement=scheduled).median == pytest.approx(43, abs=0.01)
    other_engine = Requirement(fuel, bands={"flow_8": (0.7, 1.3)})
    assert prognose(leak(), requirement=other_engine).status == "never"


def test_misspelt_names(fuel):
    with pytest.raises(InputError, match="did you mean 'flow_7'"):
        Requirement(fuel, bands={"flow7": (0, 1)})
    with pytest.raises(InputError, match="did you mean 'leak_5'"):
        prognose(leak("leak5"), requirement=Requirement(fuel, bands={"flow_7": (0, 1)}))
