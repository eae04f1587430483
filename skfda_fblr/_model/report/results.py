"""Fitted attributes, as users see them."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from skfda import FDataBasis, FDataGrid
from skfda.representation.basis import TensorBasis

from ..._core.tensor import BoolArray, FloatArray, flat
from ..._core.value_basis import ValueBasis
from ..._input.boxes import read_changes, read_reference, read_sizes
from ..._runtime.caller import warn
from ..fitted.response_basis import ResponseCurves
from ..fitted.results import STORED_TOO_EARLY, Coefficient, Result, stacked_coefs
from ..fitted.schema import Schema
from ..parameters import bad, check_flag, check_level, check_width, is_count, read_rng
from .bands import SmoothedCoefficient, coef_draws, curve_response_band
from .effects import along_the_curve, effects_of

# A term is determined if its factors' standard errors are under this share of them,
# as they are or smoothed to this width.
_DETERMINED, _COARSE = 0.5, 0.1


def one_or_all(values: list[Any], join: Callable[[list[Any]], Any] = list) -> Any:
    """Return the value of the one response, or those of all."""
    return values[0] if len(values) == 1 else join(values)


def pick_predictor(predictors: Mapping[Any, Any], name: Any) -> Any:
    """Return the named predictor's entry; ``None`` will do if there is only one."""
    names = list(predictors)
    if name is None and len(names) == 1:
        return predictors[names[0]]
    if name not in names:
        raise bad("predictor", f"one of the functional columns {names}", name)
    return predictors[name]


class PredictorResults:
    """What was fitted for one functional predictor; see a model's ``predictors_``.

    With several responses, or more than two classes, ``coef_`` has a sample for each,
    ``n_components_`` is an array, and the other results of a fit are lists.
    """

    def __init__(self, schema: Schema, results: Sequence[Result], block: int) -> None:
        self._predictor = schema.predictors[block]
        self._results, self._block = results, block
        self._coefficients = [result.coefficients[block] for result in results]
        self._imputer = schema.imputers[block] if schema.imputers else None

    def __repr__(self) -> str:
        return f"<Results for the functional predictor {self._predictor.name!r}>"

    def confidence_bands(
        self, level: float = 0.95, *, simultaneous: bool = False, width: float = 0
    ) -> Any:
        """Return posterior bands, as the model's method does."""
        check_level(level)
        check_flag("simultaneous", simultaneous)
        check_width(width)
        return self._bands(self._smoothed(width), level, simultaneous)

    def _smoothed(self, width: float) -> list[SmoothedCoefficient]:
        return [
            SmoothedCoefficient(self._predictor, result, self._block, width)
            for result in self._results
        ]

    def _bands(self, parts: list[Any], level: float, simultaneous: bool) -> Any:
        return one_or_all([part.bands(level, simultaneous) for part in parts])

    def sample_coef(self, n_draws: int, random_state: Any = None) -> Any:
        """Return random draws of ``coef_``, as the model's method does."""
        if not is_count(n_draws):
            raise bad("n_draws", "a positive integer", n_draws)
        rng = read_rng(random_state)
        draws = [coef_draws(r, self._block, n_draws, rng) for r in self._results]
        return self._sampled(draws)

    def _sampled(self, draws: list[FloatArray]) -> Any:
        return one_or_all(list(map(self._predictor.surface, draws)))

    def _effects(
        self, change: Any, level: float, simultaneous: bool, size: Any, reference: Any
    ) -> list[pd.DataFrame]:
        """Return, for each response, what each multiple of each change adds."""
        check_flag("simultaneous", simultaneous)
        check_level(level)
        predictor, sizes = self._predictor, read_sizes(size)
        changes = read_changes(change, predictor.domain)
        index = pd.RangeIndex(len(changes), name="change")
        if np.ndim(size):
            index = pd.MultiIndex.from_product([index, sizes], names=["change", "size"])
        changes = np.array([x * values for values in changes for x in sizes])
        start = np.zeros(())
        if predictor.value_basis is not None:
            start = read_reference(reference, predictor.domain)
            _warn_beyond_range(predictor.value_basis, start, changes)
        design = predictor.moved(changes, start)
        return [
            effects_of(result, self._block, design, level, simultaneous).set_axis(index)
            for result in self._results
        ]

    def _per_response(self, read: Callable[[Coefficient], Any]) -> Any:
        return one_or_all(list(map(read, self._coefficients)))

    def _factors(self, coefficient: Coefficient) -> list[Any]:
        return [self._predictor.factor(*pair) for pair in enumerate(coefficient.terms)]

    @property
    def coef_(self) -> FDataBasis:
        """The coefficient, which is the sum of the terms, as ``FDataBasis``."""
        return self._predictor.surface(stacked_coefs(self._results)[self._block])

    @property
    def factors_(self) -> Any:
        """One ``FDataBasis`` per axis, with a sample per term."""
        return self._per_response(self._factors)

    @property
    def alpha_(self) -> Any:
        """The factors on the first axis, as ``FDataBasis`` with a sample per term."""
        return self._per_response(lambda fit: self._factors(fit)[0])

    @property
    def beta_(self) -> Any:
        """The factors on the second axis, likewise; ``None`` for a curve."""
        is_curve = len(self.grid_points_) == 1
        return self._per_response(lambda c: None if is_curve else self._factors(c)[1])

    @property
    def gamma_(self) -> Any:
        """A nonlinear model's curves in X's value, as ``FDataGrid``, a sample per term.

        Each is a spline on close knots, and flat beyond the training range. Over the
        training values its mean is zero and its root mean square about one, so α and β
        carry the size of a term. Channels in different units each have a coordinate:
        the same curve, on that channel's scale.
        """
        if self._predictor.value_basis is None:
            raise AttributeError("A linear model has no gamma_. Use nonlinear=True.")
        return self._per_response(lambda fit: self._factors(fit)[-1])

    @property
    def pattern_(self) -> FDataGrid:
        """How X differs, on average, per unit of the linear predictor.

        It is Cov(X, ŷ) / Var(ŷ) in the training samples (Haufe and others, 2014), with
        the covariates and their smooths held fixed, and zero outside the domain. The
        coefficient says what changing X in one place would do with all else held fixed,
        and may be large where it only cancels noise. The pattern says what goes with a
        high y. It is far more stable, but it shows association: a region can appear in
        it just by moving with one that matters.
        """
        patterns = [coefficient.pattern for coefficient in self._coefficients]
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
        tables = []
        for raw, coarse in zip(*map(self._smoothed, (0, _COARSE)), strict=True):
            error = np.minimum(raw.relative_errors(), coarse.relative_errors())
            share = np.nan if raw.coefficient.shares is None else raw.coefficient.shares
            table = {"share": share, "error": error}
            table["is_determined"] = error < _DETERMINED
            index = pd.RangeIndex(1, len(error) + 1, name="term")
            tables.append(pd.DataFrame(table, index))
        return one_or_all(tables)

    @property
    def imputer_(self) -> Any:
        """The fitted clone of ``imputer``, or ``None``."""
        return self._imputer

    @property
    def n_components_(self) -> Any:
        """The number of terms. Those that the data do not support are zero."""
        return one_or_all([len(fit.terms[0]) for fit in self._coefficients], np.array)

    @property
    def smoothing_parameter_(self) -> Any:
        """The penalty of each axis, or a list of them where deflation tuned each term.

        Fits by marginal likelihood, but for ``"full"``, report the nearest equivalents
        of their leading prior.
        """
        return self._per_response(_penalties)

    @property
    def regularization_(self) -> Any:
        """The regularization of each axis, given or chosen.

        For a sum of kernels, it is the Matérn kernel nearest to the leading one.
        """
        return self._per_response(lambda fit: fit.regularization)

    @property
    def coef_basis_(self) -> tuple[Any, ...]:
        """The basis of each axis."""
        axes = self._predictor.axes[: len(self.grid_points_)]
        return tuple(axis.basis for axis in axes)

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
        if self._predictor.value_basis is not None:
            raise AttributeError("A nonlinear model does not estimate covariance_.")
        if first.covariances is not None:
            return tuple(first.covariances)
        share = self._predictor.scale ** (2 / len(axes))
        duals = [axis.fitting / axis.weights[:, None] for axis in axes]
        pairs = zip(duals, first.design_covariances, strict=True)
        return tuple(share * matrix @ factor @ matrix.T for matrix, factor in pairs)

    @property
    def candidates_(self) -> Any:
        """A DataFrame of each candidate fit's ``weight``, ``score`` and ``dof``.

        The score is the log marginal likelihood, and the weights are in proportion to
        its exponential. Where a fit with a good score has no weight, its name says why.
        Under the paper's penalty the score is minus the GCV or CV criterion of the
        standardised response, and only the best fit is used.
        """
        columns = ["name", "weight", "score", "dof"]
        tables = [pd.DataFrame(c.candidates, None, columns) for c in self._coefficients]
        return one_or_all([table.set_index("name") for table in tables])

    @property
    def tuning_path_(self) -> Any:
        """For each axis, a Series of the tuning criterion indexed by the penalty.

        It is empty for fixed penalties, and belongs to the first term of a deflation.
        """
        return self._per_response(
            lambda fit: [pd.Series(y, x, name=fit.criterion) for x, y in fit.paths]
        )

    @property
    def objective_path_(self) -> Any:
        """The paper's objective after each step of block descent at the last penalties.

        It is empty for fits that are made another way.
        """
        return self._per_response(lambda fit: fit.objectives)


def _warn_beyond_range(
    basis: ValueBasis, start: FloatArray, changes: FloatArray
) -> None:
    """Warn if a cell that changes starts or ends where γ is flat for want of data."""
    ends = start, start + changes
    if max(basis.overshoot(changes == 0, values).max() for values in ends) > 1e-9:
        low, high = basis.points[[0, -1]]
        span = f", {low:.4g} to {high:.4g}" * (basis.channel is None)
        warn(
            f"The reference, or the reference plus a change, lies beyond the training "
            f"range{span}. Such a value counts as the nearest end of that range, so "
            "its effect and limits are not its own. Keep within the range."
        )


def _penalties(coefficient: Coefficient) -> Any:
    """Return the penalty of each axis; a list of those if the terms' differ."""
    rows = [tuple(row) for row in coefficient.penalties.tolist()]
    return rows[0] if len(set(rows)) == 1 else rows


class CurveResults(PredictorResults):
    """A predictor's results where y is a curve, with a result for each component.

    ``coef_``, its band and the effects are summed over the components, and so have y's
    argument last. The other results are those of the components' scores.
    """

    def __init__(self, curves: ResponseCurves, *of_the_scores: Any) -> None:
        super().__init__(*of_the_scores)
        self._curves = curves

    @property
    def coef_(self) -> FDataBasis:
        """The coefficient, as ``FDataBasis``."""
        coefs = stacked_coefs(self._results)[self._block]
        return self._sampled(list(coefs[:, None]))

    def _sampled(self, draws: list[FloatArray]) -> FDataBasis:
        of_scores = list(map(self._predictor.surface, draws))
        first, components = of_scores[0], self._curves.components
        bases = getattr(first.basis, "basis_list", [first.basis])
        by_component = np.stack([part.coefficients for part in of_scores], axis=-1)
        return FDataBasis(
            TensorBasis([*bases, components.basis]),
            flat(by_component @ components.coefficients),
            argument_names=(*first.argument_names, *components.argument_names),
        )

    def _bands(self, parts: list[Any], level: float, simultaneous: bool) -> Any:
        return curve_response_band(parts, self._curves, level, simultaneous)

    def _effects(self, *arguments: Any) -> list[pd.DataFrame]:
        return [along_the_curve(self._curves, super()._effects(*arguments))]


def group_effects(schema: Schema, result: Result) -> pd.DataFrame:
    """Return the best prediction of each group's intercept, and its standard error."""
    sampling, tables = schema.sampling, {}
    if not sampling.groupings:
        was_grouped = result.validation is not None and result.validation.n_groups
        cause = STORED_TOO_EARLY if was_grouped else "Pass groups= to fit."
        raise AttributeError(f"This model has no group_effects_. {cause}")
    # The reported coefficients are averaged over the groups; these are not.
    unit = result.scale / result.family.marginal(result.group_variance)[0]
    for number, grouping in enumerate(sampling.groupings):
        # With one measurement in each group, no intercept can be told from the noise.
        estimate, variance = np.outer([0, np.nan], np.ones(len(grouping.labels)))
        if result.kriging is not None and number in sampling.sources:
            source = sampling.sources.index(number)
            estimate, variance = result.kriging.intercepts(source)
        name = "group" if grouping.name == 0 else grouping.name
        tables[grouping.name] = pd.DataFrame(
            {"estimate": unit * estimate, "std_error": unit * np.sqrt(variance)},
            pd.Index(grouping.labels, name=name, tupleize_cols=False),
        )
    if len(tables) == 1:
        return tables.popitem()[1]
    return pd.concat(tables, names=["grouping", "group"])
