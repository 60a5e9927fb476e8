"""Fits the default growth laws' priors to simulated degradation: `python -m benchmarks.fit_priors`.

Each round forecasts every series with the priors so far, and then finds the priors under which
those same futures, reweighted, would have scored best. It rewrites `priors.json`. A new law needs
its bins in `EDGES`, and a copy of any other law's entry in that file so that the package imports.
"""

import dataclasses
import json
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.scipy.special import logit
from scipy.special import ndtr

from benchmarks import population
from benchmarks.shapes import FIRST, SECOND, THRESHOLD, Case
from benchmarks.suite.prognosis_diagnosed import diagnosed
from jaxres.files import write_text
from jaxres.prognostics import DEFAULT_LAWS, priors
from jaxres.prognostics.curves import ALREADY_GROWING
from jaxres.prognostics.fitting import forecast_all
from jaxres.prognostics.growth import GrowthForecast
from jaxres.prognostics.laws import GrowthLaw
from jaxres.prognostics.priors import KINDS, Histogram, Prior

PATH = Path(priors.__file__).with_suffix(".json")
# The bins of each law's parameters. The fit starts with all laws, and all bins, equally likely.
EDGES = {
    "linear": [],
    "exponential": [(-10, -2.5, -1, -0.5, -0.1, 0.1, 0.25, 0.45, 0.8, 1.2, 1.7, 2.5, 6, 20)],
    "power": [(0.25, 0.45, 0.6, 0.85, 1.15, 1.4, 1.65, 1.9, 2.15, 2.5, 2.85, 3.3, 5)],
    "logarithmic": [(0.4, 1, 2.5, 6, 15, 40)],
    "runaway": [(0.1, 0.35, 0.55, 0.75, 0.95, 1.2, 1.6, 2.5, 6), (1.2, 1.4, 1.6, 1.9, 2.1, 2.6)],
    "two-stage": [(0.03, 0.2, 0.4, 0.6, 0.8, 0.98), (0, 0, 0.2, 0.4, 0.6, 0.8, 0.98)],
    "run-in": [(0.1, 0.3, 0.5, 0.7, 0.9), (0.3, 0.45, 0.55, 0.7)],
    "two-term": [(0.04, 0.1, 0.2, 0.3, 0.45, 0.6, 0.8), (1.7, 2.2, 2.7, 3.3, 4.5)],
    "incubation": [(2, 3, 4.5, 6.5, 9.5, 14), (0.05, 0.2, 0.35, 0.5, 0.65, 0.8)],
    "logistic": [(0.7, 1.1, 1.6, 2.3, 3.3, 5, 12), (-0.3, 0.3, 0.6, 0.85, 1.1, 1.4, 1.8, 2.5)],
    "bathtub": [(0, 0.2, 0.45, 0.7, 1, 1.5, 3), (0.1, 0.2, 0.35, 0.6, 1, 2), (3, 5, 8, 13, 25)],
}
_SEED, _STEPS = 1, 80
# Reweighting is poor far from the priors that drew the futures, so each round is pulled back to
# them, ever harder.
_PULLS = (1e-5, 1e-5, 1e-5, 2e-5, 4e-5, 1e-4, 2e-4, 4e-4)
_MARKS = (0.8, 0.975, 1, 1.025, 1.2)  # shares of the true life
_BLUR = 0.003  # in log life, so that a draw on a mark counts by half
# What the score weighs, beside a median within 20%.
_SHARPNESS = 0.05  # the log probability of a life within 2.5%
_EVIDENCE = 0.003  # that of the readings
_RECOGNITION = 0.03  # that of the true law, so that no law's work is handed to a look-alike
_EVENNESS = 3e-5  # of every prior, which keeps all laws and bins within reach
_SMOOTHNESS = 2e-4  # from bin to bin, without which the priors learn the named shapes by heart

_TRUE_LAWS = {
    "linear": ("linear", "linear-leak"),
    "exponential": ("exponential", "levelling off", "exponential-leak"),
    "power": ("power",),
    "runaway": ("Paris", "crack"),
}

Laws = tuple[GrowthLaw, ...]


class Group(NamedTuple):
    """Series that make up a `share` of the score. Each kind of them should be covered at 90%."""

    cases: list[Case]
    share: float
    coverage_weight: float = 0.4


def _groups() -> list[Group]:
    rng = np.random.default_rng(_SEED)
    return [
        Group([population.at_stage(rng, 0.5) for _ in range(10_000)], 0.24),
        Group([population.varied(rng) for _ in range(6000)], 0.15),
        Group([population.messy(rng) for _ in range(2500)], 0.05),
        Group([population.rough(rng) for _ in range(3000)], 0.1),
        Group([population.inspected(rng) for _ in range(2500)], 0.07),
        Group([population.stopped(rng) for _ in range(300)], 0.01, coverage_weight=0),
        Group([case for shape in FIRST for case in shape.cases(rng, 300)], 0.175),
        Group([case for shape in SECOND for case in shape.cases(rng, 200)], 0.075),
        Group(diagnosed("linear-leak", rng, 90), 0.09, coverage_weight=1),
        Group(diagnosed("exponential-leak", rng, 90), 0.04, coverage_weight=2),
    ]


class _Stakes(NamedTuple):
    """What each series counts for."""

    share: np.ndarray
    coverage_weight: np.ndarray
    kind: np.ndarray


def _stakes(groups: Sequence[Group]) -> _Stakes:
    rows = [(one.share / len(one.cases), one.coverage_weight) for one in groups for _ in one.cases]
    kinds = [case.kind for group in groups for case in group.cases]
    return _Stakes(*np.transpose(rows), np.unique(kinds, return_inverse=True)[1])


class _Futures(NamedTuple):
    """Each series' draws: their cells of the prior, and how their lives stand to the true one."""

    cell: np.ndarray  # (series, draws), a row of `terms`
    terms: np.ndarray  # (cells, terms), which of the log priors add up to each cell's
    under: np.ndarray  # (marks, series, draws)
    of_true_law: np.ndarray  # (series, draws); all, if that is not known


def _log_priors(laws: Laws) -> list[np.ndarray]:
    """Every distribution that is fitted: the laws in each kind, their onsets, and their bins."""
    weights = np.array([law.prior.weights for law in laws]).T
    onsets = np.array([law.prior.onsets for law in laws])
    shares = [np.array(one.shares) for law in laws for one in law.prior.parameters]
    return [np.log(row / row.sum()) for row in (*weights, *onsets, *shares)]


def _with_priors(laws: Laws, log_priors: Sequence[np.ndarray]) -> Laws:
    rows = iter([tuple(float(f"{x:.3g}") for x in jax.nn.softmax(row)) for row in log_priors])
    weights = zip(*[next(rows) for _ in KINDS], strict=True)
    onsets = [next(rows) for _ in laws]
    bins = [tuple(Histogram(edges, next(rows)) for edges in EDGES[law.name]) for law in laws]
    fitted = map(Prior, weights, onsets, bins)
    return tuple(dataclasses.replace(law, prior=next(fitted)) for law in laws)


def _cells(forecasts: Sequence[GrowthForecast], laws: Laws) -> tuple[np.ndarray, np.ndarray]:
    """The `cell` and `terms` of `_Futures`. A term counts along `_log_priors`, end to end."""
    law, kind, shape = (
        np.array([getattr(one.draws, part) for one in forecasts])
        for part in ("law", "kind", "shape")
    )
    index = np.full((1 + shape.shape[1], *law.shape), -1)  # -1 is no term, as for no growth
    index[0] = np.where(law < len(laws), kind * len(laws) + law, -1)
    start = len(KINDS) * len(laws)
    index[1] = np.where(law < len(laws), start + 2 * law + (shape[:, 0] >= ALREADY_GROWING), -1)
    start += 2 * len(laws)
    for number, each in enumerate(laws):
        for at, (_, shares) in enumerate(each.prior.parameters, start=1):
            quantile = shape[:, at][law == number] * sum(shares)
            index[1 + at, law == number] = start + np.searchsorted(np.cumsum(shares)[:-1], quantile)
            start += len(shares)
    key = np.ravel_multi_index(tuple(index + 1), (start + 1,) * len(index))
    keys, cell = np.unique(key, return_inverse=True)
    terms = np.transpose(np.unravel_index(keys, (start + 1,) * len(index))) - 1
    return cell.reshape(law.shape), terms


def _futures(cases: Sequence[Case], laws: Laws) -> _Futures:
    forecasts = forecast_all([case.series for case in cases], [None] * len(cases), "growth", laws)
    lives = forecasts[0].crossings(forecasts, np.full(len(cases), THRESHOLD), np.ones(len(cases)))
    lives -= np.c_[
        [case.series.end - one.start for case, one in zip(cases, forecasts, strict=True)]
    ]
    truth = np.array([case.life for case in cases])[:, None]
    ratio = np.log(np.clip(lives, 1e-3, 1e9) / np.minimum(truth, 1e9))
    under = [ndtr((np.log(share) - ratio) / _BLUR) for share in _MARKS]

    law = np.array([one.draws.law for one in forecasts])
    true_law = {kind: at for at, one in enumerate(laws) for kind in _TRUE_LAWS.get(one.name, ())}
    right = [own == true_law.get(case.kind, own) for case, own in zip(cases, law, strict=True)]
    return _Futures(*_cells(forecasts, laws), np.float32(under), np.array(right))


def _score(weight: jax.Array, futures: _Futures, stakes: _Stakes) -> jax.Array:
    """A smooth stand-in for the benchmark's figures, when the draws have these weights."""
    total = weight.sum(axis=-1)
    far_under, just_under, under, just_over, far_over = (weight * futures.under).sum(-1) / total
    hit = jax.nn.sigmoid(20 * (0.5 - far_under)) * jax.nn.sigmoid(20 * (far_over - 0.5))
    log_odds = jnp.abs(logit(jnp.clip(under, 1e-4, 1 - 1e-4)))
    covered = jax.nn.sigmoid(4 * (logit(0.95) - log_odds))
    count = jnp.zeros_like(covered).at[stakes.kind].add
    coverage = count(covered)[stakes.kind] / count(1)[stakes.kind]
    scores = hit + _SHARPNESS * jnp.log(just_over - just_under + 0.003) + _EVIDENCE * jnp.log(total)
    scores += _RECOGNITION * jnp.log((weight * futures.of_true_law).sum(-1) / total + 0.01)
    return stakes.share @ (scores - stakes.coverage_weight * jnp.hypot(coverage - 0.9, 0.02))


@jax.jit
def _improve(
    log_priors: list[jax.Array], futures: _Futures, stakes: _Stakes, pull: float
) -> list[jax.Array]:
    optimiser = optax.adam(optax.linear_schedule(0.12, 0.01, _STEPS))

    def loss(tried: list[jax.Array]) -> jax.Array:
        flat = jnp.concatenate([jax.nn.log_softmax(row) for row in tried])
        change = flat - jnp.concatenate(log_priors)
        weight = jnp.exp(jnp.append(change, 0)[futures.terms].sum(axis=1))[futures.cell]
        jagged = sum((jnp.diff(row) ** 2).sum() for row in tried[len(KINDS) + len(EDGES) :])
        penalty = pull * change @ change + _SMOOTHNESS * jagged - _EVENNESS * flat.sum()
        return penalty - _score(weight, futures, stakes)

    def step(_: int, state: tuple) -> tuple:
        update, moments = optimiser.update(jax.grad(loss)(state[0]), state[1])
        return optax.apply_updates(state[0], update), moments

    return jax.lax.fori_loop(0, _STEPS, step, (log_priors, optimiser.init(log_priors)))[0]


def _even() -> Laws:
    bins = [np.zeros(len(edges) - 1) for law in DEFAULT_LAWS for edges in EDGES[law.name]]
    count = len(DEFAULT_LAWS)
    return _with_priors(
        DEFAULT_LAWS, [*np.zeros((len(KINDS), count)), *np.zeros((count, 2)), *bins]
    )


def as_json(laws: Laws) -> str:
    """JSON with a line for each parameter."""

    def entry(law: GrowthLaw) -> str:
        bins = ",".join(f"\n    {json.dumps(one._asdict())}" for one in law.prior.parameters)
        odds = f'"weights": {list(law.prior.weights)}, "onsets": {list(law.prior.onsets)}'
        return f'  "{law.name}": {{{odds}, "parameters": [{bins}]}}'

    return "{\n" + ",\n".join(map(entry, laws)) + "\n}\n"


def refit(laws: Laws, groups: Sequence[Group], pull: float) -> tuple[Laws, float]:
    """One round: the laws with better priors, and the score of those that were given."""
    futures = _futures([case for group in groups for case in group.cases], laws)
    stakes, even = _stakes(groups), np.full(futures.cell.shape, 1 / futures.cell.shape[1])
    better = _improve(_log_priors(laws), futures, stakes, pull)
    return _with_priors(laws, better), float(_score(even, futures, stakes))


def main() -> None:
    groups, laws = _groups(), _even()
    for turn, pull in enumerate(_PULLS):
        laws, score = refit(laws, groups, pull)
        print(f"the score after {turn} rounds is {score:.4f}", flush=True)
    write_text(PATH, as_json(laws))


if __name__ == "__main__":
    main()
