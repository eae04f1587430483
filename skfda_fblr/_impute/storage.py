"""The stored state of ``PACEImputer``."""

from typing import Any

import numpy as np

from .._format import FORMAT_VERSION
from .pace.free import FreeCovariance
from .pace.kernel import RowKernel
from .pace.model import Process


def store(state: dict[str, Any]) -> dict[str, Any]:
    """Return an imputer's attributes in the current format."""
    stored = {**state, "_format_version": FORMAT_VERSION}
    if "_model" in state:
        model = state["_model"]
        parts = {"kernel": model.kernel, "free": model.free}
        stored["_model"] = model._asdict() | {
            name: part._asdict() for name, part in parts.items() if part is not None
        }
    return stored


def restore(stored: dict[str, Any]) -> dict[str, Any]:
    """Return an imputer's attributes from any format up to the current one."""
    state = dict(stored)
    version = state.pop("_format_version", 1)
    if version > FORMAT_VERSION:
        raise ValueError(
            "This imputer was saved by a later skfda_fblr. Upgrade to open it."
        )
    if version == 1:
        return _from_format_1(state)
    if "_model" in state:
        fields = state["_model"]
        free = fields["free"] and FreeCovariance(**fields["free"])
        parts = {"kernel": RowKernel(**fields["kernel"]), "free": free}
        state["_model"] = Process(**fields | parts)
    return state


def _from_format_1(state: dict[str, Any]) -> dict[str, Any]:
    """Add what format 1 lacks. It knew only pooled rows, and no frames or xarray."""
    state["pooled"] = True
    if "_model" in state:
        shape = state["mean_"].data_matrix.shape[1:3]
        state |= {
            "mask_": np.zeros(shape, dtype=bool),
            "row_sigma2_": np.full(shape[1 - state["_axis"]], state["sigma2_"]),
            "_columns": None,
            "_coordinates": (),
            "_placed": tuple(
                not np.array_equal(grid, np.linspace(0, 1, len(grid)))
                for grid in state["_array_grids"]
            ),
        }
    return state
