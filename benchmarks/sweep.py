"""Fit random parts of every real set, and count the fits that fail.

Each case has a random subset of the samples, a grid that may be coarser, and its groups
or none. A fit fails if it raises an error, or gives a result that is not finite.
"""

import traceback
import warnings
from typing import Any

import numpy as np
import pandas as pd
from skfda import FDataGrid

from skfda_fblr import (
    FunctionalBilinearClassifier,
    FunctionalBilinearRegression,
    FunctionalBilinearSurvival,
    FunctionalMultilinearRegression,
)

from .common import DATA, Samples, filled, load, parser, report, run_all, stand_in

FEWEST, MOST, MOST_CLASSES = 12, 1500, 40


def whole(name: str) -> Samples:
    """Return a set, with its numbers, classes, curves or survival times as y."""
    if name == "stand-in":
        return stand_in()
    X, y, arrays = load(name)
    if "v" in arrays:
        y = FDataGrid(arrays["Y"], arrays["v"])
    elif "event" in arrays:
        y = np.rec.fromarrays([arrays["event"], arrays["time"]], names="event,time")
    return Samples(X, y, arrays.get("groups"))


def model_for(data: Samples) -> Any:
    """Return the default estimator of such a response."""
    if isinstance(data.y, np.recarray):
        return FunctionalBilinearSurvival()
    if data.X.dim_domain > 2:
        return FunctionalMultilinearRegression()
    is_real = isinstance(data.y, FDataGrid) or data.y.dtype.kind == "f"
    if is_real or len(np.unique(data.y)) > MOST_CLASSES:
        return FunctionalBilinearRegression()
    return FunctionalBilinearClassifier()


def part_of(data: Samples, rng: np.random.Generator) -> Samples:
    """Return some samples, on every first, second or third point of each long axis."""
    n = len(data.y)
    size = round(np.exp(rng.uniform(np.log(FEWEST), np.log(min(n, MOST)))))
    rows, grids = np.sort(rng.choice(n, size, replace=False)), data.X.grid_points
    steps = [slice(None, None, rng.integers(1, 4) if len(g) > 8 else 1) for g in grids]
    values = data.X.data_matrix[rows][(slice(None), *steps)]
    X = FDataGrid(values, [grid[step] for grid, step in zip(grids, steps, strict=True)])
    has_groups = data.groups is not None and rng.random() < 0.5
    groups = data.groups[rows] if has_groups else None
    return Samples(filled(X, np.arange(size)), data.y[rows], groups)


def failures(name: str, seeds: range) -> dict:
    """Fit a part of one set for each seed, and print what goes wrong."""
    warnings.simplefilter("ignore")
    data, count = whole(name), 0
    for seed in seeds:
        X, y, groups = part_of(data, np.random.default_rng([seed, *name.encode()]))
        X = pd.DataFrame({"X": X})
        try:
            model = model_for(data).fit(X, y, groups=groups)
            model.summary()
            found = getattr(model, "predict_proba", model.predict)(X)
            np.asarray_chkfinite(getattr(found, "data_matrix", found))
        except Exception:
            print(f"{name}, seed {seed}:\n{traceback.format_exc(-3)}")
            count += 1
    return {"data": name, "fits": len(seeds), "failed": count}


def main() -> None:
    """Print the counts, and end with an error if any fit failed."""
    arguments = parser(__doc__)
    arguments.add_argument("--first-seed", type=int, default=1000)
    options = arguments.parse_args()
    names = sorted(path.stem for path in DATA.glob("*.npz"))
    names, count = (["stand-in"], 2) if options.quick or not names else (names, 20)
    seeds = range(options.first_seed, options.first_seed + count)
    rows = run_all(failures, [(name, seeds) for name in names], options.jobs)
    table = pd.DataFrame(rows)
    print(table.to_string(index=False))
    total = {"data sets": [len(table)], **table[["fits", "failed"]].sum()}
    report("sweep", pd.DataFrame(total), options)
    if table.failed.any():
        raise SystemExit("Some fits failed.")


if __name__ == "__main__":
    main()
