"""One short window in one compiled call, where the general path would spend its time in Python.

It makes the fits that `Inference` begins with, and answers only if `Inference` would stop there:
some hypothesis explains the window, and none that matters is growing or vaguely sized.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxres.batching import pad
from jaxres.diagnosis import growth, inference, posterior
from jaxres.diagnosis.fitting import MOST_STEPS, Fitter
from jaxres.diagnosis.hypotheses import SHORTLIST, Hypotheses
from jaxres.diagnosis.optimiser import Lanes, minimise
from jaxres.diagnosis.response import Solved
from jaxres.diagnosis.results import Listing, Verdicts, rank
from jaxres.diagnosis.warp import Warp
from jaxres.diagnosis.windows import Rows

_WIDTHS = (10, 20, 40)  # rows are padded to one of these, so that few shapes are compiled
_VECTOR = 8  # lanes
_MOST_STATE_VALUES = 50_000


class _Found(NamedTuple):
    """An entry for each hypothesis, the healthy one first."""

    misfit: np.ndarray
    settled: np.ndarray
    log_share: np.ndarray
    hope: np.ndarray
    size: np.ndarray
    low: np.ndarray
    high: np.ndarray


def glance(fitter: Fitter, hypotheses: Hypotheses, rows: Rows) -> tuple[Verdicts, Listing] | None:
    """The verdict on a window with this evidence, or None if it takes a closer look."""
    faults, plant = hypotheses.faults, fitter.plant
    width = next((width for width in _WIDTHS if width >= len(rows)), None)
    simple = hypotheses.max_faults == 1 and len(faults) <= SHORTLIST and not fitter.error_values
    # A plant with no state to start from, such as an FMU, would pay for every repeated row.
    if not (simple and width and 0 < width * len(faults) * plant.state_size <= _MOST_STATE_VALUES):
        return None
    found = _fit(fitter, faults, rows, width)
    if found is None:
        return None

    readings, log_odds = np.count_nonzero(rows.sensors == rows.sensors), np.zeros(len(faults) + 1)
    log_odds[1:] = hypotheses.log_odds[faults]
    ceiling = log_odds - found.misfit / 2
    log_weight = ceiling + np.minimum(found.log_share, 0)
    leader = max(ceiling[0], ceiling.max() - inference.DEAREST_SIZE)
    hope = found.hope * (found.misfit[0] - found.misfit > inference.VISIBLE)
    kept = inference.optimistic(ceiling, hope, log_odds) > leader + inference.HOPELESS
    explained = (found.misfit <= _limit(readings - 1, hypotheses.false_alarm)) & (found.settled > 0)
    explained[0] = found.misfit[0] <= _limit(readings, hypotheses.false_alarm)
    which = np.concatenate([[-1], faults])
    broad = (found.high - found.low > inference.BROAD * fitter.warp.span[which]) & (
        log_weight > log_weight.max() + inference.LIKELY
    )
    if not explained[kept].any() or (kept & ((hope > 0) | broad)).any():
        return None
    columns = (which[:, None], log_weight, found.size[:, None], _intervals(found), found.misfit)
    scores = inference.Scores(np.zeros(len(which), int), *columns, explained)
    return rank([scores], np.array([readings]), hypotheses.confidence)


def _intervals(found: _Found) -> np.ndarray:
    return np.array([found.low, found.high]).T[:, None]


def _fit(fitter: Fitter, faults: np.ndarray, rows: Rows, width: int) -> _Found | None:
    """Every hypothesis's fit, unless the plant left one of them without an answer."""
    table = np.concatenate([rows.time[:, None], rows.controls, rows.faults, rows.sensors], axis=1)
    if not fitter.is_prepared(faults):
        fitter.prepare(faults, fitter.whiten(rows.inputs, rows.sensors)[0])
    if len(rows) < width:
        table = pad(table, width)
        table[len(rows) :, -len(fitter.noise) :] = np.nan
    asked = np.empty((3, len(faults) + 1))
    asked[:2, 0], asked[2] = -1, _noise_in_a_path(len(rows))
    asked[0, 1:], asked[1, 1:] = faults, fitter.absent(faults, rows.controls[:1])
    found = fitter.kernel(_look)(table, asked)
    return _Found(*found) if np.isfinite(found).all() else None


@functools.cache
def _noise_in_a_path(rows: int) -> float:
    return float(growth.noise_in_a_path(np.array(rows)))


@functools.lru_cache(maxsize=1024)
def _limit(freedom: int, false_alarm: float) -> float:
    return float(growth.chi_square_limit(np.array(freedom), false_alarm))


def _look(
    model: tuple[Solved, Warp],
    table: Float[Array, "width time+inputs+sensors"],
    asked: Float[Array, "3 fits"],
) -> Float[Array, "found fits"]:
    """`asked` has each hypothesis's fault (-1 for none), first size, and `noise_in_a_path`."""
    (width, _), count, plant = table.shape, asked.shape[1], model[0].plant
    noise = plant.noise
    time, inputs, readings = table[:, 0], table[:, 1 : -len(noise)], table[:, -len(noise) :]
    weights = jnp.where(jnp.isnan(readings), 0.0, 1 / noise)
    targets = jnp.nan_to_num(readings) * weights
    used = count * width
    fit, row = np.divmod(np.arange(used - used % -_VECTOR, dtype=np.int32), width)
    counts = (fit < count)[:, None]  # the last vector is filled up with lanes that do not
    lanes = Lanes(
        *(inputs[row], targets[row] * counts, weights[row] * counts),
        shared=jnp.zeros((len(fit), len(noise), 0)),
        guess=jnp.zeros((len(fit), plant.state_size)),
        fit=jnp.asarray(np.minimum(fit, count - 1)),
    )
    which, budget = asked[0, :, None].astype(jnp.int32), jnp.array([1, MOST_STEPS])
    best, curves, _ = minimise(model, lanes, which, asked[1, :, None, None], budget)
    log_share, intervals = posterior.integrate(
        model[1], jnp.maximum(which, 0), best.progress, best.pull, best.curvature
    )

    white = jnp.where(lanes.weights[:, None] > 0, curves * lanes.weights[:, None], 0.0)
    pulls = (
        ((lanes.targets - white[:, 0]) * white[:, 1]).sum(axis=1)[:used].reshape(count, 1, width)
    )
    information = (white[:, 1] ** 2).sum(axis=1)[:used].reshape(count, 1, width)
    phase = (time - time[0]) / jnp.maximum(time[-1] - time[0], 1e-300)
    hope = growth.path_gain(pulls, information, phase, asked[2, :, None])
    of_a_fault = jnp.stack([log_share, hope, best.sizes[:, 0], *intervals[:, 0].T])
    return jnp.vstack([best.misfit, best.settled, jnp.where(which.T < 0, 0.0, of_a_fault)])
