"""Whether ``nonlinear=True`` recovers a known curve, and what it costs without one."""

import numpy as np
import pandas as pd

from skfda_fblr import FunctionalBilinearRegression

from .common import parser, report, run_all
from .inference import GRIDS, signal_of, surfaces

CURVES = {
    "straight": lambda x: x,
    "U": lambda x: (x - 0.3) ** 2,
    "saturating": lambda x: np.tanh(2 * x),
}
N, N_TEST = 200, 500


def recover(name: str, seed: int) -> dict:
    """Fit both models, and compare the leading curve with the true one."""
    rng = np.random.default_rng(seed)
    X = surfaces(N + N_TEST, rng)
    signal = signal_of(CURVES[name](X), "bump", 2)[0]
    y, row = signal[:N] + 0.5 * rng.normal(size=N), {"true curve": name}
    for label in "default", "nonlinear":
        model = FunctionalBilinearRegression(
            nonlinear=label == "nonlinear", grid_points=GRIDS
        )
        row[f"{label}'s risk"] = np.mean(
            (model.fit(X[:N], y).predict(X[N:]) - signal[N:]) ** 2
        )
    values = X[N:, ::3, ::3].ravel()
    found = model.gamma_(values)[0, :, 0]
    weights = model.candidates_.weight
    return row | {
        "correlation with the curve": np.corrcoef(found, CURVES[name](values))[0, 1],
        "curve supported": weights[weights.index.str.endswith("curved")].sum() > 0.5,
    }


def main() -> None:
    """Print the mean over seeds for each curve."""
    options = parser(__doc__).parse_args()
    seeds = range(1000, 1001 if options.quick else 1020)
    rows = run_all(
        recover, [(name, seed) for name in CURVES for seed in seeds], options.jobs
    )
    table = pd.DataFrame(rows).groupby("true curve", sort=False).mean()
    report("curves", table.reset_index(), options)


if __name__ == "__main__":
    main()
