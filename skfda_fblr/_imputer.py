"""The transformer that completes sparsely observed surfaces."""

import warnings
from numbers import Integral, Real
from typing import Any

import numpy as np
from skfda import FDataGrid
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.utils import Tags, check_scalar
from sklearn.utils.validation import check_is_fitted

from ._core.pace import joint, pooled
from ._core.pace.blocks import Observations, run_starts
from ._core.pace.components import principal_components, project
from ._core.pace.fit import fit_model
from ._core.types import FloatArray
from ._input.order import check_order
from ._input.output_grids import output_grids
from ._input.sparse import read_sparse
from ._storage.imputer import restore, store


class PACEImputer(TransformerMixin, BaseEstimator):
    r"""Complete sparsely observed surfaces by conditional expectation.

    Each row of a surface is a curve along the sparse axis. ``fit`` learns the mean
    surface :math:`\mu`, the covariance :math:`C` that the rows share, and the noise.
    A row with values :math:`x` at the points :math:`T` is then completed as

    .. math::
        \mu(s, t) + C(t, T) \, (C(T, T) + \sigma^2 I)^{-1} (x - \mu(s, T)).

    Noisy rows observed at the same points also borrow from each other, and a row
    with no observations is predicted from the other rows of its sample.

    Observed values are denoised like all others. With ``assume_noisy=False`` and no
    ``n_components``, they are kept.

    Args:
        n_components: Project the completed rows on this many principal components,
            or on those that explain this share of the variance. ``None`` keeps all,
            which is the most accurate.
        assume_noisy: Whether the observations may hold measurement error.
        axis: The sparse axis: 1 for the second argument, 0 for the first.
        output_points: The output grid: a size or the points for the sparse axis, or a
            tuple with one for each axis. ``None`` takes the grid of the training
            data, or 100 even points where they have no common grid.
        grid_points: The two grids of a bare array; ``None`` is even on [0, 1].

    Attributes:
        mean_: The mean surface, as an ``FDataGrid`` on the output grid.
        covariance_: The covariance along the sparse axis of an average row, without
            the noise and whatever ``n_components``, as one surface.
        components_: Its eigenfunctions, orthonormal under the trapezoid rule.
        explained_variance_: Their eigenvalues.
        explained_variance_ratio_: Their shares of the variance.
        n_components_: Their number.
        sigma2_: The variance of the noise.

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
            X: An ``FDataGrid`` or ``(n, S, T)`` array with NaN where unobserved, or
                an ``FDataIrregular`` with two arguments.
            y: Not used. A Series labelled in another order than X is refused.
        """
        check_scalar(self.assume_noisy, "assume_noisy", (bool, np.bool_))
        axis = check_scalar(self.axis, "axis", Integral, min_val=-2, max_val=1) % 2
        check_order(getattr(X, "sample_names", ()), y)
        data = read_sparse(X, self.grid_points, axis)
        _check_learnable(data.observations, axis)
        grids = output_grids(self.output_points, data, axis)
        s, t = grids[1 - axis], grids[axis]
        model = fit_model(data.observations, t, self.assume_noisy, self.pooled)
        covariance = model.covariance_on(t)
        variances, components = principal_components(covariance, t)
        shares = variances / (variances.sum() or 1)
        size = _count_components(self.n_components, shares)

        self._model, self._axis = model, axis
        self._truncate = self.n_components is not None
        self._array_grids = grids if data.grids is None else data.grids
        self._domain = np.array(
            [
                (min(low, grid[0]), max(high, grid[-1]))
                for (low, high), grid in zip(data.domain, grids, strict=True)
            ]
        )
        names = getattr(X, "argument_names", (None, None))
        self.mean_ = FDataGrid(
            self._orient(model.mean_on(s, t)[None]),
            grids,
            argument_names=names,
            coordinate_names=getattr(X, "coordinate_names", None),
        )
        self.covariance_ = FDataGrid(
            covariance[None], (t, t), argument_names=(names[axis],) * 2
        )
        self.components_ = FDataGrid(components[:size], t, argument_names=[names[axis]])
        self.explained_variance_ = variances[:size]
        self.explained_variance_ratio_ = shares[:size]
        self.n_components_ = size
        self.sigma2_ = float(model.noise * np.square(model.scale))
        return self

    def transform(self, X: Any, return_std: bool = False) -> Any:
        """Return the completed surfaces, as an ``FDataGrid`` on the output grid.

        Each sample is completed from its own observations and what ``fit`` learnt. A
        sample without any gets the mean, with a warning.

        Args:
            X: Surfaces as for ``fit``, at any points of the training domain. A bare
                array lies on the training grid.
            return_std: Also return, as a second ``FDataGrid``, the pointwise standard
                deviation of the noise-free surface about the result. It takes the
                fitted mean and covariance as known.
        """
        observations, n_samples = self._observe(X)
        rows, std = self._deviations(observations, n_samples, return_std)
        dense = self._wrap(self._orient(rows) + self.mean_.data_matrix[..., 0], X)
        return dense if std is None else (dense, self._wrap(self._orient(std), X))

    def _observe(self, X: Any) -> tuple[Observations, int]:
        """Return the usable observations of new surfaces, and the number of those."""
        check_is_fitted(self)
        names = getattr(X, "argument_names", (None, None))
        known = self.mean_.argument_names
        if known[0] != known[1] and tuple(names) == tuple(known)[::-1]:
            raise ValueError(
                f"X has the arguments {names}, but fit saw {known}. Swap its axes."
            )
        data = read_sparse(X, self._array_grids, self._axis)
        observations = self._inside(data.observations)
        empty = np.setdiff1d(np.arange(data.n_samples), observations.sample)
        if len(empty):
            warnings.warn(
                f"{len(empty)} sample(s) have no observations and get the mean "
                f"surface; the first is at position {empty[0]}.",
                stacklevel=3,
            )
        return observations, data.n_samples

    def _grids(self) -> tuple[FloatArray, FloatArray]:
        """Return the output grids, that of the sparse axis last."""
        grids = self.mean_.grid_points
        return grids[1 - self._axis], grids[self._axis]

    def _deviations(
        self, observations: Observations, n_samples: int, with_std: bool
    ) -> tuple[FloatArray, FloatArray | None]:
        s, t = self._grids()
        impute = pooled.impute if self._model.row_noise is None else joint.impute
        rows, std = impute(self._model, observations, n_samples, (s, t), with_std)
        if self._truncate:
            full, rows = rows, project(rows, self.components_.data_matrix[..., 0], t)
            std = None if std is None else np.hypot(std, full - rows)
        return rows, std

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.three_d_array = True
        tags.input_tags.two_d_array = False
        return tags

    def __getstate__(self) -> dict[str, Any]:
        return store(super().__getstate__())

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(restore(state))

    def _orient(self, surfaces: FloatArray) -> FloatArray:
        return surfaces if self._axis else surfaces.swapaxes(1, 2)

    def _wrap(self, values: FloatArray, X: Any) -> FDataGrid:
        return FDataGrid(
            values,
            self.mean_.grid_points,
            argument_names=self.mean_.argument_names,
            coordinate_names=self.mean_.coordinate_names,
            sample_names=getattr(X, "sample_names", None),
            dataset_name=getattr(X, "dataset_name", None),
        )

    def _inside(self, observations: Observations) -> Observations:
        """Drop the points at which the mean is not known."""
        inside = np.ones(len(observations.t), dtype=bool)
        for axis, x in (1 - self._axis, observations.s), (self._axis, observations.t):
            low, high = self._domain[axis]
            inside &= np.abs(x - (low + high) / 2) <= (high - low) * (0.5 + 1e-6)
        if inside.all():
            return observations
        where = f"outside the domain that fit saw, {self._domain.tolist()}"
        mend = "Check their units, or widen the domain_range of the training data."
        if not inside.any():
            raise ValueError(f"All points of X lie {where}. {mend}")
        warnings.warn(
            f"{np.count_nonzero(~inside)} point(s) {where} are ignored. {mend}",
            stacklevel=4,
        )
        return observations.select(inside)


def integral_covariance(
    imputer: PACEImputer, X: Any, cell_weights: FloatArray
) -> FloatArray:
    """Return how far k weighted sums of each surface may lie from the imputed ones.

    Args:
        imputer: Fitted on surfaces, not on a frame.
        X: Surfaces as for ``transform``.
        cell_weights: Each cell's weight in each sum, of shape ``(k, S, T)``, on the
            output grid.

    Returns:
        Of shape ``(n_samples, k, k)``: given each sample's observations, the covariance
        of the sums about those of ``imputer.transform(X)``.
    """
    observations, n_samples = imputer._observe(X)
    weights = imputer._orient(np.asarray(cell_weights, dtype=float))
    model, grids = imputer._model, imputer._grids()
    covariance = joint.sum_covariance(model, observations, n_samples, grids, weights)
    if imputer._truncate or model.row_noise is None:
        # The result of transform is then not quite the conditional mean.
        best = joint.impute(model, observations, n_samples, grids, False)[0]
        given = imputer._deviations(observations, n_samples, False)[0]
        bias = np.tensordot(given - best, weights, ((1, 2), (1, 2)))
        covariance += bias[:, :, None] * bias[:, None]
    return covariance


def _check_learnable(observations: Observations, axis: int) -> None:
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


def _count_components(wanted: Any, shares: FloatArray) -> int:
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
