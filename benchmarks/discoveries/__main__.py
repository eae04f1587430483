"""False discoveries, bands under correlated errors, and findings in real series."""

import argparse
from itertools import product

import numpy as np
import pandas as pd
from scipy.signal import lfilter
from skfda import FDataGrid

from skfda_fblr import FunctionalBilinearRegression

from ..common import parse, parser, real_sets, report, run_all, seeds_of
from ..inference import covered, surfaces
from . import noise
from .confounded import CONFOUNDED, WITH_EFFECTS, patch
from .designs import DESIGNS
from .studies import bump_signal, rejections, thinned

SERIES = ("enso_sst", "sugar", "adelaide")
ALTERNATING = "alternating"
N_CHANGES = 20
NULLS = DESIGNS | CONFOUNDED


def level(options: argparse.Namespace) -> None:
    """Report how often each design rejects."""
    designs = {name: NULLS[name] for name in options.designs or NULLS}
    report("test_level", rejections(designs, seeds_of(options), options.jobs), options)


def power(options: argparse.Namespace) -> None:
    """Report how often a column that does act is found beside a correlated one."""
    table = rejections(WITH_EFFECTS, seeds_of(options), options.jobs)
    report("test_power_confounded", table.drop(columns="no test"), options)


def patches(options: argparse.Namespace) -> None:
    """Report how the limits fare for the one region of a real X that acts."""
    names = [name for name in ("adelaide", "weather_us") if thinned(name)]
    cases = [(name, seed) for name in names for seed in seeds_of(options)]
    if rows := run_all(patch, cases, options.jobs):
        table = pd.DataFrame(rows).groupby("X", sort=False).mean()
        report("effects_of_patches", table.reset_index(), options)


def _coverage(name: str, seed: int) -> dict:
    """Fit a signal as large as its errors, which are correlated in time as X is."""
    rng = np.random.default_rng(seed)
    if name == ALTERNATING:
        values = lfilter([0.6], [1, 0.8], surfaces(128, rng), axis=0)[..., None]
    else:
        values = thinned(name)["X"].data_matrix
    X = FDataGrid(values, [np.linspace(0, 1, size) for size in values.shape[1:-1]])
    signal, coef = bump_signal(X)
    errors = noise.alternating if name == ALTERNATING else noise.correlated
    y = signal + errors(len(X), rng)
    model = FunctionalBilinearRegression().fit(X, y, positions=np.arange(len(X)))
    # The data say little about a box, so the prior sets its limits. They say much
    # about the changes that do occur, and those limits rest on the errors' covariance.
    first, second = rng.integers(len(X), size=(2, N_CHANGES))
    changes = FDataGrid(np.nan_to_num(values[first] - values[second]), X.grid_points)
    effects, true = model.effect(changes), signal[first] - signal[second]
    share = np.mean((effects.lower <= true) & (true <= effects.upper))
    low, high = (edge.data_matrix[0, ..., 0] for edge in model.confidence_bands().coef)
    points = np.mean(((low <= coef) & (coef <= high))[~model.mask_])
    row = {"X": name, "changes covered": share, "points covered": points}
    return row | covered(model, coef, rng)


def coverage(options: argparse.Namespace) -> None:
    """Report how often effects and simultaneous bands hold the truth."""
    names = [name for name in options.sets or SERIES if thinned(name)]
    cases = product([*names, ALTERNATING], seeds_of(options))
    table = pd.DataFrame(run_all(_coverage, cases, options.jobs))
    report(
        "effects_in_time", table.groupby("X", sort=False).mean().reset_index(), options
    )


def _finding(name: str, X: FDataGrid, y: np.ndarray) -> dict:
    model = FunctionalBilinearRegression().fit(X, y, positions=np.arange(len(y)))
    return {"data": name, "p-value": model.summary().predictors.p_value.iloc[0]}


def findings(options: argparse.Namespace) -> None:
    """Report the p-values of the real responses, on the whole surfaces."""
    sets = real_sets(options.sets or SERIES, options)
    cases = [(name, data.X, data.y) for name, data in sets.items()]
    report("findings", pd.DataFrame(run_all(_finding, cases, options.jobs)), options)


def main() -> None:
    """Print the tables that were asked for."""
    parts = {
        part.__name__: part for part in (level, power, patches, coverage, findings)
    }
    arguments = parser(__doc__)
    arguments.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    arguments.add_argument("--samples", type=int, default=400, help="repetitions")
    options = parse(arguments, designs=NULLS, sets=SERIES)
    for name in ["level"] if options.designs else options.only:
        parts[name](options)


if __name__ == "__main__":
    main()
