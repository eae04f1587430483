"""Work that is skipped or shared: it is counted, and its results are checked."""

from unittest import mock

import numpy as np
import pandas as pd
import pytest

from skfda_fblr import FunctionalBilinearRegression, FunctionalMultilinearRegression
from skfda_fblr._core import paper, reweighting
from skfda_fblr._core import paper as solver
from skfda_fblr._core import random_effects as effects
from skfda_fblr._core import reweighting as mixed
from skfda_fblr._core.families import Poisson
from skfda_fblr._core.least_squares import Samples
from skfda_fblr._core.mixed_model import MixedModel
from skfda_fblr._core.random_effects import Intercepts, Series
from skfda_fblr._core.ridge import Ridge
from tests.estimators.studies import GRIDS, as_fdata, functions
from tests.helpers import assert_close

N = 80
GROUPS = np.arange(N) // 4


def spy(module, name):
    return mock.patch.object(module, name, wraps=getattr(module, name))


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
    assert grouped.dof["full, pooled"] == pytest.approx(plain.dof["full"], 0.25)


def test_a_series_needs_no_sparse_factorisation():
    series = Series.at(np.column_stack([np.zeros(N), np.arange(N)]))
    with spy(effects, "splu") as splu:
        effects.MixedEquations(effects.Incidence([series], np.ones(N)), np.ones((1, 2)))
    assert not splu.called


def test_the_best_variances_promise_no_gain_under_a_poor_prior(rng):
    features = rng.normal(size=(N, 10))
    y = features @ rng.normal(0, 8, 10) + rng.normal(size=N)[GROUPS]
    groups, y = [Intercepts.at(1.0 * GROUPS[:, None])], y + rng.normal(size=N)
    model = MixedModel(groups, np.ones(N), features, np.ones((N, 1)), y, N - 1)
    best, gain = mixed.best_variances(model, np.empty((0, 2)), tunes_prior=True)
    assert gain > 5
    assert mixed.best_variances(model, best, tunes_prior=True)[1] < 0.01


@pytest.fixture
def counts(rng):
    y = 1.0 * rng.poisson(np.exp(rng.normal(size=N)[GROUPS]))
    columns, groups = np.ones((N, 1)), [Intercepts.at(1.0 * GROUPS[:, None])]
    return Samples(np.ones((N, 1)), y, columns, np.ones(N), np.zeros(N), groups)


def test_variances_that_stand_still_are_not_estimated_again(counts):
    with (
        spy(reweighting, "next_variances") as estimates,
        spy(reweighting, "shortened") as steps,
    ):
        reweighting.null_estimate(counts, Poisson())
    assert estimates.call_count < steps.call_count


def test_each_of_several_predictors_is_tuned_once(data, rng):
    X = pd.DataFrame({"a": data[0], "b": as_fdata(functions(rng, N)[0])})
    model = FunctionalBilinearRegression(
        family="student", smoothing_parameter="igcv", n_components=1
    )
    with spy(solver, "next_term") as starts:
        model.fit(X, data[1])
    assert starts.call_count == 2


def test_only_the_best_rank_is_finished(data):
    model = FunctionalBilinearRegression(family="student", smoothing_parameter="igcv")
    with spy(paper, "reweight") as loops:
        model.fit(*data)
    tolerances = [call.args[3:] for call in loops.call_args_list]
    assert tolerances.count((reweighting.EXACT,)) == 1


def test_each_fold_seeks_its_terms_once(data):
    model = FunctionalBilinearRegression(smoothing_parameter="cv", n_components=2, cv=3)
    with spy(solver, "next_term") as starts:
        model.fit(*data)
    assert starts.call_count == 2 * (3 + 1)


def test_terms_on_three_axes_go_on_from_where_they_were(rng):
    grids = (*GRIDS, np.linspace(0, 1, 4))
    values, signal = functions(rng, N, grids)
    model = FunctionalMultilinearRegression(
        family="student", smoothing_parameter="igcv", n_components=2
    )
    with spy(solver, "descend") as descents:
        model.fit(as_fdata(values, grids), signal + 0.3 * rng.standard_t(3, N))
    last = descents.call_args_list[-1]
    end = solver.descend(*last.args, **last.kwargs).factors
    assert_close(solver.compose(last.args[2]), solver.compose(end), 1e-3)


@pytest.mark.parametrize(
    ("shape", "size"), [((30, 5), 1), ((5, 30), 1), ((5, 30), 1e4)]
)
def test_the_variances_of_a_few_rows_are_the_dense_ones(rng, shape, size):
    features, rows = rng.normal(size=shape), size * rng.normal(size=(4, shape[1]))
    dense = rows @ np.linalg.inv(features.T @ features + np.eye(shape[1])) @ rows.T
    assert_close(Ridge(features, features[:, 0]).variances(rows), dense.diagonal())
