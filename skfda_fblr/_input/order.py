"""Now part of ``table``."""

from typing import Any  # SHIM

from .table import check_orders as check_orders  # SHIM


def check_order(sample_names: Any, y: Any) -> None:  # SHIM
    """Check y against the names of the samples."""
    check_orders({"X": sample_names}, {"y": y}, is_fit=True)  # SHIM
