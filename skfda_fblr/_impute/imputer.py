"""The transformer that completes sparsely observed surfaces."""

from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from scipy import ndimage
from skfda import FData, FDataGrid
from skfda.representation import FDataIrregular
from sklearn.base import BaseEstimator, TransformerMixin, clone
from sklearn.utils import Tags, check_scalar
from sklearn.utils.validation import check_is_fitted

from .._core.grids import trapezoid_weights
from .._core.observations import Observations, run_starts
from .._core.tensor import BoolArray, FloatArray
from .._format import FORMAT_VERSION, from_earlier_format
from .._input.labelled import is_labelled, samples_first, stack_labelled
from .._input.matching import labelled_as_fdata
from .._input.surfaces import with_channel_axis
from .._input.table import as_frame, check_orders, split_frame
from .._runtime.parallel import one_thread
from .completer import Completer
from .pace.fit import common_grid, fit_process
from .pace.process import Grids, Process, RowKernel, leading_modes, nearest
from .sparse import SparseSurfaces, holds_volumes, join_sparse, read_sparse

_DEFAULT_SIZE = 100
_MAX_COMMON_SIZE = 1000
# The chance of finding a region outside the domain where gaps fall at random.
_FALSE_ALARM = 1e-3
# The number of connected regions around a cell grows by this factor with each cell.
_GROWTH = 4.1


@dataclass(kw_only=True, eq=False, repr=False)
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

    Vector-valued curves are read as surfaces with a row for each channel, and come back
    vector-valued. The fitted attributes are those of the surfaces.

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
    # The coordinates' names, if fit saw vector-valued curves.
    _channels: ClassVar[Any] = None

    n_components: int | float | None = None
    assume_noisy: bool = True
    pooled: bool = False
    axis: int = 1
    output_points: Any = None
    grid_points: Any = None

    def fit(self, X: Any, y: Any = None) -> "PACEImputer":
        """Learn the mean, the covariance and the noise.

        Args:
            X: An ``FDataGrid``, ``DataArray`` or ``(n, S, T)`` array with NaN or a mask
                where unobserved, an ``FDataIrregular``, or a DataFrame with columns of
                FData. FData may also hold curves.
            y: Not used. A Series labelled in another order than X is an error.
        """
        X = as_frame(samples_first(X, (), y))
        fit = self._fit_frame if isinstance(X, pd.DataFrame) else self._fit_surfaces
        with one_thread():
            fitted = fit(X, y)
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
        means = [imputer.mean_ for imputer in getattr(self, "imputers_", {}).values()]
        X = as_frame(samples_first(X, [a for m in means for a in m.argument_names]))
        dense, std = {}, {}
        for name, (completer, surfaces) in self._parts(X).items():
            dense[name], std[name] = completer.complete(surfaces, return_std)
        if not isinstance(X, pd.DataFrame):
            return (dense["X"], std["X"]) if return_std else dense["X"]
        filled = _with_columns(self._in_fitted_order(X), dense)
        return (filled, _with_columns(X[[]], std)) if return_std else filled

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
        state = super().__getstate__() | {"_format_version": FORMAT_VERSION}
        if model := state.get("_model"):
            state["_model"] = model._asdict() | {"kernel": model.kernel._asdict()}
            if model.free is not None:
                # No later format has a second covariance.
                state["_model"]["free"] = model.free._asdict()
                state["_format_version"] = 3
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = from_earlier_format(state, "imputer") or dict(state)
        state.pop("_format_version", None)
        if isinstance(fields := state.get("_model"), dict):
            model = Process(**fields)
            state["_model"] = model._replace(kernel=RowKernel(**fields["kernel"]))
        super().__setstate__(state)

    def _fit_surfaces(self, X: Any, y: Any) -> dict[str, Any]:
        """Return the fitted attributes for one set of surfaces or curves."""
        for flag in "assume_noisy", "pooled":
            check_scalar(getattr(self, flag), flag, (bool, np.bool_))
        axis = check_scalar(self.axis, "axis", Integral, min_val=-2, max_val=1) % 2
        X = stack_labelled(join_sparse(X))
        if holds_volumes(X):
            raise ValueError(
                "X holds volumes, and only surfaces and curves are imputed. Impute "
                "each slice of the volumes as a surface, or fill the gaps yourself."
            )
        is_fdata, channels = isinstance(X, FData), None
        if isinstance(X, FDataGrid | FDataIrregular) and X.dim_codomain > 1:
            channels, X = tuple(X.coordinate_names), with_channel_axis(X)
        coordinates: tuple = ()
        placed: tuple = (is_fdata or self.grid_points is not None,) * 2
        if is_labelled(X):
            X, labels = labelled_as_fdata(X, self.grid_points, y=y)
            coordinates, placed = labels.coordinates, labels.placed
        check_orders({"X": getattr(X, "sample_names", ())}, {"y": y}, is_fit=True)
        data = read_sparse(X, self.grid_points, axis)
        axis = axis or int(data.are_curves)
        _check_learnable(data.observations, axis)
        grids = _output_grids(self.output_points, data, axis)
        if channels:
            grids = np.arange(len(channels), dtype=float), grids[1]
        s, t = grids[1 - axis], grids[axis]
        model = fit_process(data.observations, t, self.assume_noisy, self.pooled)
        mean = model.mean_on(s, t)
        if not self.pooled:
            mean[outside_cells(data.observations, (s, t))] = np.nan
        mean = mean if data.are_curves else mean[None].swapaxes(1 + axis, 2)
        covariance = model.covariance_on(t)[None]
        variances, components = _principal_components(covariance[0], t)
        shares = variances / (variances.sum() or 1)
        size = _count_components(self.n_components, shares)
        names = getattr(X, "argument_names", (None, None))
        along, user_axes = [names[-axis]], slice(int(data.are_curves), None)
        domain, ranges = _domains(grids, data, axis)
        return {
            "mean_": FDataGrid(
                mean,
                grids[user_axes],
                domain_range=ranges[user_axes],
                argument_names=names,
                coordinate_names=getattr(X, "coordinate_names", None),
            ),
            "mask_": np.isnan(mean[0]),
            "covariance_": FDataGrid(covariance, (t, t), argument_names=along * 2),
            "components_": FDataGrid(components[:size], t, argument_names=along),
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
            "_domain": np.array(domain),
            "_columns": None,
            "_coordinates": coordinates,
            "_placed": placed,
            "_channels": channels,
        }

    def _fit_frame(self, X: pd.DataFrame, y: Any) -> dict[str, Any]:
        """Return the fitted attributes, with an imputer for each column."""
        columns = _columns_with_gaps(X)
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
            params = {k: v.get(name, defaults[k]) for k, v in by_column.items()}
            try:
                imputers[name] = clone(self).set_params(**params).fit(column, y)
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
        is_frame = isinstance(X, pd.DataFrame)
        columns = _columns_with_gaps(self._in_fitted_order(X)) if is_frame else {"X": X}
        imputers = {"X": self} if self._columns is None else self.imputers_
        if len(imputers) == len(columns) == 1:
            imputers = dict(zip(columns, imputers.values(), strict=True))
        if set(imputers) != set(columns):
            raise ValueError(
                f"fit saw surfaces or curves in the columns {list(imputers)}, but X "
                f"has them in {list(columns)}. Pass a DataFrame like that given to fit."
            )
        return {name: (Completer(imputers[name]), columns[name]) for name in imputers}

    def _in_fitted_order(self, X: pd.DataFrame) -> pd.DataFrame:
        """Return a frame's columns in the order that ``fit`` saw them, if it did."""
        if (names := self._columns) is None:
            return X
        if X.columns.equals(pd.RangeIndex(len(names))) and set(names) != set(X):
            # scikit-learn's ensembles drop the names.
            return X.set_axis(names, axis=1)
        missing = [name for name in names if name not in X.columns]
        extra = [name for name in X.columns if name not in names]
        if missing or extra:
            what = f"lacks the columns {missing}" if missing else f"also has {extra}"
            raise ValueError(f"X {what}. Give it the columns that fit saw, {names}.")
        return X[names]


def completer_of(imputer: PACEImputer, X: Any) -> tuple[Completer, Any]:
    """Return the completer of an imputer that fills one column, and its surfaces."""
    (part,) = imputer._parts(X).values()
    return part


def _columns_with_gaps(frame: pd.DataFrame) -> dict[Any, Any]:
    """Return the columns that hold curves or surfaces at points, by name."""
    columns = {name: join_sparse(X) for name, X in split_frame(frame)[0].items()}
    return {name: X for name, X in columns.items() if _can_have_gaps(X)}


def _can_have_gaps(column: Any) -> bool:
    if not isinstance(column, FData):
        return np.ndim(column[0]) == 2
    is_at_points = isinstance(column, FDataGrid | FDataIrregular)
    return is_at_points and not holds_volumes(column)


def _with_columns(frame: pd.DataFrame, columns: dict[Any, Any]) -> pd.DataFrame:
    """Return a copy of a frame with some columns replaced or added."""
    result = frame.copy(deep=False)
    for name, column in columns.items():
        result[name] = pd.Series(column, index=frame.index)
    return result


def _check_learnable(observations: Observations, axis: int) -> None:
    """Raise an error if the observations cannot show a mean and a covariance."""
    sample, s, t, _ = observations
    if len(run_starts(sample)) == len(sample):
        raise ValueError(
            "No sample has two observed points, so the covariance cannot be known. "
            "Observe some samples at two or more points."
        )
    if len(run_starts(sample, s)) == len(t):
        raise ValueError(
            f"No sample has two points along axis {axis} at the same place on axis "
            f"{1 - axis}, so the covariance cannot be known. Check the axis argument, "
            f"or round the points of axis {1 - axis} so that they form rows."
        )
    if sample[0] == sample[-1]:
        raise ValueError(
            "Only 1 sample has observations, so the mean cannot be told from the "
            "variation about it. Fit on two or more samples."
        )


def _principal_components(covariance: FloatArray, grid: FloatArray) -> tuple:
    """Return the variances and, in rows, the components, orthonormal on the grid.

    With the trapezoid weights W, they come from the eigenpairs of ``√W C √W``. Each
    component is positive where it is largest in size.
    """
    root = np.sqrt(trapezoid_weights(grid))
    variances, vectors = leading_modes(root[:, None] * covariance * root)
    components = vectors.T / root
    peaks = np.take_along_axis(components, np.abs(components).argmax(1)[:, None], 1)
    return variances, components * np.sign(peaks)


def _count_components(wanted: Any, shares: FloatArray) -> int:
    """Return how many components ``n_components`` asks for, given their shares."""
    if wanted is None:
        return len(shares)
    if isinstance(wanted, Integral) and 1 <= int(wanted) <= len(shares):
        return int(wanted)
    if isinstance(wanted, Real) and 0 < float(wanted) < 1:
        return int(np.searchsorted(np.cumsum(shares)[:-1], float(wanted))) + 1
    raise ValueError(
        f"n_components must be None, an integer from 1 to {len(shares)} or a share of "
        f"the variance between 0 and 1; got {wanted!r}."
    )


def _output_grids(wanted: Any, data: SparseSurfaces, axis: int) -> Grids:
    """Return both output grids, ascending and in the user's axis order.

    Args:
        wanted: ``None``, a size or points for the sparse axis, or a pair of those.
        data: The training surfaces.
        axis: The sparse axis.
    """
    if data.are_curves:
        return np.zeros(1), _one_grid(wanted, data, 1, axis)
    has_two = isinstance(wanted, tuple | list) and len(wanted) == 2
    # A list of two numbers holds two points, and a tuple holds two sizes.
    if not has_two or (isinstance(wanted, list) and all(map(np.isscalar, wanted))):
        wanted = (None, wanted) if axis else (wanted, None)
    return _one_grid(wanted[0], data, 0, axis), _one_grid(wanted[1], data, 1, axis)


def _domains(grids: Grids, data: SparseSurfaces, axis: int) -> tuple[list, list]:
    """Return the ranges in which new points are used, and those of the output.

    The first cover X's domain and the output grid. So do the second, unless the grid
    leaves out some of X's points; they are then the grid's.
    """
    domain, output = [], []
    for i, (grid, (low, high)) in enumerate(zip(grids, data.domain, strict=True)):
        seen = data.observations.t if i == axis else data.observations.s
        domain.append((min(low, grid[0]), max(high, grid[-1])))
        covers = grid[0] <= seen.min() and seen.max() <= grid[-1]
        output.append(domain[i] if covers else (grid[0], grid[-1]))
    return domain, output


def _one_grid(wanted: Any, data: SparseSurfaces, i: int, axis: int) -> FloatArray:
    """Return the output grid of the user's axis i."""
    (low, high), (sample, s, t, _) = data.domain[i], data.observations
    if wanted is None and data.grids is not None:
        wanted = data.grids[i]
    elif wanted is None:
        wanted = common_grid(sample, t if i == axis else s)
        if wanted is None or len(wanted) > _MAX_COMMON_SIZE:
            wanted = _DEFAULT_SIZE
    if isinstance(wanted, Integral):
        wanted = np.linspace(low, high, max(int(wanted), 0))
    advice = (
        "output_points takes None, a size or the points of the sparse axis, or a "
        "tuple with one of those for each axis."
    )
    try:
        grid = np.array(wanted, dtype=float)
    except (TypeError, ValueError) as error:
        raise ValueError(advice) from error
    if grid.ndim != 1 or not np.isfinite(grid).all() or len(np.unique(grid)) < 2:
        raise ValueError(
            f"The output needs two distinct points on axis {i}, all finite. {advice}"
        )
    if grid.min() > high or grid.max() < low:
        raise ValueError(
            f"output_points run from {grid.min():g} to {grid.max():g} on axis {i}, but "
            f"X from {low:g} to {high:g}. Give them in the units of X."
        )
    return np.unique(grid)


def outside_cells(observations: Observations, grids: Grids) -> BoolArray:
    """Mark the cells of a grid that no sample observed, where chance would have.

    A sample has its chance at a cell if it observed that row and that column. So a
    row or column that nobody observed is never outside. With gaps at random, a cell
    with n chances stays empty with the probability ``(1 - p)ⁿ``, where p is the lower
    of its row's and its column's rate of observation. A connected region of empty cells
    is outside if its probability stays below ``_FALSE_ALARM`` after a Bonferroni
    correction for the number of regions of that size.
    """
    rows, i = np.unique(observations.s, return_inverse=True)
    columns, j = np.unique(observations.t, return_inverse=True)
    shape = len(rows), len(columns)
    if shape[0] * shape[1] > len(i):
        # The points lie on no grid, or too few were seen to tell.
        return np.zeros((len(grids[0]), len(grids[1])), dtype=bool)
    counts = np.bincount(i * shape[1] + j, minlength=np.prod(shape)).reshape(shape)
    has_row, has_column = (np.zeros((observations.sample[-1] + 1, n)) for n in shape)
    has_row[observations.sample, i] = has_column[observations.sample, j] = 1
    chances = has_row.T @ has_column
    by_column, by_row = (counts.sum(axis) / chances.sum(axis) for axis in (0, 1))
    rate = np.minimum.outer(by_row, by_column).clip(max=1 - _FALSE_ALARM)
    surprisal = -chances * np.log1p(-rate) - np.log(_GROWTH)
    regions = ndimage.label(counts == 0)[0]
    totals = np.bincount(regions.ravel(), surprisal.ravel())
    outside = (totals > np.log(counts.size / _FALSE_ALARM))[regions] & (counts == 0)
    return outside[np.ix_(nearest(rows, grids[0]), nearest(columns, grids[1]))]
