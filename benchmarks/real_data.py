"""Held-out error and interval coverage on 12 real sets, and on two kept back."""

import argparse
from typing import Any

import pandas as pd

from skfda_fblr import FunctionalBilinearRegression
from skfda_fblr.rkhs import SobolevKernel

from .common import (
    KEPT_BACK_SETS,
    REGRESSION_SETS,
    held_out,
    held_out_rmse,
    paper_model,
    parse,
    parser,
    real_sets,
    report,
    with_summary,
)
from .peers import errors

# The name of each family of tables, with its sets and its rivals' errors.
TABLES = {
    "real_data": (REGRESSION_SETS, errors.real),
    "kept_back": (KEPT_BACK_SETS, errors.kept_back),
}


def tables(title: str, models: dict[str, Any], options: argparse.Namespace) -> None:
    """Print RMSEs over the stored ridge's, and coverages."""
    names, part = TABLES[title]
    names = [name for name in names if name in (options.sets or names)]
    held = {
        name: held_out(models, data, options.jobs)
        for name, data in real_sets(names, options).items()
    }
    if not held:
        return
    results = pd.DataFrame(
        {
            (name, model): {
                "RMSE": held_out_rmse(rows),
                "coverage": rows.covered.mean(),
            }
            for name, by_model in held.items()
            for model, rows in by_model.items()
        }
    )
    ours, coverage = (results.loc[row].unstack(sort=False) for row in results.index)
    rivals = errors.stored(part, options).loc[list(held)]
    ratios = ours.join(rivals.drop(columns="ridge")).div(rivals.ridge, axis=0)
    report(title, with_summary(ratios), options)
    report(f"{title}_coverage", with_summary(coverage, "mean"), options)


def main() -> None:
    """Print the tables of the 12 sets, and then those of the sets kept back."""
    models = {
        "default": FunctionalBilinearRegression(),
        "paper": paper_model(SobolevKernel()),
        "nonlinear": FunctionalBilinearRegression(nonlinear=True),
    }
    sets = REGRESSION_SETS + KEPT_BACK_SETS
    options = parse(parser(__doc__), sets=sets, models=models)
    models = {name: models[name] for name in options.models or models}
    for title in ["real_data"] if options.quick else TABLES:
        tables(title, models, options)


if __name__ == "__main__":
    main()
