"""A predictor's fitted attributes, as users see them."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from skfda import FDataBasis, FDataGrid

from ..._core.types import BoolArray, FloatArray
from ..fitted.layout import Layout
from ..fitted.results import STORED_TOO_EARLY, Coefficient, Equation
from ..parameters import bad, check_flag, check_level, check_width
from .bands import confidence_bands, terms_of
from .effects import design_of_change, effect_table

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
        self, layout: Layout, equations: Sequence[Equation], block: int
    ) -> None:
        self._predictor, self._equations, self._block = (
            layout.predictors[block],
            equations,
            block,
        )
        self._coefficients = [equation.coefficients[block] for equation in equations]
        self._imputer = layout.imputers[block] if layout.imputers else None

    def __repr__(self) -> str:
        return f"<Results for the functional predictor {self._predictor.name!r}>"

    def confidence_bands(
        self, level: float = 0.95, *, simultaneous: bool = False, width: float = 0
    ) -> Any:
        """Return posterior bands, as the model's own method does."""
        check_level(level)
        check_flag("simultaneous", simultaneous)
        check_width(width)
        return one_or_all(
            [
                confidence_bands(
                    self._predictor, each, self._block, level, simultaneous, width
                )
                for each in self._equations
            ]
        )

    def _effects(self, change: Any, level: float) -> list[pd.DataFrame]:
        check_level(level)
        design = design_of_change(self._predictor, change)
        return [
            effect_table(each, self._block, design, level) for each in self._equations
        ]

    def _each(self, read: Callable[[Coefficient], Any], join: Any = list) -> Any:
        return one_or_all(list(map(read, self._coefficients)), join)

    def _factors(self, coefficient: Coefficient) -> list[Any]:
        return [self._predictor.factor(*each) for each in enumerate(coefficient.terms)]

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
        return self._each(
            lambda each: [*self._factors(each)[: len(self.grid_points_)], None][1]
        )

    @property
    def gamma_(self) -> Any:
        """A nonlinear model's curves in X's value, as ``FDataGrid``, a sample per term.

        Each is straight between knots, and flat beyond the training range. Over the
        training values its mean is zero and its root mean square about one, so α and β
        carry the size of a term. Channels in different units each have a coordinate:
        the same curve, on that channel's own scale.
        """
        if self._predictor.curve is None:
            raise AttributeError(
                "A linear model has no gamma_. Fit it with nonlinear=True."
            )
        return self._each(lambda each: self._factors(each)[-1])

    @property
    def pattern_(self) -> FDataGrid:
        """How X differs, on average, per unit of the linear predictor.

        It is Cov(X, ŷ) / Var(ŷ) in the training samples (Haufe and others, 2014), and
        zero outside the domain. The coefficient says what changing X in one place
        would do with all else held fixed, and may be large where it only cancels noise.
        The pattern says what goes with a high y. It is far more stable, but it shows
        association: a region can appear in it just by moving with one that matters.
        """
        patterns = [each.pattern for each in self._coefficients]
        if patterns[0] is None:
            raise AttributeError(f"This model has no pattern_. {STORED_TOO_EARLY}")
        return self._predictor.on_grid(np.array(patterns))

    @property
    def terms_(self) -> Any:
        """A DataFrame of each term's ``share``, ``error`` and ``is_determined``.

        The shares split the variance that the predictor adds to the predictions. Terms
        can offset one another, so one may be negative. The error is the standard error
        of the term's least certain factor, over that factor's size, either as it is or
        smoothed to ``width=0.1``, whichever gives less. A term counts as determined if
        its error is under one half.
        """
        return one_or_all(
            [terms_of(self._predictor, each, self._block) for each in self._equations]
        )

    @property
    def imputer_(self) -> Any:
        """The fitted clone of ``imputer``, or ``None``."""
        return self._imputer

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
        """The regularization of each axis, given or chosen.

        For a sum of kernels, it is the Matérn kernel nearest to the leading one.
        """
        return self._each(lambda each: each.regularization)

    @property
    def coef_basis_(self) -> tuple[Any, ...]:
        """The basis of each axis."""
        return tuple(
            axis.basis for axis in self._predictor.axes[: len(self.grid_points_)]
        )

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
        if self._predictor.curve is not None:
            raise AttributeError("A nonlinear model does not estimate covariance_.")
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
