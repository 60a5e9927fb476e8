"""For thousands of candidates: a shortlist for each window, from adjoint sensitivities.

One reverse pass for each sensor gives its slope against every fault. With those, all faults are
fitted to first order by a few matrix products, and only the best are then fitted on the plant.
"""

from collections import OrderedDict
from typing import NamedTuple
from weakref import WeakKeyDictionary

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxres.batching import Kernel
from jaxres.diagnosis.fitting import Fitter
from jaxres.diagnosis.hypotheses import SHORTLIST, Hypotheses
from jaxres.diagnosis.likelihood import Groups, Whitened
from jaxres.plant import Plant

_SENSORS_IN_A_PASS = 40
_SLOPES_KEPT = 4_000_000
_FIRST_WAVE = 24
_HOPELESS = np.log(1e-4)  # odds against the leader
_DOUBT = 0.05  # the share of its gain by which one step's promise may fall short of the truth


class Shortlist(NamedTuple):
    """`sizes` are rough fits, or None where a fault may be far from linear.

    A fault that is not `hopeful` stands no chance alone, but may still be one of a pair.
    """

    faults: Int[np.ndarray, "windows listed"]
    sizes: Float[np.ndarray, "windows listed"] | None = None
    hopeful: Bool[np.ndarray, "windows listed"] | None = None


def shortlist(
    fitter: Fitter, hypotheses: Hypotheses, windows: Groups, healthy: np.ndarray
) -> Shortlist:
    """The faults worth fitting: those whose first-order effect best matches the residuals."""
    faults, count = hypotheses.faults, len(windows.members)
    if len(faults) <= SHORTLIST:
        return Shortlist(np.broadcast_to(faults, (count, len(faults))))
    if fitter not in _known:
        _known[fitter] = _Slopes(fitter)
    nominal = fitter.nominal[len(fitter.plant.controls) + faults]
    straight = fitter.proportional[faults]
    # A slope at no fault says little of how far a curved fault reaches, only which way it goes.
    down, up = (
        np.where(straight | (room == 0), room, far)
        for room, far in (
            (fitter.low[faults] - nominal, -np.inf),
            (fitter.high[faults] - nominal, np.inf),
        )
    )
    listed = np.empty((count, SHORTLIST), int)
    sizes, gains = np.empty(listed.shape), np.empty(listed.shape)
    for window in range(count):
        pull, curvature = _normal_equations(_known[fitter], windows, window, healthy, faults)
        change = np.clip(pull / curvature, down, up)
        gain = change * (pull - curvature * change / 2)
        log_weight = gain + hypotheses.log_odds[faults]
        best = np.sort(np.argsort(-log_weight, kind="stable")[:SHORTLIST])
        listed[window], sizes[window] = faults[best], (nominal + change)[best]
        gains[window] = gain[best]
    if not fitter.proportional[listed].all():
        return Shortlist(listed)
    odds = hypotheses.log_odds[listed]
    return Shortlist(listed, *_try_out(fitter, windows, listed, sizes, odds, gains, healthy))


def _try_out(
    fitter: Fitter,
    windows: Groups,
    listed: np.ndarray,
    sizes: np.ndarray,
    log_odds: np.ndarray,
    gains: np.ndarray,
    healthy: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Better sizes, and which faults are hopeful, from one solve of each that is worth it.

    The leaders go first. They show how far first-order fits are off, and so who else has a chance.
    """
    unfitted, linear = windows.misfit(healthy), gains + log_odds
    promised, doubt = np.full(listed.shape, -np.inf), np.zeros(listed.shape)

    def solve(chosen: np.ndarray) -> None:
        if not chosen.any():
            return
        window, which = chosen.nonzero()[0], listed[chosen]
        at = fitter.fit(windows, window, which[:, None], sizes[chosen, None, None], steps=0).optimum
        progress, pull, curvature = at.progress[:, 0], at.pull[:, 0], at.curvature[:, 0, 0]
        step = np.clip(pull / curvature, -progress, 1 - progress)
        gain = step * (pull - curvature * step / 2)
        solved = np.isfinite(at.misfit)  # the others are left to the full fit
        sizes[chosen] = np.where(
            solved, fitter.warp.size(which, progress + step), sizes[chosen] / 4
        )
        reached = (unfitted[window] - at.misfit) / 2 + gain + log_odds[chosen]
        promised[chosen] = np.where(solved, reached, -np.inf)
        doubt[chosen] = np.where(solved, _DOUBT * gain, np.inf)

    def contenders(weights: np.ndarray) -> np.ndarray:
        leader = (promised - doubt).max(axis=1, keepdims=True)
        return weights > np.maximum(leader, 0) + _HOPELESS

    place = (-linear).argsort(axis=1, kind="stable").argsort(axis=1)
    first = (place == 0) | (place < _FIRST_WAVE) & (linear + gains > _HOPELESS)
    solve(first)
    errors = np.where(np.isfinite(promised), promised - linear, np.nan)
    most, least = (extreme.reduce(errors, axis=1, keepdims=True) for extreme in (np.fmax, np.fmin))
    solve(~first & (contenders(linear + most + (most - least) / 4) | np.isnan(most)))
    failed = np.isinf(doubt)
    return sizes, (place == 0) | failed | contenders(promised + np.where(failed, 0, doubt))


def _normal_equations(
    slopes: "_Slopes", windows: Groups, window: int, healthy: np.ndarray, faults: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For each fault, chi-square falls by `2 pull d - curvature d²` for a change `d`."""
    data, unknowns = windows.data, windows.shared.shape[-1]
    pull, curvature = np.zeros(len(faults)), np.zeros(len(faults))
    absorbed, absorbed_residual = np.zeros((len(faults), unknowns)), np.zeros(unknowns)
    for lane in windows.first_lane[window] + np.arange(windows.lane_count[window]):
        row = windows.lane_row[lane]
        used, weights = data.used[row], windows.weights[lane]
        if not used.any():
            continue
        white = slopes.at(data, row)[faults]
        white = white * weights[used] if weights.ndim == 1 else white @ weights[used][:, used].T
        predicted = data.whiten(row, healthy[row, None])[0] * windows.boost[lane]
        residual, shared = (windows.targets[lane] - predicted)[used], windows.shared[lane, used]
        pull += white @ residual
        curvature += np.einsum("fs,fs->f", white, white)
        absorbed += white @ shared
        absorbed_residual += residual @ shared
    curvature -= np.einsum("fu,fu->f", absorbed, absorbed)
    return pull - absorbed @ absorbed_residual, np.maximum(curvature, 1e-100)


class _Slopes:
    """The slopes of a plant's readings at the operating points that were seen last."""

    def __init__(self, fitter: Fitter) -> None:
        self._kernel = Kernel(_pull_back, fitter.fitting_plant)
        # A stuck valve has no slope until it sticks; it then moves the readings as its control.
        own = len(fitter.plant.controls) + np.arange(len(fitter.overrides))
        self._columns = np.where(fitter.overrides >= 0, fitter.overrides, own)
        self._recent: OrderedDict[int, np.ndarray] = OrderedDict()

    def at(self, data: Whitened, row: int) -> Float[np.ndarray, "faults used"]:
        point = int(data.point[row])
        slopes = self._recent.pop(point, None)
        if slopes is None:
            used, size = np.flatnonzero(data.used[row]), _SENSORS_IN_A_PASS
            passes = self._kernel.map(
                lambda at: (data.inputs[row], np.resize(used[at : at + size], size)),
                range(0, len(used), size),
            )
            by_sensor = np.concatenate([one[:, self._columns] for one in passes])[: len(used)]
            slopes = np.ascontiguousarray(np.nan_to_num(by_sensor, copy=False).T)
        self._recent[point] = slopes
        while len(self._recent) > max(_SLOPES_KEPT // slopes.size, 1):
            self._recent.popitem(last=False)
        return slopes


_known: WeakKeyDictionary[Fitter, _Slopes] = WeakKeyDictionary()


def _pull_back(
    plant: Plant, inputs: Float[Array, " inputs"], sensors: Int[Array, " chosen"]
) -> Float[Array, "chosen inputs"]:
    split = len(plant.controls)
    return jax.jacrev(lambda inputs: plant(inputs[:split], inputs[split:])[sensors])(inputs)
