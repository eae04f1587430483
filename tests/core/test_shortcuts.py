"""Work that is skipped or shared leaves the results as they would be without that."""

import numpy as np
import pytest

from skfda_fblr import FunctionalBilinearRegression, FunctionalMultilinearRegression
from skfda_fblr._core.mixed_model import MixedModel
from skfda_fblr._core.random_effects import Intercepts
from skfda_fblr._core.reweighting import best_variances
from skfda_fblr._core.ridge import Ridge
from skfda_fblr.rkhs import SobolevKernel
from tests.estimators.studies import GRIDS, as_fdata, functions
from tests.helpers import assert_close

N = 80
GROUPS = np.arange(N) // 4


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def data(rng):
    values, signal = functions(rng, N)
    y = signal + rng.normal(size=N)[GROUPS] + 0.3 * rng.standard_t(3, N)
    return as_fdata(values), y


def test_the_pooled_fit_is_the_fit_without_groups(data):
    grouped = FunctionalBilinearRegression().fit(*data, groups=GROUPS).candidates_
    plain = FunctionalBilinearRegression().fit(*data).candidates_
    assert grouped.dof["full, no random effects"] == pytest.approx(
        plain.dof["full"], 0.25
    )


def test_the_best_variances_promise_no_gain_under_a_poor_prior(rng):
    features = rng.normal(size=(N, 10))
    y = features @ rng.normal(0, 8, 10) + rng.normal(size=N)[GROUPS]
    groups, y = [Intercepts.at(1.0 * GROUPS[:, None])], y + rng.normal(size=N)
    model = MixedModel(groups, np.ones(N), features, np.ones((N, 1)), y, N - 1)
    best, gain = best_variances(model, np.empty((0, 2)), tunes_prior=True)
    assert gain > 5
    assert best_variances(model, best, tunes_prior=True)[1] < 0.01


@pytest.mark.filterwarnings("ignore:The residuals of neighbouring rows")
@pytest.mark.parametrize(
    ("tuning", "rank", "n_axes"), [("igcv", "auto", 2), ("cv", 2, 2), ("igcv", 2, 3)]
)
def test_a_search_by_rough_fits_ends_at_the_exact_one(rng, tuning, rank, n_axes):
    grids = (*GRIDS, np.linspace(0, 1, 4))[:n_axes]
    values, signal = functions(rng, N, grids)
    X, y = as_fdata(values, grids), signal + 0.3 * rng.standard_t(3, N)
    shared = {"family": "student", "regularization": SobolevKernel()}
    tuned = FunctionalMultilinearRegression(
        smoothing_parameter=tuning, n_components=rank, **shared
    ).fit(X, y)
    (name,) = tuned.candidates_.index
    exact = FunctionalMultilinearRegression(
        smoothing_parameter=tuple(tuned.smoothing_parameter_),
        n_components="full" if name == "full" else tuned.n_components_,
        init="auto" if name == "full" else tuned,
        **shared,
    ).fit(X, y)
    assert_close(tuned.predict(X), exact.predict(X), 1e-3)


@pytest.mark.parametrize(
    ("shape", "size"), [((30, 5), 1), ((5, 30), 1), ((5, 30), 1e4)]
)
def test_the_variances_of_a_few_rows_are_the_dense_ones(rng, shape, size):
    features, rows = rng.normal(size=shape), size * rng.normal(size=(4, shape[1]))
    dense = rows @ np.linalg.inv(features.T @ features + np.eye(shape[1])) @ rows.T
    assert_close(Ridge(features, features[:, 0]).variances(rows), dense.diagonal())
