"""Choose the penalties: generalised cross-validation, and the search of a grid."""

from collections.abc import Callable, Sequence

import numpy as np

from ...types import FloatArray
from ..fit import Path
from ..problem import LeastSquares

# Plain GCV nearly interpolates small samples. Kim and Gu (2004) suggest this factor.
INFLATION = 1.4
_ROUNDS = 4
_DIAGONAL_POINTS = 9


def gcv(
    problem: LeastSquares, squares: FloatArray | float, dof: FloatArray | float
) -> FloatArray:
    """Return the criterion; it is huge, and rising, once the dof are used up."""
    each = problem.dof / len(np.atleast_2d(problem.response))
    left = (each - INFLATION * np.asarray(dof)) / problem.n_samples
    total = float(np.vdot(problem.response, problem.response))
    criterion = np.where(
        left > 1e-3,
        (squares + 1e-14 * total) / np.maximum(left, 1e-3) ** 2,
        total * 1e6 * (2 - left),
    )
    return criterion / problem.n_samples


def penalty_grid(roughness: FloatArray, per_decade: int) -> FloatArray:
    """Return penalties from one that shrinks nothing to one that shrinks everything."""
    positive = roughness[roughness > 0]
    if not len(positive):
        return np.ones(1)
    decades = min(np.log10(positive[-1] / positive[0]), 14)
    steps = np.arange(-np.round((decades + 3) * per_decade), 3 * per_decade + 1)
    return 10.0 ** (steps / per_decade) / positive[0]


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
