"""Coverage of intervals and pointwise bands in the paper's simulations."""

import numpy as np
import pandas as pd
from skfda import FDataGrid

from skfda_fblr import FunctionalBilinearRegression
from skfda_fblr.datasets import make_bilinear_regression

from .common import paper_model, parser, report, run_all, seeds_of

MODELS = {"default": FunctionalBilinearRegression, "paper": paper_model}
SETTINGS = {"default": (1, 2, 3, 5, 6), "paper": (1, 2, 3)}
N_TEST = 400


def coverage(model: str, setting: int, seed: int) -> dict:
    """Return the shares of new responses and of the truth inside 95% limits."""
    X, y, truth = make_bilinear_regression(
        128 + N_TEST, setting=setting, return_truth=True, random_state=seed
    )
    fitted = MODELS[model]().fit(X[:128], y[:128])
    low, high = fitted.predict_interval(X[128:]).T
    bands = fitted.confidence_bands()

    def inside(band: tuple, true: FDataGrid) -> float:
        lower, upper = (edge.data_matrix[0] for edge in band)
        values = true.data_matrix[0]
        if true.dim_domain == 1:
            values = values * np.sign(np.vdot(values, lower + upper))
        return np.mean((lower <= values) & (values <= upper))

    row = {
        "model": model,
        "setting": setting,
        "responses": np.mean((low <= y[128:]) & (y[128:] <= high)),
        "surface": inside(bands.coef, truth.coef),
    }
    if setting >= 5:
        return row
    lower, upper = (edge.data_matrix[0] for edge in bands.alpha)
    width = np.mean(upper - lower) / np.ptp(truth.alpha.data_matrix[0])
    return row | {"α": inside(bands.alpha, truth.alpha), "α's width": width}


def main() -> None:
    """Print the mean shares."""
    arguments = parser(__doc__)
    arguments.add_argument("--samples", type=int, default=400, help="repetitions")
    options = arguments.parse_args()
    cases = [
        (model, setting, seed)
        for model, settings in SETTINGS.items()
        for setting in settings
        for seed in seeds_of(options)
    ]
    shares = pd.DataFrame(run_all(coverage, cases, options.jobs))
    table = shares.groupby(["model", "setting"]).mean().reset_index()
    report("coverage", table, options)


if __name__ == "__main__":
    main()
