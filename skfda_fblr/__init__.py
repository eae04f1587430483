"""Functional bilinear regression for scikit-fda."""

from ._estimators.classifier import FunctionalBilinearClassifier
from ._estimators.regressor import (
    FunctionalBilinearRegression,
    FunctionalMultilinearRegression,
)
from ._estimators.separability import SeparabilityResult, separability_test
from ._estimators.survival import FunctionalBilinearSurvival
from ._impute.imputer import PACEImputer
from ._input.tables.frames import surfaces_from_frame
from ._legacy.names import keep_old_names as _keep_old_names
from ._model.report.bands import ConfidenceBands
from ._model.report.channels import ChannelCurves
from ._model.report.results import PredictorResults
from ._model.report.summary import Summary

_keep_old_names()

__all__ = [
    "ChannelCurves",
    "ConfidenceBands",
    "FunctionalBilinearClassifier",
    "FunctionalBilinearRegression",
    "FunctionalBilinearSurvival",
    "FunctionalMultilinearRegression",
    "PACEImputer",
    "PredictorResults",
    "SeparabilityResult",
    "Summary",
    "separability_test",
    "surfaces_from_frame",
]
__version__ = "0.4.0"
