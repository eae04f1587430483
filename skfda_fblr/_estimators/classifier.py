"""Classification of surfaces."""

from functools import partial
from typing import Any

import numpy as np
from scipy.special import log_expit, softmax
from sklearn.base import ClassifierMixin
from sklearn.utils.class_weight import compute_class_weight
from sklearn.utils.metaestimators import available_if
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted

from .._core.families import Binomial, Gaussian
from .._core.types import FloatArray
from .._input.table import read_column
from .base import Bilinear
from .equation import linear_predictors
from .parameters import bad, is_amount, is_one_of
from .training import Response, read_training_set

_CUT = 0.5


class FunctionalBilinearClassifier(ClassifierMixin, Bilinear):
    r"""Logistic regression on a surface, through smooth separable terms.

    .. math::
        \operatorname{logit} P(y = 1) = \mu + \sum_r \iint \alpha_r(s) X(s, t)
        \beta_r(t) \, ds \, dt

    With more than two classes, each is fitted against the rest, and the
    probabilities are normalised. Then ``coef_`` has one surface per class,
    ``intercept_`` and ``n_components_`` are arrays, and ``alpha_``, ``beta_`` and
    the other results are lists, all in the order of ``classes_``.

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

    def __init__(
        self,
        *,
        loss: str = "logistic",
        class_weight: Any = None,
        n_components: int | str = "auto",
        smoothing_parameter: Any = "auto",
        regularization: Any = None,
        coef_basis: Any = None,
        covariance: Any = None,
        deflation: bool = False,
        init: Any = "auto",
        grid_points: Any = None,
        fit_intercept: bool = True,
        tol: float = 1e-5,
        max_iter: int = 1000,
        cv: Any = 5,
        n_jobs: int | None = None,
        random_state: Any = None,
        verbose: int = 0,
    ) -> None:
        super().__init__(
            n_components=n_components,
            smoothing_parameter=smoothing_parameter,
            regularization=regularization,
            coef_basis=coef_basis,
            covariance=covariance,
            deflation=deflation,
            init=init,
            grid_points=grid_points,
            fit_intercept=fit_intercept,
            tol=tol,
            max_iter=max_iter,
            cv=cv,
            n_jobs=n_jobs,
            random_state=random_state,
            verbose=verbose,
        )
        self.loss = loss
        self.class_weight = class_weight

    def fit(
        self, X: Any, y: Any, sample_weight: Any = None
    ) -> "FunctionalBilinearClassifier":
        """Fit the model; X and the weights are as for the regressor."""
        if not is_one_of(self.loss, "logistic", "squared"):
            raise bad("loss", "'logistic' or 'squared'", self.loss)
        is_logistic = self.loss == "logistic"
        if is_logistic and self.deflation:
            raise bad("deflation", "False unless loss='squared'", self.deflation)
        data = read_training_set(self, X, y, sample_weight, partial(self._reweigh, y))
        classes, labels = _encode(read_column(y, "y", len(data.given_weights)))
        present = np.unique(labels[data.kept])
        if len(present) < 2:
            raise ValueError(
                f"y has {len(present)} class with weight, and a classifier needs at "
                "least 2 classes. Add samples of another class."
            )
        targets = [1.0 * (labels[data.kept] == k) for k in present[len(present) == 2 :]]
        if is_logistic:
            self._fit(data, [Response(each, Binomial()) for each in targets], labels)
        else:
            self._fit(data, [data.standardised(t, Gaussian()) for t in targets], labels)
        self.classes_ = classes[present]
        self._cut = 0.0 if is_logistic else _CUT
        return self

    def decision_function(self, X: Any) -> FloatArray:
        """Return the logit, or under the paper's rule the prediction less 0.5.

        With two classes it is one number per sample, positive for ``classes_[1]``;
        with more there is a column per class.
        """
        check_is_fitted(self)
        scores = linear_predictors(self._layout, self._equations, X) - self._cut
        return scores[:, 0] if scores.shape[1] == 1 else scores

    def predict(self, X: Any) -> np.ndarray:
        """Return the most probable label of each sample."""
        best = self._columns(X).argmax(axis=1)
        return self.classes_[best]

    @available_if(lambda self: self.loss == "logistic")
    def predict_proba(self, X: Any) -> FloatArray:
        """Return each class's probability, in the order of ``classes_``."""
        return softmax(log_expit(self._columns(X)), axis=1)

    def _columns(self, X: Any) -> FloatArray:
        scores = self.decision_function(X)
        return np.column_stack([-scores, scores]) if scores.ndim == 1 else scores

    def _reweigh(self, y: Any, weights: FloatArray) -> FloatArray:
        classes, labels = _encode(read_column(y, "y", len(weights)))
        chosen = self.class_weight
        if is_one_of(chosen, "balanced"):
            totals = np.bincount(labels, weights)
            return (
                weights * (totals.mean() / np.where(totals > 0, totals, np.inf))[labels]
            )
        if chosen is not None and not (
            isinstance(chosen, dict) and all(map(is_amount, chosen.values()))
        ):
            raise bad(
                "class_weight", "None, 'balanced' or {label: weight >= 0}", chosen
            )
        return (
            weights
            * compute_class_weight(chosen, classes=classes, y=classes[labels])[labels]
        )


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
