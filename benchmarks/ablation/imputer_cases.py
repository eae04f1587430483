"""The data on which the imputer's rules are weighed. Each case returns an RMSE."""

import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
from skfda.representation import FDataIrregular

from benchmarks import common
from skfda_fblr import PACEImputer
from skfda_fblr.datasets import make_bilinear_regression, make_sparse

Cases = dict[str, Callable[[], float]]
# Samples, rows, columns and points kept. The large size is that of the accuracy table.
SMALL, LARGE, MANY = (64, 16, 32, 8), (128, 100, 100, 10), (4000, 3, 10, 4)
REAL_SETS = (
    *common.REGRESSION_SETS,
    "eeg",
    "hangzhou_metro",
    "iberia_wet",
    "infant_gut",
    "nhanes_wear",
    "olivetti_faces",
    "pbc_visits",
    "racket_sports",
    "running_force",
    "spain_wheat",
    "spoken_digits",
    "victoria_demand",
    "wind_farms",
)
MOST_SAMPLES, MOST_ROWS, MOST_COLUMNS = 120, 16, 32
HIDDEN = 0.7


def _draw(
    size: tuple[int, ...], r_c: int, noise: float, shared: bool
) -> tuple[np.ndarray, np.ndarray]:
    n, *grid, kept = size
    X, _ = make_bilinear_regression(n, r_c=r_c, n_points=tuple(grid), random_state=100)
    truth = X.data_matrix[..., 0].copy()
    return truth, make_sparse(truth, kept, noise=noise, shared=shared, random_state=100)


def _completed(train: np.ndarray, test: np.ndarray, grids: object = None) -> np.ndarray:
    # Fill values and empty samples are warned of, and some cases have them.
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        imputer = PACEImputer(grid_points=grids).fit(train)
        return imputer.transform(test).data_matrix[..., 0]


def plain(size: tuple[int, ...], r_c: int, noise: float, shared: bool) -> float:
    """Complete the paper's surfaces, of smoothness r_c."""
    truth, sparse = _draw(size, r_c, noise, shared)
    return common.rmse(truth, _completed(sparse, sparse))


def outliers(shared: bool) -> float:
    """Give three samples an outlier each, and score the others."""
    truth, sparse = _draw(SMALL, 2, 0.05, shared)
    for i in range(3):
        sparse[i, 5 * i, np.isfinite(sparse[i, 5 * i]).argmax()] = 15 * (-20) ** i
    return common.rmse(truth[3:], _completed(sparse, sparse[3:]))


def dead_sensor(shared: bool) -> float:
    """Let one row read -9999 in three samples, and score the others."""
    truth, sparse = _draw(SMALL, 2, 0.05, shared)
    sparse[:3, 5] = 0 * sparse[:3, 5] - 9999
    return common.rmse(truth[3:], _completed(sparse, sparse[3:]))


def outburst(shared: bool) -> float:
    """Make one row of new samples 30 times as large, and score the other rows."""
    truth, sparse = _draw(SMALL, 2, 0.05, shared)
    sparse[48:, 0] *= 30
    return common.rmse(truth[48:, 1:], _completed(sparse[:48], sparse[48:])[:, 1:])


def constant_rows(shared: bool) -> float:
    """Make two rows the same curve in every sample."""
    truth, sparse = _draw(SMALL, 2, 0.05, shared)
    truth[:, :2] = np.sin(np.linspace(0, 9, truth.shape[2]))
    sparse[:, :2] = 0 * sparse[:, :2] + truth[:, :2]
    return common.rmse(truth, _completed(sparse, sparse))


def large_mean(shared: bool) -> float:
    """Add a jagged mean that dwarfs the samples' differences."""
    truth, sparse = _draw(SMALL, 2, 0.05, shared)
    mean = 100 * np.random.default_rng(100).standard_normal(truth.shape[1:])
    return common.rmse(truth + mean, _completed(sparse + mean, sparse + mean))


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
    return common.rmse(surfaces(grid[:, None], grid), filled.data_matrix[..., 0])


def simulations() -> Cases:
    """Return the made-up cases. Rows share their points, unless "scattered"."""
    kinds: dict[str, Callable[[bool], float]] = {
        "rough": partial(plain, SMALL, 1, 0.5),
        "smooth": partial(plain, SMALL, 2, 0.0),
        "noisy": partial(plain, SMALL, 2, 0.5),
        "few": partial(plain, (12, *SMALL[1:]), 2, 0.05),
        "large noisy": partial(plain, LARGE, 2, 0.5),
    }
    for case in outliers, dead_sensor, outburst, constant_rows, large_mean, off_grid:
        kinds[case.__name__.replace("_", " ")] = case
    cases: Cases = {}
    for name, kind in kinds.items():
        cases |= {name: partial(kind, True), f"{name} scattered": partial(kind, False)}
    return cases | {
        "large rough": partial(plain, LARGE, 1, 0.5, True),
        "large smooth": partial(plain, LARGE, 2, 0.0, True),
        "nearly complete": partial(plain, (*SMALL[:3], 30), 1, 0.0, True),
        "many": partial(plain, MANY, 1, 0.5, True),
    }


def held_out(truth: np.ndarray, grids: list[np.ndarray], by_column: bool) -> float:
    """Score the hidden cells of held-out samples, in each row's spread."""
    n, n_rows, n_columns = truth.shape
    shape = n, 1 if by_column else n_rows, n_columns
    hidden = np.random.default_rng(100).random(shape).argsort() < int(HIDDEN * shape[2])
    sparse, test = np.where(hidden, np.nan, truth), np.arange(n) % 3 == 0
    filled = _completed(sparse[~test], sparse[test], grids)
    # Some sets have gaps of their own, so a cell can be empty.
    known = np.ma.fix_invalid(truth, fill_value=0)
    spread = (known - known.mean(axis=0)).std(axis=(0, 2))[:, None]
    errors = np.ma.masked_invalid((filled - known[test]) / spread)
    return float(np.sqrt(np.mean(errors[np.isnan(sparse[test])] ** 2)))


def real_sets() -> Cases:
    """Return two cases for each set that is present, thinned evenly to a small size."""
    cases: Cases = {}
    for name in REAL_SETS:
        if loaded := common.load(name):
            X = loaded[0]
            limits = MOST_SAMPLES, MOST_ROWS, MOST_COLUMNS
            sizes = zip(X.data_matrix.shape, limits, strict=False)
            kept = [slice(None, None, -(-size // most)) for size, most in sizes]
            grids = [grid[k] for grid, k in zip(X.grid_points, kept[1:], strict=True)]
            truth = X.data_matrix[..., 0][tuple(kept)]
            cases[f"{name}, cells"] = partial(held_out, truth, grids, False)
            cases[f"{name}, columns"] = partial(held_out, truth, grids, True)
    return cases
