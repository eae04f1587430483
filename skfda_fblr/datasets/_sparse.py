"""Thinning dense surfaces."""

from numbers import Integral, Real
from typing import Any

import numpy as np
from skfda import FDataGrid
from sklearn.utils import check_random_state, check_scalar

from .._impute.sparse import read_values


def make_sparse(
    X: Any,
    n_points: int | tuple[int, int] = 10,
    *,
    axis: int = 1,
    noise: float = 0.0,
    shared: bool = True,
    random_state: Any = None,
) -> Any:
    """Keep each surface at a few random points of one axis, as the paper does.

    Args:
        X: An ``FDataGrid`` or ``(n, S, T)`` array. It is left unchanged.
        n_points: How many grid points to keep, or the least and the most.
        axis: The axis to thin: 1 for the second argument, 0 for the first.
        noise: The standard deviation of Gaussian error added to what is kept.
        shared: Whether all rows of a sample keep the same points.
        random_state: A seed, ``RandomState`` or ``Generator``.

    Returns:
        An ``FDataGrid`` or array, as X is, with NaN at the other points.

    Examples:
        >>> import numpy as np
        >>> sparse = make_sparse(np.ones((2, 3, 20)), 5, random_state=0)
        >>> np.isfinite(sparse).sum(axis=2).tolist()
        [[5, 5, 5], [5, 5, 5]]
    """
    axis = check_scalar(axis, "axis", Integral, min_val=-2, max_val=1) % 2
    if not np.isfinite(check_scalar(noise, "noise", Real, min_val=0)):
        raise ValueError(f"noise must be a finite standard deviation, got {noise}.")
    values = read_values(X).swapaxes(axis + 1, 2)
    n_samples, n_rows, size = values.shape
    limits = n_points if isinstance(n_points, tuple | list) else (n_points,) * 2
    if len(limits) != 2:
        raise ValueError(f"n_points must be one count or two, got {n_points!r}.")
    least = check_scalar(limits[0], "n_points", Integral, min_val=0, max_val=size)
    most = check_scalar(limits[1], "n_points", Integral, min_val=least, max_val=size)
    if not isinstance(random_state, np.random.Generator):
        # Not the stream of the simulated surfaces, even from the same seed.
        random_state = [check_random_state(random_state).randint(2**31), 1]
    rng = np.random.default_rng(random_state)

    patterns = n_samples, 1 if shared else n_rows
    counts = rng.integers(least, most, size=(*patterns, 1), endpoint=True)
    kept = np.argsort(rng.random((*patterns, size))) < counts
    thinned = np.where(kept & ~np.isnan(values), values, np.nan)
    if noise:
        thinned += noise * rng.standard_normal(thinned.shape)
    thinned = thinned.swapaxes(axis + 1, 2)
    return (
        X.copy(data_matrix=thinned[..., None]) if isinstance(X, FDataGrid) else thinned
    )
