"""Regression on surfaces and on volumes."""

from dataclasses import dataclass
from typing import Any, ClassVar, TypeVar

import numpy as np
import pandas as pd
from sklearn.base import RegressorMixin
from sklearn.metrics import r2_score

from .._core.families import FAMILIES
from .._core.tensor import FloatArray
from .._input import table
from .._input.responses import check_takes_trials, read_trials
from .._input.table import by_name, read_columns, read_offset
from .._model.fit.calibration import warn_of_outliers
from .._model.fitted.results import Result
from .._model.parameters import bad, check_interval, is_one_of
from .._model.prepare.weights import warn_of_counted_weights
from .base import WITH_SAMPLES, Bilinear
from .conventions import all_or_nothing
from .curve_response import TakesCurves

_FAMILY_NAMES = tuple(FAMILIES)

Self = TypeVar("Self", bound="_Regression")


@dataclass(kw_only=True, eq=False, repr=False)
class _Regression(RegressorMixin, TakesCurves):
    """What the regressors on surfaces and on volumes share."""

    __metadata_request__fit: ClassVar = {**WITH_SAMPLES, "trials": True}
    __metadata_request__predict: ClassVar = {**WITH_SAMPLES, "trials": True}

    family: str = "gaussian"
    deflation: bool = False
    fit_intercept: bool = True

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags

    @all_or_nothing
    def fit(
        self: Self,
        X: Any,
        y: Any,
        sample_weight: Any = None,
        *,
        groups: Any = None,
        positions: Any = None,
        offset: Any = None,
        trials: Any = None,
    ) -> Self:
        """Fit the model.

        Args:
            X: ``FDataGrid``; ``FDataBasis`` on a ``TensorBasis``; a ``DataArray``; a
                NumPy, memory-mapped, Dask, HDF5 or Zarr array with samples first; or
                a DataFrame. Its FData columns are functional predictors, and its
                other columns enter unpenalised.
            y: One number per sample, or a column for each of several responses.
                Named columns are matched by name in ``offset``, and later on. Or a
                :doc:`curve </curve_responses>` for each sample, as ``FDataGrid`` or
                ``FDataBasis``.
            sample_weight: Relative precisions; zero leaves a sample out. With fixed
                penalties, whole numbers act as repeated samples.
            groups: A label for each sample's subject, site or batch; or several columns
                of labels, for crossed or nested groupings. The first is held out.
            positions: Each sample's time, as numbers or dates, or its place, as two
                columns. Columns named for latitude and longitude are on the sphere.
                Samples that are labelled with dates have those by default.
            offset: A known part of the linear predictor, such as the log of each
                count's exposure.
            trials: For the binomial family, how many trials each y is a share of: one
                number, one for each sample, or a column for each response.

        ``groups``, ``positions``, ``offset`` and ``trials`` may each name columns of
        X's frame. Those are then no covariates, and ``predict`` reads them from its
        frame.
        """
        if not is_one_of(self.family, *_FAMILY_NAMES):
            raise bad("family", f"one of {_FAMILY_NAMES}", self.family)
        if trials is not None:
            check_takes_trials(self.family)
        y = table.as_columns(y)
        given = {"groups": groups, "positions": positions, "offset": offset}
        if table.as_curves(y) is not None:
            self._fit_curves(X, y, sample_weight, **given)
            return self
        data = self._read_training_set(X, y, sample_weight, trials=trials, **given)
        offset, trials = data.arguments["offset"], data.arguments["trials"]
        size, family = len(data.given_weights), FAMILIES[self.family]()
        columns = read_columns(y, "y", size, data.kept).T
        names = list(y) if isinstance(y, pd.DataFrame) else [getattr(y, "name", None)]
        offsets = read_offset(offset, size, len(columns), data.kept, names=names).T
        totals: Any = [None] * len(columns)
        if self.family == "binomial":
            labels = names if len(names) == len(columns) else range(len(columns))
            totals = read_trials(trials, list(labels), size, data.kept)
        responses = []
        for index, (column, known) in enumerate(zip(columns, offsets, strict=True)):
            name = names[index] if isinstance(y, pd.DataFrame) else index
            with table.naming_column(name, len(columns)):
                responses.append(data.response(column, family, known, totals[index]))
        self._fit(data, responses)
        if trials is None and sample_weight is not None:
            warn_of_counted_weights(data, columns, family, self.replicates_)
        is_named = len(names) == len(columns) and names != [None]
        self._response_names = names if is_named else []
        for index, result in enumerate(self._results):
            name = "y" if len(columns) == 1 else f"Column {index} of y"
            warn_of_outliers(result, data, name)
        return self

    def predict(
        self,
        X: Any,
        return_std: bool = False,
        *,
        groups: Any = None,
        positions: Any = None,
        offset: Any = None,
        trials: Any = None,
    ) -> Any:
        """Return the mean response, with a column for each of several, or as FData.

        Its link is ``intercept_`` plus the integral of ``coef_`` times X, plus the
        covariates' effects and the offset.

        Args:
            X: As in ``fit``. Another grid on the same domain is interpolated onto the
                training grid; a bare array is taken to be on the training grid.
            return_std: Also return the standard deviation of a new response: the
                uncertainty of the fit together with the noise, and with the variance
                between groups that are not known.
            groups: Adds what the training samples tell of each sample's group. A label
                that ``fit`` did not see adds nothing.
            positions: Adds what they tell of its time or place.
            offset: Needed if ``fit`` had one.
            trials: Needed for ``return_std`` if ``fit`` had them.
        """
        given = {"groups": groups, "positions": positions, "offset": offset}
        if self._curves is not None:
            return self._predict_curves(X, return_std, trials=trials, **given)
        new = self._read(X, trials=trials, **given)
        if not return_std:
            return self._means(self._linear(*new))
        moments = self._moments(*new)
        laws = map(Result.predictive, self._with_trials(new[0]), *moments)
        means = self._means(self._over_gaps(moments.means, moments.gaps))
        return means, _by_sample([law.std() for law in laws])

    def predict_interval(
        self,
        X: Any,
        level: float = 0.95,
        *,
        of: str = "response",
        groups: Any = None,
        positions: Any = None,
        offset: Any = None,
        trials: Any = None,
    ) -> Any:
        """Return lower and upper limits on the scale of y.

        Args:
            X: As in ``predict``.
            level: The share of cases that the intervals should hold.
            of: ``"response"`` for a new y; or ``"mean"`` for what ``predict``
                estimates, with no noise.
            groups: As in ``predict``. Without them, y is from a new group.
            positions: As in ``predict``. Without them, y is far from the others.
            offset: Needed if ``fit`` had one.
            trials: Needed for a new y if ``fit`` had them.

        Returns:
            An array of shape ``(n_samples, 2)``, or ``(n_samples, n_responses, 2)``.
            For curves, a pair of ``FDataGrid`` whose limits hold point by point.
        """
        check_interval(level, of)
        given = {"groups": groups, "positions": positions, "offset": offset}
        if self._curves is not None:
            return self._curve_limits(X, level, of, trials=trials, **given)
        new = self._read(X, trials=trials, **given)
        results = self._with_trials(new[0]) if of == "response" else self._results
        limits = []
        for result, *moments in zip(results, *self._moments(*new), strict=True):
            if of == "response":
                limits.append(result.predictive(*moments).interval(level))
            else:
                mean, variance, gaps, known = moments
                reach = result.quantile(level) * result.widening(known)
                half = np.outer(reach * np.sqrt(variance + gaps), [-1, 1])
                limits.append(result.family.mean(mean[:, None] + half))
        return _by_sample(limits)

    def score(
        self,
        X: Any,
        y: Any,
        sample_weight: Any = None,
        *,
        groups: Any = None,
        positions: Any = None,
        offset: Any = None,
    ) -> float:
        """Return the coefficient of determination, R²."""
        given = {"groups": groups, "positions": positions, "offset": offset}
        if self._curves is not None:
            return self._score_curves(X, y, sample_weight, **given)
        y = by_name(y, getattr(self, "_response_names", ()))
        return self._score(r2_score, X, y, sample_weight, **given)

    def _means(self, linear: FloatArray) -> FloatArray:
        return _by_sample(list(self._results[0].family.mean(linear)))

    def _targets(self, y: Any, n_samples: int) -> FloatArray:
        columns = read_columns(by_name(y, self._response_names), "y", n_samples).T
        if len(columns) != len(self._results):
            raise ValueError(
                f"y has {len(columns)} column(s), but the model was fitted to "
                f"{len(self._results)}. Pass the same responses."
            )
        return columns

    def _outcome_names(self) -> pd.Index:
        names = self._response_names or range(len(self._results))
        return pd.Index(names, name="response", tupleize_cols=False)


def _by_sample(responses: list[FloatArray]) -> FloatArray:
    return responses[0] if len(responses) == 1 else np.stack(responses, axis=1)


class FunctionalBilinearRegression(_Regression, Bilinear):
    r"""Regression of a number on a surface, through smooth separable terms.

    .. math::
        y = \mu + \sum_r \iint \alpha_r(s) X(s, t) \beta_r(t) \, ds \, dt + \epsilon

    By default the rank, the kernels and the penalties all come from the data: fits
    of several ranks are averaged by their marginal likelihood. The paper's estimator
    is ``n_components=1, smoothing_parameter="igcv"`` with a kernel of your choice.

    "Per axis" below means one value for both axes, or a tuple with one for each. With
    several functional columns, ``n_components``, ``init`` and the per-axis parameters
    may be a dict by column. A parameter that the chosen method does not read brings a
    warning.

    Args:
        family: ``"gaussian"``; ``"student"``, which discounts outliers in y; or,
            with a log link, ``"poisson"`` or ``"negative_binomial"`` for counts and
            ``"gamma"`` for positive amounts; or, with a logit link, ``"binomial"`` for
            the share of successes in ``trials``.
        nonlinear: Also learn a curve :math:`\gamma` in X's value, so that each term is
            :math:`\iint \alpha(s) \beta(t) \gamma(X(s, t))`. ``coef_`` then has the
            arguments (s, t, x). Linear fits stay among the candidates.
        smooth: The covariates that enter as penalised :ref:`splines <smooth>`: a list
            of columns of X; or a dict from a column to a period, which adds a cycle
            beside the trend. A column of dates that spans two years has a yearly cycle.
        imputer: A :class:`PACEImputer`, which is cloned and fitted inside. X may then
            have gaps, and intervals allow for what was not observed.
        n_components: The number of terms; ``"full"`` for the three-term penalty with
            no limit on the rank; or ``"auto"``, which averages over ranks, or picks
            one when ``smoothing_parameter`` is not ``"auto"``.
        smoothing_parameter: ``"auto"`` for marginal likelihood; the paper's
            ``"igcv"`` or ``"cv"``; or fixed penalties per axis. ``(0, 0)`` is plain
            bilinear regression.
        regularization: Per axis, an :class:`~skfda_fblr.rkhs.RKHSRegularization`,
            its kernel alone, or any scikit-fda regularization. ``None`` chooses a
            Matérn kernel from the data; if ``smoothing_parameter`` is given as
            numbers, it means ``SobolevKernel()``.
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
        integration: Per axis, ``"trapezoid"``; or ``"sum"``, which adds up the grid's
            points, so that ``coef_`` at a point is the effect of that point. ``"auto"``
            sums over an axis whose name has the word "lag", and integrates otherwise.
        fit_intercept: Whether to fit :math:`\mu`.
        tol: Block descent stops when the coefficient changes by less than this
            share. Searches by marginal likelihood stop when it no longer rises.
        max_iter: The most iterations of each search.
        cv: Folds, as in scikit-learn, for ``"cv"``, which takes five by default. If
            you give any, the default also
            weighs its candidates and checks its intervals on them. With ``groups``, a
            number means that many folds of whole groups.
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
        noise_variance\_: The variance of :math:`\epsilon`, for the Gaussian and
            Student families.
        dispersion\_: For the Gaussian family the same, and for Student's the squared
            scale. With a mean :math:`m`, the variance is ``dispersion_ * m`` for the
            Poisson family, ``m + dispersion_ * m**2`` for the negative binomial, and
            ``dispersion_ * m**2`` for the gamma. For the binomial it is
            ``dispersion_ * m * (1 - m) / trials`` at the mean number of trials, and
            the factor may grow with them. Single trials have no dispersion.
        degrees_of_freedom\_: Those of Student's t, from 2.1 to 200.
        group_variance\_: The variance of a group's intercept, on the scale of the link;
            with several groupings, a Series of them.
        replicates\_: The positions of each set of samples that have the same X, or
            nearly so.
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
        Dan Yang, Jianlong Shao, Haipeng Shen and Hongtu Zhu (2025). Optimal Functional
        Bilinear Regression with Two-dimensional Functional Covariates via
        Reproducing Kernel Hilbert Space. Journal of Machine Learning Research
        26(270), 1–52. https://arxiv.org/abs/2311.12597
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
