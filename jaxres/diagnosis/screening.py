"""For thousands of candidates: a shortlist for each window, from adjoint sensitivities."""

import jax
import numpy as np
from jaxtyping import Array, Float, Int

from jaxres.batching import Kernel
from jaxres.diagnosis.fitting import Fitter
from jaxres.diagnosis.hypotheses import SHORTLIST, Hypotheses
from jaxres.diagnosis.likelihood import Groups
from jaxres.plant import Plant


def shortlist(
    fitter: Fitter, hypotheses: Hypotheses, windows: Groups, healthy: np.ndarray
) -> Int[np.ndarray, "windows listed"]:
    """The faults worth fitting: those whose first-order effect best matches the residuals.

    One reverse pass for each sensor gives the slopes of all faults, at the window's last row.
    """
    faults, data = hypotheses.faults, windows.data
    if len(faults) <= SHORTLIST:
        return np.broadcast_to(faults, (len(windows.members), len(faults)))
    kernel = Kernel(_sensitivities, fitter.plant.for_fitting())
    stuck = fitter.overrides >= 0
    lists, point, slopes = [], None, np.empty(0)
    for members in windows.members:
        rows = members[members >= 0]
        if point != data.point[rows[-1]]:
            point = data.point[rows[-1]]
            by_control, by_fault = kernel(data.inputs[rows[-1]])
            # A stuck valve has no slope until it sticks; it then moves the readings as its control.
            slopes = by_fault.T.copy()
            slopes[stuck] = by_control.T[fitter.overrides[stuck]]
        white = data.whiten(rows[-1], np.nan_to_num(slopes[faults]))
        residual = (data.targets[rows] - data.whiten(rows, healthy[rows, None])[:, 0]).sum(axis=0)
        pull = white @ residual
        nominal = fitter.nominal[len(fitter.plant.controls) + faults]
        room = np.where(pull > 0, nominal < fitter.high[faults], nominal > fitter.low[faults])
        gain = pull**2 / (len(rows) * (white**2).sum(axis=1) + 1e-300) * (room | stuck[faults])
        best = np.argsort(-gain / 2 - hypotheses.log_odds[faults], kind="stable")[:SHORTLIST]
        lists.append(faults[np.sort(best)])
    return np.array(lists)


def _sensitivities(plant: Plant, inputs: Float[Array, " inputs"]) -> tuple[Array, Array]:
    split = len(plant.controls)
    return jax.jacrev(plant, argnums=(0, 1))(inputs[:split], inputs[split:])
