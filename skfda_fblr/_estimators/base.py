"""What the regressors and the classifier share."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import check_is_fitted

from .._core.likelihood import Gaussian
from .._core.types import BoolArray, FloatArray
from .dataset import Dataset
from .parameters import check_options
from .result import Result, summarise
from .runtime import Progress
from .training import Training

# Raise this, and migrate in __setstate__, whenever what a fitted model stores changes.
FORMAT_VERSION = 1

_CRITERIA = {
    "auto": "negative log evidence",
    "igcv": "iGCV criterion",
    "cv": "CV error",
}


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
        return {**super().__getstate__(), "_format_version": FORMAT_VERSION}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        if state.pop("_format_version") > FORMAT_VERSION:
            raise ValueError(
                "This model was saved by a later skfda_fblr. Upgrade to open it."
            )
        super().__setstate__(state)

    def _read(self, X: Any, y: Any, sample_weight: Any) -> Dataset:
        return Dataset(
            X,
            y,
            sample_weight,
            grid_points=self.grid_points,
            n_axes=self._n_axes,
            fit_intercept=getattr(self, "fit_intercept", True),
        )


class FactorModel(TakesSurfaces):
    """A linear predictor whose coefficient is a sum of products over the axes."""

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
        self,
        data: Dataset,
        responses: Sequence[tuple[FloatArray, float, float]],
        likelihood: type[Gaussian],
        labels: Any = None,
    ) -> None:
        """Fit each response, given standardised with its shift and scale."""
        check_options(self)
        with Progress(bool(self.verbose)) as progress:
            targets = [response[0] for response in responses]
            training = Training(self, data, targets, likelihood, progress, labels)
            layout = training.layout
            with training.threads():
                results = [
                    summarise(each, each.run(), layout, training.plans, shift, scale)
                    for each, (_, shift, scale) in zip(
                        training.strategies, responses, strict=True
                    )
                ]
        self._results = results
        tuning = training.options.tuning
        self._criterion = _CRITERIA[tuning] if isinstance(tuning, str) else None
        self._known_covariance = training.known_covariance

        predictors = [result.predictor for result in results]
        self.coef_ = layout.surface(np.array([p.coef * p.unit for p in predictors]))
        self.factors_ = self._each(Result.factors)
        self.intercept_ = self._each(lambda r: r.predictor.intercept, np.array)
        self.n_components_ = self._each(lambda r: len(r.terms[0]), np.array)
        self.smoothing_parameter_ = self._each(Result.smoothing_parameter)
        self.regularization_ = self._each(lambda result: result.regularization)
        self.coef_basis_ = tuple(axis.basis for axis in layout.axes)
        self.grid_points_ = layout.domain.grids
        self.n_iter_ = max(result.n_iter for result in results)
        if not all(result.converged for result in results):
            warnings.warn(
                f"The fit did not converge in max_iter={self.max_iter} iterations. "
                "Raise max_iter or tol, or use fewer components or larger penalties.",
                ConvergenceWarning,
                stacklevel=3,
            )

    def _each(
        self, read: Callable[[Result], Any], join: Callable[[list[Any]], Any] = list
    ) -> Any:
        """Return something of the one result, or of each class's."""
        values = [read(result) for result in self._fitted_results()]
        return values[0] if len(values) == 1 else join(values)

    def _fitted_results(self) -> list[Result]:
        if not hasattr(self, "_results"):
            check_is_fitted(self)
        return self._results

    @property
    def mask_(self) -> BoolArray:
        """On ``grid_points_``, the cells that lie outside the domain."""
        return self._fitted_results()[0].predictor.layout.domain.outside

    @property
    def covariance_(self) -> tuple[FloatArray, ...]:
        """One matrix per axis, on ``grid_points_``; their product is X's covariance.

        Estimated factors hold what the bases resolve, and have equal mean variances.
        """
        result = self._fitted_results()[0]
        return tuple(self._known_covariance or result.covariance_on_grid())

    @property
    def covariates_(self) -> Any:
        """A DataFrame of each scalar covariate's ``coef`` and ``std_error``."""

        def table(result: Result) -> pd.DataFrame:
            coef, std_error = result.predictor.covariate_effects()
            names = list(result.predictor.layout.unpenalised.names)
            return pd.DataFrame({"coef": coef, "std_error": std_error}, index=names)

        return self._each(table)

    @property
    def candidates_(self) -> Any:
        """A DataFrame of each candidate fit's ``weight``, ``score`` and ``dof``.

        The score is the log evidence; under the paper's penalty it is minus the GCV
        or CV criterion of the standardised response.
        """
        columns = ["name", "weight", "score", "dof"]
        return self._each(
            lambda r: pd.DataFrame(r.candidates, columns=columns).set_index("name")
        )

    @property
    def tuning_path_(self) -> Any:
        """For each axis, a Series of the tuning criterion indexed by the penalty.

        It is empty for fixed penalties, and belongs to the first term of a deflation.
        """

        def series(result: Result) -> list[pd.Series]:
            is_squared = self._criterion != _CRITERIA["auto"]
            unit = result.predictor.scale**2 if is_squared else 1.0
            return [
                pd.Series(unit * criterion, penalties, name=self._criterion)
                for penalties, criterion in result.paths
            ]

        return self._each(series)

    @property
    def objective_path_(self) -> Any:
        """The paper's objective after each step of block descent at the last penalties.

        It is empty for fits that are made another way.
        """
        return self._each(lambda result: result.objectives)


class Bilinear(FactorModel):
    """Names the factors of a surface."""

    @property
    def alpha_(self) -> Any:
        """The factors on the first axis, as ``FDataBasis`` with a sample per term."""
        return self._each(lambda result: result.factors()[0])

    @property
    def beta_(self) -> Any:
        """The factors on the second axis, as ``FDataBasis`` with a sample per term."""
        return self._each(lambda result: result.factors()[1])
