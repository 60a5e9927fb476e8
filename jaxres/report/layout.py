"""Places for a graph's nodes: columns by distance from the sources, rows that keep links short."""

from collections import defaultdict
from collections.abc import Iterable, Sequence

import numpy as np
from scipy.optimize import isotonic_regression

_SWEEPS = 30


def arrange(
    ends: Sequence[tuple[str, str]], sources: Iterable[str]
) -> dict[str, tuple[int, float]]:
    """Each node's column and row. Nodes in one column are at least one row apart."""
    neighbours: dict[str, list[str]] = defaultdict(list)
    for start, end in ends:
        neighbours[start].append(end)
        neighbours[end].append(start)
    columns = _columns(neighbours, [source for source in sources if source in neighbours])
    rows = {node: at - len(column) / 2 for column in columns for at, node in enumerate(column)}
    depth = {node: at for at, column in enumerate(columns) for node in column}
    for sweep in range(_SWEEPS):
        # The first sweep looks only back, so that branches come out in the order of their roots.
        sides = (-1, 1) if sweep else (-1,)
        for column in columns[:: -1 if sweep % 2 else 1]:
            wanted = {
                node: np.mean(
                    [rows[n] for n in neighbours[node] if depth[n] - depth[node] in sides]
                    or rows[node]
                )
                for node in column
            }
            column.sort(key=lambda node: wanted[node])
            # The nearest rows that keep this order and spacing.
            steps = np.arange(len(column))
            packed = isotonic_regression([wanted[node] for node in column] - steps).x + steps
            rows.update(zip(column, packed.tolist(), strict=True))
    top = min(rows.values())
    return {node: (depth[node], row - top) for node, row in rows.items()}


def _columns(neighbours: dict[str, list[str]], sources: list[str]) -> list[list[str]]:
    columns: list[list[str]] = []
    seen: set[str] = set()
    for roots in (sources, *([node] for node in neighbours)):  # a part may have no source
        frontier, depth = [node for node in roots if node not in seen], 0
        while frontier:
            seen.update(frontier)
            columns += [[]] * (depth == len(columns))
            columns[depth].extend(frontier)
            reached = dict.fromkeys(other for node in frontier for other in neighbours[node])
            frontier, depth = [node for node in reached if node not in seen], depth + 1
    return columns
