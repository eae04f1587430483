"""Reproduce the paper's simulations and its weather analysis."""

import argparse
from itertools import chain
from pathlib import Path

import pandas as pd

from ..common import parser, report, run_all, save_figure
from . import figures, simulations, weather


def run_simulations(options: argparse.Namespace) -> None:
    """Print and draw everything about the simulations."""
    if options.runs and options.runs.exists():
        runs = pd.read_csv(options.runs)
    else:
        size = (1, (32, 128)) if options.quick else (options.repeats, simulations.SIZES)
        results = run_all(simulations.simulate, simulations.cases(*size), options.jobs)
        runs = pd.DataFrame(chain.from_iterable(results))
        if options.runs:
            runs.to_csv(options.runs, index=False)
    print(f"{runs.stalled.sum()} of {len(runs)} fits did not converge.")

    by_setting = dict(list(runs[runs.r_c == 1].groupby("setting")))
    variants = {
        1: ("FBLR", *simulations.TUNING, *simulations.STARTS, "FLR+vec", "FLR+vec*"),
        3: ("FBLR", *simulations.STARTS),
    }
    tables = {
        "risks": dict.fromkeys(by_setting, simulations.MAIN),
        "variants": variants,
    }
    for name, methods in tables.items():
        parts = {k: simulations.risk_table(by_setting[k], methods[k]) for k in methods}
        table = pd.concat(parts, names=["setting"]).reset_index("setting")
        report(f"study_{name}", table, options)
    report("study_slopes", simulations.slopes(runs), options)
    save_figure("study_risks", figures.risks_by_setting(runs), options)
    save_figure("study_rates", figures.rates(runs), options)


def main() -> None:
    """Run the parts that were asked for."""
    arguments = parser(__doc__)
    arguments.add_argument("--only", choices=["simulations", "weather"])
    arguments.add_argument("--repeats", type=int, default=100)
    arguments.add_argument(
        "--runs", type=Path, help="a CSV of every fit: read if it exists, else written"
    )
    options = arguments.parse_args()
    if options.only != "weather":
        run_simulations(options)
    if options.only != "simulations":
        weather.analyse("weather_canada", options)
        if not options.quick:
            weather.analyse("weather_us", options)


if __name__ == "__main__":
    main()
