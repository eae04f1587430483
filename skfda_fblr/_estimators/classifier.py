"""Classification of surfaces."""

from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from scipy.special import expit, log_expit, softmax
from sklearn.base import ClassifierMixin
from sklearn.utils.metaestimators import available_if
from sklearn.utils.multiclass import check_classification_targets

from .._core.families import Binomial, Gaussian, Multinomial
from .._core.multinomial import log_odds
from .._core.tensor import FloatArray
from .._input import table
from .._input.text import tidy_labels
from .._model.fitted.results import Moments
from .._model.parameters import bad, check_interval, is_amount, is_one_of
from .._model.prepare.weights import warn_of_tallies
from .._runtime.caller import warn
from .base import WITH_SAMPLES, Bilinear
from .conventions import accuracy, all_or_nothing, check_known_labels, class_weights

_CUT = 0.5


@dataclass(kw_only=True, eq=False, repr=False)
class FunctionalBilinearClassifier(ClassifierMixin, Bilinear):
    r"""Logistic regression on a surface, through smooth separable terms.

    .. math::
        \operatorname{logit} P(y = 1) = \mu + \sum_r \iint \alpha_r(s) X(s, t)
        \beta_r(t) \, ds \, dt

    With more than two classes the model is multinomial: each class has a logit, the
    probabilities are their softmax, and the classes share their kernels and
    penalties. Standard errors are for a logit's difference from the classes' mean.
    Then ``coef_`` has one surface per class,
    ``intercept_`` and ``n_components_`` are arrays, and ``alpha_``, ``beta_`` and
    the other results are lists, all in the order of ``classes_``.

    X may also hold volumes. ``factors_`` then has every axis's factors, of which
    ``alpha_`` and ``beta_`` are the first two.

    The other parameters and attributes are those of
    :class:`FunctionalBilinearRegression`. Under the logistic loss, fixed penalties
    are added to the mean deviance, ``"igcv"`` and ``"cv"`` tune on the first
    reweighted step, and there is no ``deflation``.

    Args:
        loss: ``"logistic"``, or ``"squared"`` for the paper's rule: regress on 0 and
            1, and cut at 0.5. That rule gives no probabilities.
        class_weight: ``None``, ``"balanced"``, or a weight for each label.

    Attributes:
        classes\_: The labels, sorted.
        group_variance\_: The variance between groups in the log odds of two classes.

    Examples:
        >>> from skfda_fblr.datasets import make_bilinear_regression
        >>> X, signal = make_bilinear_regression(150, n_points=20, random_state=0)
        >>> y = np.where(signal > 0, "high", "low")
        >>> model = FunctionalBilinearClassifier().fit(X[:100], y[:100])
        >>> bool(model.score(X[100:], y[100:]) > 0.9)
        True
        >>> model.predict_proba(X[100:]).shape
        (50, 2)
    """

    _n_axes: ClassVar[int | None] = None
    __metadata_request__decision_function: ClassVar = WITH_SAMPLES
    __metadata_request__predict_proba: ClassVar = WITH_SAMPLES

    loss: str = "logistic"
    class_weight: Any = None
    deflation: bool = False
    fit_intercept: bool = True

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
    ) -> "FunctionalBilinearClassifier":
        """Fit the model as the regressor does; an offset needs two classes."""
        if not is_one_of(self.loss, "logistic", "squared"):
            raise bad("loss", "'logistic' or 'squared'", self.loss)
        is_logistic = self.loss == "logistic"
        if is_logistic and self.deflation:
            raise bad("deflation", "False unless loss='squared'", self.deflation)
        reweigh = partial(self._reweigh, y := table.as_columns(y))
        given = {"groups": groups, "positions": positions, "offset": offset}
        data = self._read_training_set(X, y, sample_weight, reweigh, **given)
        offset = data.arguments["offset"]
        size = len(data.given_weights)
        classes, numbers = _encode(table.read_column(y, "y", size, data.kept))
        if len(classes) < 2:
            raise ValueError(
                f"y has {len(classes)} class with weight, and a classifier needs at "
                "least 2 classes. Add samples of another class."
            )
        if (alike := pd.Index(tidy_labels(classes)).duplicated(keep=False)).any():
            warn(
                f"The labels {classes[alike].tolist()} differ only in spaces or "
                "Unicode form, yet are different classes. Spell each class one way."
            )
        if len(classes) > 2 and offset is not None:
            raise ValueError(
                f"An offset moves the log odds of two classes; y has {len(classes)}. "
                "Leave it out, or make it a covariate."
            )
        targets = 1.0 * (numbers == np.arange(len(classes) == 2, len(classes))[:, None])
        offsets = table.read_offset(offset, size, 1, data.kept)[:, 0]
        if not is_logistic:
            responses = [data.response(row, Gaussian(), offsets) for row in targets]
        elif len(classes) == 2:
            responses = [data.response(targets[0], Binomial(), offsets)]
        else:
            responses = [data.response(targets, Multinomial())]
        labels = np.zeros(size, int)
        labels[data.kept] = numbers
        self._fit(data, responses, labels)
        weights = table.read_weights(data.arguments["sample_weight"], size)
        warn_of_tallies(data, weights, numbers, self.replicates_)
        self.classes_ = classes
        self._cut = 0.0 if is_logistic else _CUT
        self._is_multinomial = is_logistic
        return self

    def decision_function(
        self, X: Any, *, groups: Any = None, positions: Any = None, offset: Any = None
    ) -> FloatArray:
        """Return the logit, or under the paper's rule the prediction less 0.5.

        With two classes it is one number per sample, positive for ``classes_[1]``;
        with more there is a column per class.
        """
        new = self._read(X, groups=groups, positions=positions, offset=offset)
        scores = self._linear(*new).T - self._cut
        return scores[:, 0] if scores.shape[1] == 1 else scores

    def predict(
        self, X: Any, *, groups: Any = None, positions: Any = None, offset: Any = None
    ) -> np.ndarray:
        """Return the most probable label of each sample."""
        logits = self._logits(X, groups=groups, positions=positions, offset=offset)
        return self.classes_[logits.argmax(axis=1)]

    @available_if(lambda self: self.loss == "logistic")
    def predict_proba(
        self, X: Any, *, groups: Any = None, positions: Any = None, offset: Any = None
    ) -> FloatArray:
        """Return each class's probability, in the order of ``classes_``."""
        logits = self._logits(X, groups=groups, positions=positions, offset=offset)
        return softmax(logits, axis=1)

    @available_if(lambda self: self.loss == "logistic")
    def predict_interval(
        self,
        X: Any,
        level: float = 0.95,
        *,
        of: str = "mean",
        groups: Any = None,
        positions: Any = None,
        offset: Any = None,
    ) -> FloatArray:
        """Return lower and upper limits for probabilities.

        Either value of ``of`` gives the same limits, as a label has no interval.

        Returns:
            With two classes, an array of shape ``(n_samples, 2)`` for ``classes_[1]``;
            with more, one of shape ``(n_samples, n_classes, 2)``.
        """
        check_interval(level, of)
        new = self._read(X, groups=groups, positions=positions, offset=offset)
        odds, variances, gaps, _ = self._for_residuals(self._moments(*new))
        variances = variances + gaps
        half = self._results[0].quantile(level) * np.sqrt(variances)
        limits = expit(np.stack([odds - half, odds + half], axis=-1))
        return limits[0] if len(limits) == 1 else limits.swapaxes(0, 1)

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
        """Return the share of labels that are predicted correctly."""
        given = {"groups": groups, "positions": positions, "offset": offset}
        return self._score(accuracy, X, y, sample_weight, **given)

    def _for_residuals(self, moments: Moments) -> Moments:
        """Turn the logits of more than two classes into log odds against the rest."""
        if len(moments.means) == 1 or self._cut:
            return moments
        logits = self._as_logits(moments.means.T).T
        # Logits that add up to zero move against each other, so odds vary more.
        factor = len(logits) / (len(logits) - self._is_multinomial)
        return Moments(
            *log_odds(logits, factor * moments.variances),
            log_odds(logits, factor * moments.gaps)[1],
            moments.known,
        )

    def _excess(self, gaps: FloatArray) -> FloatArray:
        # Two logits' difference decides between them, and one factor keeps their order.
        excess = super()._excess(gaps)
        return excess if len(excess) == 1 else 2 * excess.mean(axis=0)

    def _targets(self, y: Any, n_samples: int) -> FloatArray:
        labels = table.read_column(y, "y", n_samples)
        check_known_labels(labels, self.classes_)
        return 1.0 * (labels == self._outcome_names().to_numpy()[:, None])

    def _outcome_names(self) -> pd.Index:
        return pd.Index(self.classes_[-len(self._results) :], name="class")

    def _logits(self, X: Any, **arguments: Any) -> FloatArray:
        # A subclass may override decision_function with none of these.
        given = {name: value for name, value in arguments.items() if value is not None}
        scores = self.decision_function(X, **given)
        if scores.ndim == 1:
            return np.column_stack([0 * scores, scores])
        return self._as_logits(scores)

    def _as_logits(self, scores: FloatArray) -> FloatArray:
        # A model of format 1 fitted each class against the rest, and normalised.
        return scores if self._is_multinomial else log_expit(scores)

    def _reweigh(self, y: Any, given: FloatArray) -> FloatArray:
        """Multiply the samples' weights by those of their classes."""
        chosen, weights, rows = self.class_weight, given.copy(), np.flatnonzero(given)
        classes, labels = _encode(table.read_column(y, "y", len(given), rows))
        if is_one_of(chosen, "balanced"):
            totals = np.bincount(labels, given[rows])
            factors = totals.mean() / totals
        elif chosen is None or (
            isinstance(chosen, dict) and all(map(is_amount, chosen.values()))
        ):
            factors = class_weights(chosen, classes)
        else:
            expected = "None, 'balanced' or {label: weight >= 0}"
            raise bad("class_weight", expected, chosen)
        weights[rows] *= factors[labels]
        return table.read_weights(weights, len(weights))


def _encode(column: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the sorted labels, and each sample's place among them."""
    try:
        classes, labels = np.unique(column, return_inverse=True)
    except TypeError as error:
        raise ValueError(
            "y mixes kinds of label, such as strings and numbers. Use one kind."
        ) from error
    if len(classes) > 2 and column.dtype.kind == "f":
        check_classification_targets(column)
    return classes, labels
