"""The study's figures."""

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

SHOWN = (
    "default",
    "FBLR",
    "FBLR, 2 by deflation",
    "PFPCR 4",
    "PFPCR 8",
    "FLR+TPK",
    "GMRF",
    "ridge",
)


def _draw(axes: Axes, runs: pd.DataFrame, **style: object) -> None:
    risks = runs.groupby("n").risk.agg(["mean", "sem"])
    axes.errorbar(risks.index, risks["mean"], risks["sem"], marker="o", ms=3, **style)
    axes.set(xscale="log", yscale="log")
    axes.set_xticks(risks.index, risks.index)
    axes.set_xticks([], minor=True)


def risks_by_setting(runs: pd.DataFrame) -> Figure:
    """Plot excess risk against n, in a panel for each setting."""
    figure = Figure(figsize=(10, 6.5), layout="constrained")
    for setting, axes in enumerate(figure.subplots(2, 3).flat, start=1):
        for method in SHOWN:
            mine = (runs.setting == setting) & (runs.method == method) & (runs.r_c == 1)
            _draw(axes, runs[mine], label=method, lw=2.5 if method == "default" else 1)
        axes.set(title=f"Setting {setting}", xlabel="n", ylabel="excess risk")
    figure.legend(
        *axes.get_legend_handles_labels(), loc="outside lower center", ncols=4
    )
    return figure


def rates(runs: pd.DataFrame) -> Figure:
    """Plot the paper's estimator against n, for each smoothness of X."""
    figure = Figure(figsize=(5, 3.5), layout="constrained")
    axes = figure.subplots()
    for r_c, group in runs.query("setting == 1 and method == 'FBLR'").groupby("r_c"):
        _draw(axes, group, label=f"$r_c$ = {r_c:g}")
    axes.set(xlabel="n", ylabel="excess risk")
    axes.legend()
    return figure
