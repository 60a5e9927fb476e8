"""The paper's model: a polynomial in past values plus a moving average of past errors.

sysidentpy chooses the polynomial's terms, and JAX rolls the draws forward.
"""

import itertools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxres.batching import Kernel, Progress
from jaxres.prognostics.forecasts import DRAWS, Forecast, TabulatedForecast
from jaxres.prognostics.series import Readings

POINTS = 200
# Each term is a product of two of (1, the last value, the one before).
_TERMS = ((0, 0), (1, 0), (2, 0), (1, 1), (2, 1), (2, 2))
# The weights of the last two errors. Made from reflection coefficients, each pair is invertible.
_REFLECTIONS = (0.0, -0.3, -0.55, -0.75, -0.9, -0.97, 0.3, 0.55, 0.75, 0.9)
_AVERAGES = [(a * (1 + b), b) for a, b in itertools.product(_REFLECTIONS, (0.0, -0.4, 0.4, 0.8))]
_STEPS = 2048
_KEPT_STEPS = np.unique(np.geomspace(1, _STEPS, 192).round().astype(int))
_FEWEST_AFTER_ONSET = 8
_FEWEST_TO_AVERAGE = 20  # with fewer readings, a moving average fits their chance errors
_LARGEST = 1e6  # in ranges of the series: polynomials run away


def _evenly_spaced(time: np.ndarray, value: np.ndarray) -> tuple[float, np.ndarray]:
    """The model knows only steps, so gaps are filled by straight lines."""
    count = min(round((time[-1] - time[0]) / np.median(np.diff(time))) + 1, POINTS)
    even, step = np.linspace(time[0], time[-1], max(count, len(time)), retstep=True)
    return float(step), np.interp(even, time, value)


def _since_onset(value: np.ndarray) -> np.ndarray:
    """Drop the flat stretch that a hinge fits best, since it would wreck the fit."""
    onsets = np.arange(max(len(value) - _FEWEST_AFTER_ONSET, 0) + 1)
    hinges = np.maximum(np.arange(len(value)) - onsets[:, None], 0.0)
    hinges -= hinges.mean(axis=1, keepdims=True)
    return value[np.argmax((hinges @ value) ** 2 / (hinges**2).sum(axis=1)) :]


def identify(value: np.ndarray) -> Float[np.ndarray, " terms"]:
    """The coefficient of each term, which is 0 where forward regression leaves it out."""
    from sysidentpy.basis_function import Polynomial
    from sysidentpy.model_structure_selection import FROLS
    from sysidentpy.parameter_estimation import LeastSquares

    lags = 2 if len(value) >= _FEWEST_AFTER_ONSET else 1
    model = FROLS(
        ylag=lags,
        xlag=lags,  # unused, but it counts towards the rows that are dropped
        n_info_values=min(3 * lags, len(value) - lags - 1),
        estimator=LeastSquares(),  # the default is recursive, and shared between models
        basis_function=Polynomial(degree=2),
        model_type="NAR",
    )
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")  # exact data makes its regressors collinear
        model.fit(y=value[:, None])
    coefficients = np.zeros(len(_TERMS))
    for code, theta in zip(model.final_model, model.theta[:, 0], strict=True):
        later, sooner = sorted(code % 1000, reverse=True)
        coefficients[_TERMS.index((later, sooner))] = theta
    return coefficients


def draw_model(value: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
    """What `roll_out` needs of one series, by least prediction error.

    Noise in the readings biases a plain autoregression, and the moving average takes it up. Each
    of its weights must pay for itself, by the Bayesian information criterion.
    """
    from scipy.signal import lfilter

    chosen = identify(value) != 0
    factors = (np.ones(len(value) - 2), value[1:-1], value[:-2])
    regressors = np.stack([factors[i] * factors[j] for i, j in _TERMS], axis=1) * chosen
    rows = len(regressors)
    fits = []
    for average in _AVERAGES if len(value) >= _FEWEST_TO_AVERAGE else _AVERAGES[:1]:
        filtered, wanted = (lfilter([1], [1, *average], x, axis=0) for x in (regressors, value[2:]))
        best = np.linalg.lstsq(filtered, wanted, rcond=1e-8)[0]
        errors = wanted - filtered @ best
        cost = (errors @ errors + 1e-20) * rows ** (np.count_nonzero(average) / rows)
        fits.append((cost, average, best, errors))
    _, average, best, errors = min(fits, key=lambda fit: fit[0])
    noise = float(np.sqrt(errors @ errors / max(rows - np.count_nonzero([*chosen, *average]), 1)))
    # The draws keep a plain regression's wider error, since the chosen terms may be wrong too.
    misses = np.std(value[2:] - regressors @ best)
    shocks = max(noise, misses) * np.random.default_rng(0).standard_normal((rows, DRAWS))
    drawn = best[:, None] + np.linalg.pinv(regressors, rcond=1e-8) @ shocks
    recent = np.array([value[-2:], errors[-2:]])
    return drawn, np.array(average), recent, noise


def roll_out(
    no_constants: None,
    coefficients: Float[Array, "series terms draws"],
    average: Float[Array, "series 2"],
    recent: Float[Array, "series 2 2"],
    noise: Float[Array, " series"],
) -> Float[Array, "series steps draws"]:
    """Every draw of every series, run forward from its last two values and its last two errors."""

    def advance(past: tuple[Array, ...], shock: Array) -> tuple[tuple[Array, ...], Array]:
        before, last, error_before, last_error = past
        factors = (1.0, last, before)
        error = noise[:, None] * shock
        value = error + average[:, :1] * last_error + average[:, 1:] * error_before
        for term, (i, j) in enumerate(_TERMS):
            value += coefficients[:, term] * factors[i] * factors[j]
        value = jnp.where(jnp.abs(last) < _LARGEST, value, last)
        return (last, value, last_error, error), value

    ones = jnp.ones(coefficients.shape[-1])
    shocks = jax.random.normal(jax.random.key(0), (_STEPS, len(ones)))
    start = tuple(part[:, None] * ones for part in recent.reshape(-1, 4).T)
    _, values = jax.lax.scan(advance, start, shocks)
    return jnp.swapaxes(values[_KEPT_STEPS - 1], 0, 1)


def fit(readings: Readings, progress: Progress | None = None) -> list[Forecast]:
    """A forecast for each row of clean readings."""
    models, frames = [], []
    for time, value, count in zip(readings.time, readings.value, readings.count, strict=True):
        time, value = time[count > 0], value[count > 0]
        step, even = _evenly_spaced(time, value)
        scale = np.ptp(even)
        scaled = _since_onset((even - even[0]) / (scale or 1))
        models.append(draw_model(scaled))
        frames.append((time, value, step, scale))
        if progress:
            progress(len(models), len(readings.time))
    arrays = map(np.array, zip(*models, strict=True))
    rolled = Kernel(roll_out, None).map_rows(*arrays, size=8)
    return [
        TabulatedForecast(
            start=float(time[-1]),
            span=float(time[-1] - time[0]),
            first=float(value[0]),
            level=np.full(DRAWS, value[-1]),
            models={"narmax": 1.0},
            still=float(scale == 0),
            waits=step * np.append(0, _KEPT_STEPS),
            values=np.vstack([np.full(DRAWS, value[-1]), value[0] + scale * paths]),
        )
        for (time, value, step, scale), paths in zip(frames, rolled, strict=True)
    ]
