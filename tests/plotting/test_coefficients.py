import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import trapezoid
from skfda import FDataGrid
from sklearn.base import BaseEstimator
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline

from skfda_fblr import FunctionalBilinearRegression
from skfda_fblr.baselines import (
    RKHSLinearRegression,
    SurfaceAverager,
    TensorKernelRegression,
)
from skfda_fblr.plotting import CoefficientPlot, plot_coefficients


class OnlyCoef(BaseEstimator):
    def fit(self, coef, y=None):
        self.coef_ = coef
        return self


def curves(ax):
    return np.array([x.get_ydata() for x in ax.lines if "term" in x.get_label()])


def on_grid(model):
    return model.coef_(model.grid_points_, grid=True)[0, ..., 0]


def test_draws_the_factors_their_bands_and_zero(model, band_edges):
    axes = CoefficientPlot(model, n_terms=2, level=0.8).plot().axes
    bands = model.confidence_bands(0.8).factors
    for ax, factor, band, grid in zip(
        axes, model.factors_, bands, model.grid_points_, strict=True
    ):
        assert_allclose(ax.lines[0].get_xdata(), grid)
        assert_allclose(curves(ax), factor(grid)[..., 0])
        assert list(ax.lines[-1].get_ydata()) == [0, 0]
        limits = np.array([side.data_matrix[..., 0] for side in band])
        assert_allclose(band_edges(ax.collections[0], grid), limits[:, 0])
        whiskers = np.array(ax.collections[1].get_segments())
        places = np.searchsorted(grid, whiskers[:, 0, 0])
        assert len(places) >= 12
        assert_allclose(whiskers[..., 1].T, limits[:, 1, places])
    assert [ax.get_xlabel() for ax in axes] == ["nm", "hour"]
    assert [ax.get_title() for ax in axes] == ["", "80% pointwise bands"]


def test_returns_every_term_even_if_fewer_are_drawn(model):
    assert all(
        returned.equals(own)
        for returned, own in zip(
            plot_coefficients(model, n_terms=1), model.factors_, strict=True
        )
    )


def test_finds_the_model_in_a_pipeline_in_a_search(surfaces):
    pipeline = make_pipeline(FunctionalBilinearRegression(n_components=1))
    search = GridSearchCV(pipeline, {}, cv=2).fit(*surfaces)
    alpha, _ = plot_coefficients(search, level=None)
    assert alpha.equals(search.best_estimator_[-1].alpha_)


@pytest.mark.parametrize("deflation", [False, True])
def test_share_is_what_the_drawn_terms_reproduce(surfaces, deflation):
    model = FunctionalBilinearRegression(n_components=3, deflation=deflation)
    plot = CoefficientPlot(model.fit(*surfaces), n_terms=1, level=None)
    s, t = model.grid_points_
    first = np.outer(model.alpha_(s)[0], model.beta_(t)[0])
    left, whole = (
        trapezoid(trapezoid(x**2, t), s)
        for x in (on_grid(model) - first, on_grid(model))
    )
    assert plot.share == pytest.approx(1 - left / whole)
    ax = plot.plot().axes[0]
    assert len(curves(ax)) == plot.factors[0].n_samples == 1
    assert CoefficientPlot(model, n_terms=None, level=None).share == pytest.approx(1)


def test_share_of_terms_that_overlap():
    # Terms of sizes 3 and 1 in one direction: the first leaves (1 / 4)^2, not 1 / 10.
    grid = np.linspace(0, 1, 5)
    model = OnlyCoef().fit(FDataGrid(np.full((1, 5, 5), 4.0), (grid, grid)))
    model.factors_ = [
        FDataGrid(np.outer(x, np.ones(5)), grid) for x in ([3, 1], [1, 1])
    ]
    assert CoefficientPlot(model, n_terms=1).share == pytest.approx(15 / 16)


def test_a_model_that_found_nothing_draws_zero(surfaces):
    model = FunctionalBilinearRegression(n_components=2).fit(surfaces[0], np.ones(120))
    plot = CoefficientPlot(model)
    assert_allclose(curves(plot.plot().axes[0]), np.zeros((1, 24)))
    assert plot.share == 1


def test_a_wholly_masked_row_is_left_out(masked):
    alpha, beta = map(curves, CoefficientPlot(masked).plot().axes)
    assert np.flatnonzero(np.isnan(alpha[0])).tolist() == [23]
    assert np.isfinite(beta).all()


def test_one_panel_for_each_axis_of_a_volume(volume):
    axes = CoefficientPlot(volume).plot().axes
    assert [ax.get_xlabel() for ax in axes] == ["month", "day", "hour"]
    assert_allclose(curves(axes[2]), volume.factors_[2](volume.grid_points_[2])[..., 0])
    assert len(plot_coefficients(volume)) == 3


def test_draws_the_chosen_class(multiclass):
    plot = CoefficientPlot(multiclass, class_label="c")
    assert plot.factors[1].equals(multiclass.beta_[2])
    assert plot.bands[0][0].equals(multiclass.confidence_bands()[2].alpha[0])
    assert plot.share == pytest.approx(1)
    assert "class c" in plot.plot().axes[0].get_ylabel()


def test_the_first_of_two_classes_mirrors_the_second(binary):
    second, first = CoefficientPlot(binary), CoefficientPlot(binary, class_label=False)
    assert second.factors[1].equals(binary.beta_)
    assert_allclose(curves(first.plot().axes[1]), -curves(second.plot().axes[1]))
    assert_allclose(first.bands[1][0].data_matrix, -second.bands[1][1].data_matrix)
    assert first.share == pytest.approx(1)


def test_a_bare_coefficient_is_split_into_orthogonal_terms(model):
    s, t = model.grid_points_
    coef = FDataGrid(on_grid(model)[None], (s, t), argument_names=("nm", "hour"))
    alpha, beta = plot_coefficients(OnlyCoef().fit(coef))
    a, b = alpha.data_matrix[..., 0], beta.data_matrix[..., 0]
    assert_allclose(a.T @ b, on_grid(model), atol=1e-10)
    grams = [trapezoid(x[:, None] * x, grid) for x, grid in ((a, s), (b, t))]
    assert_allclose(grams[0], np.diag(np.diag(grams[1])), atol=1e-10)
    assert (len(a), beta.argument_names) == (2, ("hour",))


def test_draws_the_baselines(surfaces):
    rival = TensorKernelRegression().fit(*surfaces)
    alpha, beta = (each.data_matrix[..., 0] for each in plot_coefficients(rival))
    assert_allclose(
        alpha.T @ beta,
        rival.coef_(surfaces[0].grid_points, grid=True)[0, ..., 0],
        atol=1e-8,
    )
    averaged = make_pipeline(SurfaceAverager(), RKHSLinearRegression()).fit(*surfaces)
    (ax,) = CoefficientPlot(averaged).plot().axes
    assert_allclose(
        curves(ax)[0], averaged[-1].coef_(surfaces[0].grid_points[0]).ravel()
    )


def test_a_curve_gets_one_panel(model):
    (ax,) = CoefficientPlot(OnlyCoef().fit([model.alpha_[0]])).plot().axes
    assert_allclose(curves(ax), model.alpha_[0](ax.lines[0].get_xdata())[..., 0])


def test_bad_input_is_explained(model, multiclass):
    with pytest.raises(NotFittedError):
        plot_coefficients(make_pipeline(FunctionalBilinearRegression()))
    with pytest.raises(TypeError, match="Ridge has no coef_ as FData"):
        plot_coefficients(Ridge().fit(np.eye(3), [1, 2, 3]))
    with pytest.raises(TypeError, match="fitted estimator or pipeline"):
        plot_coefficients(np.eye(3))
    with pytest.raises(ValueError, match="n_terms must be a positive"):
        plot_coefficients(model, n_terms=0)
    with pytest.raises(ValueError, match="level"):
        plot_coefficients(model, level=95)
    with pytest.raises(ValueError, match="class_label is for classifiers"):
        plot_coefficients(model, class_label=1)
    with pytest.raises(ValueError, match=r"one of \['a', 'b', 'c'\], got None"):
        plot_coefficients(multiclass)


def test_draws_only_determined_terms(surfaces):
    X, y = surfaces
    noisy = y + np.random.default_rng(0).normal(scale=3, size=len(y))
    model = FunctionalBilinearRegression(n_components=3, deflation=True).fit(X, noisy)
    determined = model.terms_.query("is_determined")
    assert 0 < len(determined) < 3
    plot = CoefficientPlot(model)
    assert plot.terms == tuple(determined.index)
    assert plot.plot().axes[0].get_title() == f"{len(determined)} of 3 terms"
    lines = CoefficientPlot(model, n_terms=3).plot().axes[0].lines[:3]
    assert [x.get_linestyle() == "-" for x in lines] == list(model.terms_.is_determined)


def test_says_so_if_no_term_is_determined(surfaces):
    noise = np.random.default_rng(0).normal(size=120)
    model = FunctionalBilinearRegression(n_components=2, smoothing_parameter=(1, 1))
    plot = CoefficientPlot(model.fit(surfaces[0], noise))
    assert plot.terms == (model.terms_["share"].idxmax(),)
    assert "do not determine" in plot.plot().axes[0].get_title()


def test_smooths_curves_and_bands_alike_but_returns_the_factors(model, band_edges):
    options = {"width": 0.1, "simultaneous": True}
    low, high = (x.data_matrix[0, :, 0] for x in model.confidence_bands(**options).beta)
    ax = CoefficientPlot(model, **options).plot().axes[1]
    assert_allclose(band_edges(ax.collections[0], model.grid_points_[1]), [low, high])
    assert_allclose(curves(ax)[0], (low + high) / 2)
    assert "simultaneous" in ax.get_title()
    ax = CoefficientPlot(model, width=0.1, level=None).plot().axes[1]
    assert_allclose(curves(ax)[0], (low + high) / 2)
    assert not ax.collections
    assert plot_coefficients(model, **options)[1].equals(model.beta_)


def test_picks_the_predictor_and_the_response(study):
    model = study[0]
    for response in "down", 1:
        _, beta = plot_coefficients(model, predictor="map", response=response)
        assert beta.equals(model.predictors_["map"].beta_[1])
    (ax,) = CoefficientPlot(model, predictor="curve", response="up").plot().axes
    coef = model.predictors_["curve"].coef_[0]
    assert_allclose(curves(ax)[0], coef(ax.lines[0].get_xdata()).ravel())
    with pytest.raises(ValueError, match=r"functional columns \['map', 'curve'\]"):
        plot_coefficients(model, response="up")
    with pytest.raises(ValueError, match=r"one of \['up', 'down'\]"):
        plot_coefficients(model, predictor="map")


def test_draws_channels_as_points_and_gamma_above_a_rug(curved):
    model, X, _ = curved
    plot = CoefficientPlot(model)
    channels, lags, gamma = plot.plot().axes
    assert [x.get_text() for x in channels.get_xticklabels()] == ["NO", "CO", "O3"]
    assert [ax.lines[0].get_linestyle() for ax in (channels, lags)] == ["None", "-"]
    assert plot.share == pytest.approx(1)
    rug, line = gamma.lines[:2]
    # The first channel is standard normal, so it reads the same on either scale.
    percentiles = np.percentile(X[:, 0], np.arange(0.5, 100))
    assert_allclose(rug.get_xdata()[5:-5], percentiles[5:-5], atol=0.2)
    x, drawn = line.get_xydata()[1:-1].T
    assert abs(np.corrcoef(drawn, x**2)[0, 1]) > 0.98
    assert len(plot_coefficients(model)) == 3
