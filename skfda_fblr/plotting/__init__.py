"""Plots of fitted models, with scikit-fda's conventions."""

from ._channels import ChannelPlot
from ._coefficients import CoefficientPlot, plot_coefficients
from ._imputation import ImputationPlot
from ._positions import PositionPlot
from ._residuals import ResidualPlot
from ._summary import SummaryPlot, plot_summary
from ._surface import SurfacePlot
from ._tuning import TuningPlot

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
