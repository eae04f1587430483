"""The transformer that completes sparsely observed surfaces."""

from typing import Any, ClassVar

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, TransformerMixin, clone
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from .._core.types import FloatArray
from .._input.order import check_orders
from .._input.surfaces import Domain
from .._input.table import as_frame, split_frame
from .._runtime.parallel import blas_threads
from .attributes import fitted_attributes
from .completer import Completer
from .sparse import columns_with_gaps, in_fitted_order, with_columns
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
    from its own row and from the others, and rows may be in different units.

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
                fitted = fitted_attributes(self, X, y)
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
            name: completer.complete(surfaces, return_std)
            for name, (completer, surfaces) in parts.items()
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

    def _parts(self, X: Any) -> dict[Any, tuple[Completer, Any]]:
        """Return, by column, the completer and the surfaces that it is to fill."""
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
        return {name: (imputers[name]._completer(), columns[name]) for name in imputers}

    def _completer(self) -> Completer:
        """Return what completes the one column that ``fit`` saw."""
        ranges = tuple(map(tuple, self._domain.tolist()))
        names = tuple(self.mean_.argument_names)
        domain = Domain(
            self._array_grids, ranges, names, None, self._coordinates, self._placed
        )
        components = self.components_ if self._truncate else None
        return Completer(self._model, self._axis, self.mean_, domain, components)


def integral_covariance(
    imputer: PACEImputer, X: Any, cell_weights: FloatArray
) -> FloatArray:
    """Return ``Completer.sum_covariance`` for an imputer that fills one column."""
    ((completer, X),) = imputer._parts(X).values()
    return completer.sum_covariance(X, cell_weights)
