"""Functional bilinear regression for scikit-fda."""

from ._imputer import PACEImputer
from ._input.frames import surfaces_from_frame

__all__ = ["PACEImputer", "surfaces_from_frame"]
__version__ = "0.1.0"
