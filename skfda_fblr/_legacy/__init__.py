"""Open what earlier releases stored. Nothing else in the package depends on this."""

from typing import Any

import numpy as np

from .._model.parameters import DEFAULT_CV
from . import format1, format2, format3
from .imputer import FreeCovariance


def upgrade_model(state: dict[str, Any], version: int) -> dict[str, Any]:
    """Return the attributes that an estimator or a baseline has today."""
    if version < 3 and type(state.get("cv")) is int and state["cv"] == DEFAULT_CV:
        # That was the default, and then asked for no folds of its own.
        state["cv"] = None
    if version == 1:
        return format1.migrate(state)
    return format3.migrate(state, format2.KINDS if version == 2 else format3.KINDS)


def upgrade_imputer(state: dict[str, Any], version: int) -> dict[str, Any]:
    """Do the same for an imputer. Format 1 knew only pooled rows, and no labels."""
    if version > 1:
        if fields := state.get("_model", {}).get("free"):
            state["_model"] = state["_model"] | {"free": FreeCovariance(**fields)}
        return state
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
