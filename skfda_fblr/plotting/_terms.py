"""Terms of a coefficient on a grid, and the share that the leading ones carry."""

from collections.abc import Sequence
from functools import reduce

import numpy as np
from skfda import FDataGrid

from .._core.grids import trapezoid_weights
from .._core.types import FloatArray

# Singular values below this share of the largest are rounding.
_ROUNDING = 1e-10


def singular_terms(coef: FDataGrid) -> list[FDataGrid]:
    """Split a surface into orthogonal terms of equal norms; a curve is its own term."""
    if coef.dim_domain == 1:
        return [coef]
    if coef.dim_domain > 2:
        raise ValueError(
            f"A coefficient with {coef.dim_domain} arguments and no factors_ has no "
            "unique terms. Draw slices of it with SurfacePlot."
        )
    first, second = (np.sqrt(trapezoid_weights(grid)) for grid in coef.grid_points)
    weighted = np.nan_to_num(coef.data_matrix[0, ..., 0]) * np.outer(first, second)
    left, sizes, right = np.linalg.svd(weighted, full_matrices=False)
    rank = max(np.count_nonzero(sizes > _ROUNDING * sizes[0]), 1)
    scale = (np.where(first @ left < 0, -1, 1) * np.sqrt(sizes))[:, None]
    factors = scale * left.T / first, scale * right / second
    return [
        FDataGrid(factor[:rank], grid, argument_names=(name,))
        for factor, grid, name in zip(
            factors, coef.grid_points, coef.argument_names, strict=True
        )
    ]


def share_of(factors: Sequence[FloatArray], coef: FDataGrid) -> float:
    """Return one less the relative squared error of some terms, inside the domain.

    Terms need not be orthogonal, so their own squared norms would not add up.
    """
    whole = coef.data_matrix[0, ..., 0]
    part = sum(reduce(np.multiply.outer, term) for term in zip(*factors, strict=True))
    areas = reduce(np.multiply.outer, map(trapezoid_weights, coef.grid_points))
    size = np.nanmax(np.abs(whole))
    if not size:
        return 1.0
    left, total = (np.nansum(areas * (x / size) ** 2) for x in (whole - part, whole))
    return float(1 - left / total)
