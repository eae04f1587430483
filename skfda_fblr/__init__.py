"""Functional bilinear regression for scikit-fda."""

__version__ = "0.1.0"
