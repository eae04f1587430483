"""The paper's weather analysis, on stand-ins for its data."""

import argparse

import pandas as pd
from matplotlib.figure import Figure
from scipy.stats import ttest_rel

from skfda_fblr import separability_test
from skfda_fblr.plotting import ResidualPlot, plot_coefficients

from ..common import Samples, held_out, held_out_rmse, load, report, save_figure
from .methods import weather_methods


def analyse(name: str, options: argparse.Namespace) -> None:
    """Compare held-out errors, then draw the paper's fit and its residuals."""
    if (loaded := load(name)) is None:
        return
    X, y, arrays = loaded
    X.argument_names = ("day of the year", "hour of the day")
    methods = weather_methods()
    if options.quick:
        methods = {key: methods[key] for key in ("FBLR", "ridge", "FLR+ave")}
    # Canada's stations are left out one at a time, as in the paper.
    groups = None if name == "weather_canada" else arrays["groups"]
    held = held_out(methods, Samples(X, y, groups), options.jobs)
    errors = {m: (each.predicted - each.y) ** 2 for m, each in held.items()}
    rows = [
        {
            "method": method,
            "RMSE": held_out_rmse(each),
            "p against FBLR": "–"
            if method == "FBLR"
            else f"{ttest_rel(errors[method], errors['FBLR']).pvalue:.2g}",
            "seconds": each.seconds.mean(),
        }
        for method, each in held.items()
    ]
    report(f"study_{name}", pd.DataFrame(rows), options)
    print(f"Separability of {name}: p = {separability_test(X, random_state=0).pvalue}")

    model = methods["FBLR"].fit(X, y)
    figure = Figure(figsize=(9, 6), layout="constrained")
    top, bottom = figure.subplots(2, 2)
    plot_coefficients(model, axes=list(top))
    ResidualPlot(model, X, y, axes=list(bottom)).plot()
    save_figure(f"study_{name}", figure, options)
