"""Input, prediction and results, shared by the baseline regressors."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, TypeVar

from skfda import FDataGrid
from sklearn.base import RegressorMixin
from sklearn.metrics import r2_score

from .._core.axis import Axis
from .._core.families import Gaussian
from .._core.grids import trapezoid_weights
from .._core.least_squares import LeastSquares
from .._core.penalty_tuning import fit_single_penalty
from .._core.reweighting import null_problem
from .._core.tensor import flat, transform
from .._core.types import FloatArray
from .._estimators.conventions import TakesSurfaces, all_or_nothing
from .._input.surfaces import Domain
from .._input.table import read_numbers
from .._model.fitted.layout import Layout
from .._model.fitted.predictor import Predictor, project
from .._model.fitted.results import Coefficient, Equation, linear_predictors
from .._model.parameters import Spec, bad, is_amount, is_one_of
from .._model.prepare.training import read_training_set

Self = TypeVar("Self", bound="Baseline")
Solve = Callable[[LeastSquares, Predictor], FloatArray]


class Baseline(RegressorMixin, TakesSurfaces, ABC):
    """A linear model whose coefficient is found in one step."""

    @all_or_nothing
    def fit(self: Self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the model; the input is as for ``FunctionalBilinearRegression``."""
        data = read_training_set(
            Spec(self.grid_points, self._n_axes), X, y, sample_weight
        )
        values = read_numbers(y, "y", len(data.given_weights), data.kept)
        if len(data.surfaces) > 1:
            raise ValueError(
                f"X has the functional columns {list(data.surfaces)}, and this model "
                "takes one. Drop the others, or use FunctionalBilinearRegression."
            )
        (name,) = data.surfaces
        response, reader = data.response(values, Gaussian()), data.open(name)
        axes, solve = self._prepare(domain := reader.domain)
        predictor, design = project(name, reader, axes, data.given_weights[data.kept])
        problem = null_problem(data.samples(design, response), response.family)
        coef = solve(problem, predictor)

        effects = problem.fixed.coefficients(coef)
        equation = Equation(
            [Coefficient(coef)], effects, response.shift, response.scale
        )
        self._layout, self._equations = (
            Layout([predictor], data.covariates, False, data.column_names),
            [equation],
        )
        self._note_features(X)
        self.grid_points_, self.mask_ = domain.grids, domain.outside
        self.intercept_ = equation.intercept(self._layout)
        coef = response.scale * predictor.unit * coef
        self.coef_ = FDataGrid(
            transform(coef[None], [axis.values.T for axis in axes]),
            domain.grids,
            domain_range=domain.ranges,
            argument_names=domain.names,
            extrapolation=domain.extrapolation(),
        )
        return self

    def predict(self, X: Any) -> FloatArray:
        """Return ``intercept_`` plus the integral of ``coef_`` times X."""
        new = self._read_new(X)
        return linear_predictors(self._layout, self._equations, new)[:, 0]

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Return the coefficient of determination, R²."""
        return self._score(r2_score, X, y, sample_weight)

    @abstractmethod
    def _prepare(self, domain: Domain) -> tuple[list[Axis], Solve]:
        """Check the parameters; return the axes, and what finds the coefficient."""


def grid_axis(grid: FloatArray, ends: tuple[float, float], values: FloatArray) -> Axis:
    """Return an axis whose functions are known only by their values on the grid."""
    length = ends[1] - ends[0]
    return Axis(trapezoid_weights(grid) / length, length, None, values, values)


def fit_one_penalty(
    problem: LeastSquares,
    predictor: Predictor,
    features: FloatArray,
    free: Any,
    penalty: float | None,
) -> tuple[FloatArray, float]:
    """Fit weights whose squares add up to the penalty, which is in the data's units."""
    unit = predictor.unit**-2
    scaled = None if penalty is None else penalty / unit
    weights, scaled = fit_single_penalty(problem, flat(features), free.ravel(), scaled)
    return weights.reshape(free.shape), penalty or scaled * unit


def read_penalty(value: Any) -> float | None:
    """Return a single ``smoothing_parameter``, or ``None`` to choose it."""
    if is_one_of(value, "auto"):
        return None
    if not is_amount(value) or value == 0:
        raise bad("smoothing_parameter", "'auto' or a positive number", value)
    return float(value)
