"""The default's held-out RMSE over ``RidgeCV``'s, from 25 training samples up.

Each training fold of the protocol is cut to a random subset, which both methods get.
The held-out samples stay the same, and a set ends where its smallest fold does.
"""

import argparse

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from skfda_fblr import FunctionalBilinearRegression

from .common import (
    KEPT_BACK_SETS,
    REGRESSION_SETS,
    FlatRidge,
    Samples,
    filled,
    parse,
    parser,
    protocol,
    real_sets,
    report,
    run_all,
    save_figure,
    seeds_of,
)

SETS = REGRESSION_SETS + KEPT_BACK_SETS
SIZES = (25, 50, 100, 200, 400)
QUICK_SIZES = (25, 40)


def _squared_errors(data: Samples, train: np.ndarray, test: np.ndarray) -> np.ndarray:
    """Return the sums of squared errors of the default and of ridge."""
    X, y = filled(data.X, train), data.y[train]
    groups = None if data.groups is None else data.groups[train]
    ours = FunctionalBilinearRegression().fit(X[train], y, groups=groups)
    predicted = ours.predict(X[test]), FlatRidge().fit(X[train], y).predict(X[test])
    return ((data.y[test] - np.array(predicted)) ** 2).sum(axis=1)


def ratios(data: Samples, options: argparse.Namespace) -> dict[int, float]:
    """Return the ratio at each size. A smaller subset lies within the larger ones."""
    splits = list(protocol(len(data.y), data.groups).split())
    draws = [
        (rng.permutation(train), test)
        for rng in map(np.random.default_rng, seeds_of(options))
        for train, test in splits
    ]
    result = {}
    for size in QUICK_SIZES if options.quick else SIZES:
        if size <= min(len(train) for train, _ in splits):
            # Sorted, so that a series stays in time order.
            cases = [(data, np.sort(train[:size]), test) for train, test in draws]
            ours, ridge = sum(run_all(_squared_errors, cases, options.jobs))
            result[size] = np.sqrt(ours / ridge)
    return result


def draw(table: pd.DataFrame, means: pd.Series) -> Figure:
    """Draw each set's curve, and the geometric mean of those that reach every size."""
    figure = Figure(figsize=(6.4, 4), layout="constrained")
    axes = figure.subplots()
    axes.axhline(1, color="black", linewidth=0.8)
    styles = {"rules chosen on it": "0.7", "kept back": "C1"}
    lines = {}
    for name, row in table.iterrows():
        label = "kept back" if name in KEPT_BACK_SETS else "rules chosen on it"
        (lines[label],) = axes.plot(row, ".-", color=styles[label], linewidth=1)
    (lines[means.name],) = axes.plot(means, "o-", color="C0", linewidth=2.5)
    axes.set(xscale="log", xlabel="training samples", ylabel="RMSE over ridge's")
    # The table has what lies beyond.
    axes.set_ylim(0.7, 1.15)
    axes.set_xticks(table.columns, labels=table.columns)
    axes.minorticks_off()
    axes.legend(lines.values(), lines.keys())
    return figure


def main() -> None:
    """Print a row for each set, and geometric means."""
    arguments = parser(__doc__)
    arguments.add_argument("--samples", type=int, default=3, help="subsets of a fold")
    options = parse(arguments, sets=SETS)
    sets = real_sets(options.sets or SETS, options)
    rows = {name: row for name in sets if (row := ratios(sets[name], options))}
    if not rows:
        return
    table = pd.DataFrame.from_dict(rows, orient="index")
    # Only the second mean is of the same sets at each size, and so is a curve.
    means = pd.DataFrame(
        {
            "geometric mean": np.exp(np.log(table).mean()),
            "mean of sets with every size": np.exp(np.log(table.dropna()).mean()),
        }
    )
    whole = pd.concat([table, means.T]).rename_axis("data").reset_index()
    report("learning_curve", whole, options)
    save_figure("learning_curve", draw(table, means.iloc[:, 1]), options)


if __name__ == "__main__":
    main()
