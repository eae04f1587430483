import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import kstest, norm
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from skfda_fblr import FunctionalBilinearClassifier, FunctionalBilinearRegression
from skfda_fblr.plotting import ResidualPlot


def test_draws_a_pipelines_residuals_and_their_quantiles(surfaces):
    X, y = surfaces
    pipeline = make_pipeline(
        FunctionTransformer(lambda X: X * 2),
        FunctionalBilinearRegression(n_components=1),
    )
    fitted = pipeline.fit(X, y).predict(X)
    scatter, qq = ResidualPlot(pipeline, X, pd.Series(y, name="ash")).plot().axes
    assert_allclose(scatter.collections[0].get_offsets().T, [fitted, y - fitted])
    quantiles, ordered = qq.collections[0].get_offsets().T
    assert_allclose(ordered, np.sort(y - fitted))
    assert_allclose(norm.cdf(quantiles), (np.arange(120) + 0.5) / 120, atol=0.002)
    assert scatter.get_xlabel() == "fitted ash"


def test_right_probabilities_give_normal_residuals(binary, surfaces):
    X = surfaces[0][np.tile(np.arange(120), 10)]
    probability = binary.predict_proba(X)[:, 1]
    y = np.random.default_rng(1).random(len(X)) < probability
    plot = ResidualPlot(binary, X, y)
    assert_allclose(plot.fitted, probability)
    assert kstest(plot.residuals, "norm").pvalue > 0.01
    assert kstest(ResidualPlot(binary, X, ~y).residuals, "norm").pvalue < 1e-6


def test_draws_the_chosen_class(multiclass, surfaces, labels):
    plot = ResidualPlot(multiclass, surfaces[0], labels, class_label="a")
    assert_allclose(plot.fitted, multiclass.predict_proba(surfaces[0])[:, 0])
    assert ((norm.sf(plot.residuals) < plot.fitted) == (labels == "a")).all()


def test_the_papers_rule_has_the_residuals_of_its_regression(surfaces, labels):
    X, y = surfaces[0], 1.0 * (labels == "c")
    rule = FunctionalBilinearClassifier(loss="squared", n_components=1).fit(X, y)
    fitted = FunctionalBilinearRegression(n_components=1).fit(X, y).predict(X)
    assert_allclose(ResidualPlot(rule, X, y).residuals, y - fitted, atol=1e-8)


def test_a_wrong_y_is_explained(model, binary, surfaces, labels):
    X, y = surfaces
    with pytest.raises(ValueError, match="inconsistent numbers of samples"):
        ResidualPlot(model, X, y[1:])
    with pytest.raises(ValueError, match="has not seen"):
        ResidualPlot(binary, X, labels)


@pytest.mark.parametrize("family", ["poisson", "negative_binomial", "gamma", "student"])
def test_each_family_has_normal_quantile_residuals(family):
    rng = np.random.default_rng(0)
    X, offset = rng.normal(size=(900, 5, 4)), rng.normal(scale=0.5, size=900)
    linear = 2 * X.mean(axis=(1, 2)) + offset
    y = {
        "poisson": rng.poisson(np.exp(linear)),
        "negative_binomial": rng.poisson(np.exp(linear) * rng.gamma(2, 0.5, 900)),
        "gamma": np.exp(linear) * rng.gamma(2, 0.5, 900),
        "student": linear + 0.2 * rng.standard_t(3, 900),
    }[family]
    model = FunctionalBilinearRegression(family=family, n_components=1)
    model.fit(X[:500], y[:500], offset=offset[:500])
    plot = ResidualPlot(model, X[500:], y[500:], offset=offset[500:])
    assert_allclose(plot.fitted, model.predict(X[500:], offset=offset[500:]))
    assert kstest(plot.residuals, "norm").pvalue > 0.005
    wrong = ResidualPlot(model, X[500:], y[500:], offset=offset[500:] + 0.7)
    assert kstest(wrong.residuals, "norm").pvalue < 1e-6
    with pytest.raises(ValueError, match="fitted with an offset"):
        ResidualPlot(model, X, y)


def test_picks_the_response_by_name(study):
    model, X, Y = study
    expected = Y["down"] - model.predict(X)[:, 1]
    for y in Y, Y[["down", "up"]], Y["down"], Y.to_numpy():
        assert_allclose(ResidualPlot(model, X, y, response="down").residuals, expected)
