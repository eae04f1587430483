"""Simulated and real surfaces."""

from ._real import fetch_adelaide, fetch_eeg, fetch_sugar
from ._responses import fetch_pbc_visits, fetch_victoria_demand
from ._series import fetch_chicago_deaths, fetch_enso_sst
from ._simulated import excess_risk, make_bilinear_regression, simulation_covariance
from ._sparse import make_sparse

__all__ = [
    "excess_risk",
    "fetch_adelaide",
    "fetch_chicago_deaths",
    "fetch_eeg",
    "fetch_enso_sst",
    "fetch_pbc_visits",
    "fetch_sugar",
    "fetch_victoria_demand",
    "make_bilinear_regression",
    "make_sparse",
    "simulation_covariance",
]
