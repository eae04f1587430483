"""Held-out error and interval coverage on the real regression sets."""

import numpy as np
import pandas as pd
from skfda import FDataGrid

from skfda_fblr import FunctionalBilinearRegression
from skfda_fblr.rkhs import SobolevKernel

from .common import (
    REGRESSION_SETS,
    flatten,
    load,
    paper_model,
    parser,
    protocol,
    report,
    ridge_for,
    rmse,
    run_all,
)

N_FEW, N_DRAWS = 35, 20


def fold(
    X: FDataGrid, y: np.ndarray, train: np.ndarray, test: np.ndarray
) -> pd.DataFrame:
    """Return one fold's predictions, and whether each 95% interval holds."""
    flat = np.nan_to_num(flatten(X))
    ridge = ridge_for(flat[train]).fit(flat[train], y[train])
    columns = {
        "y": y[test],
        "mean": y[train].mean(),
        "ridge": ridge.predict(flat[test]),
    }
    for name, model in (
        ("paper", paper_model(SobolevKernel())),
        ("default", FunctionalBilinearRegression()),
    ):
        columns[name] = model.fit(X[train], y[train]).predict(X[test])
        low, high = model.predict_interval(X[test]).T
        columns[f"{name} coverage"] = (low <= y[test]) & (y[test] <= high)
    return pd.DataFrame(columns)


def few_samples(name: str, X: FDataGrid, y: np.ndarray, draws: int, jobs: int) -> dict:
    """Train on a few samples drawn at random, and predict the others."""
    orders = [np.random.default_rng(seed).permutation(len(y)) for seed in range(draws)]
    folds = run_all(fold, [(X, y, *np.split(order, [N_FEW])) for order in orders], jobs)
    ratios = [rmse(each.y, each.default) / rmse(each.y, each.ridge) for each in folds]
    return {
        "data": name,
        "default / ridge": np.exp(np.mean(np.log(ratios))),
        "median": np.median(ratios),
        "worst": np.max(ratios),
        "coverage": np.mean([each["default coverage"].mean() for each in folds]),
    }


def main() -> None:
    """Print a row for each data set, then the same with few samples."""
    options = parser(__doc__).parse_args()
    rows, few = [], []
    for name in ("adelaide",) if options.quick else (*REGRESSION_SETS, "gluten"):
        if (loaded := load(name)) is None:
            continue
        X, y, _ = loaded
        cases = [(X, y, *split) for split in protocol(len(y)).split()]
        held = pd.concat(run_all(fold, cases, options.jobs))
        row = {"data": name}
        row |= {m: rmse(held.y, held[m]) for m in ("mean", "ridge", "paper", "default")}
        row["default / ridge"] = row["default"] / row["ridge"]
        rows.append(row | dict(held.filter(like="coverage").mean()))
        if len(y) > 2 * N_FEW:
            draws = 2 if options.quick else N_DRAWS
            few.append(few_samples(name, X, y, draws, options.jobs))
    if rows:
        table = pd.DataFrame(rows)
        report("real_data", table, options)
        ratios = table["default / ridge"][table.data != "gluten"]
        print(f"Geometric mean without gluten: {np.exp(np.log(ratios).mean()):.3f}")
    if few:
        report("few_samples", pd.DataFrame(few), options)


if __name__ == "__main__":
    main()
