import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize
from scipy.special import expit
from skfda.representation.basis import BSplineBasis
from sklearn.datasets import load_digits
from sklearn.model_selection import PredefinedSplit, cross_val_predict

from skfda_fblr import FunctionalBilinearClassifier
from skfda_fblr.rkhs import RKHSRegularization
from tests.helpers import (
    FIXED,
    PAPER,
    arrays,
    assert_close,
    integral,
    model,
    on_grid,
    surfaces,
    weights,
)


def labelled(n, seed=0):
    values, signal, grids = arrays(n, seed=seed, noise=0)
    probability = expit(signal / 8 + 0.5)
    return (
        values,
        np.random.default_rng(seed).random(n) < probability,
        probability,
        grids,
    )


@pytest.mark.parametrize("rank", ["full", 4])
def test_fixed_penalties_minimise_the_penalised_deviance(rank):
    values, y, _, grids = labelled(150)
    basis, counts = BSplineBasis(n_basis=4), 1 + np.arange(150) % 3
    maps = [basis(grid)[..., 0] * weights(grid) for grid in grids]
    design = (maps[0] @ values @ maps[1].T).reshape(150, -1)
    covariances = [np.eye(len(grid)) for grid in grids]
    c1, c2 = (each @ each.T for each in maps)
    k = 1e-5 * RKHSRegularization().penalty_matrix(basis)
    penalty = np.kron(k, c2) + np.kron(c1, k) + np.kron(k, k)

    def objective(x):
        logits = x[0] + design @ x[1:]
        deviance = 2 * np.average(np.logaddexp(0, logits) - y * logits, weights=counts)
        return deviance + x[1:] @ penalty @ x[1:]

    fitted = FunctionalBilinearClassifier(
        n_components=rank,
        smoothing_parameter=1e-5,
        coef_basis=basis,
        covariance=covariances,
    ).fit(values, y, sample_weight=counts)
    found = np.r_[fitted.intercept_, fitted.coef_.coefficients[0]]
    best = minimize(objective, np.zeros(17), options={"gtol": 1e-9}, jac="3-point")
    assert objective(found) == pytest.approx(best.fun, abs=1e-7)
    logits = fitted.intercept_ + integral(values, on_grid(fitted.coef_, grids), grids)
    assert_close(fitted.decision_function(values), logits)
    assert_close(fitted.predict_proba(values)[:, 1], expit(logits))


@pytest.mark.parametrize(
    "options",
    [{}, PAPER, PAPER | {"smoothing_parameter": "cv"}, {"n_components": "full"}],
)
def test_probabilities_are_near_the_true_ones(options):
    values, y, probability, _ = labelled(1400)
    fitted = FunctionalBilinearClassifier(**options).fit(values[:400], y[:400])
    error = fitted.predict_proba(values[400:])[:, 1] - probability[400:]
    assert np.abs(error).mean() < 0.075


@pytest.mark.parametrize("options", [{}, FIXED, PAPER, {"n_components": "full"}])
def test_stays_finite_on_separable_classes(options):
    X, signal = surfaces(noise=0)
    y = signal > 0
    for data in (X, pd.DataFrame({"X": X, "giveaway": 1.0 * y})):
        fitted = FunctionalBilinearClassifier(**options).fit(data, y)
        assert np.isfinite(fitted.decision_function(data)).all()
        assert np.isfinite(fitted.coef_.coefficients).all()
        assert fitted.score(data, y) > 0.95


def test_three_classes_with_any_labels():
    rng = np.random.default_rng(0)
    index, values = np.arange(150) % 3, rng.normal(size=(150, 9, 8))
    values += np.array(
        [np.outer(np.cos(k * np.arange(9) / 2), np.ones(8)) for k in index]
    )
    y = np.array(["pear", "apple", "fig"])[index]
    fitted = FunctionalBilinearClassifier().fit(
        values[:90], pd.Series(y[:90], dtype="category")
    )
    assert list(fitted.classes_) == ["apple", "fig", "pear"]
    probabilities = fitted.predict_proba(values)
    assert_close(probabilities.sum(axis=1), 1)
    assert (fitted.classes_[probabilities.argmax(1)] == fitted.predict(values)).all()
    assert fitted.score(values[90:], y[90:]) > 0.95
    assert (
        len(fitted.coef_) == len(fitted.alpha_) == len(fitted.confidence_bands()) == 3
    )
    assert fitted.intercept_.shape == (3,)


def test_class_weights_are_sample_weights():
    values, y, *_ = labelled(120)
    for class_weight, each in [
        ({True: 3}, np.where(y, 3, 1)),
        ("balanced", np.where(y, 1 / y.mean(), 1 / (1 - y.mean()))),
    ]:
        weighted = FunctionalBilinearClassifier(class_weight=class_weight).fit(
            values, y
        )
        expected = FunctionalBilinearClassifier().fit(values, y, sample_weight=each)
        assert_close(weighted.predict_proba(values), expected.predict_proba(values))


def test_the_papers_rule_is_regression_cut_at_a_half():
    values, y, *_ = labelled(80)
    fitted = FunctionalBilinearClassifier(loss="squared", **PAPER).fit(values, y)
    regression = model("paper").fit(values, y).predict(values)
    assert_close(fitted.decision_function(values), regression - 0.5)
    np.testing.assert_array_equal(fitted.predict(values), regression > 0.5)
    assert not hasattr(fitted, "predict_proba")


@pytest.mark.parametrize(
    ("options", "y", "message"),
    [
        ({}, np.zeros(60), "at least 2 classes"),
        ({}, np.linspace(0, 1, 60), "continuous"),
        ({}, np.array([1, "a"] * 30, dtype=object), "mixes"),
        ({}, ["a", None] * 30, "missing"),
        ({"loss": "hinge"}, [0, 1] * 30, "loss"),
        ({"deflation": True}, [0, 1] * 30, "deflation"),
        ({"class_weight": "even"}, [0, 1] * 30, "class_weight"),
        ({"class_weight": {7: 2}}, [0, 1] * 30, "class_weight"),
    ],
)
def test_bad_input(options, y, message):
    with pytest.raises(ValueError, match=message):
        FunctionalBilinearClassifier(**options).fit(arrays()[0], y)


def test_digits():
    digits = load_digits(n_class=4)
    fitted = FunctionalBilinearClassifier().fit(digits.images[::4], digits.target[::4])
    assert fitted.score(digits.images[1::2], digits.target[1::2]) > 0.95


def test_eeg(real_data):
    data = real_data("eeg")
    folds = PredefinedSplit(np.arange(61) % 5)
    labels = cross_val_predict(
        FunctionalBilinearClassifier(), data["X"], data["y"], cv=folds
    )
    assert np.mean(labels != data["y"]) <= 0.22
