"""The default beside its peers: errors against their stored ones, times in one run."""

import argparse
from typing import Any

import pandas as pd
from sklearn.base import clone

from skfda_fblr import FunctionalBilinearRegression

from ..common import folds, parser, real_sets, report, run_all, timed_fit
from . import errors


def _seconds(model: Any, *train: Any) -> float:
    return timed_fit(clone(model), *train)


def times(methods: dict[str, Any], options: argparse.Namespace) -> pd.DataFrame:
    """Return the default's seconds for one fit, and the others' as multiples."""
    sets = {
        f"setting 1, n = {n}": errors.simulation(1, n, 100, 0)[0]
        for n in (() if options.quick else (64, 256))
    }
    for name, data in real_sets(errors.PEER_SETS, options).items():
        sets[name] = next(folds(data))[0]
    table = pd.DataFrame(
        {
            name: run_all(_seconds, [(model, *s) for s in sets.values()], options.jobs)
            for name, model in methods.items()
        },
        list(sets),
    )
    ours = table.pop("default")
    return ours.to_frame("default, seconds").join(table.div(ours, axis=0))


def main() -> None:
    """Print the tables."""
    options = parser(__doc__).parse_args()
    ours = {"default": FunctionalBilinearRegression()}
    tables = {
        "simulated": errors.risks(ours, options).join(
            errors.stored(errors.simulated, options)
        ),
        "real": errors.scores(ours, errors.PEER_SETS, options).join(
            errors.stored(errors.splines, options)
        ),
        "time": times(ours | errors.linear_peers(), options),
    }
    for name, table in tables.items():
        if len(table):
            report(f"peers_{name}", table.rename_axis("data").reset_index(), options)


if __name__ == "__main__":
    main()
