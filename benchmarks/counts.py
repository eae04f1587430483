"""Held-out Poisson deviance and interval coverage on real counts."""

import pandas as pd

from skfda_fblr import FunctionalBilinearRegression

from .common import held_out, parser, poisson_deviance, real_sets, report
from .peers import errors

FAMILIES = ("poisson", "negative_binomial")


def main() -> None:
    """Print each family beside the better of the two stored ``PoissonRegressor``."""
    options = parser(__doc__).parse_args()
    models = {name: FunctionalBilinearRegression(family=name) for name in FAMILIES}
    rival = errors.stored(errors.counts, options).drop(columns="mean").min(axis=1)
    table = [
        {
            "data": name,
            "family": family,
            "deviance": poisson_deviance(rows),
            "over PoissonRegressor": poisson_deviance(rows) / rival[name],
            "coverage": rows.covered.mean(),
            "seconds": rows.seconds.median(),
        }
        for name, data in real_sets(errors.COUNT_SETS, options).items()
        for family, rows in held_out(models, data, options.jobs).items()
    ]
    if table:
        report("counts", pd.DataFrame(table), options)


if __name__ == "__main__":
    main()
