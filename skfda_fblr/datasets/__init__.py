"""Simulated and real surfaces."""

from ._real import (
    fetch_adelaide,
    fetch_chicago_deaths,
    fetch_eeg,
    fetch_enso_sst,
    fetch_pbc_visits,
    fetch_sugar,
    fetch_victoria_demand,
)
from ._simulated import (
    excess_risk,
    make_bilinear_regression,
    make_sparse,
    simulation_covariance,
)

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
