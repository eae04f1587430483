import matplotlib.pyplot as plt
import pytest
from skfda.exploratory.visualization import BasePlot

from skfda_fblr.plotting import CoefficientPlot, ResidualPlot, SurfacePlot, TuningPlot


@pytest.mark.parametrize("keyword", ["chart", "axes"])
def test_draws_on_the_given_axes_alone(model, keyword):
    fig, axes = plt.subplots(2, 2)
    assert CoefficientPlot(model, **{keyword: axes[:, 1:]}).plot() is fig
    assert [ax.has_data() for ax in axes.flat] == [False, True, False, True]
    assert plt.get_fignums() == [fig.number]


@pytest.mark.parametrize("keyword", ["chart", "fig"])
def test_fills_a_given_figure(volume, keyword):
    empty, ready = plt.figure(), plt.subplots(3)[0]
    for fig in empty, ready, plt.figure().subfigures(2)[0]:
        assert CoefficientPlot(volume, **{keyword: fig}).plot() is fig
        assert [ax.has_data() for ax in fig.axes] == [True] * 3


def test_refuses_the_wrong_place(model):
    fig, ax = plt.subplots()
    with pytest.raises(ValueError, match="number of axes"):
        CoefficientPlot(model, ax).plot()
    with pytest.raises(ValueError, match="only one of chart, fig and axes"):
        CoefficientPlot(model, fig, axes=ax)
    with pytest.raises(TypeError, match="by keyword"):
        CoefficientPlot(model, 0.9)


def test_plots_show_nothing_keep_the_style_and_draw_once(model, surfaces, monkeypatch):
    monkeypatch.setattr(plt, "show", lambda: pytest.fail("show was called"))
    style = dict(plt.rcParams)
    plots = [each(model) for each in (CoefficientPlot, SurfacePlot, TuningPlot)]
    assert not plt.get_fignums()
    for plot in *plots, ResidualPlot(model, *surfaces):
        assert isinstance(plot, BasePlot)
        counts = [len(ax.get_children()) for ax in plot.plot().axes]
        assert "<svg" in plot._repr_svg_()
        assert [len(ax.get_children()) for ax in plot.plot().axes] == counts
    assert dict(plt.rcParams) == style
