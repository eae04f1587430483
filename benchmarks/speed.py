"""Time and memory, as ratios measured in one run."""

import tracemalloc
from functools import partial

import numpy as np
import pandas as pd

from skfda_fblr import FunctionalBilinearRegression
from skfda_fblr.datasets import make_bilinear_regression

from .common import flatten, paper_model, parser, report, ridge_for, seconds


def against_ridge(n: int, setting: int, seeds: range) -> dict:
    """Time the paper's fit and the default against ``RidgeCV``, worst seed too."""
    times = []
    for seed in seeds:
        X, y = make_bilinear_regression(n, setting=setting, random_state=seed)
        flat = flatten(X)
        fits = (
            partial(ridge_for(flat).fit, flat, y),
            partial(paper_model().fit, X, y),
            partial(FunctionalBilinearRegression().fit, X, y),
        )
        times.append([seconds(fit) for fit in fits])
    ridge, paper, default = np.transpose(times)
    return {
        "setting": setting,
        "ridge, seconds": np.median(ridge),
        "paper / ridge": np.median(paper / ridge),
        "default / ridge": np.median(default / ridge),
        "default / ridge, worst": np.max(default / ridge),
    }


def against_projection(n: int, shape: tuple[int, int]) -> dict:
    """Time the default against one projection of X, and trace its memory."""
    X, y = make_bilinear_regression(n, n_points=shape, random_state=0)
    values = X.data_matrix[..., 0]
    left, right = (np.random.default_rng(0).normal(size=(size, 32)) for size in shape)
    projection = seconds(lambda: left.T @ values @ right, 3)
    fit = partial(FunctionalBilinearRegression().fit, X, y)
    time = seconds(fit, 3)
    tracemalloc.start()
    fit()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return {
        "n": n,
        "grid": " × ".join(map(str, shape)),
        "seconds": time,
        "default / projection": time / projection,
        "extra memory / X": peak / values.nbytes,
    }


def main() -> None:
    """Print both tables. Run it on an idle machine; it needs 10 GB of memory."""
    options = parser(__doc__).parse_args()
    settings, seeds = ((1,), range(1)) if options.quick else ((1, 2, 3, 5, 6), range(5))
    rows = [against_ridge(256, setting, seeds) for setting in settings]
    report("speed", pd.DataFrame(rows), options)

    sizes = [(1000, (100, 100))]
    if not options.quick:
        sizes += [(10_000, (100, 100)), (100_000, (100, 100))]
        sizes += [(1000, (316, 316)), (10_000, (316, 316)), (1000, (1000, 100))]
    report("scaling", pd.DataFrame([against_projection(*s) for s in sizes]), options)


if __name__ == "__main__":
    main()
