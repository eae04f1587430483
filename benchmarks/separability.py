"""The level and power of the separability test at 5%."""

import numpy as np
import pandas as pd

from skfda_fblr import separability_test
from skfda_fblr.datasets import make_bilinear_regression

from .common import parser, report, run_all

# The bootstrap, the kind of surface, and the second covariance's share of variance.
CASES = (
    ("parametric", "Gaussian", 0.0),
    ("parametric", "t, 5 dof", 0.0),
    ("parametric", "Brownian sheet", 0.0),
    ("parametric", "Gaussian", 0.1),
    ("parametric", "Gaussian", 0.25),
    ("parametric", "Gaussian", 0.5),
    ("empirical", "Gaussian", 0.0),
    ("empirical", "Gaussian", 0.25),
)


def rejects(bootstrap: str, kind: str, share: float, n: int, seed: int) -> dict:
    """Test one sample of a sum of two unlike separable processes."""
    rng = np.random.default_rng(seed)
    first, second = (
        make_bilinear_regression(n, n_points=(30, 20), random_state=rng)[0].data_matrix
        for _ in range(2)
    )
    # Shifting both axes by a third keeps the second separable, with other modes.
    second = np.roll(second, (10, 7), axis=(1, 2))
    X = np.sqrt(1 - share) * first + np.sqrt(share) * second
    if kind == "Brownian sheet":
        X = rng.standard_normal(X.shape).cumsum(1).cumsum(2)
    elif kind == "t, 5 dof":
        X /= np.sqrt(rng.chisquare(5, n))[:, None, None, None]
    test = separability_test(X, bootstrap=bootstrap, n_resamples=99, random_state=rng)
    case = {"bootstrap": bootstrap, "surfaces": kind, "second share": share}
    return case | {"n": f"n = {n}", "rejected": test.pvalue <= 0.05}


def main() -> None:
    """Print the share of samples rejected."""
    options = parser(__doc__).parse_args()
    cases = [
        (*case, n, seed)
        for case in CASES
        for n in (50, 100, 200)
        for seed in range(2 if options.quick else 100 if case[2] else 1000)
    ]
    results = pd.DataFrame(run_all(rejects, cases, options.jobs))
    keys = ["bootstrap", "surfaces", "second share"]
    table = results.pivot_table("rejected", keys, "n", sort=False)
    report("separability", table.reset_index(), options)


if __name__ == "__main__":
    main()
