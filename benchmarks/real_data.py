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


def main() -> None:
    """Print a row for each data set."""
    options = parser(__doc__).parse_args()
    rows = []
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
    if rows:
        table = pd.DataFrame(rows)
        report("real_data", table, options)
        ratios = table["default / ridge"][table.data != "gluten"]
        print(f"Geometric mean without gluten: {np.exp(np.log(ratios).mean()):.3f}")


if __name__ == "__main__":
    main()
