"""Fit random parts of every real set, and count the fits that fail.

Each case has a random subset of the samples, a grid that may be coarser, and its groups
or none. A fit fails if it raises an error, or gives a result that is not finite.
"""

import traceback
import warnings

import numpy as np
import pandas as pd
from skfda import FDataGrid

from skfda_fblr import (
    FunctionalBilinearClassifier,
    FunctionalBilinearRegression,
    FunctionalMultilinearRegression,
)

from .common import DATA, Samples, filled, load, parser, report, run_all, stand_in

FEWEST, MOST, MOST_CLASSES = 12, 1500, 40


def whole(name: str) -> Samples | None:
    """Return a set if it has one number or class for each surface or volume."""
    if name == "stand-in":
        return stand_in()
    with np.load(DATA / f"{name}.npz") as file:
        if not {"X", "y", "s", "t"} <= set(file) or file["y"].ndim > 1:
            return None
    X, y, arrays = load(name)
    return Samples(X, y, arrays.get("groups"))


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


def failures(name: str, seeds: range) -> dict | None:
    """Fit a part of one set for each seed, and print what goes wrong."""
    if (data := whole(name)) is None:
        return None
    warnings.simplefilter("ignore")
    is_class = data.y.dtype.kind != "f" and len(np.unique(data.y)) <= MOST_CLASSES
    if data.X.dim_domain > 2:
        model = FunctionalMultilinearRegression()
    elif is_class:
        model = FunctionalBilinearClassifier()
    else:
        model = FunctionalBilinearRegression()
    count = 0
    for seed in seeds:
        X, y, groups = part_of(data, np.random.default_rng([seed, *name.encode()]))
        try:
            model.fit(X, y, groups=groups).summary()
            np.asarray_chkfinite(model.predict_interval(X))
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
    table = pd.DataFrame([row for row in rows if row])
    print(table.to_string(index=False))
    total = {"data sets": [len(table)], **table[["fits", "failed"]].sum()}
    report("sweep", pd.DataFrame(total), options)
    if table.failed.any():
        raise SystemExit("Some fits failed.")


if __name__ == "__main__":
    main()
