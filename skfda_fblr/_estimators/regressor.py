"""Regression on surfaces and on volumes."""

from typing import Any, ClassVar, TypeVar

import numpy as np
from sklearn.base import RegressorMixin
from sklearn.utils.validation import check_is_fitted

from .._core.families import Gaussian
from .._core.types import FloatArray
from .._input.table import read_numbers
from .base import Bilinear, FactorModel
from .equation import linear_predictors
from .parameters import check_level
from .training import read_training_set

Self = TypeVar("Self", bound="_Regression")


class _Regression(RegressorMixin, FactorModel):
    def fit(self: Self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the model.

        Args:
            X: ``FDataGrid``; ``FDataBasis`` on a ``TensorBasis``; a NumPy,
                memory-mapped or Dask array with samples first; or a DataFrame with
                one column of FData, whose numeric columns enter unpenalised.
            y: One number per sample.
            sample_weight: Relative precisions; zero leaves a sample out. With fixed
                penalties, whole numbers act as repeated samples.
        """
        data = read_training_set(self, X, y, sample_weight)
        values = read_numbers(y, "y", len(data.given_weights))[data.kept]
        self._fit(data, [data.standardised(values, Gaussian())])
        self.noise_variance_ = self._equations[0].noise_variance
        return self

    def predict(self, X: Any, return_std: bool = False) -> Any:
        """Return ``intercept_`` plus the integral of ``coef_`` times X.

        Args:
            X: As in ``fit``. Another grid on the same domain is interpolated onto the
                training grid; a bare array is taken to be on the training grid.
            return_std: Also return the standard deviation of a new response: the
                uncertainty of the fit together with the noise.
        """
        check_is_fitted(self)
        if not return_std:
            return linear_predictors(self._layout, self._equations, X)[:, 0]
        (equation,), (readers, columns) = self._equations, self._layout.read(X)
        designs = [self._layout.predictors[0].design(readers[0])]
        variance = equation.variance(designs, columns) + equation.noise_variance
        return equation.mean(designs, columns), np.sqrt(variance)

    def predict_interval(self, X: Any, level: float = 0.95) -> FloatArray:
        """Return intervals for new responses, of shape ``(n_samples, 2)``."""
        check_level(level)
        mean, std = self.predict(X, return_std=True)
        half = self._equations[0].quantile(level) * std
        return np.column_stack([mean - half, mean + half])


class FunctionalBilinearRegression(_Regression, Bilinear):
    r"""Regression of a number on a surface, through smooth separable terms.

    .. math::
        y = \mu + \sum_r \iint \alpha_r(s) X(s, t) \beta_r(t) \, ds \, dt + \epsilon

    By default the rank, the kernels and the penalties all come from the data: fits
    of several ranks are averaged by their marginal likelihood. The paper's estimator
    is ``n_components=1, smoothing_parameter="igcv"`` with a kernel of your choice.

    "Per axis" below means one value for both axes, or a tuple with one for each.

    Args:
        n_components: The number of terms; ``"full"`` for the three-term penalty with
            no limit on the rank; or ``"auto"``, which averages over ranks, or picks
            one when ``smoothing_parameter`` is not ``"auto"``.
        smoothing_parameter: ``"auto"`` for marginal likelihood; the paper's
            ``"igcv"`` or ``"cv"``; or fixed penalties per axis. ``(0, 0)`` is plain
            bilinear regression.
        regularization: Per axis, an :class:`~skfda_fblr.rkhs.RKHSRegularization`,
            its kernel alone, or any scikit-fda regularization. ``None`` chooses a
            Matérn kernel from the data; beside fixed penalties, which need a fixed
            norm, it means ``SobolevKernel()``.
        coef_basis: Per axis, a scikit-fda ``Basis``. ``None`` takes the kernel's own,
            sized to the data.
        covariance: The known covariance factors of X, per axis, as callables or as
            matrices on the grid. They enter the three-term penalty as given.
            ``None`` estimates them.
        deflation: Fit the terms one by one on residuals, as the paper does, rather
            than jointly.
        init: Where the terms start: ``"auto"``, ``"ridge"``, one surface as FData,
            or an estimator whose ``coef_`` is one. An unfitted estimator is cloned
            and fitted.
        grid_points: The grids, where X is a bare array. ``None`` is even on [0, 1].
        fit_intercept: Whether to fit :math:`\mu`.
        tol: Block descent stops when the coefficient changes by less than this
            share. Searches by marginal likelihood stop when it no longer rises.
        max_iter: The most iterations of each search.
        cv: The folds for ``"cv"``, as in scikit-learn.
        n_jobs: Threads for ``"cv"``.
        random_state: Seeds the test that sizes the bases. ``None`` is a fixed seed,
            so a fit is always repeatable.
        verbose: Show a progress bar.

    Attributes:
        coef\_: The surface :math:`\sum_r \alpha_r \otimes \beta_r`, as ``FDataBasis``.
            Terms come largest first, with :math:`\|\alpha_r\| = \|\beta_r\|` and
            :math:`\int \alpha_r > 0`. Where that integral vanishes, :math:`\alpha_r`
            is positive where it first reaches half its largest size.
        intercept\_: :math:`\mu`.
        noise_variance\_: The estimated variance of :math:`\epsilon`.
        n_iter\_: The iterations of the longest search.

    Examples:
        >>> from skfda_fblr.datasets import make_bilinear_regression
        >>> X, y = make_bilinear_regression(120, n_points=(40, 30), random_state=0)
        >>> model = FunctionalBilinearRegression().fit(X[:100], y[:100])
        >>> bool(model.score(X[100:], y[100:]) > 0.99)
        True
        >>> model.alpha_.argument_names, model.predict_interval(X[100:]).shape
        (('s',), (20, 2))

    References:
        Dan Yang, Jianlong Shao, Haipeng Shen and Hongtu Zhu. Optimal Functional
        Bilinear Regression with Two-dimensional Functional Covariates via
        Reproducing Kernel Hilbert Space.
    """


class FunctionalMultilinearRegression(_Regression):
    r"""Regression on functions of two or more arguments, such as volumes.

    Each term is a product of one smooth factor per axis. The paper's penalty becomes
    :math:`\prod_a (\|f_a\|_0^2 + \lambda_a \|f_a\|_K^2) - \prod_a \|f_a\|_0^2`.

    The parameters and attributes are those of
    :class:`FunctionalBilinearRegression`, with which it agrees on surfaces, but for
    ``alpha_`` and ``beta_``.

    Attributes:
        factors\_: One ``FDataBasis`` per axis, with one sample per term. A term's
            factors have equal norms, and all but the last follow the sign rule.

    Examples:
        >>> rng = np.random.default_rng(0)
        >>> X = rng.normal(size=(150, 8, 6, 5))
        >>> y = X.mean(axis=(1, 2, 3))
        >>> model = FunctionalMultilinearRegression(n_components=1).fit(X, y)
        >>> len(model.factors_), bool(model.score(X, y) > 0.9)
        (3, True)
    """

    _n_axes: ClassVar[int | None] = None
