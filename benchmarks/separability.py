"""The level and power of the separability test at 5%."""

import numpy as np
import pandas as pd

from skfda_fblr import separability_test
from skfda_fblr.datasets import make_bilinear_regression

from .common import parser, report, run_all

# The share of the variance that comes from a second separable covariance.
SHARES = (0.0, 0.1, 0.25, 0.5)


def rejects(share: float, n: int, seed: int) -> dict:
    """Test one sample of a sum of two unlike separable processes."""
    rng = np.random.default_rng(seed)
    first, second = (
        make_bilinear_regression(n, n_points=(30, 20), random_state=rng)[0].data_matrix
        for _ in range(2)
    )
    # Shifting both axes by a third keeps the second separable, with other modes.
    second = np.roll(second, (10, 7), axis=(1, 2))
    X = np.sqrt(1 - share) * first + np.sqrt(share) * second
    pvalue = separability_test(X, n_resamples=199, random_state=rng).pvalue
    return {"second share": share, "n": f"n = {n}", "rejected": pvalue <= 0.05}


def main() -> None:
    """Print the share of samples rejected."""
    options = parser(__doc__).parse_args()
    cases = [
        (share, n, seed)
        for share in SHARES
        for n in (50, 100, 200)
        for seed in range(2 if options.quick else 100 if share else 500)
    ]
    results = pd.DataFrame(run_all(rejects, cases, options.jobs))
    table = results.pivot_table("rejected", "second share", "n", sort=False)
    report("separability", table.reset_index(), options)


if __name__ == "__main__":
    main()
