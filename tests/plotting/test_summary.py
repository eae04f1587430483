import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import Ridge
from sklearn.metrics import log_loss, root_mean_squared_error
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from skfda_fblr import FunctionalBilinearRegression
from skfda_fblr.plotting import ResidualPlot, SummaryPlot, plot_summary


def titles(figure):
    return " | ".join(ax.get_title() for ax in figure.axes)


def test_training_samples_are_held_out_and_new_ones_predicted(surfaces):
    X, y = surfaces
    model = make_pipeline(
        FunctionTransformer(lambda X: X * 2),
        FunctionalBilinearRegression(n_components=1),
    )
    model.fit(X[:80], y[:80])
    order = np.random.default_rng(0).permutation(120)
    plot, old = SummaryPlot(model, X[order], y[order]), order < 80
    assert_array_equal(plot.is_training, old)
    assert_allclose(plot.predicted[~old], model.predict(X[order])[~old])
    error = root_mean_squared_error(y[order][old], plot.predicted[old])
    assert error == pytest.approx(model[-1].summary().held_out["rmse"].item())
    assert error > root_mean_squared_error(y[:80], model.predict(X[:80]))
    ax = plot.plot().axes[0]
    for points, rows in zip(ax.collections, (old, ~old), strict=True):
        assert_allclose(points.get_offsets().T, [plot.predicted[rows], y[order][rows]])
    assert [x.split(":")[0] for x in ax.get_title().splitlines()] == [
        "Held out",
        "New samples",
    ]


def test_panels_hold_the_pattern_and_the_smoothed_coefficient(model, surfaces):
    axes = plot_summary(model, *surfaces, width=0.2).axes
    pattern, coef = (ax.collections[0].get_array().T for ax in axes[1:3])
    assert_allclose(pattern, model.pattern_.data_matrix[0, ..., 0])
    low, high = model.confidence_bands(width=0.2).coef
    assert_allclose(coef, (low.data_matrix + high.data_matrix)[0, ..., 0] / 2)
    assert "p < 0.001" in axes[2].get_title()
    assert [ax.get_ylabel() for ax in axes[3:5]] == [r"$\alpha$", r"$\beta$"]


def test_no_signal_is_plain_to_see(surfaces):
    y = np.random.default_rng(0).normal(size=120)
    model = FunctionalBilinearRegression().fit(surfaces[0], y)
    assert "nowhere clear of zero" in titles(plot_summary(model, surfaces[0], y))


def test_classes_show_held_out_probabilities(binary, multiclass, surfaces, labels):
    X, y = surfaces[0], labels == "c"
    second = SummaryPlot(binary, X, y)
    assert log_loss(y, second.predicted) == pytest.approx(
        binary.summary().held_out["log_loss"].item()
    )
    first = SummaryPlot(binary, X, y, class_label=False)
    assert_allclose(first.predicted, 1 - second.predicted)
    plot = SummaryPlot(multiclass, X, labels, class_label="c")
    assert plot.is_training.all()
    assert np.corrcoef(plot.predicted, multiclass.predict_proba(X)[:, 2])[0, 1] > 0.9
    assert "class a" in plot_summary(multiclass, X, labels).axes[0].get_xlabel()


def test_counts_are_on_their_own_scale_with_their_offset():
    rng = np.random.default_rng(0)
    X, offset = rng.normal(size=(150, 5, 4)), rng.uniform(1, 4, size=150)
    y = rng.poisson(np.exp(2 * X.mean(axis=(1, 2)) + offset))
    model = FunctionalBilinearRegression(family="poisson", n_components=1)
    plot = SummaryPlot(model.fit(X, y, offset=offset), X, y, offset=offset)
    assert plot.is_training.all()
    ratios = plot.predicted / model.predict(X, offset=offset)
    assert np.std(np.log(ratios)) < 0.1 < np.std(offset)
    assert np.mean(ratios) == pytest.approx(1, abs=0.05)


def test_every_predictor_is_drawn_with_its_own_test(study):
    model, X, Y = study
    figure = plot_summary(model, X, Y, response="down")
    p = model.summary().predictors.loc[("down", "curve"), "p_value"]
    assert "of map (test of no effect: p < 0.001)" in titles(figure)
    assert f"of curve (test of no effect: p = {p:.2g})" in titles(figure)
    assert "map" not in titles(plot_summary(model, X, Y, predictor="curve"))


def test_xarray_is_matched_by_name_and_gamma_is_drawn(curved):
    model, X, y = curved
    plot = SummaryPlot(model, X.transpose("lag", "sample", "gas"), y)
    assert plot.is_training.all()
    assert plot.plot().axes[5].get_ylabel() == r"$\gamma$"


@pytest.mark.parametrize("plot", [SummaryPlot, ResidualPlot])
def test_labels_in_another_order_are_refused(plot, study, curved):
    model, X, Y = study
    for each in model, make_pipeline(FunctionTransformer().fit(X), model):
        with pytest.raises(ValueError, match="another order"):
            plot(each, X, Y[::-1], response="up")
    model, X, y = curved
    names = [f"s{i}" for i in range(len(y))]
    with pytest.raises(ValueError, match="another order"):
        plot(model, X.assign_coords(sample=names), pd.Series(y, names)[::-1])


def test_a_foreign_model_is_refused():
    with pytest.raises(TypeError, match="Ridge has no summary"):
        plot_summary(Ridge().fit(np.eye(3), [1, 2, 3]), np.eye(3), [1, 2, 3])
