"""Functional linear regression in an RKHS, for surfaces and for curves."""

from functools import reduce
from typing import Any, ClassVar

import numpy as np

from .._core.axis import Axis, share_budget
from .._core.least_squares import LeastSquares
from .._core.tensor import transform
from .._core.types import FloatArray
from .._input.surfaces import Domain
from .._model.fitted.predictor import Predictor
from .._model.prepare.axes import plan_axes
from ._base import Baseline, Solve, fit_one_penalty, read_penalty

_MOST_PER_AXIS = 1000
_MOST_IN_ALL = 2048
_FEWEST_PER_AXIS = 32


class _KernelRegression(Baseline):
    def __init__(
        self,
        *,
        regularization: Any = None,
        smoothing_parameter: float | str = "auto",
        coef_basis: Any = None,
        grid_points: Any = None,
    ) -> None:
        self.regularization = regularization
        self.smoothing_parameter = smoothing_parameter
        self.coef_basis = coef_basis
        self.grid_points = grid_points

    def _prepare(self, domain: Domain) -> tuple[list[Axis], Solve]:
        given = read_penalty(self.smoothing_parameter)
        plans = plan_axes(domain, self.regularization, self.coef_basis, choose=False)
        sizes = share_budget(
            [min(n, _MOST_PER_AXIS) for n in domain.shape], _MOST_IN_ALL
        )
        axes, roots, free = [], [], []
        for plan, size in zip(plans, sizes, strict=True):
            axis = plan.build(max(size, _FEWEST_PER_AXIS))
            penalty = axis.penalty
            assert penalty is not None
            if penalty.free.size:
                penalty = penalty.orthogonalised(axis.gram)
            axes.append(axis)
            roots.append(np.hstack([penalty.free, penalty.root]))
            free.append(np.arange(roots[-1].shape[1]) < penalty.free.shape[1])

        def solve(problem: LeastSquares, predictor: Predictor) -> FloatArray:
            features = transform(problem.design, roots)
            unpenalised = reduce(np.logical_and.outer, free)
            weights, self.smoothing_parameter_ = fit_one_penalty(
                problem, predictor, features, unpenalised, given
            )
            return transform(weights, [root.T for root in roots])

        return axes, solve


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
