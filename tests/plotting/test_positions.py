import numpy as np
import pandas as pd
import pytest
from matplotlib.dates import date2num
from numpy.testing import assert_allclose
from scipy.stats import kstest
from skfda import FDataGrid
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from skfda_fblr import FunctionalBilinearClassifier, FunctionalBilinearRegression
from skfda_fblr.baselines import ProductFPCRegression
from skfda_fblr.plotting import PositionPlot, ResidualPlot, SummaryPlot

DAYS = pd.date_range("2020-01-01", periods=120)
SUBJECTS = np.arange(120) % 12


@pytest.fixture(scope="module")
def series():
    """A slow wave in time, and a shift for each subject, beside X's effect."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(120, 5, 4))
    y = 5 * X.mean(axis=(1, 2)) + np.sin(np.arange(120) / 8) + rng.normal(0, 0.2, 120)
    return X, y + rng.normal(size=12)[SUBJECTS]


@pytest.fixture(scope="module")
def timed(series):
    X, y = series
    model = FunctionalBilinearRegression(n_components=1)
    return model.fit(X[:100], y[:100], groups=SUBJECTS[:100], positions=DAYS[:100])


@pytest.fixture(scope="module")
def frame(series):
    return pd.DataFrame({"scan": FDataGrid(series[0], (range(5), range(4)))})


def test_draws_residuals_that_still_hold_the_process(timed, series):
    X, y = series
    ax = PositionPlot(timed, X, y, positions=DAYS).plot().axes[0]
    times, residuals = ax.collections[0].get_offsets().T
    assert_allclose(times, date2num(DAYS))
    assert_allclose(residuals, y - timed.predict(X))
    assert ax.get_xlabel() == "date"


def test_groups_leave_the_wave_alone_in_the_residuals(timed, series):
    plot = PositionPlot(timed, *series, positions=DAYS, groups=SUBJECTS)
    assert np.corrcoef(plot.residuals, np.sin(np.arange(120) / 8))[0, 1] > 0.9


@pytest.mark.parametrize("as_array", [False, True])
def test_named_positions_place_the_residuals_and_are_not_subtracted(
    frame, series, as_array
):
    y, dated = series[1] - series[1][SUBJECTS], frame.assign(when=DAYS)
    model = FunctionalBilinearRegression(n_components=1).fit(dated, y, positions="when")
    plot = PositionPlot(model, dated.to_numpy() if as_array else dated, y)
    assert list(plot.positions["when"]) == list(DAYS)
    assert_allclose(plot.residuals, y - model.predict(frame))
    assert not np.allclose(model.predict(dated), model.predict(frame))


@pytest.mark.filterwarnings("ignore:The residuals of neighbouring rows")
def test_a_model_without_positions_is_drawn_by_row_date_or_column(frame, series):
    y, aged = series[1], frame.assign(age=np.arange(120.0) ** 0.5)
    model = FunctionalBilinearRegression(n_components=1).fit(aged, y)
    expected = y - model.predict(aged)
    for X, positions, name, values in [
        (aged, None, "row", range(120)),
        (aged.set_axis(DAYS), None, "date", DAYS),
        (aged, "age", "age", aged["age"]),
        (aged.assign(run=SUBJECTS), "run", "run", SUBJECTS),
        (aged, DAYS - DAYS[0], "days", range(120)),
    ]:
        plot = PositionPlot(model, X, y, positions=positions)
        assert list(plot.positions[name]) == list(values)
        assert_allclose(plot.residuals, expected)


def test_dates_label_samples_that_have_an_offset(frame, series):
    y, X = series[1], frame.set_axis(DAYS)
    model = FunctionalBilinearRegression(n_components=1).fit(X, y, offset=SUBJECTS)
    plot = PositionPlot(model, X, y, offset=SUBJECTS)
    assert list(plot.positions["date"]) == list(DAYS)
    assert_allclose(plot.residuals, y - model.predict(X, offset=SUBJECTS))


def test_a_map_across_the_date_line_is_in_one_piece(timed, series):
    X, y = series
    east, north = np.linspace(160, 190, 120), np.linspace(50, 70, 120)
    places = pd.DataFrame({"lat": north, "lon": (east + 180) % 360 - 180})
    ax = PositionPlot(timed, X, y, positions=places).plot().axes[0]
    points = ax.collections[0]
    order = np.argsort(points.get_offsets()[:, 0])
    assert_allclose(points.get_offsets()[order].T, [east, north])
    assert_allclose(points.get_array()[order], y - timed.predict(X))
    assert points.norm(0) == 0.5
    assert ax.get_aspect() == pytest.approx(2)


def test_a_plane_keeps_its_columns_for_any_estimator(series):
    X, y = series
    pipeline = make_pipeline(FunctionTransformer(np.tanh), ProductFPCRegression())
    places = pd.DataFrame({"east": np.arange(120.0), "north": SUBJECTS})
    plot = PositionPlot(pipeline.fit(X, y), X, y, positions=places)
    ax = plot.plot().axes[0]
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("east", "north")
    assert_allclose(plot.positions, places)
    assert_allclose(plot.residuals, y - pipeline.predict(X))


def test_bad_positions_are_explained(timed, series):
    X, y = series
    with pytest.raises(ValueError, match="positions"):
        PositionPlot(timed, X, y, positions=DAYS[1:])
    with pytest.raises(ValueError, match="names the column 'when'"):
        PositionPlot(timed, X, y, positions="when")
    names = [f"s{i}" for i in range(120)]
    with pytest.raises(ValueError, match="in another order"):
        PositionPlot(
            timed, X, pd.Series(y, names), positions=pd.Series(DAYS, names[::-1])
        )


def test_the_other_plots_predict_with_groups_and_positions(timed, series):
    X, y = series
    known = {"groups": SUBJECTS, "positions": DAYS}
    expected = timed.predict(X, **known)
    assert not np.allclose(expected, timed.predict(X, groups=SUBJECTS))
    assert_allclose(ResidualPlot(timed, X, y, **known).residuals, y - expected)
    told, plain = SummaryPlot(timed, X, y, **known), SummaryPlot(timed, X, y)
    assert_allclose(told.predicted[100:], expected[100:])
    assert_allclose(told.predicted[:100], plain.predicted[:100])


def test_quantile_residuals_are_those_of_the_known_group():
    rng = np.random.default_rng(0)
    X, groups = rng.normal(size=(600, 4, 3)), np.arange(600) % 20
    shifts = rng.normal(size=20)[groups]
    y = rng.poisson(np.exp(2 + X.mean(axis=(1, 2)) + shifts))
    model = FunctionalBilinearRegression(family="poisson", n_components=1)
    model.fit(X[:400], y[:400], groups=groups[:400])
    new = X[400:], y[400:]
    told = ResidualPlot(model, *new, groups=groups[400:]).residuals
    assert kstest(told, "norm").pvalue > 0.01
    assert abs(np.corrcoef(told, shifts[400:])[0, 1]) < 0.3
    assert np.corrcoef(ResidualPlot(model, *new).residuals, shifts[400:])[0, 1] > 0.8
    assert_allclose(PositionPlot(model, *new, groups=groups[400:]).residuals, told)


def test_a_classifier_is_told_the_groups(series):
    X, y = series
    model = FunctionalBilinearClassifier(n_components=1).fit(X, y > 0, groups=SUBJECTS)
    fitted = ResidualPlot(model, X, y > 0, groups=SUBJECTS).fitted
    assert_allclose(fitted, model.predict_proba(X, groups=SUBJECTS)[:, 1])
    assert not np.allclose(fitted, model.predict_proba(X)[:, 1])
