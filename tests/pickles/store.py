"""Store fitted models in the current format: ``python -m tests.pickles.store``.

Run it once for each new format version. Never replace a stored file.
"""

import gzip
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.pipeline import make_pipeline

import skfda_fblr
from skfda_fblr import baselines, rkhs
from skfda_fblr._storage import FORMAT_VERSION
from skfda_fblr.datasets import make_sparse
from tests.helpers import MODES, model, surfaces

RESULTS = ("alpha_", "beta_", "coef_", "intercept_", "covariance_", "covariates_")


def cases():
    """Yield a name, an estimator, X and y."""
    X, y = surfaces(24, (7, 5), setting=5)
    for mode in MODES:
        yield mode, model(mode), X, y
    kernels = rkhs.PeriodicKernel(), rkhs.GaussianKernel()
    yield "kernels", model("paper", regularization=kernels), X, y
    kernels = rkhs.CosineKernel(), rkhs.RKHSRegularization(np.minimum)
    yield "more kernels", model("paper", regularization=kernels), X, y
    yield "covariates", model(), pd.DataFrame({"X": X, "age": np.arange(24.0)}), y
    yield (
        "classes",
        skfda_fblr.FunctionalBilinearClassifier(),
        X,
        np.digitize(y, [-5, 5]),
    )
    volumes = X.data_matrix * [1, 2, 3] + np.random.default_rng(0).normal(
        size=(24, 7, 5, 3)
    )
    yield "volumes", skfda_fblr.FunctionalMultilinearRegression(), volumes, y
    sparse = make_sparse(X, 3, random_state=0)
    yield "sparse", make_pipeline(skfda_fblr.PACEImputer(), model()), sparse, y
    for name in baselines.__all__:
        estimator = getattr(baselines, name)()
        if name.startswith("Surface"):
            yield name, make_pipeline(estimator, baselines.RKHSLinearRegression()), X, y
        elif name != "RKHSLinearRegression":
            yield name, estimator, X, y


def numbers(value):
    """Flatten a result to the numbers in it."""
    if isinstance(value, list | tuple):
        return np.concatenate([numbers(each) for each in value])
    if callable(value):
        value = value([np.linspace(0, 1, 4)] * value.dim_domain, grid=True)
    return np.asarray(value, dtype=float).ravel()


def behaviour(fitted, X):
    """Return everything that a user can get from a fitted model."""
    X = pd.DataFrame(X) if isinstance(X, dict) else X
    found = {name: getattr(fitted, name) for name in RESULTS if hasattr(fitted, name)}
    for method in ("predict", "predict_proba", "predict_interval"):
        if hasattr(fitted, method):
            found[method] = getattr(fitted, method)(X)
    if hasattr(fitted, "confidence_bands"):
        bands = fitted.confidence_bands()
        found |= {
            "bands": [[*each.factors, each.coef] for each in np.atleast_1d(bands)],
            "path": fitted.tuning_path_ or 0,
        }
    return {name: numbers(value).tolist() for name, value in found.items()}


if __name__ == "__main__":
    stored = {}
    for name, estimator, X, y in cases():
        fitted = estimator.fit(X, y)
        # A DataFrame's own pickle may not outlive its version of pandas.
        if isinstance(X, pd.DataFrame):
            X = {column: X[column].values for column in X}
        stored[name] = fitted, X, behaviour(fitted, X)
    with gzip.open(
        Path(__file__).with_name(f"format{FORMAT_VERSION}.pkl.gz"), "xb"
    ) as file:
        pickle.dump(stored, file, protocol=4)
