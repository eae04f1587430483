"""Each channel is drawn in its own units, on scales that compare."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from skfda import FDataGrid

from skfda_fblr import (
    FunctionalBilinearClassifier,
    FunctionalBilinearRegression,
    FunctionalMultilinearRegression,
)
from skfda_fblr.plotting import ChannelPlot, SummaryPlot, SurfacePlot, plot_summary
from tests.helpers import assert_close

NAMES, HOURS = ["rain", "heat", "wind"], np.linspace(0, 22, 12)
UNITS = np.c_[[100, 1, 0.01]]


@pytest.fixture(scope="module")
def weather():
    """The first two channels have the same effect for their size; the last has none."""
    rng = np.random.default_rng(0)
    values = rng.normal(size=(200, 3, 12))
    y = values[:, :2].sum(axis=1) @ np.sin(HOURS / 7) + 0.5 * rng.normal(size=200)
    coords = {"weather": NAMES, "hour": HOURS}
    X = xr.DataArray(values * UNITS, coords, ("sample", "weather", "hour"))
    return FunctionalBilinearRegression().fit(X, y), X, y


def one_term(X, y):
    return FunctionalBilinearRegression(n_components=1).fit(X, y)


def titles(axes):
    return [ax.get_title() for ax in axes]


def line(ax, label):
    (found,) = (each for each in ax.lines if each.get_label() == label)
    return found


def heights(ax, label):
    """Return a line's distance from zero, as a share of its panel's half height."""
    return line(ax, label).get_ydata() / ax.get_ylim()[1]


def colours(ax):
    return ax.collections[0].get_array().T


def test_a_panel_holds_its_channels_curve_and_band(weather, band_edges):
    model, options = weather[0], {"level": 0.8, "simultaneous": True, "width": 0.2}
    axes, curves = (
        ChannelPlot(model, **options).plot().axes,
        model.channel_curves(**options),
    )
    assert titles(axes) == NAMES
    for channel, ax in enumerate(axes):
        coef, *band = (
            x.data_matrix[channel, :, 0] for x in (curves.coef, *curves.band)
        )
        assert_allclose(line(ax, "coefficient").get_data(), [HOURS, coef])
        assert_allclose(band_edges(ax.collections[0], HOURS), band)
        assert ax.get_xlabel() == "hour"


def test_the_band_is_dark_just_where_it_excludes_zero(weather):
    plot = ChannelPlot(weather[0])
    low, high = (side.data_matrix[..., 0] for side in plot.curves.band)
    is_clear = (low > 0) | (high < 0)
    assert 0 < is_clear.sum() < is_clear.size
    for ax, expected in zip(plot.plot().axes, is_clear, strict=True):
        dark = [x for path in ax.collections[1].get_paths() for x, _ in path.vertices]
        assert_array_equal(np.isin(HOURS, dark), expected)


def test_equal_effects_are_equally_high_in_any_units(weather):
    axes = ChannelPlot(weather[0]).plot().axes
    for label in "coefficient", "pattern":
        rain, heat, wind = (heights(ax, label).mean() for ax in axes)
        assert rain == pytest.approx(heat, rel=0.25)
        assert abs(wind) < 0.25 * heat


def test_the_right_scale_reads_every_pattern(weather):
    plot = ChannelPlot(weather[0])
    figure = plot.plot()
    figure.draw_without_rendering()
    (scale,) = figure.axes[-1].child_axes
    read = [heights(ax, "pattern") * scale.get_ylim()[1] for ax in figure.axes]
    assert_allclose(read, weather[0].channel_curves().pattern.data_matrix[..., 0])


def test_the_summary_looks_the_same_in_other_units_and_order_of_axes(weather):
    model, X, y = weather
    other = (X / UNITS**2).transpose("sample", "hour", "weather")
    one = plot_summary(model, X, y).axes
    two = plot_summary(FunctionalBilinearRegression().fit(other, y), other, y).axes
    for panel in 1, 2:
        assert_close(colours(one[panel]), colours(two[panel]).T, 0.05)
    assert titles(one[3:6]) == titles(two[3:6]) == NAMES
    for label in "coefficient", "pattern":
        found, expected = ([heights(ax, label) for ax in x[3:6]] for x in (one, two))
        assert_close(found, expected, 0.05)


def test_the_summarys_maps_are_its_curves_per_standard_deviation(weather):
    plot = SummaryPlot(*weather)
    (curves,), axes = plot.curves.values(), plot.plot().axes
    expected = weather[0].channel_curves(simultaneous=True, width=0.1)
    assert_allclose(curves.band[0].data_matrix, expected.band[0].data_matrix)
    assert_allclose(colours(axes[1]), curves.pattern.data_matrix[..., 0])
    coef = curves.coef.data_matrix[..., 0]
    assert_allclose(colours(axes[2]), coef * np.c_[curves.std])
    assert_allclose([line(ax, "coefficient").get_ydata() for ax in axes[3:6]], coef)


def test_five_given_axes_still_take_a_summary(weather):
    axes = plt.subplots(1, 5)[1]
    plot_summary(*weather, axes)
    assert axes[3].get_ylabel() == r"$\alpha$"
    assert plot_summary(*weather, by_channel=False).axes[3].get_ylabel() == r"$\alpha$"
    axes = plt.subplots(1, 6)[1]
    plot_summary(*weather, axes, by_channel=True)
    assert titles(axes[3:]) == NAMES


def test_only_predictors_with_channels_get_panels(weather):
    _, X, y = weather
    plain = np.random.default_rng(1).normal(size=(200, 5, 4))
    frame = pd.DataFrame({"plain": FDataGrid(plain), "mixed": FDataGrid(X.to_numpy())})
    plot = SummaryPlot(one_term(frame, y), frame, y)
    axes = plot.plot().axes
    assert list(plot.curves) == ["mixed"]
    assert axes[3].get_ylabel() == r"$\alpha$"
    assert titles(axes[7:10]) == ["channel 0", "channel 0.5", "channel 1"]


def test_the_first_class_mirrors_the_second(weather):
    _, X, y = weather
    model = FunctionalBilinearClassifier(n_components=1).fit(X, y > 0)
    yes, no = (ChannelPlot(model, class_label=x).curves for x in (True, False))
    assert yes.coef.data_matrix[1, 5] > 0
    assert_allclose(no.band[0].data_matrix, -yes.band[1].data_matrix)
    assert_allclose(no.pattern.data_matrix, -yes.pattern.data_matrix)


def test_masked_cells_are_blank_and_a_constant_channel_says_so(weather):
    _, X, y = weather
    X = X.copy()
    X[:, 0, :4], X[:, 2] = np.nan, 0.1
    axes = plot_summary(one_term(X, y), X, y).axes[3:6]
    assert_array_equal(np.isnan(heights(axes[0], "coefficient")), np.arange(12) < 4)
    assert titles(axes) == ["rain", "heat", "wind (constant)"]


def test_channels_are_picked_by_name_or_else_by_size(weather):
    plot = ChannelPlot(weather[0], channels=["wind", "rain"])
    assert titles(plot.plot().axes) == ["wind", "rain"]
    values = np.random.default_rng(0).normal(size=(150, 70, 3))
    y = values[:, 68].sum(axis=1)
    values[:, 68] *= 1000
    X = FDataGrid(values, (range(70), range(3)), argument_names=("sensor", "t"))
    model = FunctionalBilinearRegression().fit(X, y)
    drawn = ChannelPlot(model).channels
    assert "68" in drawn
    assert len(drawn) < 70
    assert titles(ChannelPlot(model, channels=[7]).plot().axes) == ["sensor 7"]


def test_a_second_axis_of_labels_is_not_joined_by_lines(weather):
    _, X, y = weather
    model = one_term(X.assign_coords(hour=list("abcdefghijkl")), y)
    ax = ChannelPlot(model).plot().axes[0]
    assert {line(ax, x).get_linestyle() for x in ("coefficient", "pattern")} == {"None"}
    assert ax.get_xticklabels()[1].get_text() == "b"


def test_a_nonlinear_channel_is_a_map_over_its_own_values(curved):
    model, X, y = curved
    axes = plot_summary(model, X, y).axes[6:9]
    assert titles(axes) == ["NO", "CO", "O3"]
    for ax, values in zip(axes, X.transpose("gas", ...), strict=True):
        low, high = ax.get_ylim()
        assert low < values.quantile(0.05) < values.quantile(0.95) < high
        assert high - low < 2 * np.ptp(values.to_numpy())
    assert len({ax.collections[0].get_clim() for ax in axes}) == 1


def test_a_volumes_channels_are_maps_per_standard_deviation():
    values = np.random.default_rng(0).normal(size=(150, 4, 3, 5))
    y = values[:, :, :2].sum(axis=(1, 2, 3))
    X = xr.DataArray(values * UNITS, {"weather": NAMES}, ("n", "x", "weather", "t"))
    model = FunctionalMultilinearRegression(n_components=1).fit(X, y)
    rain, heat, wind = (colours(ax) for ax in ChannelPlot(model).plot().axes[:3])
    assert rain.shape == (4, 5)
    assert_close(rain, heat, 0.1)
    assert np.abs(wind).max() < 0.1 * heat.max()


def test_refusals_name_the_mend(weather, model):
    with pytest.raises(ValueError, match="text labels"):
        ChannelPlot(model)
    with pytest.raises(ValueError, match="text labels"):
        SurfacePlot(model, standardise=True)
    with pytest.raises(TypeError, match="knows of no channels"):
        ChannelPlot(model.coef_)
    for channels in ["snow"], [], [None]:
        with pytest.raises(ValueError, match="'rain', 'heat', 'wind'"):
            ChannelPlot(weather[0], channels=channels)
    with pytest.raises(ValueError, match="by_channel"):
        SummaryPlot(*weather, by_channel="no")
