"""Plots of fitted models, with scikit-fda's conventions."""

from ._coefficients import CoefficientPlot, TuningPlot, plot_coefficients
from ._imputation import ImputationPlot
from ._residuals import PositionPlot, ResidualPlot
from ._summary import SummaryPlot, plot_summary
from ._surface import ChannelPlot, SurfacePlot

__all__ = [
    "ChannelPlot",
    "CoefficientPlot",
    "ImputationPlot",
    "PositionPlot",
    "ResidualPlot",
    "SummaryPlot",
    "SurfacePlot",
    "TuningPlot",
    "plot_coefficients",
    "plot_summary",
]
