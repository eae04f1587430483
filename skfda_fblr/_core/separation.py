"""Covariates that tell some outcomes for certain, so that no finite estimate exists."""

import numpy as np
from scipy.optimize import linprog

from .types import BoolArray, FloatArray

_TOLERANCE = 1e-7


def separated(columns: FloatArray, sides: FloatArray) -> tuple[BoolArray, BoolArray]:
    """Find the samples whose fitted means could reach their bounds, by linear programs.

    Args:
        columns: The intercept and covariates.
        sides: For each sample, -1 if its response is at the lower bound, 1 if it is at
            the upper one, and 0 if it lies between.

    Returns:
        Whether each sample is separated, and whether each column takes part.
    """
    found, used = np.zeros(len(sides), bool), np.zeros(columns.shape[1], bool)
    inside = columns[sides == 0]
    if not sides.any() or np.linalg.matrix_rank(inside.T @ inside) == len(used):
        return found, used
    signed = columns * sides[:, None]
    while len(rows := np.unique(signed[(sides != 0) & ~found], axis=0)):
        direction = linprog(
            -rows.sum(axis=0),
            -rows,
            np.zeros(len(rows)),
            inside.T @ inside,
            np.zeros(len(used)),
            bounds=(-1, 1),
        ).x
        if direction is None:
            break
        if not (new := ~found & (signed @ direction > _TOLERANCE)).any():
            break
        found, used = found | new, used | (np.abs(direction) > _TOLERANCE)
    return found, used
