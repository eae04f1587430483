"""Simulated and real surfaces."""

from ._simulated import excess_risk, make_bilinear_regression, simulation_covariance

__all__ = ["excess_risk", "make_bilinear_regression", "simulation_covariance"]
