"""Where a plant is sampled. Points are in a domain's unit cube."""

import numpy as np
from jaxtyping import Float

from jaxres.plant import Fault, bounds
from surrogates.domain import Domain

Points = Float[np.ndarray, "cases varied"]

_MIXTURE = {"uniform": 0.55, "extreme": 0.1, "operating": 0.35}
_FAULTS_AT_ONCE = 1.2
_DECADES = 2  # over which the distance from a landmark is spread


def uniform(domain: Domain, count: int, random: np.random.Generator) -> Points:
    """Every input anywhere in its range, and so every fault at once."""
    return random.random((count, len(domain.columns)))


def extreme(domain: Domain, count: int, random: np.random.Generator) -> Points:
    """About half of the inputs at or near a landmark: an end, zero or the nominal value."""
    anywhere = uniform(domain, count, random)
    landmarks = np.stack(np.broadcast_arrays(0.0, 1.0, domain.zero, _nominal(domain)))
    landmark = np.take_along_axis(landmarks, random.integers(4, size=anywhere.shape), axis=0)
    kind = random.random(anywhere.shape)
    reach = np.select([kind < 0.5, kind < 0.8], [1.0, _log_uniform(anywhere.shape, random)], 0.0)
    return landmark + (anywhere - landmark) * reach


def operating(
    domain: Domain, count: int, random: np.random.Generator, faults: float = _FAULTS_AT_ONCE
) -> Points:
    """From none to all of the controls moved from nominal, and on average so many `faults`."""
    is_fault = np.array([isinstance(entry, Fault) for entry in domain.varied])
    chance_of_a_move = random.uniform(-0.15, 1.15, (count, 1))
    chance = np.where(is_fault, min(0.5, faults / max(is_fault.sum(), 1)), chance_of_a_move)
    moved = np.where(is_fault, uniform(domain, count, random), extreme(domain, count, random))
    return np.where(random.random(moved.shape) < chance, moved, _nominal(domain))


def mixed(domain: Domain, count: int, random: np.random.Generator) -> Points:
    """The three kinds above, shuffled."""
    counts = random.multinomial(count, list(_MIXTURE.values()))
    kinds = zip((uniform, extreme, operating), counts, strict=True)
    return random.permutation(np.vstack([draw(domain, share, random) for draw, share in kinds]))


def with_one_more_fault(
    domain: Domain, inputs: np.ndarray, random: np.random.Generator
) -> np.ndarray:
    """Each row of inputs as one of diagnosis's hypotheses would change it."""
    if not domain.faults:
        return inputs
    which = random.integers(len(domain.faults), size=len(inputs))
    low, high = (ends[which] for ends in bounds(domain.faults))
    # A stuck valve shows only when it is nearly shut.
    stuck = np.array([bool(fault.overrides) for fault in domain.faults])[which]
    share = random.random(len(inputs)) * np.where(stuck, _log_uniform(which.shape, random), 1)
    changed = inputs.copy()
    changed[np.arange(len(inputs)), len(domain.controls) + which] = low + (high - low) * share
    return changed


def directions(domain: Domain, points: Points, random: np.random.Generator) -> Points:
    """Random directions that are short near an input's zero, where derivatives are huge."""
    reach = np.minimum(abs(points - domain.zero) + 0.02, 0.25)
    return random.normal(size=points.shape) * reach / np.sqrt(points.shape[1])


def _nominal(domain: Domain) -> np.ndarray:
    return domain.points(domain.nominal[None])[0].clip(0, 1)


def _log_uniform(shape: tuple[int, ...], random: np.random.Generator) -> np.ndarray:
    return 10 ** random.uniform(-_DECADES, 0, shape)
