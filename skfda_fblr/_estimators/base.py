"""What the regressors and the classifier share."""

import warnings
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import check_is_fitted

from .._storage.models import restore, store
from .bands import confidence_bands
from .equation import Equation
from .fitting import fit_model
from .layout import Layout
from .parameters import check_level, check_options
from .results import PredictorResults, one_or_all
from .training import Response, TrainingSet


class TakesSurfaces(BaseEstimator):
    """An estimator whose samples are functions with ``_n_axes`` arguments."""

    _n_axes: ClassVar[int | None] = 2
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


def _of_the_predictor(name: str) -> Any:
    """Return a property that reads one of the only predictor's results."""

    def read(model: "FactorModel") -> Any:
        check_is_fitted(model)
        (predictor,) = model._layout.predictors
        return getattr(PredictorResults(predictor, model._equations, 0), name)

    return property(read, doc=getattr(PredictorResults, name).__doc__)


class FactorModel(TakesSurfaces):
    """A linear predictor whose coefficient is a sum of products over the axes."""

    _layout: Layout
    _equations: list[Equation]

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

    def __init__(
        self,
        *,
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
        self.n_components = n_components
        self.smoothing_parameter = smoothing_parameter
        self.regularization = regularization
        self.coef_basis = coef_basis
        self.covariance = covariance
        self.deflation = deflation
        self.init = init
        self.grid_points = grid_points
        self.fit_intercept = fit_intercept
        self.tol = tol
        self.max_iter = max_iter
        self.cv = cv
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    def _fit(
        self, data: TrainingSet, responses: Sequence[Response], labels: Any = None
    ) -> None:
        check_options(self)
        layout, equations, fits = fit_model(self, data, responses, labels)
        self._layout, self._equations = layout, equations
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

    def confidence_bands(self, level: float = 0.95) -> Any:
        """Return pointwise posterior bands; with more than two classes, a list."""
        check_is_fitted(self)
        check_level(level)
        (predictor,) = self._layout.predictors
        bands = [confidence_bands(predictor, e, 0, level) for e in self._equations]
        return one_or_all(bands)


class Bilinear(FactorModel):
    """Names the factors of a surface."""

    alpha_ = _of_the_predictor("alpha_")
    beta_ = _of_the_predictor("beta_")
