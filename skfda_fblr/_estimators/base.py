"""What the regressors and the classifier share."""

import warnings
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from skfda.representation import FData
from sklearn.base import BaseEstimator
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import check_is_fitted

from .._core.types import FloatArray
from .._input.table import as_frame, holds_functions, read_offset
from .._storage.models import restore, store
from .equation import Equation, linear_predictors
from .fitting import fit_model
from .layout import Layout, NewSamples
from .results import PredictorResults, one_or_all, pick_predictor
from .training import Response, TrainingSet


class TakesSurfaces(BaseEstimator):
    """An estimator whose samples are functions with ``_n_axes`` arguments."""

    _n_axes: ClassVar[int | None] = 2
    _takes_curves: ClassVar[bool] = False
    _layout: Layout
    _equations: list[Equation]
    grid_points: Any

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.two_d_array = self._n_axes == 1
        tags.input_tags.three_d_array = self._n_axes != 1
        return tags

    def __getstate__(self) -> dict[str, Any]:
        return store(super().__getstate__())

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(restore(state))

    def _note_features(self, X: Any) -> None:
        """Set scikit-learn's attributes. FData is one feature, as it is in a frame."""
        X = as_frame(X)
        shape: Any = () if isinstance(X, FData) else getattr(X, "shape", ())
        self.n_features_in_ = int(shape[1]) if len(shape) > 1 else 1
        self.__dict__.pop("feature_names_in_", None)
        if isinstance(X, pd.DataFrame) and all(
            isinstance(name, str) for name in X.columns
        ):
            self.feature_names_in_ = np.array(X.columns, dtype=object)

    def _score(
        self, metric: Any, X: Any, y: Any, sample_weight: Any, **options: Any
    ) -> float:
        # A subclass may take other input than ours, and convert it in predict.
        if holds_functions(X):
            self._read_new(X, y=y, sample_weight=sample_weight, **options)
        options = {name: value for name, value in options.items() if value is not None}
        predicted = self.predict(X, **options)
        return float(metric(y, predicted, sample_weight=sample_weight))

    def _read_new(self, X: Any, **indexed: Any) -> NewSamples:
        check_is_fitted(self)
        return self._layout.read(X, **indexed)


def _of_the_predictor(name: str) -> Any:
    """Return a property that reads one of the only predictor's results."""

    def read(model: "FactorModel") -> Any:
        results = model.predictors_
        if len(results) > 1:
            raise AttributeError(
                f"This model has the functional predictors {list(results)}, so {name} "
                f"is in predictors_, as in predictors_[{next(iter(results))!r}].{name}."
            )
        return getattr(pick_predictor(results, None), name)

    return property(read, doc=getattr(PredictorResults, name).__doc__)


class FactorModel(TakesSurfaces):
    """A linear predictor whose coefficient is a sum of products over the axes."""

    max_iter: int
    _takes_curves = True
    # A search's groups and offsets reach the model without being asked for.
    __metadata_request__fit: ClassVar = {"groups": True, "offset": True}
    __metadata_request__predict: ClassVar = {"offset": True}
    __metadata_request__score: ClassVar = {"offset": True}

    coef_ = _of_the_predictor("coef_")
    factors_ = _of_the_predictor("factors_")
    n_components_ = _of_the_predictor("n_components_")
    smoothing_parameter_ = _of_the_predictor("smoothing_parameter_")
    regularization_ = _of_the_predictor("regularization_")
    coef_basis_ = _of_the_predictor("coef_basis_")
    grid_points_ = _of_the_predictor("grid_points_")
    mask_ = _of_the_predictor("mask_")
    covariance_ = _of_the_predictor("covariance_")
    candidates_ = _of_the_predictor("candidates_")
    tuning_path_ = _of_the_predictor("tuning_path_")
    objective_path_ = _of_the_predictor("objective_path_")

    def _fit(
        self,
        X: Any,
        data: TrainingSet,
        responses: Sequence[Response],
        labels: Any = None,
    ) -> None:
        fitted = fit_model(self, data, responses, labels)
        self._layout, self._equations = layout, equations = (
            fitted.layout,
            fitted.equations,
        )
        self._note_features(X)
        for name in "noise_variance_", "dispersion_", "degrees_of_freedom_":
            self.__dict__.pop(name, None)
        for name in fitted.variances[0]:
            setattr(
                self,
                f"{name}_",
                one_or_all([each[name] for each in fitted.variances], np.array),
            )
        self.replicates_ = fitted.replicates
        fits = fitted.fits
        self.intercept_ = one_or_all([e.intercept(layout) for e in equations], np.array)
        self.n_iter_ = max(fit.n_iter for fit in fits)
        if not all(fit.converged for fit in fits):
            warnings.warn(
                f"The fit did not converge in max_iter={self.max_iter} iterations. "
                "Raise max_iter or tol, or use fewer components or larger penalties.",
                ConvergenceWarning,
                stacklevel=3,
            )

    @property
    def covariates_(self) -> Any:
        """A DataFrame of each scalar covariate's ``coef`` and ``std_error``."""
        check_is_fitted(self)
        names, columns = list(self._layout.covariates.names), ["coef", "std_error"]
        effects = [
            np.transpose(e.covariate_effects(self._layout)) for e in self._equations
        ]
        return one_or_all([pd.DataFrame(each, names, columns) for each in effects])

    @property
    def predictors_(self) -> dict[Any, PredictorResults]:
        """Each functional column's results, by name; ``"X"`` outside a DataFrame."""
        check_is_fitted(self)
        return {
            each.name: PredictorResults(each, self._equations, block)
            for block, each in enumerate(self._layout.predictors)
        }

    def confidence_bands(self, level: float = 0.95, *, predictor: Any = None) -> Any:
        """Return posterior bands; with several responses or classes, a list."""
        return pick_predictor(self.predictors_, predictor).confidence_bands(level)

    def _linear(self, X: Any, offset: Any) -> FloatArray:
        """Return a column of linear predictors for each equation."""
        new = self._read_new(X, offset=offset)
        offsets = read_offset(offset, len(new.columns), len(self._equations))
        return linear_predictors(self._layout, self._equations, new) + offsets

    def _moments(self, X: Any, offset: Any) -> tuple[FloatArray, FloatArray]:
        """Return those linear predictors as rows, and their posterior variances."""
        new = self._read_new(X, offset=offset)
        offsets = read_offset(offset, len(new.columns), len(self._equations))
        inputs = self._layout.designs(new), new.columns
        means = np.array([each.mean(*inputs) for each in self._equations]) + offsets.T
        return means, np.array([each.variance(*inputs) for each in self._equations])


class Bilinear(FactorModel):
    """Names the factors of a surface."""

    alpha_ = _of_the_predictor("alpha_")
    beta_ = _of_the_predictor("beta_")
