"""The manual's table of which options work with which responses, cell by cell."""

import inspect
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from skfda import FDataGrid

from skfda_fblr import FunctionalBilinearSurvival, PACEImputer
from tests.estimators.studies import as_fdata, estimator, functions, respond
from tests.pickles.store import numbers

TABLE = pd.read_csv(Path(__file__).parents[1] / "docs" / "options.csv", index_col=0)
KINDS = {
    "Gaussian": ["gaussian"],
    "Student": ["student"],
    "Counts": ["poisson", "negative_binomial"],
    "Gamma": ["gamma"],
    "Binomial": ["binomial"],
    "Two classes": ["binary"],
    "More classes": ["classes"],
    "Several y": ["several"],
    "Curves": ["curves"],
    "Survival": ["survival"],
}
N, GRIDS = 48, (np.linspace(0, 1, 4), np.linspace(0, 1, 3))
RNG, ROWS = np.random.default_rng(0), np.arange(N)
VALUES, SIGNAL = functions(RNG, N, GRIDS)
X = as_fdata(VALUES, GRIDS)
LINEAR = SIGNAL + 1.5 * np.sin(ROWS // 6)
GAPS = np.where(RNG.random(VALUES.shape) < 0.1, np.nan, VALUES)
# For each row: the estimator's parameters, and the arguments of fit.
OPTIONS = {
    "``groups``": ({}, {"groups": np.c_[ROWS // 6, ROWS % 3]}),
    "``positions``, times": ({}, {"positions": ROWS}),
    "``positions``, places": ({}, {"positions": np.c_[ROWS // 12, ROWS // 3 % 4]}),
    "``offset``": ({}, {"offset": np.sin(ROWS // 6)}),
    "``trials``": ({}, {"trials": 10}),
    "``sample_weight``": ({}, {"sample_weight": ROWS % 3 + 0.5}),
    "Covariates, several predictors": (
        {},
        {"X": pd.DataFrame({"X": X, "Z": X[::-1], "age": np.sin(ROWS // 6)})},
    ),
    "``nonlinear``": ({"nonlinear": True}, {}),
    "``imputer``": ({"imputer": PACEImputer()}, {"X": as_fdata(GAPS, GRIDS)}),
    "``n_components``": ({"n_components": 2}, {}),
    '``"igcv"``': ({"n_components": 1, "smoothing_parameter": "igcv"}, {}),
    '``"cv"``': ({"n_components": "full", "smoothing_parameter": "cv", "cv": 2}, {}),
    "Fixed penalties": ({"n_components": 1, "smoothing_parameter": 1e-3}, {}),
    "``deflation``": (
        {"n_components": 2, "smoothing_parameter": 1e-3, "deflation": True},
        {},
    ),
    "Your own ``cv``": ({"cv": 3}, {}),
    "``fit_intercept=False``": ({"fit_intercept": False}, {}),
}


def response(kind):
    rng = np.random.default_rng(1)
    if kind == "binomial":
        return rng.binomial(10, 1 / (1 + np.exp(-LINEAR))) / 10
    if kind == "survival":
        times = rng.exponential(np.exp(-LINEAR))
        return pd.DataFrame({"event": ROWS % 5 > 0, "time": times})
    if kind not in ("several", "curves"):
        return respond(kind, LINEAR, rng)
    y = np.outer(LINEAR, [1, 2, 2, 1, 0.5]) + 0.4 * rng.normal(size=(N, 5))
    return y[:, :2] if kind == "several" else FDataGrid(y)


def unfitted(kind):
    if kind == "survival":
        return FunctionalBilinearSurvival()
    return estimator("gaussian" if kind in ("several", "curves") else kind)


def results(kind, parameters, arguments):
    """Fit, and return the numbers of every kind of result."""
    model, y, given = unfitted(kind).set_params(**parameters), response(kind), {"X": X}
    given |= {"trials": 10} if kind == "binomial" else {}
    given |= arguments
    model.fit(y=y, **given)
    given.pop("sample_weight", None)
    summary = model.summary()
    bands = np.atleast_1d(model.confidence_bands(predictor="X"))
    found = [
        model.predict_interval(**given),
        model.diagnose(y=y, **given).studentised,
        summary.held_out,
        summary.predictors.p_value,
        [each.coef for each in bands],
    ]
    assert str(summary)
    return numbers(found)


@cache
def plain(kind):
    return results(kind, {}, {})


def test_the_table_has_these_rows_and_columns():
    assert (list(TABLE.index), list(TABLE)) == (list(OPTIONS), list(KINDS))


@pytest.mark.filterwarnings("ignore:The residuals of neighbouring rows")
@pytest.mark.parametrize("option", OPTIONS)
@pytest.mark.parametrize(
    ("column", "kind"), [(column, kind) for column in KINDS for kind in KINDS[column]]
)
def test_an_option_works_or_is_refused_as_the_table_says(option, column, kind):
    parameters, arguments = OPTIONS[option]
    if TABLE.loc[option, column] == "yes":
        found = results(kind, parameters, arguments)
        assert np.isfinite(found).all()
        if kind != "binomial" or option != "``trials``":
            assert not np.array_equal(found, plain(kind)), "It was ignored."
        return
    assert TABLE.loc[option, column] == "no"
    model = unfitted(kind)
    taken = {*model.get_params(), *inspect.signature(model.fit).parameters}
    if {*parameters, *arguments} <= taken:
        with pytest.raises(ValueError, match="|".join([*parameters, *arguments])):
            results(kind, parameters, arguments)
