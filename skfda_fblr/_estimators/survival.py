"""Cox's model of the time to an event, given a surface."""

from typing import Any, ClassVar

import numpy as np
import pandas as pd
from skfda import FDataGrid
from skfda.representation.evaluator import Evaluator
from sklearn.utils.validation import check_is_fitted

from .._core.cox import concordance
from .._core.tensor import FloatArray
from .._input.responses import TIED, in_days, read_events
from .._input.table import as_columns
from .._model.fitted.hazard import CoxResult, signed
from .._model.parameters import bad, check_interval
from .._model.prepare.times import read_times
from .base import WITH_SAMPLES, Bilinear
from .conventions import all_or_nothing


class FunctionalBilinearSurvival(Bilinear):
    r"""Cox's proportional hazards model on a surface, through smooth separable terms.

    .. math::
        h(u \mid X) = h_0(u) \exp \sum_r \iint \alpha_r(s) X(s, t) \beta_r(t)
        \, ds \, dt

    Times may be censored on the right, and ties follow Efron's rule. ``coef_``,
    ``covariates_`` and ``effect`` are log hazard ratios. The baseline :math:`h_0` takes
    the intercept's place, and belongs to the mean training sample.

    The parameters and attributes are those of :class:`FunctionalBilinearRegression`,
    without ``family``, ``fit_intercept`` and ``deflation``. Fixed penalties are added
    to the mean deviance. X may have any number of axes.

    Attributes:
        group_variance\_: The variance of the groups' log-normal frailties, on the scale
            of the log hazard.

    Examples:
        >>> from skfda_fblr.datasets import make_bilinear_regression
        >>> X, signal = make_bilinear_regression(200, n_points=20, random_state=0)
        >>> time = np.random.default_rng(0).exponential(np.exp(-signal / signal.std()))
        >>> y = pd.DataFrame({"event": time < 2, "time": np.minimum(time, 2)})
        >>> model = FunctionalBilinearSurvival().fit(X[:150], y[:150])
        >>> bool(model.score(X[150:], y[150:]) > 0.65)
        True
        >>> model.predict_survival_function(X[150:])([0.5, 1.0]).shape
        (50, 2, 1)

    References:
        D. R. Cox (1972). Regression Models and Life-Tables. Journal of the Royal
        Statistical Society B 34(2), 187–220.
    """

    _n_axes: ClassVar[int | None] = None
    __metadata_request__predict_survival_function: ClassVar = WITH_SAMPLES
    # These are no choices here, but the fit reads them.
    fit_intercept, deflation = True, False

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        return tags

    @all_or_nothing
    def fit(
        self,
        X: Any,
        y: Any,
        sample_weight: Any = None,
        *,
        groups: Any = None,
        positions: Any = None,
        offset: Any = None,
    ) -> "FunctionalBilinearSurvival":
        """Fit the model.

        Args:
            X: As for the regressor.
            y: A frame or a structured array of ``event`` and ``time``. The event is
                True or 1 where it was seen, and False or 0 where the time is censored.
                Time spans count as days. scikit-survival's arrays may have any names.
            sample_weight: As for the regressor.
            groups: Labels, such as hospitals, whose samples share a frailty. They are
                not strata, so they do not condition on matched sets.
            positions: Times of entry, or places, along which the hazard drifts.
            offset: A known part of the log hazard.
        """
        if isinstance(self.init, type(self)) and not hasattr(self.init, "coef_"):
            raise bad("init", "fitted already, if it is a survival model", self.init)
        y = as_columns(y)
        given = {"groups": groups, "positions": positions, "offset": offset}
        data = self._read_training_set(X, y, sample_weight, **given)
        response = read_times(data, y)
        # Folds share the events out evenly.
        events = np.zeros(len(data.given_weights), int)
        events[data.kept] = response.observed >= 0
        self._fit(data, [response], events)
        return self

    def predict(
        self, X: Any, *, groups: Any = None, positions: Any = None, offset: Any = None
    ) -> FloatArray:
        """Return the log of each sample's hazard over the mean training sample's.

        A higher number means an earlier event. The arguments are the regressor's.
        """
        new = self._read(X, groups=groups, positions=positions, offset=offset)
        return self._linear(*new)[0]

    def predict_interval(
        self,
        X: Any,
        level: float = 0.95,
        *,
        groups: Any = None,
        positions: Any = None,
        offset: Any = None,
    ) -> FloatArray:
        """Return lower and upper limits for each log hazard ratio, as two columns."""
        check_interval(level, "mean")
        new = self._read(X, groups=groups, positions=positions, offset=offset)
        mean, variance, gaps, _ = np.array(self._moments(*new))[:, 0]
        half = self._result.quantile(level) * np.sqrt(variance + gaps)
        return np.column_stack([mean - half, mean + half])

    def predict_survival_function(
        self,
        X: Any,
        times: Any = None,
        *,
        return_array: bool = False,
        groups: Any = None,
        positions: Any = None,
        offset: Any = None,
    ) -> Any:
        """Return each sample's chance of no event up to each time.

        The chance is averaged over what is not known: the frailty of a new group, and
        the values that an imputer did not observe.

        Args:
            X: As in ``predict``.
            times: An ascending grid, within the training samples' follow-up. By default
                it is ``unique_times_``, and the curves are steps that can be evaluated
                at any time between. Beyond either grid they are NaN.
            return_array: Return an array with a column for each time, as
                scikit-survival does, in place of an ``FDataGrid``.
            groups: As in ``predict``.
            positions: As in ``predict``.
            offset: Needed if ``fit`` had one.
        """
        new, offsets = self._read(X, groups=groups, positions=positions, offset=offset)
        mean, variance, gaps, known = np.array(self._moments(new, offsets))[:, 0]
        law = self._result.predictive(mean, 0 * variance, gaps, known)
        end = law.baseline.end
        grid = self.unique_times_ if times is None else _read_grid(times, end)
        chances = law.survival(law.baseline.at(grid)[:, None]).T
        if return_array:
            return chances
        is_numbered = new.index.equals(pd.RangeIndex(len(mean)))
        return FDataGrid(
            chances,
            grid,
            domain_range=(0, end) if len(grid) == 1 else None,
            sample_names=None if is_numbered else list(new.index),
            argument_names=["time"],
            coordinate_names=["survival"],
            interpolation=Steps() if times is None or len(grid) == 1 else None,
            extrapolation=None if times is None else "nan",
        )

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
        """Return Harrell's concordance, which is 0.5 by chance and 1 at best.

        Of the pairs in which one sample is known to have outlived the other, it is the
        share that ``predict`` puts in the right order. A pair's weight is the product
        of its samples'.
        """
        known = {"groups": groups, "positions": positions, "offset": offset}
        return self._score(_concordance, X, y, sample_weight, **known)

    @property
    def unique_times_(self) -> FloatArray:
        """Zero, the time of each training event, and the end of follow-up."""
        check_is_fitted(self)
        baseline = self._result.baseline
        return np.unique(np.r_[0, baseline.times, baseline.end])

    @property
    def _result(self) -> CoxResult:
        result = self._results[0]
        assert isinstance(result, CoxResult)
        return result

    def _targets(self, y: Any, n_samples: int) -> FloatArray:
        return signed(*read_events(y, n_samples))[None]

    def _outcome_names(self) -> pd.Index:
        return pd.Index(["time"], name="outcome")


class Steps(Evaluator):
    """Holds each value of a curve until the next grid point; NaN outside the grid."""

    def _evaluate(self, fdata: Any, eval_points: Any, *, aligned: bool = True) -> Any:
        grid, times = fdata.grid_points[0], np.asarray(eval_points)
        times = times[None] if aligned else times
        places = np.searchsorted(grid, times * (1 + TIED), side="right") - 1
        values = np.take_along_axis(fdata.data_matrix, places, axis=1)
        is_known = (places >= 0) & (times * (1 - TIED) <= grid[-1])
        return np.where(is_known, values, np.nan)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Steps)

    def __hash__(self) -> int:
        return hash(Steps)


def _read_grid(times: Any, end: float) -> FloatArray:
    grid = np.atleast_1d(in_days(times))
    is_grid = grid.ndim == 1 and len(grid) > 0 and grid.dtype.kind in "iuf"
    is_grid = is_grid and all(grid[1:] > grid[:-1])
    if not (is_grid and 0 <= grid[0] <= grid[-1] <= end * (1 + TIED)):
        expected = f"ascending numbers from 0 to {end:g}, where follow-up ended"
        raise bad("times", expected, times)
    return grid.astype(float)


def _concordance(y: Any, risk: FloatArray, sample_weight: FloatArray) -> float:
    rows = np.flatnonzero(sample_weight)
    event, time = read_events(y, len(risk), rows)
    share = concordance(event, time, risk[rows], sample_weight[rows])
    if np.isnan(share):
        raise ValueError(
            "y has no event that another sample outlived, so there is no pair to "
            "score. Score more samples, or use fewer folds."
        )
    return share
