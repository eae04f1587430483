"""Regression with a Gaussian Markov random field as the prior."""

from typing import Any

import numpy as np
from scipy.fft import idct

from .._core.axis import Axis
from .._core.least_squares import LeastSquares
from .._core.types import FloatArray
from .._input.surfaces import Domain
from .._model.fitted.predictor import Predictor
from ._base import Baseline, Solve, fit_one_penalty, grid_axis, read_penalty


class GMRFRegression(Baseline):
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

    def __init__(
        self, *, smoothing_parameter: float | str = "auto", grid_points: Any = None
    ) -> None:
        self.smoothing_parameter = smoothing_parameter
        self.grid_points = grid_points

    def _prepare(self, domain: Domain) -> tuple[list[Axis], Solve]:
        given = read_penalty(self.smoothing_parameter)
        # Discrete cosines diagonalise the lattice's Laplacian.
        cosines = [idct(np.eye(size), norm="ortho", axis=0) for size in domain.shape]
        precision = np.add.outer(
            *(2 - 2 * np.cos(np.pi * np.arange(size) / size) for size in domain.shape)
        )
        free = precision == 0
        scale = np.where(free, 1, precision) ** -0.5

        def solve(problem: LeastSquares, predictor: Predictor) -> FloatArray:
            weights, self.smoothing_parameter_ = fit_one_penalty(
                problem, predictor, problem.design * scale, free, given
            )
            return weights * scale

        return list(map(grid_axis, domain.grids, domain.ranges, cosines)), solve
