"""Search a grid of penalties along lines, rather than exhaustively."""

from collections.abc import Callable, Sequence

import numpy as np

from ...types import FloatArray
from ..fit import Path
from .gcv import penalty_grid

_ROUNDS = 4
_DIAGONAL_POINTS = 9


def search_grid(
    criteria: Callable[[list[FloatArray]], Sequence[float]],
    roughness: Sequence[FloatArray],
) -> tuple[FloatArray, list[Path]]:
    """Minimise along the grid's diagonal, then along each axis until nothing moves.

    Args:
        criteria: Gives the criterion for each of several sets of penalties.
        roughness: Sets the range of each axis's grid, which has a point per decade.

    Returns:
        The best penalties, and the criterion along each.
    """
    grids = [penalty_grid(d, 1) for d in roughness]
    known: dict[tuple[int, ...], float] = {}

    def penalties(index: tuple[int, ...]) -> FloatArray:
        return np.array([grid[i] for grid, i in zip(grids, index, strict=True)])

    def best_of(indices: list[tuple[int, ...]]) -> tuple[int, ...]:
        new = [index for index in dict.fromkeys(indices) if index not in known]
        if new:
            known.update(zip(new, criteria(list(map(penalties, new))), strict=True))
        least = min(known[index] for index in indices) * (1 + 1e-9)
        return [index for index in indices if known[index] <= least][-1]

    def line(axis: int) -> list[tuple[int, ...]]:
        return [(*best[:axis], i, *best[axis + 1 :]) for i in range(len(grids[axis]))]

    diagonal = np.linspace(0, [len(grid) - 1 for grid in grids], _DIAGONAL_POINTS)
    best = best_of([tuple(index) for index in diagonal.round().astype(int).tolist()])
    for _ in range(_ROUNDS):
        before = best
        for axis in range(len(grids)):
            best = best_of(line(axis))
        if best == before:
            break
    paths = []
    for axis, grid in enumerate(grids):
        best_of(line(axis))
        paths.append((grid, np.array([known[index] for index in line(axis)])))
    return penalties(best), paths
