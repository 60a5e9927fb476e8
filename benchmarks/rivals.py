"""What can be known of a series' life by one who is told its possible shapes, and its noise."""

from collections.abc import Callable, Sequence

import numpy as np

Curve = Callable[[np.ndarray], np.ndarray]

_ONSETS = np.linspace(0, 0.8, 161)  # as shares of the series' span
_SHARES_SEEN = np.geomspace(1 / 3, 3 / 4, 17)  # of the time from onset to a curve's end
_WAITS = np.linspace(0, 4, 2001)  # in times since the onset


class Oracle:
    """Exact Bayesian inference on a grid, over curves of unknown onset, pace, size and offset."""

    def __init__(
        self, curves: Sequence[Curve], time: np.ndarray, noise: float, threshold: float
    ) -> None:
        self._noise, self._threshold = noise, threshold
        self._lasted = time[-1] * (1 - _ONSETS)
        age = np.maximum(1 + (time - time[-1]) / self._lasted[:, None], 0)
        pasts, futures = [], []
        for curve in curves:
            for seen in _SHARES_SEEN:
                first, last = curve(np.array([0, seen]))
                pasts.append((curve(seen * age) - first) / (last - first))
                with np.errstate(all="ignore"):  # a crack's length has a pole
                    future = (curve(seen * (1 + _WAITS)) - first) / (last - first)
                futures.append(np.fmax.accumulate(future))
        self._futures, self._means = futures, np.mean(pasts, axis=-1)
        self._centred = np.array(pasts) - self._means[..., None]
        self._squares = (self._centred**2).sum(axis=-1)

    def _fit(self, value: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each candidate's chi-square, and its life."""
        size = self._centred @ value / self._squares
        misfit = (len(value) * value.var() - size**2 * self._squares) / self._noise**2
        needed = (self._threshold - value.mean()) / size + self._means
        waits = [np.interp(*pair, _WAITS) for pair in zip(needed, self._futures, strict=True)]
        return misfit, np.array(waits) * self._lasted

    def lives(self, value: np.ndarray) -> tuple[float, float]:
        """The posterior's median life, and the answer that is likeliest to be within 20%."""
        misfit, life = self._fit(value)
        weight = np.exp((misfit.min() - misfit) / 2) / np.sqrt(self._squares)
        likely = weight > 1e-5 * weight.max()
        order = np.argsort(life[likely])
        life, below = life[likely][order], np.append(0, weight[likely][order].cumsum())
        bets = np.geomspace(0.8 * life[0], 1.2 * life[-1], 300)
        wins = below[np.searchsorted(life, bets / 0.8)] - below[np.searchsorted(life, bets / 1.2)]
        best = np.median(bets[wins >= 0.999 * wins.max()])
        return float(life[np.searchsorted(below[1:], below[-1] / 2)]), float(best)

    def rival(self, exact: np.ndarray, truth: float) -> tuple[int, float, float]:
        """The nearest curve whose life is so different that no answer is within 20% of both.

        Gives its index, its life over the true one, and its distance from the `exact` readings,
        all of them together, in deviations of the noise.
        """
        misfit, life = self._fit(exact)
        misfit[np.abs(np.log(life / truth)) <= np.log(1.2 / 0.8)] = np.inf
        row, onset = np.unravel_index(misfit.argmin(), misfit.shape)
        distance = float(np.sqrt(max(misfit[row, onset], 0)))
        return int(row) // len(_SHARES_SEEN), float(life[row, onset] / truth), distance
