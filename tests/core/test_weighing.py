"""Each rule of the weighing step, on data that need it."""

import numpy as np
import pytest
from sklearn.model_selection import KFold

from skfda_fblr import FunctionalBilinearRegression
from skfda_fblr._core.selection.weighing import chances_of_being_best
from tests.estimators.test_known import draw, rmse
from tests.helpers import assert_close


def test_the_chances_are_those_of_the_mean_difference():
    differences = np.random.default_rng(0).normal(size=400)
    differences = (differences - differences.mean()) / differences.std()
    units = np.arange(400)

    def share(standard_errors):
        losses = np.array([np.full(400, 10.0), 10 + differences - standard_errors / 20])
        return chances_of_being_best(losses, units)[1]

    assert share(1.65) == pytest.approx(0.95, abs=0.03)
    assert share(1) == 0


def test_a_pooled_fit_learns_what_only_groups_differ_in():
    rng, within, _ = draw(400)
    _, between, signal = draw(80, 1)
    groups = np.arange(400) // 5
    # Within groups X is mostly an error of measurement, which hides the slope.
    X = between[groups] + 0.7 * within
    y = signal[groups] + 0.05 * rng.normal(size=400)
    model = FunctionalBilinearRegression().fit(X[:300], y[:300], groups=groups[:300])
    assert model.candidates_.weight.filter(like="pooled").sum() > 0.9
    assert rmse(model.predict(X[300:]), y[300:]) < 0.75 * y[300:].std()


def test_random_intercepts_win_where_groups_only_add_noise():
    rng, X, signal = draw(200)
    groups = np.arange(200) // 10
    y = signal + 3 * rng.normal(size=20)[groups] + 0.1 * rng.normal(size=200)
    model = FunctionalBilinearRegression().fit(X, y, groups=groups)
    assert np.std(model.predict(X) - signal) < 0.05


def test_terms_must_prove_themselves_where_a_few_samples_are_extreme():
    def weight_of_terms(size):
        rng = np.random.default_rng(0)
        X = rng.normal(size=(60, 6, 5))
        X[:3] *= size
        y = X[:, :3, :2].sum(axis=(1, 2)) + 2 * rng.normal(size=60)
        table = FunctionalBilinearRegression().fit(X, y).candidates_
        by_evidence = np.exp(table.score - table.score.max())
        shares = table.weight, by_evidence / by_evidence.sum()
        return [each.filter(like="rank").sum() for each in shares]

    found, by_evidence = weight_of_terms(1)
    assert found == pytest.approx(by_evidence, abs=0.01)
    found, by_evidence = weight_of_terms(10)
    assert abs(found - by_evidence) > 0.05


def test_a_number_of_folds_is_that_k_fold():
    rng, X, signal = draw(60)
    y = signal + rng.normal(size=60)
    number, splitter, neither = (
        FunctionalBilinearRegression(cv=cv).fit(X, y).summary().held_out
        for cv in (5, KFold(5), None)
    )
    assert_close(number, splitter)
    assert not number.equals(neither)


def test_the_evidence_keeps_all_its_priors_where_no_kind_clearly_wins():
    rng, X, signal = draw(60)
    y = 0.3 * signal + rng.normal(size=60) + rng.normal(size=20).repeat(3)
    model = FunctionalBilinearRegression().fit(X, y, groups=np.arange(60) // 3)
    assert (model.candidates_.weight[["full", "ridge", "none"]] > 0.01).all()


@pytest.mark.parametrize(("n", "seed"), [(15, 5), (25, 0)])
def test_a_curve_pays_for_the_shapes_that_were_tuned(n, seed):
    # In these linear samples the curve wins, by less than its tuning flatters it.
    rng, X, signal = draw(n, seed)
    model = FunctionalBilinearRegression(nonlinear=True)
    model.fit(X, signal + 0.5 * rng.normal(size=n))
    assert any("do not support a curve" in note for note in model.summary().notes)
