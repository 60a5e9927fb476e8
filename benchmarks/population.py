"""Random simulated degradation of many kinds, to which the growth laws' priors are fitted."""

import numpy as np
from scipy.special import expit

from benchmarks.shapes import NOISE, PERIOD, Case, Curve, levels
from jaxres.prognostics import Series

_FINE = np.linspace(0, 1, 1001)


def _paris(order: float, final_length: float) -> Curve:
    exponent = 1 - order / 2
    return lambda x: (1 - (1 - final_length**exponent) * x) ** (1 / exponent)


def _rising(bend: float, x: np.ndarray) -> np.ndarray:
    return np.expm1(bend * x) / np.expm1(bend)


def _integrated(rate: np.ndarray) -> Curve:
    grown = rate.cumsum()
    return lambda x: np.interp(x, _FINE, grown)


def _curves(rng: np.random.Generator) -> dict[str, Curve]:
    """One random curve of each kind. Handbooks' round exponents come up more often than others."""
    uniform, choice = rng.uniform, rng.choice
    waves = np.arange(1, 7)
    wavy = np.cos(np.pi * waves * _FINE[:, None]) @ rng.normal(0, 0.5 / waves**2)
    power = choice([choice([0.5, 1.5, 2, 2, 3]), uniform(0.5, 3)])
    second_power, share = choice([0.5, 2, 3, uniform(1.5, 3.5)]), uniform(0.2, 0.7)
    knee, turn = uniform(0.1, 0.35), choice([uniform(-0.6, -0.3), uniform(0.5, 3)])
    run_in, quickness = uniform(0.05, 0.25), uniform(8, 25)
    hyperbolic, flattening = choice([np.sinh, np.cosh]), choice([np.tanh, np.arctan, np.sin])
    one, other = uniform(size=2)

    def first(low: float, high: float) -> float:
        return low + (high - low) * one

    def second(low: float, high: float) -> float:
        return low + (high - low) * other

    return {
        "linear": lambda x: x,
        "exponential": lambda x: np.exp(first(0.3, 3.5) * x),
        "power": lambda x: x**power,
        "Paris": _paris(choice([3, 4, *uniform(2.4, 4, 2)]), uniform(2, 7)),
        "two terms": lambda x: (1 - share) * x + share * x**second_power,
        "logarithm": lambda x: np.log1p(first(1, 10) * x),
        "two slopes": lambda x: x + turn * np.maximum(x - knee, 0),
        "incubation": lambda x: np.logaddexp(0, first(6, 25) * (x - second(0.05, 0.3))),
        "logistic": lambda x: expit(first(2, 6) * (x - second(0.4, 1))),
        "levelling off": lambda x: -np.exp(-first(0.3, 1.8) * x),
        "creep": lambda x: _rising(first(0.3, 2), x) - run_in * np.exp(-quickness * x),
        "sinh or cosh": lambda x: hyperbolic(first(1, 2.5) * x),
        "Gompertz": lambda x: np.exp(-first(3, 6) * np.exp(-second(1, 2.2) * x)),
        "Weibull": lambda x: -np.expm1(-first(0.3, 1) * x ** second(1, 2.5)),
        "tanh, arctan or sine": lambda x: flattening(first(0.5, 1.2) * x),
        "x log x": lambda x: x * np.log1p(first(1, 10) * x),
        "linear plus exponential": lambda x: x + first(0.25, 1.5) * _rising(second(2, 4), x),
        "any smooth rate": _integrated(np.exp(first(-0.5, 2) * _FINE + wavy)),
    }


_USUAL = {"linear": 2, "exponential": 4, "power": 4, "Paris": 3}  # times as common as the rest


def _any_curve(rng: np.random.Generator) -> tuple[str, Curve]:
    curves = _curves(rng)
    odds = np.array([_USUAL.get(kind, 1) for kind in curves])
    kind = str(rng.choice(list(curves), p=odds / odds.sum()))
    return kind, curves[kind]


def _observe(
    rng: np.random.Generator, curve: Curve, stage: float, noise: float, readings: int
) -> tuple[Series, float]:
    """Readings until this share of the time from onset to failure, and the life then left."""
    time = PERIOD * np.arange(readings)
    onset = 0 if rng.random() < 0.35 else rng.uniform(0, 0.6 * time[-1])
    duration = (time[-1] - onset) / stage
    value = levels(curve, (time - onset) / duration)
    return Series(time, value + rng.normal(0, noise, readings)), duration * (1 - stage)


def at_stage(rng: np.random.Generator, stage: float) -> Case:
    """A smooth curve, with the benchmark's noise."""
    kind, curve = _any_curve(rng)
    return Case(kind, *_observe(rng, curve, stage, NOISE, rng.integers(50, 101)))


def varied(rng: np.random.Generator) -> Case:
    """A smooth curve at any stage, with any noise and number of readings."""
    kind, curve = _any_curve(rng)
    noise, readings = NOISE * 2 ** rng.uniform(-2, 1), round(12 * 2 ** rng.uniform(0, 3.5))
    return Case(kind, *_observe(rng, curve, rng.uniform(0.25, 0.85), noise, readings))


def messy(rng: np.random.Generator) -> Case:
    """A smooth curve in mid-life, with a gap, a step in the gauge's zero, and a few outliers."""
    kind, series, life = at_stage(rng, rng.uniform(0.4, 0.7))
    share = series.time / series.time[-1]
    value = series.value + (share < rng.uniform(0.05, 0.9)) * rng.choice([-0.1, 0.1])
    value += (rng.random(len(share)) < 0.02) * rng.normal(0, 0.3, len(share))
    value[np.abs(share - rng.uniform(0.2, 0.75)) < rng.uniform(0, 0.15)] = np.nan
    return Case(kind, Series(series.time, value), life)


def rough(rng: np.random.Generator) -> Case:
    """Wear that is itself random: in small shocks, or at a rate that follows a changing load."""
    trend = np.exp(rng.choice([0, 0, rng.uniform(0, 3)]) * _FINE)
    stage = rng.uniform(0.35, 0.8)
    loads = np.exp(rng.normal(0, 0.5, 4))[np.searchsorted(np.sort(rng.random(3)) * stage, _FINE)]
    rates = {
        "shocks": rng.gamma(2 ** rng.uniform(-2, 2), size=len(_FINE)),
        "drifting load": np.exp(rng.normal(0, rng.uniform(0.005, 0.02), len(_FINE)).cumsum()),
        "changes of load": loads,
    }
    kind = str(rng.choice(list(rates)))
    noise, readings = NOISE * 2 ** rng.uniform(-2, 0.5), rng.integers(30, 101)
    return Case(kind, *_observe(rng, _integrated(trend * rates[kind]), stage, noise, readings))


def inspected(rng: np.random.Generator) -> Case:
    """A crack that is measured a few times, and closely, as it grows through uneven material."""
    paris = _paris(rng.uniform(2.6, 4), rng.uniform(2.5, 6))
    uneven = np.interp(_FINE, np.linspace(0, 1, 8), rng.normal(0, rng.uniform(0.01, 0.06), 8))
    curve = _integrated(np.gradient(paris(_FINE)) * np.exp(uneven))
    count = rng.integers(4, 12)
    duration = PERIOD * (count - 1) / rng.uniform(0.25, 0.95)
    time = PERIOD * np.arange(count)
    value = levels(curve, time / duration)
    return Case("crack", Series(time, value + rng.normal(0, 0.002, count)), duration - time[-1])


def stopped(rng: np.random.Generator) -> Case:
    """Growth that has ended short of failure."""
    time = PERIOD * np.arange(rng.integers(30, 101))
    grown = np.minimum(time / time[-1] / rng.uniform(0.2, 0.85), 1) * rng.uniform(0.2, 0.6)
    return Case("stopped", Series(time, grown + rng.normal(0, NOISE, len(time))), np.inf)
