"""Separation: covariates that predict some outcomes for certain."""

import numpy as np
from scipy.optimize import linprog

from .tensor import BoolArray, FloatArray

_TOLERANCE = 1e-7


def separated(columns: FloatArray, sides: FloatArray) -> tuple[BoolArray, BoolArray]:
    """Find the samples whose fitted means could reach their bounds.

    The likelihood has no finite maximum if some direction b has ``s_i x_i' b ≥ 0`` for
    every sample at a bound, strictly for at least one, and ``x_i' b = 0`` for all the
    others (Albert and Anderson, 1984). A linear program maximises ``Σ s_i x_i' b`` over
    such b in [-1, 1]^p. The samples that it separates are set aside, and it is solved
    again until it finds no more.

    Args:
        columns: x, the intercept and covariates, of shape ``(n, p)``.
        sides: s, of shape ``(n,)``: -1 if a response is at the lower bound, 1 if it is
            at the upper one, and 0 if it lies between.

    Returns:
        Whether each sample is separated, and whether each column takes part.
    """
    n, p = columns.shape
    is_separated, is_used = np.zeros(n, bool), np.zeros(p, bool)
    interior = columns[sides == 0]
    gram = interior.T @ interior
    if not sides.any() or np.linalg.matrix_rank(gram) == p:
        return is_separated, is_used
    signed = columns * sides[:, None]
    while len(rows := np.unique(signed[(sides != 0) & ~is_separated], axis=0)):
        constraints = -rows, np.zeros(len(rows)), gram, np.zeros(p)
        direction = linprog(-rows.sum(axis=0), *constraints, bounds=(-1, 1)).x
        if direction is None:
            break
        is_new = ~is_separated & (signed @ direction > _TOLERANCE)
        if not is_new.any():
            break
        is_separated |= is_new
        is_used |= np.abs(direction) > _TOLERANCE
    return is_separated, is_used
