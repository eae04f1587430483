"""What scikit-learn and pickle expect of every estimator, the baselines included."""

from collections.abc import Callable
from functools import wraps
from typing import Any, ClassVar, TypeVar, cast

import numpy as np
import pandas as pd
from skfda.representation import FData
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from .._core.tensor import FloatArray
from .._input import table
from .._model.fitted.results import Result
from .._model.fitted.schema import NewSamples, Schema
from .._storage import restore, store

Method = TypeVar("Method", bound=Callable[..., Any])
# What only some fits set, and so must not be left from an earlier one.
_OPTIONAL = (
    *("_curves", "feature_names_in_"),
    *("noise_variance_", "dispersion_", "degrees_of_freedom_"),
)


def all_or_nothing(fit: Method) -> Method:
    """Make a ``fit`` replace the earlier model whole, or, if it raises, leave it so."""

    @wraps(fit)
    def guarded(self: Any, *arguments: Any, **options: Any) -> Any:
        earlier = self.__dict__
        self.__dict__ = {k: v for k, v in earlier.items() if k not in _OPTIONAL}
        try:
            return fit(self, *arguments, **options)
        except BaseException:
            self.__dict__ = earlier
            raise

    return cast(Method, guarded)


class TakesSurfaces(BaseEstimator):
    """An estimator whose samples are functions with ``_n_axes`` arguments."""

    _n_axes: ClassVar[int | None] = 2
    _schema: Schema
    _results: list[Result]
    grid_points: Any
    intercept_: Any
    replicates_: list[list[int]]

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.two_d_array = self._n_axes == 1
        tags.input_tags.three_d_array = self._n_axes != 1
        tags.input_tags.allow_nan = getattr(self, "imputer", None) is not None
        return tags

    def __getstate__(self) -> dict[str, Any]:
        return store(super().__getstate__())

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(restore(state))

    def _note_features(self, X: Any) -> None:
        """Set scikit-learn's attributes. FData is one feature, as it is in a frame."""
        X = table.as_frame(X)
        shape: Any = () if isinstance(X, FData) else getattr(X, "shape", ())
        self.n_features_in_ = int(shape[1]) if len(shape) > 1 else 1
        if isinstance(X, pd.DataFrame) and all(isinstance(name, str) for name in X):
            self.feature_names_in_ = np.array(X.columns, dtype=object)

    def _score(
        self, metric: Any, X: Any, y: Any, sample_weight: Any, **options: Any
    ) -> float:
        # A subclass may take other input than ours, and convert it in predict.
        if table.holds_functions(X):
            self._read_new(X, y=y, sample_weight=sample_weight, **options)
        else:
            table.check_orders({}, {"y": y, "sample_weight": sample_weight, **options})
        options = {name: value for name, value in options.items() if value is not None}
        predicted = self.predict(X, **options)
        weights = table.read_weights(sample_weight, len(predicted))
        return float(metric(table.as_columns(y), predicted, sample_weight=weights))

    def _read_new(self, X: Any, **indexed: Any) -> NewSamples:
        check_is_fitted(self)
        return self._schema.read(X, **indexed)


def accuracy(y: Any, predicted: np.ndarray, sample_weight: FloatArray) -> float:
    """Return the share of right labels, of whatever type; scikit-learn takes few."""
    rows = np.flatnonzero(sample_weight)
    labels = table.read_column(y, "y", len(predicted), rows)
    try:
        # Labels of one kind can be sorted together, as fit has done.
        sorted([labels[0], predicted[0]])
    except TypeError:
        raise ValueError(
            f"y has labels like {labels.tolist()[0]!r}, but the model's are like "
            f"{predicted.tolist()[0]!r}. Pass the kind of label that fit had."
        ) from None
    return float(np.average(labels == predicted[rows], weights=sample_weight[rows]))


def class_weights(chosen: dict[Any, float] | None, classes: np.ndarray) -> FloatArray:
    """Return each class's weight, for labels of whatever type; 1 if it has none."""
    given = chosen or {}
    # In NumPy 1.26, equal dates of different types need not hash alike.
    weights = [next((given[k] for k in given if k == label), None) for label in classes]
    if None in weights and len(weights) - weights.count(None) < len(given):
        raise ValueError(
            f"class_weight has the labels {list(given)}, but the classes are "
            f"{classes.tolist()}. Spell them alike."
        )
    return np.array([1.0 if weight is None else weight for weight in weights], float)


def check_known_labels(labels: np.ndarray, classes: np.ndarray) -> None:
    """Reject labels that are not among a fitted classifier's classes."""
    if unknown := set(labels.tolist()) - set(classes.tolist()):
        raise ValueError(
            f"y has the label {unknown.pop()!r}, which the model has not seen. "
            f"Use its labels, {classes.tolist()}."
        )
