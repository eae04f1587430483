"""The six simulation settings of Yang, Shao, Shen and Zhu, dense or thinned."""

from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.stats import multivariate_normal
from skfda import FDataGrid
from sklearn.utils import Bunch, check_random_state, check_scalar

from .._core.grids import trapezoid_weights
from .._core.ridge import triangular_root
from .._core.tensor import FloatArray
from .._impute.sparse import read_values
from ..rkhs._bases import values_on_grid

_N_COSINES = 200
# Per setting, each term's number of cosines, frequency shift and weight.
_TERMS = {
    1: [(4, 0, 1.0)],
    2: [(_N_COSINES, 0, 1.0)],
    3: [(4, 4, 1.0)],
    4: [(_N_COSINES, 4, 1.0)],
    5: [(4, 0, 1.0), (4, 4, 0.4)],
}
# Height, centre and covariance of the bumps of Happ, Greven and Schmid (2018).
_BUMPS = [
    (0.09, (0.15, 0.5), [[0.1, 0], [0, 0.1]]),
    (-0.01, (0.7, 0.2), [[0.02, 0], [0, 0.03]]),
    (0.05, (0.8, 0.7), [[0.05, 0.02], [0.02, 0.1]]),
]


def simulation_covariance(grid: ArrayLike, r_c: float = 1.0) -> FloatArray:
    r"""Return either axis's covariance factor in the simulations, on a grid.

    It is :math:`\sum_{i \le 200} 2 i^{-2 r_c} \cos(i \pi s) \cos(i \pi t)`.

    Args:
        grid: Points of [0, 1].
        r_c: How fast the eigenvalues fall; larger gives smoother surfaces.

    Examples:
        >>> simulation_covariance([0.0, 0.5, 1.0]).shape
        (3, 3)
    """
    root = _covariance_root(np.asarray(grid, dtype=float), r_c)
    return root @ root.T


def make_bilinear_regression(
    n_samples: int = 128,
    *,
    setting: int = 1,
    r_c: float = 1.0,
    noise: float = 0.5,
    n_points: int | tuple[int, int] = 100,
    return_truth: bool = False,
    random_state: Any = None,
) -> tuple[Any, ...]:
    """Simulate surfaces and responses as in the paper.

    X is a centred Gaussian process on the unit square, with
    :func:`simulation_covariance` along both axes. The signal is the trapezoid
    integral of X times the true surface.

    Args:
        n_samples: The number of surfaces.
        setting: The true surface. 1 and 2 have rank one and follow the leading
            modes of X, with 4 and 200 cosines. 3 and 4 are the same, shifted four
            frequencies away from those modes. 5 has rank two. 6 is the smooth image
            of Happ, Greven and Schmid (2018), scaled to the norm of setting 1.
        r_c: The smoothness of X.
        noise: The standard deviation of the error in y.
        n_points: The size of the even grid, for both axes or for each.
        return_truth: Whether to return the truth as well.
        random_state: A seed, ``RandomState`` or ``Generator``.

    Returns:
        ``(X, y)``, or ``(X, y, truth)``. ``truth`` has ``coef``, ``alpha`` and
        ``beta`` as ``FDataGrid`` (the last two are ``None`` in setting 6), and
        ``covariance``, the two factors as matrices on the grid.

    Examples:
        >>> X, y, truth = make_bilinear_regression(
        ...     20, setting=5, n_points=(30, 40), return_truth=True, random_state=0
        ... )
        >>> X.data_matrix.shape, y.shape, truth.alpha.n_samples
        ((20, 30, 40, 1), (20,), 2)
    """
    check_scalar(n_samples, "n_samples", Integral, min_val=1)
    check_scalar(setting, "setting", Integral, min_val=1, max_val=6)
    check_scalar(r_c, "r_c", Real, min_val=0)
    check_scalar(noise, "noise", Real, min_val=0)
    s, t = (
        np.linspace(0, 1, check_scalar(size, "n_points", Integral, min_val=2))
        for size in _pair(n_points, "size")
    )
    rng = _generator(random_state)

    # A triangular root needs no more normal draws than there are cells.
    left, right = (triangular_root(_covariance_root(g, r_c).T) for g in (s, t))
    values = np.empty((n_samples, len(s), len(t)))
    for surface in values:
        surface[:] = left.T @ rng.standard_normal((len(left), len(right))) @ right

    truth = _truth(setting, s, t)
    truth.covariance = simulation_covariance(s, r_c), simulation_covariance(t, r_c)
    weighted = truth.coef.data_matrix[0, ..., 0] * _cell_areas(s, t)
    y = np.tensordot(values, weighted) + noise * rng.standard_normal(n_samples)
    X = FDataGrid(values, (s, t), argument_names=("s", "t"))
    return (X, y, truth) if return_truth else (X, y)


def excess_risk(estimate: Any, truth: Bunch) -> float:
    r"""Return the exact excess prediction risk of an estimated surface.

    It is :math:`\mathrm{E} (\iint \Delta X)^2` for a new X, where :math:`\Delta` is
    the error of the surface on the grid. The intercept is left out, as in the paper.

    Args:
        estimate: One surface as FData or as an array on the grid, or a fitted model
            or pipeline whose ``coef_`` is one.
        truth: The third result of :func:`make_bilinear_regression`.

    Examples:
        >>> *_, truth = make_bilinear_regression(1, setting=3, return_truth=True)
        >>> excess_risk(truth.coef, truth)
        0.0
        >>> round(excess_risk(0 * truth.coef, truth), 2)
        0.45
    """
    s, t = truth.coef.grid_points
    if hasattr(estimate, "steps"):
        estimate = estimate[-1]
    estimate = getattr(estimate, "coef_", estimate)
    if callable(estimate):
        estimate = values_on_grid(estimate, (s, t))
    if np.squeeze(estimate).shape != (len(s), len(t)):
        raise ValueError(
            "estimate must be a fitted model, one surface as FData, or an array of "
            f"shape {(len(s), len(t))}; got shape {np.shape(estimate)}."
        )
    error = np.squeeze(estimate) - truth.coef.data_matrix[0, ..., 0]
    error = error * _cell_areas(s, t)
    c_alpha, c_beta = truth.covariance
    return float(np.sum(error * (c_alpha @ error @ c_beta)))


def _covariance_root(grid: FloatArray, r_c: float) -> FloatArray:
    r"""Return :math:`\sqrt{2} i^{-r_c} \cos i \pi s`, with a row per grid point."""
    i = np.arange(1.0, _N_COSINES + 1)
    return np.sqrt(2) * i**-r_c * np.cos(np.pi * np.outer(grid, i))


def _cell_areas(s: FloatArray, t: FloatArray) -> FloatArray:
    """Return the trapezoid rule's weights, of shape ``(len(s), len(t))``."""
    return np.outer(trapezoid_weights(s), trapezoid_weights(t))


def _factors(setting: int, grid: FloatArray) -> FloatArray:
    r"""Return the true factors of one axis, of shape ``(n_terms, len(grid))``.

    A term of weight :math:`w` and shift :math:`k` has the factor
    :math:`4 \sqrt{2 w} \sum_i (-1)^i i^{-2} \cos (i + k) \pi t`.
    """
    curves = []
    for n_cosines, shift, weight in _TERMS[setting]:
        i = np.arange(1.0, n_cosines + 1)
        heights = 4 * np.sqrt(2 * weight) * (-1) ** i / i**2
        curves.append(heights @ np.cos(np.pi * np.outer(i + shift, grid)))
    return np.array(curves)


def _truth(setting: int, s: FloatArray, t: FloatArray) -> Bunch:
    """Return a setting's true ``coef``, ``alpha`` and ``beta`` on the grids."""
    alpha = beta = None
    if setting in _TERMS:
        alpha = FDataGrid(_factors(setting, s), s, argument_names=("s",))
        beta = FDataGrid(_factors(setting, t), t, argument_names=("t",))
        surface = alpha.data_matrix[..., 0].T @ beta.data_matrix[..., 0]
    else:
        points = np.stack(np.meshgrid(s, t, indexing="ij"), axis=-1)
        surface = -0.05 + sum(
            height * multivariate_normal(centre, spread).pdf(points)
            for height, centre, spread in _BUMPS
        )
        first, areas = _factors(1, s).T @ _factors(1, t), _cell_areas(s, t)
        surface *= np.sqrt(np.sum(areas * first**2) / np.sum(areas * surface**2))
    coef = FDataGrid(surface[None], (s, t), argument_names=("s", "t"))
    return Bunch(coef=coef, alpha=alpha, beta=beta)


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
    limits = _pair(n_points, "count")
    least = check_scalar(limits[0], "n_points", Integral, min_val=0, max_val=size)
    most = check_scalar(limits[1], "n_points", Integral, min_val=least, max_val=size)
    # Not the stream of the simulated surfaces, even from the same seed.
    rng = _generator(random_state, 1)

    patterns = n_samples, 1 if shared else n_rows
    counts = rng.integers(least, most, size=(*patterns, 1), endpoint=True)
    kept = np.argsort(rng.random((*patterns, size))) < counts
    thinned = np.where(kept & ~np.isnan(values), values, np.nan)
    if noise:
        thinned += noise * rng.standard_normal(thinned.shape)
    thinned = thinned.swapaxes(axis + 1, 2)
    if isinstance(X, FDataGrid):
        return X.copy(data_matrix=thinned[..., None])
    return thinned


def _pair(n_points: Any, what: str) -> tuple[Any, ...]:
    """Return two values, from one or from two."""
    pair = tuple(n_points) if isinstance(n_points, tuple | list) else (n_points,) * 2
    if len(pair) != 2:
        raise ValueError(f"n_points must be one {what} or two, got {n_points!r}.")
    return pair


def _generator(random_state: Any, *stream: int) -> np.random.Generator:
    """Return a given ``Generator``, or seed one; ``stream`` extends the seed."""
    if isinstance(random_state, np.random.Generator):
        return random_state
    seed = check_random_state(random_state).randint(2**31)
    return np.random.default_rng([seed, *stream])
