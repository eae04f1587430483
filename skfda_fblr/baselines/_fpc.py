"""Regression on the two-way principal components of Chen, Delicado and Müller."""

from abc import abstractmethod
from typing import Any

import numpy as np

from .._core.axis import Axis
from .._core.grids import trapezoid_weights
from .._core.least_squares import LeastSquares
from .._core.penalty_tuning import best_prefix
from .._core.ridge import positive_part
from .._core.tensor import axis_gram, flat
from .._core.types import FloatArray
from .._input.surfaces import Domain
from .._model.fitted.predictor import Predictor
from .._model.parameters import bad, check_flag, is_count, per_axis
from ._base import Baseline, Solve, grid_axis


class _FPCRegression(Baseline):
    def __init__(
        self, *, max_components: Any = 12, select: bool = True, grid_points: Any = None
    ) -> None:
        self.max_components = max_components
        self.select = select
        self.grid_points = grid_points

    @abstractmethod
    def _second_components(
        self, design: FloatArray, curves: FloatArray, most: int
    ) -> list[FloatArray]:
        """Return the second axis's components for each of the first's.

        ``curves`` holds each sample's curve of scores on each first component.
        """

    def _prepare(self, domain: Domain) -> tuple[list[Axis], Solve]:
        limits = per_axis("max_components", self.max_components, 2)
        if not all(map(is_count, limits)):
            raise bad("max_components", "a positive integer", self.max_components)
        check_flag("select", self.select)
        # Cells scaled to unit norm make the plain SVD the functional one.
        cells = [np.diag(trapezoid_weights(grid) ** -0.5) for grid in domain.grids]

        def solve(problem: LeastSquares, predictor: Predictor) -> FloatArray:
            design = problem.design
            first = _components(axis_gram(design, 0), limits[0])
            curves = (first.T @ design).transpose(1, 0, 2)
            second = self._second_components(design, curves, limits[1])
            pairs = [
                (j, k) for j, each in enumerate(second) for k in range(each.shape[1])
            ]
            j, k = np.array(pairs, dtype=int).reshape(-1, 2).T
            scores = np.hstack([flat(design)[:, :0], *map(np.matmul, curves, second)])
            chosen = self._choose(problem, scores, j, k)
            slopes = np.linalg.lstsq(scores[:, chosen], problem.response, rcond=None)[0]
            self.component_indices_ = np.column_stack([j, k])[chosen]
            coef = np.zeros(design.shape[1:])
            for slope, (a, b) in zip(slopes, self.component_indices_, strict=True):
                coef += slope * np.outer(first[:, a], second[a][:, b])
            return coef

        return list(map(grid_axis, domain.grids, domain.ranges, cells)), solve

    def _choose(
        self, problem: LeastSquares, scores: FloatArray, j: np.ndarray, k: np.ndarray
    ) -> np.ndarray:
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
        self, design: FloatArray, curves: FloatArray, most: int
    ) -> list[FloatArray]:
        return [_components(axis_gram(design, 1), most)] * len(curves)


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
        self, design: FloatArray, curves: FloatArray, most: int
    ) -> list[FloatArray]:
        return [_components(each.T @ each, most) for each in curves]


def _components(gram: FloatArray, most: int) -> FloatArray:
    return positive_part(gram)[1][:, :most]
