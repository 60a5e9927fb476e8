"""What fuel in each tank is worth, when the cheapest settings would draw too much of it."""

import numpy as np
from jaxtyping import Float

DEAREST = 100.0
"""The price of a whole reserve that cannot be kept at any price."""

_MOST_CUTS = 40
_GAP = 1e-6


def reserve_prices(
    costs: Float[np.ndarray, "settings steps"],
    draw: Float[np.ndarray, "settings steps reserves"],
    available: Float[np.ndarray, " reserves"],
) -> Float[np.ndarray, " reserves"]:
    """The Lagrange multipliers of the reserves, by Kelley's cutting planes: zeros if none binds."""
    steps, prices = np.arange(costs.shape[1]), np.zeros(len(available))
    cuts: list[list[float]] = []
    heights, best, best_prices, ceiling = [], -np.inf, prices, np.inf
    for _ in range(_MOST_CUTS):
        chosen = (costs + draw @ prices).argmin(axis=0)
        cost, overdraft = costs[chosen, steps].sum(), draw[chosen, steps].sum(axis=0) - available
        if cost + prices @ overdraft > best:
            best, best_prices = cost + prices @ overdraft, prices
        if ceiling - best < _GAP or not (cuts or (overdraft > 0).any()):
            break
        from scipy.optimize import linprog  # slow to import, and seldom needed

        cuts.append([1.0, *-overdraft])
        heights.append(cost)
        bounds = [(None, None)] + [(0, DEAREST)] * len(available)
        highest = linprog([-1.0, *np.zeros(len(available))], cuts, heights, bounds=bounds)
        if not highest.success:
            break
        ceiling, prices = highest.x[0], highest.x[1:]
    return best_prices


def spread(prices: Float[np.ndarray, " reserves"], lines: int) -> np.ndarray:
    """Prices around the best ones. Each gives a lower bound on the cost that is to come."""
    level = max(prices.max(), 1e-3)
    tanks = np.tile(np.eye(lines), len(prices) // lines) * lines / len(prices)
    scaled = np.outer([1, 0, 0.5, 0.9, 1.1, 2, 10], prices)
    tilted = [prices + rise * level * tanks for rise in (0.3, 3)]
    return np.vstack([scaled, *tilted, prices * (tanks == 0), DEAREST * tanks.sum(axis=0)])
