"""A predictor's fitted attributes, as users see them."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from skfda import FDataBasis

from .._core.types import BoolArray, FloatArray
from .bands import confidence_bands
from .equation import Coefficient, Equation
from .layout import Predictor
from .parameters import bad, check_level

T = TypeVar("T")


def one_or_all(values: list[Any], join: Callable[[list[Any]], Any] = list) -> Any:
    """Return the value of the one response, or those of all."""
    return values[0] if len(values) == 1 else join(values)


def pick_predictor(predictors: Mapping[Any, T], name: Any) -> T:
    """Return the named predictor's entry; ``None`` will do if there is only one."""
    if name is None and len(predictors) == 1:
        return next(iter(predictors.values()))
    if name not in list(predictors):
        raise bad(
            "predictor", f"one of the functional columns {list(predictors)}", name
        )
    return predictors[name]


class PredictorResults:
    """What was fitted for one functional predictor; see a model's ``predictors_``.

    With several responses, or more than two classes, ``coef_`` has a sample for each,
    ``n_components_`` is an array, and the other results of a fit are lists.
    """

    def __init__(
        self, predictor: Predictor, equations: Sequence[Equation], block: int
    ) -> None:
        self._predictor, self._equations, self._block = predictor, equations, block
        self._coefficients = [equation.coefficients[block] for equation in equations]

    def __repr__(self) -> str:
        return f"<Results for the functional predictor {self._predictor.name!r}>"

    def confidence_bands(self, level: float = 0.95) -> Any:
        """Return posterior bands for the factors and the coefficient."""
        check_level(level)
        return one_or_all(
            [
                confidence_bands(self._predictor, each, self._block, level)
                for each in self._equations
            ]
        )

    def _each(self, read: Callable[[Coefficient], Any], join: Any = list) -> Any:
        return one_or_all(list(map(read, self._coefficients)), join)

    def _factors(self, coefficient: Coefficient) -> list[FDataBasis]:
        axes, names = self._predictor.axes, self._predictor.domain.names
        return [
            FDataBasis(axis.basis, factor @ axis.to_basis.T, argument_names=(name,))
            for factor, axis, name in zip(coefficient.terms, axes, names, strict=True)
        ]

    @property
    def coef_(self) -> FDataBasis:
        """The coefficient, which is the sum of the terms, as ``FDataBasis``."""
        pairs = zip(self._equations, self._coefficients, strict=True)
        return self._predictor.surface(np.array([e.scale * c.coef for e, c in pairs]))

    @property
    def factors_(self) -> Any:
        """One ``FDataBasis`` per axis, with a sample per term."""
        return self._each(self._factors)

    @property
    def alpha_(self) -> Any:
        """The factors on the first axis, as ``FDataBasis`` with a sample per term."""
        return self._each(lambda each: self._factors(each)[0])

    @property
    def beta_(self) -> Any:
        """The factors on the second axis, likewise; ``None`` for a curve."""
        return self._each(lambda each: [*self._factors(each), None][1])

    @property
    def n_components_(self) -> Any:
        """The number of terms. Those that the data do not support are zero."""
        return self._each(lambda each: len(each.terms[0]), np.array)

    @property
    def smoothing_parameter_(self) -> Any:
        """The penalty of each axis, or a list of them where deflation tuned each term.

        Fits by marginal likelihood, but for ``"full"``, report the nearest equivalents
        of their leading prior.
        """
        return self._each(_penalties)

    @property
    def regularization_(self) -> Any:
        """The regularization of each axis, given or chosen."""
        return self._each(lambda each: each.regularization)

    @property
    def coef_basis_(self) -> tuple[Any, ...]:
        """The basis of each axis."""
        return tuple(axis.basis for axis in self._predictor.axes)

    @property
    def grid_points_(self) -> tuple[FloatArray, ...]:
        """The training grids, ascending."""
        return self._predictor.domain.grids

    @property
    def mask_(self) -> BoolArray:
        """On ``grid_points_``, the cells that lie outside the domain."""
        return self._predictor.domain.outside

    @property
    def covariance_(self) -> tuple[FloatArray, ...]:
        """One matrix per axis, on ``grid_points_``; their product is X's covariance.

        Estimated factors hold what the bases resolve, and have equal mean variances.
        """
        first, axes = self._coefficients[0], self._predictor.axes
        if first.covariances is not None:
            return tuple(first.covariances)
        share = self._predictor.scale ** (2 / len(axes))
        expansions = [axis.fitting / axis.weights[:, None] for axis in axes]
        pairs = zip(expansions, first.design_covariances, strict=True)
        return tuple(share * matrix @ factor @ matrix.T for matrix, factor in pairs)

    @property
    def candidates_(self) -> Any:
        """A DataFrame of each candidate fit's ``weight``, ``score`` and ``dof``.

        The score is the log evidence; under the paper's penalty it is minus the GCV
        or CV criterion of the standardised response.
        """
        columns = ["name", "weight", "score", "dof"]
        return self._each(
            lambda each: pd.DataFrame(each.candidates, columns=columns).set_index(
                "name"
            )
        )

    @property
    def tuning_path_(self) -> Any:
        """For each axis, a Series of the tuning criterion indexed by the penalty.

        It is empty for fixed penalties, and belongs to the first term of a deflation.
        """
        return self._each(
            lambda each: [pd.Series(y, x, name=each.criterion) for x, y in each.paths]
        )

    @property
    def objective_path_(self) -> Any:
        """The paper's objective after each step of block descent at the last penalties.

        It is empty for fits that are made another way.
        """
        return self._each(lambda each: each.objectives)


def _penalties(coefficient: Coefficient) -> Any:
    rows = [tuple(row) for row in coefficient.penalties.tolist()]
    return rows[0] if len(set(rows)) == 1 else rows
