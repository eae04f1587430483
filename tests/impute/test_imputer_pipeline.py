import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline

from skfda_fblr import FunctionalBilinearRegression, PACEImputer, surfaces_from_frame
from skfda_fblr.datasets import excess_risk, make_bilinear_regression, make_sparse

PIPELINE = make_pipeline(PACEImputer(), FunctionalBilinearRegression(random_state=0))


@pytest.fixture(scope="module")
def data():
    """Return the same sparse surfaces in three forms, and the response."""
    X, y = make_bilinear_regression(60, n_points=(12, 20), random_state=0)
    array = make_sparse(X, (5, 9), random_state=0).data_matrix[..., 0]
    i, j, k = np.nonzero(~np.isnan(array))
    s, t = X.grid_points
    table = pd.DataFrame({"sample": i, "s": s[j], "t": t[k], "value": array[i, j, k]})
    table = table.sample(frac=1, random_state=0)
    grid, irregular = (surfaces_from_frame(table, irregular=f) for f in (False, True))
    return [array, grid, irregular], y


def test_cross_validation_agrees_across_inputs(data):
    forms, y = data
    scores = [cross_val_score(PIPELINE, X, y, cv=3, error_score="raise") for X in forms]
    assert scores[0].min() > 0.9
    assert_allclose(scores[1:], [scores[0]] * 2, atol=1e-6)


def test_a_pickled_pipeline_predicts_the_same(data):
    forms, y = data
    fitted = clone(PIPELINE).fit(forms[2], y)
    restored = pickle.loads(pickle.dumps(fitted))
    for X in forms:
        assert_array_equal(restored.predict(X), fitted.predict(forms[2]))


def test_risk_falls_as_the_surfaces_fill():
    X, y, truth = make_bilinear_regression(
        150, n_points=(15, 30), return_truth=True, random_state=0
    )
    few, many = (
        excess_risk(clone(PIPELINE).fit(make_sparse(X, L, random_state=0), y), truth)
        for L in (3, 20)
    )
    assert many < few < 0.05 * excess_risk(0 * truth.coef, truth)
