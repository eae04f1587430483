"""The transformer that completes sparsely observed surfaces."""

import warnings
from numbers import Integral
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from skfda import FData, FDataGrid
from sklearn.base import BaseEstimator, TransformerMixin, clone
from sklearn.utils import Tags, check_scalar
from sklearn.utils.validation import check_is_fitted

from .._core.types import FloatArray
from .._input.labelled import Coordinate, is_labelled, stack_labelled
from .._input.matching import labelled_as_fdata
from .._input.order import check_order, check_orders
from .._input.surfaces import Domain
from .._input.table import as_frame, split_frame
from .._runtime.threads import blas_threads
from .output_grids import output_grids, output_ranges
from .pace import joint, pooled
from .pace.components import count_components, principal_components, project
from .pace.domain import outside_cells
from .pace.fit import fit_model
from .pace.knots import nearest
from .sparse import SparseSurfaces, read_sparse
from .sparse_checks import check_learnable, inside_domain
from .sparse_frames import (
    columns_with_gaps,
    in_fitted_order,
    join_sparse,
    with_columns,
)
from .storage import restore, store


class PACEImputer(TransformerMixin, BaseEstimator):
    r"""Complete sparsely observed surfaces by conditional expectation.

    Each row of a surface is a curve along the sparse axis. ``fit`` learns the mean
    surface :math:`\mu`, the noise of each row, and the covariance
    :math:`C = A(s, s') \, K(t, t')`, where :math:`A` links the rows and :math:`K` runs
    along them. A sample with values :math:`x` at the cells :math:`O` is completed as

    .. math::
        \mu + C(\cdot, O) \, (C(O, O) + \Sigma)^{-1} (x - \mu(O)),

    with the noise variances in the diagonal matrix :math:`\Sigma`. So a gap is filled
    from its own row and from the others, and rows may be in different units. Where
    hidden values show a gain, a covariance that is not a product is blended in.

    Observed values are denoised like all others. With ``assume_noisy=False`` and no
    ``n_components``, they are kept.

    In a DataFrame, each column of surfaces or curves gets an imputer of its own, and
    the other columns pass through. Any parameter may then be a dict by column.

    Args:
        n_components: Project the completed rows on this many principal components,
            or on those that explain this share of the variance. ``None`` keeps all,
            which is the most accurate.
        assume_noisy: Whether the observations may hold measurement error.
        pooled: Use the paper's version: all rows are alike, and each is completed from
            its own points, except that noisy rows at the same points are denoised
            together. It fills every cell.
        axis: The sparse axis: 1 for the second argument, 0 for the first.
        output_points: The output grid: a size or the points for the sparse axis, or a
            tuple with one for each axis. ``None`` takes the grid of the training
            data, or 100 even points where they have no common grid.
        grid_points: The two grids of a bare array; ``None`` is even on [0, 1].

    Attributes:
        mean_: The mean surface, as an ``FDataGrid`` on the output grid.
        mask_: True at the cells of that grid that lie outside the domain, and stay NaN.
        covariance_: The covariance along the sparse axis of an average row, without
            the noise and whatever ``n_components``, as one surface.
        components_: Its eigenfunctions, orthonormal under the trapezoid rule.
        explained_variance_: Their eigenvalues.
        explained_variance_ratio_: Their shares of the variance.
        n_components_: Their number.
        sigma2_: The variance of the noise, averaged over the rows.
        row_sigma2_: That variance for each row of the output grid.
        imputers_: After a fit on a DataFrame, the imputer of each column that it fills.
            With several, the attributes above are found only there.
        n_features_in_: The length of X's second axis, or 1 for FData.
        feature_names_in_: The columns of a DataFrame, if they are all strings.

    Examples:
        >>> import numpy as np
        >>> from skfda_fblr.datasets import make_bilinear_regression, make_sparse
        >>> X, _ = make_bilinear_regression(60, n_points=(20, 30), random_state=0)
        >>> sparse = make_sparse(X, 8, noise=0.5, random_state=0)
        >>> imputer = PACEImputer().fit(sparse)
        >>> dense, std = imputer.transform(sparse, return_std=True)
        >>> dense.data_matrix.shape
        (60, 20, 30, 1)
        >>> errors = np.abs(dense.data_matrix - X.data_matrix)
        >>> bool(np.mean(errors < 2 * std.data_matrix) > 0.9)
        True

    References:
        Yao, Müller and Wang (2005), Functional data analysis for sparse longitudinal
        data. Yang, Shao, Shen and Zhu apply it to the pooled rows of surfaces.
    """

    # In a pipeline, return_std is meant for the last step unless it is requested here.
    __metadata_request__transform: ClassVar = {"return_std": False}

    def __init__(
        self,
        *,
        n_components: int | float | None = None,
        assume_noisy: bool = True,
        pooled: bool = False,
        axis: int = 1,
        output_points: Any = None,
        grid_points: Any = None,
    ) -> None:
        self.n_components = n_components
        self.assume_noisy = assume_noisy
        self.pooled = pooled
        self.axis = axis
        self.output_points = output_points
        self.grid_points = grid_points

    def fit(self, X: Any, y: Any = None) -> "PACEImputer":
        """Learn the mean, the covariance and the noise.

        Args:
            X: An ``FDataGrid``, ``DataArray`` or ``(n, S, T)`` array with NaN or a mask
                where unobserved, an ``FDataIrregular``, or a DataFrame with columns of
                FData. FData may also hold curves.
            y: Not used. A Series labelled in another order than X is refused.
        """
        X = as_frame(X)
        if isinstance(X, pd.DataFrame):
            fitted = self._fit_frame(X, y)
        else:
            with blas_threads(1, 1):
                fitted = self._fit_surfaces(X, y)
        for name in [name for name in vars(self) if name.endswith("_")]:
            delattr(self, name)
        self.__dict__.pop("_model", None)
        self.__dict__.update(fitted)
        return self

    def transform(self, X: Any, return_std: bool = False) -> Any:
        """Return the completed surfaces, as an ``FDataGrid`` on the output grid.

        Each sample is completed from its own observations and what ``fit`` learnt. A
        sample without any gets the mean, with a warning. A DataFrame comes back as a
        DataFrame with the same index and columns.

        Args:
            X: Surfaces as for ``fit``, at any points of the training domain. A bare
                array lies on the training grid.
            return_std: Also return, as a second ``FDataGrid``, the pointwise standard
                deviation of the noise-free surface about the result. It takes the
                fitted mean and covariance as known. For a DataFrame it is a DataFrame
                of the filled columns.
        """
        X = as_frame(X)
        parts = self._parts(X)
        results = {
            name: imputer._complete(surfaces, return_std)
            for name, (imputer, surfaces) in parts.items()
        }
        dense, std = ({name: r[i] for name, r in results.items()} for i in (0, 1))
        if not isinstance(X, pd.DataFrame):
            (result,) = results.values()
            return result if return_std else result[0]
        X = X if self._columns is None else in_fitted_order(X, self._columns)
        filled = with_columns(X, dense)
        return (filled, with_columns(X[[]], std)) if return_std else filled

    def get_feature_names_out(self, input_features: Any = None) -> np.ndarray:
        """Return the columns of the DataFrame that ``fit`` saw, or else ``["X"]``.

        Args:
            input_features: Names for those columns. Where ``fit`` saw names, they must
                be the same.
        """
        check_is_fitted(self)
        names = ["X"] if self._columns is None else self._columns
        if input_features is not None and self._columns is not None:
            given, named = list(input_features), hasattr(self, "feature_names_in_")
            if len(given) != len(names) or (named and given != names):
                raise ValueError(f"input_features is not equal to the columns {names}.")
            names = given
        return np.fromiter(names, dtype=object)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.three_d_array = True
        tags.input_tags.two_d_array = False
        return tags

    def __getstate__(self) -> dict[str, Any]:
        return store(super().__getstate__())

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(restore(state))

    def _fit_frame(self, X: pd.DataFrame, y: Any) -> dict[str, Any]:
        """Return the fitted attributes, with an imputer for each column."""
        columns = columns_with_gaps(split_frame(X)[0])
        check_orders({}, {"X": X, "y": y})
        by_column = {k: v for k, v in self.get_params().items() if isinstance(v, dict)}
        for key, value in by_column.items():
            if unknown := [name for name in value if name not in columns]:
                raise ValueError(
                    f"{key} names {unknown}, but the columns to fill are "
                    f"{list(columns)}."
                )
        defaults, imputers = PACEImputer().get_params(), {}
        for name, column in columns.items():
            own = {k: v.get(name, defaults[k]) for k, v in by_column.items()}
            try:
                imputers[name] = clone(self).set_params(**own).fit(column, y)
            except ValueError as error:
                raise ValueError(f"In the column {name!r}: {error}") from error
        fitted = {}
        if len(imputers) == 1:
            (only,) = imputers.values()
            fitted = {k: v for k, v in vars(only).items() if k.endswith("_")}
        if all(isinstance(name, str) for name in X):
            fitted["feature_names_in_"] = np.array(X.columns, dtype=object)
        return fitted | {
            "imputers_": imputers,
            "n_features_in_": X.shape[1],
            "_columns": list(X),
        }

    def _fit_surfaces(self, X: Any, y: Any) -> dict[str, Any]:
        """Return the fitted attributes."""
        for flag in "assume_noisy", "pooled":
            check_scalar(getattr(self, flag), flag, (bool, np.bool_))
        axis = check_scalar(self.axis, "axis", Integral, min_val=-2, max_val=1) % 2
        X = stack_labelled(join_sparse(X))
        is_fdata = isinstance(X, FData)
        coordinates: tuple[Coordinate, ...] = ()
        placed: tuple[bool, ...] = (is_fdata or self.grid_points is not None,) * 2
        if is_labelled(X):
            X, labels = labelled_as_fdata(X, self.grid_points, y=y)
            coordinates, placed = labels.coordinates, labels.placed
        check_order(getattr(X, "sample_names", ()), y)
        data = read_sparse(X, self.grid_points, axis)
        axis = axis or int(data.are_curves)
        check_learnable(data.observations, axis)
        grids = output_grids(self.output_points, data, axis)
        s, t = grids[1 - axis], grids[axis]
        model = fit_model(data.observations, t, self.assume_noisy, self.pooled)
        mean = model.mean_on(s, t)
        if not self.pooled:
            mean[outside_cells(data.observations, s, t)] = np.nan
        mean = _to_user(mean[None], axis, data.are_curves)
        covariance = model.covariance_on(t)
        variances, components = principal_components(covariance, t)
        shares = variances / (variances.sum() or 1)
        size = count_components(self.n_components, shares)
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
            "_truncate": self.n_components is not None,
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

    def _parts(self, X: Any) -> dict[Any, tuple["PACEImputer", Any]]:
        """Return, by column, the surfaces to fill and the imputer that fills them."""
        check_is_fitted(self)
        X = as_frame(X)
        columns = {"X": X}
        if isinstance(X, pd.DataFrame):
            X = X if self._columns is None else in_fitted_order(X, self._columns)
            columns = columns_with_gaps(split_frame(X)[0])
        imputers = {"X": self} if self._columns is None else self.imputers_
        if len(imputers) == len(columns) == 1:
            imputers = dict(zip(columns, imputers.values(), strict=True))
        if set(imputers) != set(columns):
            raise ValueError(
                f"fit saw surfaces or curves in the columns {list(imputers)}, but X "
                f"has them in {list(columns)}. Pass a DataFrame like that given to fit."
            )
        return {name: (imputers[name], columns[name]) for name in imputers}

    def _complete(self, X: Any, with_std: bool) -> tuple[FDataGrid, FDataGrid | None]:
        X = self._lined_up(X)
        data = self._observe(X)
        with blas_threads(1, 1):
            rows, std = self._deviations(data, with_std)
        mean = self.mean_.data_matrix[..., 0]
        dense = self._wrap(_to_user(rows, self._axis, data.are_curves) + mean, X)
        if std is None:
            return dense, None
        return dense, self._wrap(
            _to_user(std, self._axis, data.are_curves) + 0 * mean, X
        )

    def _lined_up(self, X: Any) -> Any:
        """Return new surfaces as FData or an array, with the axes as at ``fit``."""
        X = stack_labelled(join_sparse(X))
        known = tuple(self.mean_.argument_names)
        if is_labelled(X) and len(known) == 2:
            ranges = tuple(map(tuple, self._domain.tolist()))
            fitted = Domain(
                self._array_grids, ranges, known, None, self._coordinates, self._placed
            )
            X = labelled_as_fdata(X, fitted=fitted)[0]
        names = tuple(getattr(X, "argument_names", (None, None)))
        if names != known and names == known[::-1]:
            raise ValueError(
                f"X has the arguments {names}, but fit saw {known}. Swap its axes."
            )
        return X

    def _observe(self, X: Any) -> SparseSurfaces:
        """Return the usable observations of surfaces that are lined up."""
        data = read_sparse(X, self._array_grids, self._axis)
        if data.are_curves != (self.mean_.dim_domain == 1):
            kinds = ("curves", "surfaces")[:: 1 if data.are_curves else -1]
            raise ValueError("X holds {}, but fit saw {}.".format(*kinds))
        observations = inside_domain(data.observations, self._domain, self._axis)
        if self.mask_.any():
            s, t = self._grids()
            mask = _from_user(self.mask_[None], self._axis)[0]
            outside = mask[nearest(s, observations.s), nearest(t, observations.t)]
            observations = observations.select(~outside)
        counts = np.bincount(observations.sample, minlength=data.n_samples)
        if not counts.all():
            warnings.warn(
                f"{np.count_nonzero(counts == 0)} sample(s) have no observations and "
                f"get the mean surface; the first is at position {counts.argmin()}.",
                stacklevel=3,
            )
        return data._replace(observations=observations)

    def _grids(self) -> tuple[FloatArray, FloatArray]:
        """Return the output grids, that of the sparse axis last."""
        grids = (np.zeros(1), *self.mean_.grid_points)[-2:]
        return grids[1 - self._axis], grids[self._axis]

    def _deviations(
        self, data: SparseSurfaces, with_std: bool
    ) -> tuple[FloatArray, FloatArray | None]:
        s, t = self._grids()
        impute = pooled.impute if self._model.row_noise is None else joint.impute
        rows, std = impute(
            self._model, data.observations, data.n_samples, (s, t), with_std
        )
        if self._truncate:
            full, rows = rows, project(rows, self.components_.data_matrix[..., 0], t)
            std = None if std is None else np.hypot(std, full - rows)
        return rows, std

    def _wrap(self, values: FloatArray, X: Any) -> FDataGrid:
        return FDataGrid(
            values,
            self.mean_.grid_points,
            domain_range=self.mean_.domain_range,
            argument_names=self.mean_.argument_names,
            coordinate_names=self.mean_.coordinate_names,
            sample_names=getattr(X, "sample_names", None),
            dataset_name=getattr(X, "dataset_name", None),
        )


def integral_covariance(
    imputer: PACEImputer, X: Any, cell_weights: FloatArray
) -> FloatArray:
    """Return how far k weighted sums of each surface may lie from the imputed ones.

    Args:
        imputer: A fitted imputer that fills one column, or bare FData or arrays.
        X: Surfaces or curves, as for ``transform``.
        cell_weights: Each cell's weight in each sum, on the output grid: of shape
            ``(k, S, T)``, or ``(k, T)`` for curves.

    Returns:
        Of shape ``(n_samples, k, k)``: given each sample's observations, the covariance
        of the sums about those of ``imputer.transform(X)``.
    """
    ((imputer, X),) = imputer._parts(X).values()
    data = imputer._observe(imputer._lined_up(X))
    weights = np.where(imputer.mask_, 0.0, cell_weights)
    weights = np.ascontiguousarray(_from_user(weights, imputer._axis))
    given = imputer._model, data.observations, data.n_samples, imputer._grids()
    with blas_threads(1, 1):
        covariance = joint.sum_covariance(*given, weights)
        if imputer._truncate or imputer._model.row_noise is None:
            # The result of transform is then not quite the conditional mean.
            gaps = imputer._deviations(data, False)[0] - joint.impute(*given, False)[0]
            bias = np.tensordot(gaps, weights, ((1, 2), (1, 2)))
            covariance += bias[:, :, None] * bias[:, None]
    return covariance


def _to_user(rows: np.ndarray, axis: int, are_curves: bool) -> np.ndarray:
    """Lay out samples, given with the sparse axis last, as the user has them."""
    return rows[:, 0] if are_curves else rows.swapaxes(1 + axis, 2)


def _from_user(samples: np.ndarray, axis: int) -> np.ndarray:
    return samples[:, None] if samples.ndim == 2 else samples.swapaxes(1 + axis, 2)
