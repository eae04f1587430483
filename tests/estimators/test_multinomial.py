"""Three classes that share their tuning."""

from dataclasses import replace

import numpy as np
import pytest
from sklearn.linear_model import Ridge
from sklearn.metrics import log_loss

from skfda_fblr import FunctionalBilinearClassifier
from skfda_fblr._core.families import Multinomial
from skfda_fblr._core.fit import fit_linear
from skfda_fblr._core.jacobians import Product
from skfda_fblr._core.least_squares import Samples
from skfda_fblr._core.reweighting import null_problem
from tests.estimators.studies import estimator, functions, study
from tests.helpers import FIXED, PAPER, assert_close

DATA = study("classes", n=45)
SIGNAL = functions(np.random.default_rng(0), 45)[1]
FULL = FIXED | {"n_components": "full"}


@pytest.mark.parametrize("options", [{}, {"n_components": "full"}, {"n_components": 2}])
def test_a_class_between_two_others_does_not_flatten_them(options):
    data = replace(DATA, y=np.digitize(SIGNAL, [-0.4, 0.4]))
    assert data.fit(**options).score(data.X, data.y) > 0.8


@pytest.mark.parametrize(
    ("options", "separable"), [(FULL, 0), (FULL, 1), (FULL, 3), (FIXED, 3)]
)
def test_fixed_penalties_converge(options, separable):
    y = {
        0: DATA.y,
        1: np.where(SIGNAL > 0.4, 2, np.arange(45) % 2),
        3: np.digitize(SIGNAL, [-0.4, 0.4]),
    }[separable]
    model = replace(DATA, y=y).fit(max_iter=300, **options)
    assert model.n_iter_ < 300
    # A free intercept makes each class's probabilities add up to its count.
    counts = np.unique(y, return_counts=True)[1]
    assert_close(model.predict_proba(DATA.X).sum(axis=0), counts, 1e-3)


@pytest.mark.parametrize("options", [FULL, PAPER], ids=["fixed", "tuned"])
def test_the_papers_penalty_treats_the_classes_alike(options):
    data = study("classes", n=90)
    turned = replace(data, y=-np.unique(data.y, return_inverse=True)[1])
    expected = data.means(data.fit(**options))[:, ::-1]
    assert_close(
        data.means(turned.fit(**options)), expected, 1e-3 if options is FULL else 0.06
    )


@pytest.mark.parametrize("options", [{}, FULL], ids=["default", "fixed"])
@pytest.mark.parametrize("variance", [0, 1.5])
def test_the_variance_between_groups_is_that_of_two_classes_log_odds(options, variance):
    rng, groups = np.random.default_rng(0), np.arange(500) // 10
    values, signal = functions(rng, 500)
    logits = np.outer(signal, [-1, 0, 1])
    logits += variance**0.5 * rng.normal(size=(50, 3))[groups]
    y = (logits + rng.gumbel(size=logits.shape)).argmax(axis=1)
    model = estimator("classes", **options).fit(values, y, groups=groups)
    assert model.group_variance_ == pytest.approx(2 * variance, rel=0.5, abs=0.4)
    # Probabilities are for a new group, so they fit these groups taken together.
    totals = signal @ model.predict_proba(values)
    assert_close(totals, signal @ np.eye(3)[y], 0.2)


def test_a_curve_does_not_blur_many_well_separated_classes():
    rng = np.random.default_rng(0)
    labels = np.arange(240) % 12
    values = rng.normal(size=(12, 8, 8))[labels] + 0.6 * rng.normal(size=(240, 8, 8))
    model = FunctionalBilinearClassifier(nonlinear=True).fit(values[:120], labels[:120])
    chances = model.predict_proba(values[120:])[np.arange(120), labels[120:]]
    assert -np.log(chances).mean() < 0.02


def test_the_variance_between_groups_does_not_fall_with_many_classes():
    rng, groups = np.random.default_rng(0), np.arange(1200) // 60
    logits = 0.7 * rng.normal(size=(20, 8))
    y = (logits[groups] + rng.gumbel(size=(1200, 8))).argmax(axis=1)
    model = estimator("classes").fit(functions(rng, 1200)[0], y, groups=groups)
    expected = 2 * logits.var(axis=0, ddof=1).mean()
    assert model.group_variance_ == pytest.approx(expected, rel=0.25)


def test_the_first_step_is_a_ridge_regression_of_each_indicator():
    rng = np.random.default_rng(0)
    design, y = rng.normal(size=(40, 6)), np.eye(4)[rng.integers(4, size=40)]
    samples = Samples(design, y.T, np.ones((40, 1)), np.ones(40), np.zeros(40))
    fit = fit_linear(null_problem(samples, Multinomial()), Product([np.eye(6)], 1.0))
    variance = 1 / 4 * 3 / 4
    ridge = Ridge(1 / variance).fit(design, (y - 1 / 4) / variance)
    assert_close(fit.coef, ridge.coef_)
    assert_close(fit.problem.fitted(fit.coef), ridge.predict(design).T)


def test_the_papers_penalty_does_not_blur_well_separated_classes():
    rng, labels = np.random.default_rng(0), np.arange(400) % 6
    centres = functions(np.random.default_rng(99), 6)[0]
    values = functions(rng, 400)[0] + 1.2 * centres[labels]
    model = estimator("classes", n_components="full").fit(values[:100], labels[:100])
    assert log_loss(labels[100:], model.predict_proba(values[100:])) < 0.025


def test_the_basis_grows_for_detail_that_the_largest_class_lacks():
    rng, labels = np.random.default_rng(0), np.resize([0, 0, 1, 2], 800)
    values = rng.normal(size=(800, 200, 8))
    values[:, 100] += np.array([0, 0.8, -0.8])[labels, None]
    model = estimator("classes").fit(values[:600], labels[:600])
    # The first bases have 576 functions in all.
    assert model.coef_basis_[0].n_basis > 576 / 8
    assert model.score(values[600:], labels[600:]) > 0.65
