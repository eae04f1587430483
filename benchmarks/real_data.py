"""Held-out error and interval coverage on the 12 real regression sets."""

import pandas as pd

from skfda_fblr import FunctionalBilinearRegression
from skfda_fblr.rkhs import SobolevKernel

from .common import (
    REGRESSION_SETS,
    held_out,
    held_out_rmse,
    paper_model,
    parser,
    real_sets,
    report,
    with_summary,
)
from .peers import errors


def main() -> None:
    """Print RMSEs over the stored ridge's, coverages, and the cost of a curve."""
    models = {
        "default": FunctionalBilinearRegression(),
        "paper": paper_model(SobolevKernel()),
        "nonlinear": FunctionalBilinearRegression(nonlinear=True),
    }
    arguments = parser(__doc__)
    arguments.add_argument("--sets", nargs="+", choices=REGRESSION_SETS)
    arguments.add_argument("--models", nargs="+", choices=models)
    options = arguments.parse_args()
    if options.save and (options.sets or options.models):
        arguments.error("--save writes whole tables; leave out --sets and --models.")
    models = {name: models[name] for name in options.models or models}
    held = {
        name: held_out(models, data, options.jobs)
        for name, data in real_sets(options.sets or REGRESSION_SETS, options).items()
    }
    if not held:
        return
    results = pd.DataFrame(
        {
            (name, model): {
                "RMSE": held_out_rmse(rows),
                "coverage": rows.covered.mean(),
                "seconds": rows.seconds.median(),
            }
            for name, by_model in held.items()
            for model, rows in by_model.items()
        }
    )
    ours, coverage, times = (
        results.loc[row].unstack(sort=False) for row in ("RMSE", "coverage", "seconds")
    )
    rivals = errors.stored(errors.real, options).loc[list(held)]
    ratios = ours.join(rivals.drop(columns="ridge")).div(rivals.ridge, axis=0)
    report("real_data", with_summary(ratios), options)
    report("real_data_coverage", with_summary(coverage, "mean"), options)
    if {"default", "nonlinear"} <= set(models):
        times["nonlinear / default"] = times.nonlinear / times.default
    report("real_data_time", with_summary(times), options)


if __name__ == "__main__":
    main()
