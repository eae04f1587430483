"""Intervals and errors with ``imputer=``, beside a pipeline that forgets the gaps."""

import numpy as np
import pandas as pd
from sklearn.metrics import log_loss
from sklearn.model_selection import cross_val_predict
from sklearn.pipeline import make_pipeline

from skfda_fblr import (
    FunctionalBilinearClassifier,
    FunctionalBilinearRegression,
    PACEImputer,
)
from skfda_fblr.datasets import make_bilinear_regression, make_sparse

from .common import parser, protocol, real_sets, report, rmse, run_all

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


def ragged(name: str, X: object, y: np.ndarray, inside: bool) -> dict:
    """Return the held-out error on a set that has gaps by nature."""
    has_classes, cv = name == "infant_gut", protocol(len(y))
    model = (
        FunctionalBilinearClassifier()
        if has_classes
        else FunctionalBilinearRegression()
    )
    model = (
        model.set_params(imputer=PACEImputer())
        if inside
        else make_pipeline(PACEImputer(), model)
    )
    predicted = cross_val_predict(
        model, X, y, cv=cv, method="predict_proba" if has_classes else "predict"
    )
    return {
        "data": f"{name}, {'log loss' if has_classes else 'RMSE'}",
        "model": "imputer inside" if inside else "pipeline",
        "error": (log_loss if has_classes else rmse)(y, predicted),
    }


def main() -> None:
    """Print both tables."""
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
    if not options.quick and (sets := real_sets(("dti_pasat", "infant_gut"), options)):
        cases = [
            (name, d.X, d.y, inside)
            for name, d in sets.items()
            for inside in (False, True)
        ]
        table = pd.DataFrame(run_all(ragged, cases, options.jobs))
        report(
            "gaps_real",
            table.pivot(index="data", columns="model", values="error").reset_index(),
            options,
        )


if __name__ == "__main__":
    main()
