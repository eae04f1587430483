"""Fitting one set of surfaces, and laying the result out as attributes."""

from numbers import Integral
from typing import Any

import numpy as np
from skfda import FData, FDataGrid
from sklearn.utils import check_scalar

from .._input.labelled import Coordinate, is_labelled, stack_labelled
from .._input.matching import labelled_as_fdata
from .._input.order import check_order
from .completer import to_user
from .output_grids import output_grids, output_ranges
from .pace.components import count_components, principal_components
from .pace.domain import outside_cells
from .pace.fit import fit_model
from .sparse import holds_volumes, read_sparse
from .sparse_checks import check_learnable
from .sparse_frames import (
    join_sparse,
)


def fitted_attributes(imputer: Any, X: Any, y: Any) -> dict[str, Any]:
    """Fit to one set of surfaces or curves, with the parameters of an imputer."""
    for flag in "assume_noisy", "pooled":
        check_scalar(getattr(imputer, flag), flag, (bool, np.bool_))
    axis = check_scalar(imputer.axis, "axis", Integral, min_val=-2, max_val=1) % 2
    X = stack_labelled(join_sparse(X))
    if holds_volumes(X):
        raise ValueError(
            "X holds volumes, and only surfaces and curves are imputed. Impute each "
            "slice of the volumes as a surface, or fill the gaps yourself."
        )
    is_fdata = isinstance(X, FData)
    coordinates: tuple[Coordinate, ...] = ()
    placed: tuple[bool, ...] = (is_fdata or imputer.grid_points is not None,) * 2
    if is_labelled(X):
        X, labels = labelled_as_fdata(X, imputer.grid_points, y=y)
        coordinates, placed = labels.coordinates, labels.placed
    check_order(getattr(X, "sample_names", ()), y)
    data = read_sparse(X, imputer.grid_points, axis)
    axis = axis or int(data.are_curves)
    check_learnable(data.observations, axis)
    grids = output_grids(imputer.output_points, data, axis)
    s, t = grids[1 - axis], grids[axis]
    model = fit_model(data.observations, t, imputer.assume_noisy, imputer.pooled)
    mean = model.mean_on(s, t)
    if not imputer.pooled:
        mean[outside_cells(data.observations, s, t)] = np.nan
    mean = to_user(mean[None], axis, data.are_curves)
    covariance = model.covariance_on(t)
    variances, components = principal_components(covariance, t)
    shares = variances / (variances.sum() or 1)
    size = count_components(imputer.n_components, shares)
    names = getattr(X, "argument_names", (None, None))
    along, own = names[-axis], slice(int(data.are_curves), None)
    return {
        "mean_": FDataGrid(
            mean,
            grids[own],
            domain_range=output_ranges(grids, data, axis)[own],
            argument_names=names,
            coordinate_names=getattr(X, "coordinate_names", None),
        ),
        "mask_": np.isnan(mean[0]),
        "covariance_": FDataGrid(
            covariance[None], (t, t), argument_names=(along, along)
        ),
        "components_": FDataGrid(components[:size], t, argument_names=[along]),
        "explained_variance_": variances[:size],
        "explained_variance_ratio_": shares[:size],
        "n_components_": size,
        "sigma2_": float(model.noise * np.square(model.scale)),
        "row_sigma2_": model.noise_on(s),
        "n_features_in_": 1 if is_fdata else len((data.grids or grids)[0]),
        "_model": model,
        "_axis": axis,
        "_truncate": imputer.n_components is not None,
        "_array_grids": data.grids or grids,
        "_domain": np.array(
            [
                (min(low, grid[0]), max(high, grid[-1]))
                for (low, high), grid in zip(data.domain, grids, strict=True)
            ]
        ),
        "_columns": None,
        "_coordinates": coordinates,
        "_placed": placed,
    }
