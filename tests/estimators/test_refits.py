"""A fit replaces the earlier model whole, or leaves it whole."""

import warnings
from types import MappingProxyType

import numpy as np
import pandas as pd
import pytest
from skfda import FDataGrid

from skfda_fblr import FunctionalBilinearClassifier, FunctionalBilinearRegression
from skfda_fblr.baselines import SurfaceVectorizer
from tests.estimators.test_known import draw, frame
from tests.pickles.store import behaviour, further_results

RNG, X, SIGNAL = draw(80)
DRIFTING = SIGNAL + 4 * np.sin(np.arange(80) / 7)
CURVES = FDataGrid(np.outer(SIGNAL, np.arange(9)) + RNG.normal(size=(80, 9)))


@pytest.mark.parametrize(
    ("model", "first", "second"),
    [
        (FunctionalBilinearRegression(), CURVES, DRIFTING),
        (FunctionalBilinearRegression(), SIGNAL + RNG.normal(size=80), DRIFTING),
        (FunctionalBilinearClassifier(), np.arange(80) % 3, DRIFTING > 0),
    ],
    ids=["curves", "numbers", "classes"],
)
def test_a_fit_that_is_stopped_at_its_last_warning_changes_nothing(
    model, first, second
):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        model.fit(frame(X), first)
    before = behaviour(model, frame(X)) | further_results(model, frame(X))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        with pytest.raises(UserWarning, match="neighbouring rows"):
            model.fit(X[:, :3], second)
    np.testing.assert_equal(
        behaviour(model, frame(X)) | further_results(model, frame(X)), before
    )


def test_a_first_fit_that_fails_leaves_the_model_unfitted():
    for model in FunctionalBilinearRegression(), SurfaceVectorizer():
        parameters = set(vars(model))
        with pytest.raises(ValueError, match="samples"):
            model.fit(X[:0], SIGNAL[:0])
        assert set(vars(model)) == parameters


def test_nothing_is_left_of_the_earlier_model():
    counts = RNG.poisson(np.exp(SIGNAL))
    model = FunctionalBilinearRegression().fit(frame(X), CURVES)
    model.set_params(family="poisson").fit(X, counts)
    new = FunctionalBilinearRegression(family="poisson").fit(X, counts)
    assert vars(model).keys() == vars(new).keys()


def test_parameters_are_checked_before_x_is_read():
    with pytest.raises(ValueError, match="'max_iter' parameter"):
        FunctionalBilinearRegression(max_iter=0).fit(pd.DataFrame(), [])


def test_a_parameter_by_column_may_be_any_mapping():
    y, tuning = SIGNAL + RNG.normal(size=80), {"scan": "cv"}
    plain, proxy = (
        FunctionalBilinearRegression(n_components=1, smoothing_parameter=each)
        .fit(frame(X), y)
        .predict(frame(X))
        for each in (tuning, MappingProxyType(tuning))
    )
    np.testing.assert_array_equal(proxy, plain)
