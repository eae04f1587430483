"""Plots of fitted models, with scikit-fda's conventions."""

from ._coefficients import CoefficientPlot, plot_coefficients
from ._imputation import ImputationPlot
from ._residuals import ResidualPlot
from ._surface import SurfacePlot
from ._tuning import TuningPlot

__all__ = [
    "CoefficientPlot",
    "ImputationPlot",
    "ResidualPlot",
    "SurfacePlot",
    "TuningPlot",
    "plot_coefficients",
]
