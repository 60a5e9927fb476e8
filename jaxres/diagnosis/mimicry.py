"""How closely one fault can imitate another, when it is free to choose its size."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from jaxtyping import Float

from jaxres.diagnosis.fitting import Fitter
from jaxres.diagnosis.likelihood import Groups

_STARTS = (0.0, 0.03, 0.2, 0.5, 0.8, 0.97, 1.0)  # in progress
_SHARES_COMPARED = (0.02, 0.5)  # of a fault's range


@dataclass(frozen=True, eq=False)
class Rival:
    """Up to two faults, `which`, set against the readings of the case numbered `truth`.

    `held` is the fault vector that they go on top of. Once fitted, `misfit` is the chi-square that
    is left without any noise: the square of the separation, in standard deviations.
    """

    truth: int
    held: Float[np.ndarray, " faults"]
    which: tuple[int, ...]
    sizes: Float[np.ndarray, " chosen"]
    misfit: float = 0.0
    curvature: Float[np.ndarray, " chosen"] = field(default_factory=lambda: np.zeros(0))


def imitate(
    fitter: Fitter,
    controls: Float[np.ndarray, "rows controls"],
    readings: Float[np.ndarray, "truths rows sensors"],
    rivals: Sequence[Rival],
    repeats: int = 1,
) -> list[Rival]:
    """Fit each rival to its truth's readings, from its own sizes and from sizes spread out.

    Each row counts `repeats` times, and a reading that is NaN is not used. A rival that the plant
    cannot solve has an infinite misfit.
    """
    if not rivals:
        return []
    numbers: dict[tuple[int, bytes], int] = {}
    group = np.array(
        [numbers.setdefault((one.truth, one.held.tobytes()), len(numbers)) for one in rivals]
    )
    firsts = [rivals[at] for at in np.unique(group, return_index=True)[1]]
    held = np.repeat([one.held for one in firsts], len(controls), axis=0)
    inputs = np.hstack([np.tile(controls, (len(firsts), 1)), held])
    data, unfitted, _ = fitter.whiten(inputs, np.vstack([readings[one.truth] for one in firsts]))
    groups = Groups(data, np.arange(len(inputs)).reshape(len(firsts), -1).repeat(repeats, axis=1))
    fitter.prepare(np.array([fault for one in rivals for fault in one.which], int), data)

    by_count = defaultdict(list)
    for at, rival in enumerate(rivals):
        by_count[len(rival.which)].append(at)
    fitted, plain = list(rivals), groups.misfit(unfitted)
    for at in by_count.pop(0, ()):
        fitted[at] = replace(rivals[at], misfit=max(float(plain[group[at]]), 0.0))
    for members in by_count.values():
        which = np.array([rivals[at].which for at in members])
        starts = np.array([[rivals[at].sizes] * (1 + len(_STARTS)) for at in members])
        spread = np.tile(_STARTS, (len(members), 1))
        starts[:, 1:, -1] = fitter.warp.size(which[:, -1:], spread)
        found = fitter.fit(groups, group[members], which, starts).optimum
        misfits = np.maximum(np.nan_to_num(found.misfit, nan=np.inf, posinf=np.inf), 0)
        for row, at in enumerate(members):
            fitted[at] = replace(
                rivals[at],
                sizes=found.sizes[row],
                misfit=float(misfits[row]),
                curvature=np.diagonal(found.curvature[row]),
            )
    return fitted


def nearest_faults(
    fitter: Fitter,
    inputs: Float[np.ndarray, " controls+faults"],
    shifts: Float[np.ndarray, "truths sensors"],
    faults: np.ndarray,
    count: int,
) -> np.ndarray:
    """For each truth, the `count` faults that move the readings most nearly as it does.

    `shifts` are the truths' readings less the healthy ones at `inputs`, NaN where not used.
    """
    if len(faults) <= count:
        return np.broadcast_to(faults, (len(shifts), len(faults)))
    data, healthy, _ = fitter.whiten(inputs[None], shifts[:1])
    rows, low = np.broadcast_to(inputs, (len(faults), len(inputs))), fitter.low[faults]
    wanted = data.whiten(np.array(0), np.nan_to_num(shifts))
    likeness = np.zeros((len(shifts), len(faults)))
    for share in _SHARES_COMPARED:
        sizes = low + share * (fitter.high[faults] - low)
        moves = fitter.predict(rows, faults, sizes, data)[:, 0] - healthy
        ways = data.whiten(np.array(0), np.nan_to_num(moves))
        ways /= np.linalg.norm(ways, axis=1, keepdims=True) + 1e-300
        likeness = np.maximum(likeness, abs(wanted @ ways.T))
    return faults[np.argsort(-likeness, axis=1, kind="stable")[:, :count]]
