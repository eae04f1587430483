"""Functional bilinear regression for scikit-fda."""

from ._estimators.bands import ConfidenceBands
from ._estimators.classifier import FunctionalBilinearClassifier
from ._estimators.regressor import (
    FunctionalBilinearRegression,
    FunctionalMultilinearRegression,
)
from ._estimators.results import PredictorResults
from ._estimators.summary import Summary
from ._imputer import PACEImputer
from ._input.frames import surfaces_from_frame
from ._separability import SeparabilityResult, separability_test

__all__ = [
    "ConfidenceBands",
    "FunctionalBilinearClassifier",
    "FunctionalBilinearRegression",
    "FunctionalMultilinearRegression",
    "PACEImputer",
    "PredictorResults",
    "SeparabilityResult",
    "Summary",
    "separability_test",
    "surfaces_from_frame",
]
__version__ = "0.1.0"
