"""The rules of PACEImputer, and the cases on which they are weighed."""

import warnings
from argparse import Namespace
from functools import partial
from typing import Any

import numpy as np

from benchmarks import common
from skfda_fblr import PACEImputer
from skfda_fblr.datasets import make_bilinear_regression, make_sparse

from .switches import NOTHING, Switch, ablate, summary


def _unchanged(first: Any, *_: Any) -> Any:
    return first


def _no_marks(observations: Any, *_: Any) -> np.ndarray:
    return np.zeros(len(observations.t), dtype=bool)


# Each rule, and what switches it off in ``skfda_fblr._impute.pace``.
RULES: dict[str, Switch] = {
    "values far out of range": {"fit.far_out": _no_marks},
    "likelihood of whole surfaces": {"fit.improve": _unchanged},
    "second covariance": {"fit.blend": _unchanged},
}
SWITCHES = {
    rule: {f"_impute.pace.{name}": value for name, value in switch.items()}
    for rule, switch in RULES.items()
}

# Samples, rows, columns and points kept. The larger is that of the accuracy table.
SMALL, LARGE = (64, 16, 32, 8), (128, 100, 100, 10)
# The size, the smoothness r_c, the noise, whether rows share their points, and the
# number of wild values.
SIMULATIONS = {
    "rough": (SMALL, 1, 0.5, True, 0),
    "smooth": (SMALL, 2, 0.0, True, 0),
    "rough scattered": (SMALL, 1, 0.5, False, 0),
    "smooth scattered": (SMALL, 2, 0.05, False, 0),
    "wild": (SMALL, 2, 0.05, True, 3),
    "wild scattered": (SMALL, 2, 0.05, False, 3),
    "large rough": (LARGE, 1, 0.5, True, 0),
    "large smooth": (LARGE, 2, 0.0, True, 0),
    "large scattered": (LARGE, 2, 0.5, False, 0),
}
# Every real set of surfaces. In turn, they lose scattered cells and whole columns.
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


def simulated_error(
    size: tuple[int, ...], r_c: int, noise: float, shared: bool, n_wild: int
) -> float:
    """Return the RMSE against the noise-free surfaces, in those with no wild value."""
    n, *grid, kept = size
    X, _ = make_bilinear_regression(n, r_c=r_c, n_points=tuple(grid), random_state=100)
    truth = X.data_matrix[..., 0]
    sparse = make_sparse(truth, kept, noise=noise, shared=shared, random_state=100)
    for i in range(n_wild):
        sparse[i, 5 * i, np.isfinite(sparse[i, 5 * i]).argmax()] = 15 * (-20) ** i
    filled = PACEImputer().fit_transform(sparse).data_matrix[..., 0]
    return common.rmse(truth[n_wild:], filled[n_wild:])


def real_error(truth: np.ndarray, grids: list[np.ndarray], by_column: bool) -> float:
    """Return the RMSE on held-out samples' hidden cells, in each row's spread."""
    n, n_rows, n_columns = truth.shape
    draws = np.random.default_rng(100).random(
        (n, 1 if by_column else n_rows, n_columns)
    )
    hidden = draws.argsort() < int(HIDDEN * n_columns)
    sparse, test = np.where(hidden, np.nan, truth), np.arange(n) % 3 == 0
    imputer = PACEImputer(grid_points=grids).fit(sparse[~test])
    # Some sets have gaps of their own, so a sample or a cell can be empty.
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        filled = imputer.transform(sparse[test]).data_matrix[..., 0]
        spread = np.nanstd(truth - np.nanmean(truth, axis=0), axis=(0, 2))[:, None]
        errors = (filled - truth[test]) / np.where(spread > 0, spread, np.nan)
    return float(np.sqrt(np.nanmean(errors[np.isnan(sparse[test])] ** 2)))


def real_cases() -> dict[str, partial]:
    """Return a case for each set that is present, thinned evenly to a small size."""
    cases = {}
    for place, name in enumerate(REAL_SETS):
        if loaded := common.load(name):
            X = loaded[0]
            limits = MOST_SAMPLES, MOST_ROWS, MOST_COLUMNS
            sizes = zip(X.data_matrix.shape, limits, strict=False)
            kept = [slice(None, None, -(-size // most)) for size, most in sizes]
            grids = [grid[k] for grid, k in zip(X.grid_points, kept[1:], strict=True)]
            truth = X.data_matrix[..., 0][tuple(kept)]
            cases[name] = partial(real_error, truth, grids, place % 2 == 1)
    return cases


def main(options: Namespace) -> None:
    """Print every error over that with all rules on, and a summary."""
    simulated = {
        name: partial(simulated_error, *case) for name, case in SIMULATIONS.items()
    }
    if options.quick:
        simulated = {"tiny": partial(simulated_error, (8, 4, 8, 4), 1, 0.5, True, 0)}
    real = {} if options.quick else real_cases()
    errors, seconds = ablate(SWITCHES, simulated | real, options.jobs)
    print((errors / errors.loc[NOTHING]).round(2).to_string())
    kinds = {"simulations": list(simulated), "real sets": list(real)}
    common.report("ablation_imputer", summary(errors, seconds, kinds), options)
