"""Intervals with ``imputer=``, beside a pipeline that forgets the gaps."""

import numpy as np
import pandas as pd

from skfda_fblr import (
    FunctionalBilinearRegression,
    PACEImputer,
)
from skfda_fblr.datasets import make_bilinear_regression, make_sparse

from .common import parser, report, run_all

N, N_TEST, GRID = 128, 200, (30, 100)


def coverage(train_points: int, test_points: int, seed: int) -> dict:
    """Return the coverage of 95% intervals, with the imputer inside and before."""
    X, y = make_bilinear_regression(N + N_TEST, n_points=GRID, random_state=seed)
    train, test = (
        part if count == GRID[1] else make_sparse(part, count, random_state=seed)
        for part, count in ((X[:N], train_points), (X[N:], test_points))
    )
    model = FunctionalBilinearRegression(imputer=PACEImputer()).fit(train, y[:N])
    imputer = model.imputer_
    plain = FunctionalBilinearRegression().fit(imputer.transform(train), y[:N])
    row = {"points in training": train_points, "points at predict": test_points}
    for name, (low, high) in {
        "pipeline": plain.predict_interval(imputer.transform(test)).T,
        "imputer inside": model.predict_interval(test).T,
    }.items():
        row[name] = np.mean((low <= y[N:]) & (y[N:] <= high))
    return row | {"its width": np.mean(high - low)}


def main() -> None:
    """Print the table."""
    options = parser(__doc__).parse_args()
    seeds = range(1000, 1001 if options.quick else 1010)
    pairs = (
        [(100, 8)]
        if options.quick
        else [(100, 8), (100, 50), (8, 8), (8, 50), (50, 8), (50, 50)]
    )
    rows = run_all(
        coverage, [(*pair, seed) for pair in pairs for seed in seeds], options.jobs
    )
    table = pd.DataFrame(rows)
    report(
        "gaps_coverage",
        table.groupby(list(table)[:2], sort=False).mean().reset_index(),
        options,
    )


if __name__ == "__main__":
    main()
