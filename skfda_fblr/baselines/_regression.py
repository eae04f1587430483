"""The linear regressions that the paper compares with.

Each projects X on a fixed set of functions per axis, and finds the coefficient in one
step: by ridge regression, or by least squares on principal components.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any, ClassVar, TypeVar

import numpy as np
from scipy.fft import idct
from sklearn.base import RegressorMixin
from sklearn.metrics import r2_score

from .._core.axis import Axis, share_budget
from .._core.families import Gaussian
from .._core.grids import trapezoid_weights
from .._core.least_squares import LeastSquares
from .._core.penalty_tuning import best_prefix, fit_single_penalty
from .._core.reweighting import null_problem
from .._core.ridge import positive_part
from .._core.tensor import FloatArray, axis_gram, flat, transform
from .._estimators.conventions import TakesSurfaces, all_or_nothing
from .._input.domain import Domain
from .._input.table import read_numbers
from .._model import parameters
from .._model.fitted.predictor import Predictor, project
from .._model.fitted.results import Coefficient, Result, linear_predictors
from .._model.fitted.schema import Schema
from .._model.parameters import Spec, bad, is_amount, is_count, is_one_of, per_axis
from .._model.prepare.axes import plan_axes
from .._model.prepare.training import read_training_set

Self = TypeVar("Self", bound="Baseline")
# Limits on the size of a kernel's default basis.
_MIN_PER_AXIS, _MAX_PER_AXIS, _MAX_IN_ALL = 32, 1000, 2048


class Baseline(RegressorMixin, TakesSurfaces, ABC):
    """A linear model whose coefficient is computed in one step."""

    @all_or_nothing
    def fit(self: Self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the model; the input is as for ``FunctionalBilinearRegression``."""
        spec = Spec(grid_points=self.grid_points, n_axes=self._n_axes)
        data = read_training_set(spec, X, y, sample_weight)
        values = read_numbers(y, "y", len(data.given_weights), data.kept)
        if len(data.surfaces) > 1:
            raise ValueError(
                f"X has the functional columns {list(data.surfaces)}, and this model "
                "takes one. Drop the others, or use FunctionalBilinearRegression."
            )
        (name,) = data.surfaces
        response, reader = data.response(values, Gaussian()), data.open(name)
        axes = self._axes(domain := reader.domain)
        predictor, design = project(name, reader, axes, data.given_weights[data.kept])
        problem = null_problem(data.samples(design, response), response.family)
        coef = self._solve(problem, predictor)

        effects = problem.fixed.coefficients(coef)
        result = Result([Coefficient(coef)], effects, response.shift, response.scale)
        self._schema = Schema([predictor], data.covariates, False, data.column_names)
        self._results = [result]
        self._note_features(X)
        self.grid_points_, self.mask_ = domain.grids, domain.outside
        self.intercept_ = result.intercept(self._schema)
        coef = response.scale * predictor.unit * coef
        maps = [axis.values.T for axis in axes]
        self.coef_ = predictor.on_grid(transform(coef[None], maps))
        return self

    def predict(self, X: Any) -> FloatArray:
        """Return ``intercept_`` plus the integral of ``coef_`` times X."""
        new = self._read_new(X)
        return linear_predictors(self._schema, self._results, new)[:, 0]

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Return the coefficient of determination, R²."""
        return self._score(r2_score, X, y, sample_weight)

    @abstractmethod
    def _axes(self, domain: Domain) -> list[Axis]:
        """Return, for each axis, the functions that X is projected on."""

    @abstractmethod
    def _solve(self, problem: LeastSquares, predictor: Predictor) -> FloatArray:
        """Return the coefficient of ``problem.design``, shaped like one sample."""


def _grid_axis(grid: FloatArray, ends: Sequence[float], values: FloatArray) -> Axis:
    """Return an axis whose functions are the columns of ``values``, on the grid."""
    length = ends[1] - ends[0]
    return Axis(trapezoid_weights(grid) / length, length, None, values, values)


@dataclass(kw_only=True, eq=False, repr=False)
class _RidgeRegression(Baseline):
    """A baseline whose penalty is a sum of squares in suitable coordinates."""

    smoothing_parameter: float | str = "auto"
    grid_points: Any = None

    def _ridge(
        self, problem: LeastSquares, features: FloatArray, free: Any, unit: float
    ) -> FloatArray:
        r"""Minimise :math:`\|y - F w\|^2 / n + \lambda \sum_j w_j^2` over :math:`w`.

        Unless it was given, :math:`\lambda` maximises the restricted marginal
        likelihood. It is kept as ``smoothing_parameter_``, in the data's units.

        Args:
            problem: The response, with the unpenalised covariates projected out.
            features: :math:`F`, of shape ``(n_samples, *free.shape)``.
            free: Which weights the penalty leaves out.
            unit: What turns a coefficient of the design into one of X.

        Returns:
            The weights, of shape ``free.shape``.
        """
        given, scale = self.smoothing_parameter, unit**-2
        is_auto = is_one_of(given, "auto")
        if not is_auto and (not is_amount(given) or given == 0):
            raise bad("smoothing_parameter", "'auto' or a positive number", given)
        fixed = None if is_auto else float(given) / scale
        weights, used = fit_single_penalty(problem, flat(features), free.ravel(), fixed)
        self.smoothing_parameter_ = used * scale if is_auto else float(given)
        return weights.reshape(free.shape)


@dataclass(kw_only=True, eq=False, repr=False)
class _KernelRegression(_RidgeRegression):
    """Regression with the norm of a product of kernels, one per axis, as penalty."""

    regularization: Any = None
    coef_basis: Any = None

    def _axes(self, domain: Domain) -> list[Axis]:
        plans = plan_axes(domain, self.regularization, self.coef_basis, choose=False)
        sizes = share_budget([min(n, _MAX_PER_AXIS) for n in domain.shape], _MAX_IN_ALL)
        pairs = zip(plans, sizes, strict=True)
        return [plan.build(max(size, _MIN_PER_AXIS)) for plan, size in pairs]

    def _solve(self, problem: LeastSquares, predictor: Predictor) -> FloatArray:
        """Fit in coordinates where each axis's penalty is diagonal, with 0s and 1s.

        A product of functions is unpenalised only if each of its factors is.
        """
        roots, free = [], []
        for axis in predictor.axes:
            penalty = axis.penalty
            assert penalty is not None
            if penalty.free.size:
                penalty = penalty.orthogonalised(axis.gram)
            roots.append(np.hstack([penalty.free, penalty.root]))
            free.append(np.arange(roots[-1].shape[1]) < penalty.free.shape[1])
        features = transform(problem.design, roots)
        unpenalised = reduce(np.logical_and.outer, free)
        weights = self._ridge(problem, features, unpenalised, predictor.unit)
        return transform(weights, [root.T for root in roots])


class TensorKernelRegression(_KernelRegression):
    r"""Regression on surfaces with a tensor-product kernel: the paper's FLR+TPK.

    Each axis's kernel is :math:`K_0 + K_1`, with :math:`K_0` the projection onto
    what its penalty leaves free. Of their product, :math:`K_0 \otimes K_0` is free,
    and the other three terms share one penalty.

    Args:
        regularization: Per axis, an ``RKHSRegularization``, its kernel, or a
            scikit-fda regularization. By default ``SobolevKernel()``.
        smoothing_parameter: The weight of the squared norm beside the mean squared
            residual, or ``"auto"`` for restricted marginal likelihood.
        coef_basis: Per axis, a ``Basis``. By default the kernel's own.
        grid_points: The grids, where X is a bare array.

    Attributes:
        coef\_: The surface, as ``FDataGrid``.
        intercept\_: The intercept.
        smoothing_parameter\_: The penalty used.

    Examples:
        >>> from skfda_fblr.datasets import make_bilinear_regression
        >>> X, y = make_bilinear_regression(80, n_points=20, random_state=0)
        >>> model = TensorKernelRegression().fit(X[:60], y[:60])
        >>> bool(model.score(X[60:], y[60:]) > 0.99)
        True
    """


class RKHSLinearRegression(_KernelRegression):
    r"""Regression on curves with an RKHS penalty, after Cai and Yuan (2012).

    The parameters and attributes are those of :class:`TensorKernelRegression`, for
    one axis. The default basis has up to 1,000 functions.

    Examples:
        >>> from sklearn.pipeline import make_pipeline
        >>> from skfda_fblr.baselines import SurfaceVectorizer
        >>> from skfda_fblr.datasets import make_bilinear_regression
        >>> X, y = make_bilinear_regression(80, n_points=12, random_state=0)
        >>> model = make_pipeline(SurfaceVectorizer(snake=True), RKHSLinearRegression())
        >>> bool(model.fit(X[:60], y[:60]).score(X[60:], y[60:]) > 0.95)
        True
    """

    _n_axes: ClassVar[int | None] = 1


class GMRFRegression(_RidgeRegression):
    r"""Regression on surfaces with a first-order lattice prior.

    The prior penalises the squared difference between each pair of neighbouring
    cells, whatever their distance. Happ, Greven and Schmid (2018) sample its
    posterior by Gibbs. Here the two variances maximise the marginal likelihood,
    and the posterior mean at them is exact.

    Args:
        smoothing_parameter: The weight of those squares beside the mean squared
            residual, or ``"auto"``.
        grid_points: The grids, where X is a bare array.

    Attributes:
        coef\_: The surface, as ``FDataGrid``.
        intercept\_: The intercept.
        smoothing_parameter\_: The penalty used.

    Examples:
        >>> from skfda_fblr.datasets import make_bilinear_regression
        >>> X, y = make_bilinear_regression(80, n_points=20, random_state=0)
        >>> bool(GMRFRegression().fit(X[:60], y[:60]).score(X[60:], y[60:]) > 0.99)
        True
    """

    def _axes(self, domain: Domain) -> list[Axis]:
        cosines = [idct(np.eye(size), norm="ortho", axis=0) for size in domain.shape]
        return list(map(_grid_axis, domain.grids, domain.ranges, cosines))

    def _solve(self, problem: LeastSquares, predictor: Predictor) -> FloatArray:
        r"""Fit on the discrete cosines, which diagonalise the lattice's Laplacian.

        On an axis of :math:`m` points, cosine :math:`k` has the eigenvalue
        :math:`2 - 2 \cos(\pi k / m)`. That of a product is the sum over the axes.
        """
        angles = [np.pi * np.arange(size) / size for size in predictor.domain.shape]
        precision = np.add.outer(*(2 - 2 * np.cos(angle) for angle in angles))
        free = precision == 0
        std = np.where(free, 1, precision) ** -0.5
        return std * self._ridge(problem, problem.design * std, free, predictor.unit)


@dataclass(kw_only=True, eq=False, repr=False)
class _FPCRegression(Baseline):
    """Least squares on the two-way principal components of X."""

    max_components: Any = 12
    select: bool = True
    grid_points: Any = None

    @abstractmethod
    def _second_components(
        self, design: FloatArray, curves: FloatArray, limit: int
    ) -> list[FloatArray]:
        """Return the second axis's components for each of the first's.

        ``curves`` holds each sample's curve of scores on each first component.
        """

    def _axes(self, domain: Domain) -> list[Axis]:
        if not all(map(is_count, per_axis("max_components", self.max_components, 2))):
            raise bad("max_components", "a positive integer", self.max_components)
        parameters.check_flag("select", self.select)
        # Cells scaled to unit norm make the plain SVD the functional one.
        cells = [np.diag(trapezoid_weights(grid) ** -0.5) for grid in domain.grids]
        return list(map(_grid_axis, domain.grids, domain.ranges, cells))

    def _solve(self, problem: LeastSquares, predictor: Predictor) -> FloatArray:
        r"""Regress on the scores :math:`\psi_j^T X \phi_{jk}` that are chosen.

        The slopes give the surface :math:`\sum b_{jk} \psi_j \phi_{jk}^T`.
        """
        design = problem.design
        limits = per_axis("max_components", self.max_components, 2)
        first = _components(axis_gram(design, 0), limits[0])
        curves = (first.T @ design).transpose(1, 0, 2)
        second = self._second_components(design, curves, limits[1])
        pairs = [(j, k) for j, phi in enumerate(second) for k in range(phi.shape[1])]
        indices = np.array(pairs, dtype=int).reshape(-1, 2)
        scores = np.hstack([flat(design)[:, :0], *map(np.matmul, curves, second)])
        chosen = self._choose(problem, scores, *indices.T)
        slopes = np.linalg.lstsq(scores[:, chosen], problem.response, rcond=None)[0]
        self.component_indices_ = indices[chosen]
        coef = np.zeros(design.shape[1:])
        for slope, (j, k) in zip(slopes, self.component_indices_, strict=True):
            coef += slope * np.outer(first[:, j], second[j][:, k])
        return coef

    def _choose(
        self, problem: LeastSquares, scores: FloatArray, j: np.ndarray, k: np.ndarray
    ) -> np.ndarray:
        """Return the columns of ``scores`` to regress on; each is a pair ``(j, k)``.

        GCV chooses among the prefixes of several orders: by falling variance, and for
        each last ``j``, by ``k`` and then ``j``.
        """
        if not self.select:
            if len(j) >= problem.dof:
                raise ValueError(
                    f"Too few samples for {len(j)} components. Lower max_components, "
                    "or use select=True."
                )
            return np.arange(len(j))
        variances = np.sum(scores**2, axis=0)
        by_variance = np.argsort(-variances, kind="stable")
        by_variance = by_variance[variances[by_variance] > 1e-14 * variances.sum()]
        by_column = by_variance[np.lexsort((j[by_variance], k[by_variance]))]
        blocks = [by_column[j[by_column] <= last] for last in np.unique(j)]
        return best_prefix(problem, scores, [by_variance, *blocks])


class ProductFPCRegression(_FPCRegression):
    r"""Regression on product principal components.

    The components are :math:`\psi_j(s) \phi_k(t)`, with :math:`\psi` and :math:`\phi`
    the eigenfunctions of the two marginal covariances (Chen, Delicado and Müller,
    2017). It can serve as ``init`` for ``FunctionalBilinearRegression``.

    Args:
        max_components: The most eigenfunctions, per axis.
        select: Choose the components by GCV: either those of largest variance, or a
            leading block of :math:`(j, k)`. ``False`` uses them all.
        grid_points: The grids, where X is a bare array.

    Attributes:
        coef\_: The surface, as ``FDataGrid``.
        intercept\_: The intercept.
        component_indices\_: The :math:`(j, k)` of each component used, from zero.

    Examples:
        >>> from skfda_fblr.datasets import make_bilinear_regression
        >>> X, y = make_bilinear_regression(80, n_points=20, random_state=0)
        >>> model = ProductFPCRegression(max_components=4).fit(X[:60], y[:60])
        >>> bool(model.score(X[60:], y[60:]) > 0.99)
        True
    """

    def _second_components(
        self, design: FloatArray, curves: FloatArray, limit: int
    ) -> list[FloatArray]:
        return [_components(axis_gram(design, 1), limit)] * len(curves)


class MarginalFPCRegression(_FPCRegression):
    r"""Regression on marginal principal components.

    The components are :math:`\psi_j(s) \phi_{jk}(t)`: each :math:`\psi_j` of the first
    marginal covariance gives a curve of scores, which has its own eigenfunctions
    (Chen, Delicado and Müller, 2017). The parameters and attributes are those of
    :class:`ProductFPCRegression`.

    Examples:
        >>> from skfda_fblr.datasets import make_bilinear_regression
        >>> X, y = make_bilinear_regression(80, n_points=20, random_state=0)
        >>> model = MarginalFPCRegression(max_components=4).fit(X[:60], y[:60])
        >>> bool(model.score(X[60:], y[60:]) > 0.99)
        True
    """

    def _second_components(
        self, design: FloatArray, curves: FloatArray, limit: int
    ) -> list[FloatArray]:
        return [_components(scores.T @ scores, limit) for scores in curves]


def _components(gram: FloatArray, limit: int) -> FloatArray:
    """Return, as columns, up to ``limit`` leading eigenvectors that are not null."""
    return positive_part(gram)[1][:, :limit]
