"""Made-up data on which the imputer's rules matter. Each case returns an RMSE."""

import warnings

import numpy as np
from skfda.representation import FDataIrregular

from skfda_fblr import PACEImputer
from skfda_fblr.datasets import make_bilinear_regression, make_sparse

# Samples, rows, columns and points kept.
SMALL = 64, 16, 32, 8


def rmse(truth, completed):
    return np.sqrt(np.mean((truth - completed) ** 2))


def _draw(
    size: tuple[int, ...], r_c: int, noise: float, shared: bool
) -> tuple[np.ndarray, np.ndarray]:
    n, *grid, kept = size
    X, _ = make_bilinear_regression(n, r_c=r_c, n_points=tuple(grid), random_state=100)
    truth = X.data_matrix[..., 0].copy()
    return truth, make_sparse(truth, kept, noise=noise, shared=shared, random_state=100)


def _completed(train: np.ndarray, test: np.ndarray) -> np.ndarray:
    # Fill values and empty samples are warned of, and some cases have them.
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        imputer = PACEImputer().fit(train)
        return imputer.transform(test).data_matrix[..., 0]


def plain(size: tuple[int, ...], r_c: int, noise: float, shared: bool) -> float:
    """Complete the paper's surfaces, of smoothness r_c."""
    truth, sparse = _draw(size, r_c, noise, shared)
    return rmse(truth, _completed(sparse, sparse))


def outliers(shared: bool) -> float:
    """Give three samples an outlier each, and score the others."""
    truth, sparse = _draw(SMALL, 2, 0.05, shared)
    for i in range(3):
        sparse[i, 5 * i, np.isfinite(sparse[i, 5 * i]).argmax()] = 15 * (-20) ** i
    return rmse(truth[3:], _completed(sparse, sparse[3:]))


def dead_sensor(shared: bool) -> float:
    """Let one row read -9999 in three samples, and score the others."""
    truth, sparse = _draw(SMALL, 2, 0.05, shared)
    sparse[:3, 5] = 0 * sparse[:3, 5] - 9999
    return rmse(truth[3:], _completed(sparse, sparse[3:]))


def outburst(shared: bool) -> float:
    """Make one row of new samples 30 times as large, and score the other rows."""
    truth, sparse = _draw(SMALL, 2, 0.05, shared)
    sparse[48:, 0] *= 30
    return rmse(truth[48:, 1:], _completed(sparse[:48], sparse[48:])[:, 1:])


def constant_rows(shared: bool) -> float:
    """Make two rows the same curve in every sample."""
    truth, sparse = _draw(SMALL, 2, 0.05, shared)
    truth[:, :2] = np.sin(np.linspace(0, 9, truth.shape[2]))
    sparse[:, :2] = 0 * sparse[:, :2] + truth[:, :2]
    return rmse(truth, _completed(sparse, sparse))


def large_mean(shared: bool) -> float:
    """Add a jagged mean that dwarfs the samples' differences."""
    truth, sparse = _draw(SMALL, 2, 0.05, shared)
    mean = 100 * np.random.default_rng(100).standard_normal(truth.shape[1:])
    return rmse(truth + mean, _completed(sparse + mean, sparse + mean))


def off_grid(shared: bool) -> float:
    """Observe three random waves about a smooth mean, at points on no grid."""
    rng, grid = np.random.default_rng(100), np.linspace(0, 1, 12)
    weights = rng.standard_normal((3, 60, 1, 1))

    def surfaces(s: np.ndarray, t: np.ndarray) -> np.ndarray:
        waves = weights[1] * s * np.sin(3 * t) + weights[2] * (1 - s) * np.cos(4 * t)
        return s * np.sin(6 * t) + weights[0] + waves

    s = (grid[:, None] + rng.uniform(-0.02, 0.02, (60, 12, 1))).clip(0, 1)
    s, t = np.broadcast_arrays(s, rng.random((60, 1 if shared else 12, 6)))
    points = np.column_stack([s.ravel(), t.ravel()])
    X = FDataIrregular(
        np.arange(60) * 72, points, surfaces(s, t).ravel(), domain_range=[(0, 1)] * 2
    )
    filled = PACEImputer(output_points=(grid, grid)).fit_transform(X)
    return rmse(surfaces(grid[:, None], grid), filled.data_matrix[..., 0])
