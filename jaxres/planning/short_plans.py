"""Plans that wait and then switch once, for when actions are dear.

Such a plan may rest on a setting that is the best in no step, which the searches pass over.
"""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Float, Int

from jaxres.planning.grid import Grid
from jaxres.planning.scoring import ROUNDING


def nearest_settings(
    grid: Grid, current: np.ndarray, most: float
) -> Iterator[Float[np.ndarray, "n controls"]]:
    """Every setting one action away, then two, and so on, while there are at `most` so many."""
    moves = [
        (control, level)
        for control, levels in enumerate(grid.levels)
        for level in levels[levels != current[control]]
    ]
    ring, last_moved = current[None], np.array([-1])
    while True:
        # Controls are moved in their order, so that each setting is made once.
        sources = [np.flatnonzero(last_moved < control) for control, _ in moves]
        counts = [len(rows) for rows in sources]
        most -= sum(counts)
        if not any(counts) or most < 0:
            return
        last_moved, values = (np.repeat(column, counts) for column in zip(*moves, strict=True))
        ring = ring[np.concatenate(sources)]
        ring[np.arange(len(ring)), last_moved] = values
        yield ring


def one_switch(
    costs: Float[np.ndarray, "settings steps"],
    draw: Float[np.ndarray, "settings steps reserves"],
    available: Float[np.ndarray, " reserves"],
    switching: Float[np.ndarray, " settings"],
) -> Int[np.ndarray, " steps"] | None:
    """The rows of the cheapest plan that holds row 0, then one other; None if none lasts."""
    drawn = np.pad(draw.cumsum(axis=1), ((0, 0), (1, 0), (0, 0)))
    spare = available + ROUNDING - drawn[0, :-1]  # after waiting until each step
    needed = np.maximum.accumulate(drawn[:, :0:-1], axis=1)[:, ::-1] - drawn[:, :-1]
    lasts = (needed <= spare).all(axis=-1) & np.logical_and.accumulate((spare >= 0).all(axis=1))
    waiting, holding = np.append(0, costs[0, :-1].cumsum()), costs[:, ::-1].cumsum(axis=1)[:, ::-1]
    totals = np.where(lasts, waiting + holding + switching[:, None], np.inf)
    row, step = np.unravel_index(totals.argmin(), totals.shape)
    if totals[row, step] == np.inf:
        return None
    return np.where(np.arange(costs.shape[1]) < step, 0, row)
