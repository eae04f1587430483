"""Store more models of format 1, with every attribute that they had.

Run it as a script with the package of commit 00622fe on the path. The tests read the
file that it wrote, and call its ``attributes`` on today's package.
"""

import gzip
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
from skfda import FDataBasis, FDataGrid
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline

import skfda_fblr
from skfda_fblr import FunctionalBilinearClassifier as Classifier
from skfda_fblr import FunctionalBilinearRegression as Regression
from skfda_fblr import baselines
from skfda_fblr.datasets import make_bilinear_regression

FILE = Path(__file__).with_name("format1_attributes.pkl.gz")


def cases():
    """Yield a name, an estimator, X as FData or a dict of columns, and y."""
    X, y = make_bilinear_regression(24, setting=5, n_points=(5, 4), random_state=0)
    two = np.where(y > np.median(y), "yes", "no")
    three = np.array(list("abc"))[y.argsort().argsort() // 8]
    columns = {
        "surface": X,
        "age": np.cos(np.arange(24)),
        "male": np.arange(24) % 2 > 0,
    }
    masked = X.copy(data_matrix=X.data_matrix.copy())
    masked.data_matrix[:, 0, :2] = np.nan
    paper = {"n_components": 1, "smoothing_parameter": "igcv"}
    yield "two classes", Classifier(), columns, two
    yield "three classes", Classifier(class_weight="balanced", **paper), X, three
    yield "squared, two", Classifier(loss="squared", **paper), X, two
    yield "squared, three", Classifier(loss="squared", **paper), columns, three
    yield "mask", Regression(fit_intercept=False, n_components="full"), masked, y
    yield "constant", Regression(), X, np.ones(24)
    yield "known", Regression(covariance=np.minimum, **paper), X, y
    yield "start", Regression(init=baselines.GMRFRegression().fit(X, y), **paper), X, y
    yield "cv", Regression(n_components="full", smoothing_parameter="cv", cv=2), X, y
    yield "baseline", baselines.ProductFPCRegression(), columns, y
    curves = baselines.SurfaceVectorizer(), baselines.RKHSLinearRegression()
    yield "pipeline", make_pipeline(*curves), X, y
    search = GridSearchCV(Regression(**paper), {"n_components": [1, "full"]}, cv=2)
    yield "search", search, X, y


def unfitted():
    return [
        Regression(n_components=2),
        Classifier(loss="squared"),
        skfda_fblr.FunctionalMultilinearRegression(),
        baselines.GMRFRegression(),
        baselines.SurfaceAverager(),
    ]


def as_input(X):
    return pd.DataFrame(X) if isinstance(X, dict) else X


def plain(value):
    """Flatten a result to a list of numbers and text."""
    if isinstance(value, FDataGrid):
        return plain([value.data_matrix, value.grid_points])
    if isinstance(value, FDataBasis):
        return plain([value.coefficients, value.domain_range])
    if isinstance(value, pd.DataFrame | pd.Series):
        return plain([value.to_numpy(), list(value.index)])
    if isinstance(value, list | tuple):
        return [each for part in value for each in plain(part)]
    if isinstance(value, np.ndarray | np.generic | int | float | str):
        return np.ravel(value).tolist()
    return [type(value).__name__]


def attributes(fitted, X):
    """Return what each fitted attribute and method of a model gives."""
    found = {}
    for method in "predict", "predict_proba", "decision_function":
        if hasattr(fitted, method):
            found[method] = getattr(fitted, method)(X)
    if not type(fitted).__module__.startswith("skfda_fblr"):
        return {name: plain(value) for name, value in found.items()}
    for name in dir(fitted):
        if name[0] != "_" == name[-1] and hasattr(fitted, name):
            found[name] = getattr(fitted, name)
    if isinstance(fitted, Regression):
        found["std"] = fitted.predict(X, return_std=True)
        found["interval"] = fitted.predict_interval(X, 0.8)
    if hasattr(fitted, "confidence_bands"):
        bands = np.atleast_1d(fitted.confidence_bands(0.8))
        found["bands"] = [[each.alpha, each.beta, each.coef] for each in bands]
    return {name: plain(value) for name, value in found.items()}


if __name__ == "__main__":
    stored = {
        name: (model.fit(as_input(X), y), X, y, attributes(model, as_input(X)))
        for name, model, X, y in cases()
    }
    with gzip.open(FILE, "xb") as file:
        pickle.dump((stored, unfitted()), file, protocol=4)
