"""One block's verdicts, with the model's own error taken where the leading candidate puts it."""

import numpy as np

from jaxres.diagnosis.fitting import Fitter
from jaxres.diagnosis.hypotheses import Hypotheses
from jaxres.diagnosis.inference import Inference
from jaxres.diagnosis.results import Listing, Verdicts, rank
from jaxres.diagnosis.windows import Block
from jaxres.plant import ModelError

# The error is taken to have moved if it does by this much of the noise, and of its former self.
_MOVED_IN_NOISES, _MOVED_IN_ITSELF = 0.3, 0.3


def judge(
    fitter: Fitter, hypotheses: Hypotheses, block: Block
) -> tuple[Verdicts, Listing, np.ndarray]:
    """Verdicts, candidates, and how many of each window's rows the plant could not solve.

    A calibrated model is surest where it was calibrated, and a fault takes it elsewhere. So where
    that matters the block is judged again, with the error as it is under the first answer.
    """

    def once(error: ModelError | None) -> tuple[Verdicts, Listing, np.ndarray]:
        inference = Inference(fitter, hypotheses, block, error)
        ranked = rank(inference.scores(), inference.windows.readings, hypotheses.confidence)
        return *ranked, (inference.unsolved[block.members] & block.own).sum(axis=1)

    error = fitter.model_error(block.rows.inputs)
    first = once(error)
    if error is None or not error.shared.shape[-1]:
        return first
    moved = fitter.model_error(_with_leaders(block, *first[:2]))
    assert moved is not None
    change, before = (
        np.linalg.norm(part / fitter.noise[:, None], axis=2)
        for part in (moved.shared - error.shared, error.shared)
    )
    return once(moved) if (change > _MOVED_IN_NOISES + _MOVED_IN_ITSELF * before).any() else first


def _with_leaders(block: Block, verdicts: Verdicts, listing: Listing) -> np.ndarray:
    """Each row's inputs, with the faults of its window's first candidate."""
    inputs, leader = block.rows.inputs, np.cumsum(verdicts.listed) - verdicts.listed
    for fault, size in zip(listing.which[leader].T, listing.sizes[leader].T, strict=True):
        window, place = np.nonzero((block.members >= 0) & (fault >= 0)[:, None])
        inputs[block.members[window, place], block.rows.controls.shape[1] + fault[window]] = size[
            window
        ]
    return inputs
