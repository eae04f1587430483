"""A model's tests and limits, which come from its wider model when first asked for.

Unasked, that model adjusts for covariates' curves, a trend and the seasons.
"""

from collections import ChainMap
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from ..._core.families import Binomial, Multinomial
from ..._core.fit import Candidate, Fit
from ..._core.least_squares import Samples
from ..._core.ridge import orthonormaliser, positive_part
from ..._core.sandwich import ResidualCovariance
from ..._core.significance import FEWEST_DOF, flip_test, groups_of, tested_features
from ..._core.tensor import FloatArray, IntArray, inner
from ..._core.undersmoothing import WiderModel
from ..._input.covariates import Covariates
from ..._runtime.deferred import deferred
from ..fitted.results import SIGNIFICANT, Coefficient, Contrasts, Result
from ..fitted.smooth import FEWEST_VALUES, Smooth, cycle, yearly_period
from ..prepare.training import Response, TrainingSet
from .averaging import ModelAverage

# Before undersmoothing, an adjustment has at least this share of the noise's variance.
_LEAST_VARIANCE = 0.1
# Each spline and cycle is kept along this many of its principal directions.
_DIRECTIONS = 6
# To explain this share of a column is to repeat it.
_EXPLAINED = 0.95


def add_inference(
    average: ModelAverage,
    residuals: ResidualCovariance,
    tested: Response | None,
    data: TrainingSet,
) -> None:
    """Give a result its p-values, and the limits of its effects and covariates.

    Args:
        average: That of one response.
        residuals: Their covariance.
        tested: What its tests are of, if it holds any: the response, or all the classes
            or components. The p-values stay NaN if too few independent samples are left
            beside the covariates.
        data: The samples.
    """
    result, model, response = average.result, average.tested_model, average.response
    positions = np.empty((0, 0)) if data.positions is None else data.positions
    scale = response.scale * average.family.marginal(model.shared_variance)[0]
    inference = _Inference(
        model,
        residuals,
        data.samples(model.samples.design, tested) if tested else None,
        (tested or response).family,
        data.dependence.copies,
        [*data.surfaces, *(smooth.name for smooth in data.smooths)],
        len(data.surfaces),
        data.covariates,
        positions[:, 0] if positions.shape[1] == 1 else None,
        data.sampling.position_kind in ("date", "zoned"),
        data.dependence.is_tuned,
        average.on_bases,
        Result((), result.effects, 0.0, scale, average.family, dof=result.dof),
    )
    if data.dependence.is_tuned:
        result.wider = deferred(lambda: inference.solved(inference.wider))
        if data.covariates.encodings:
            result.wider_covariates = deferred(lambda: inference.of_covariates)
    informative = data.dependence.copies[~(tested or response).is_separated]
    if len(np.unique(informative)) - data.columns.shape[1] < FEWEST_DOF:
        return
    for block, coefficient in enumerate(result.coefficients if tested else ()):
        coefficient.p_value = deferred(partial(inference.p_value, block))
    result.confounded = deferred(lambda: list(inference.confounded()))


@dataclass(frozen=True)
class _Inference:
    """All that one response's inference needs. It refers to no part of the user's X.

    Attributes:
        model: The predictive candidate that is widened.
        residuals: Their covariance.
        tested: The samples with the responses that are tested, if any are.
        family: That of those responses.
        copies: A label for each sample, which the copies of one measurement share.
        names: Those of the blocks: the functional predictors, and then the splines.
        n_predictors: How many of them are functional.
        covariates: What the unpenalised columns are.
        times: Each sample's time, if it has one.
        are_dates: Whether those are dates.
        is_tuned: Whether the covariates' limits come from the wider model.
        on_bases: Takes fits to the bases of the result.
        template: A result with no coefficients, which has the units of the wider ones.
    """

    model: Candidate
    residuals: ResidualCovariance
    tested: Samples | None
    family: Any
    copies: IntArray
    names: Sequence[Any]
    n_predictors: int
    covariates: Covariates
    times: FloatArray | None
    are_dates: bool
    is_tuned: bool
    on_bases: Callable[[Sequence[Fit]], list[Fit]]
    template: Result
    _p_values: dict[int, float] = field(default_factory=dict, init=False)

    def p_value(self, block: int) -> float:
        """Test that a predictor, or a smoothed covariate, has no effect."""
        if block not in self._p_values:
            self._p_values[block] = self._test(self.wider, block)
        return self._p_values[block]

    @cached_property
    def of_covariates(self) -> Contrasts:
        """The unpenalised columns' coefficients, tuned without each in turn."""
        return self._of_covariates(self.wider)

    def confounded(self) -> Iterator[tuple[Any, float, str]]:
        """Yield each conclusion that the adjustments change; see ``Result``."""
        if not self._confounders:
            return
        plain = replace(self.wider, adjustments=())
        model, columns = self.model, self._columns
        for block in range(self.n_predictors if self.tested else 0):
            before = self._test(plain, block)
            if _disagree(before, self.p_value(block)):
                part = inner(model.blocks[block].design, model.fits[block].coef)
                yield self.names[block], before, self._confounder(part, columns)
        if not (self.is_tuned and self.covariates.encodings):
            return
        pair = self._of_covariates(plain), self.of_covariates
        for name, span in self.covariates.spans():
            before, after = (table.joint_p_value(span) for table in pair)
            if name not in self.names and _disagree(before, after):
                part = columns[:, span] @ pair[0].mean[span]
                yield name, before, self._confounder(part, np.delete(columns, span, 1))

    @property
    def _columns(self) -> FloatArray:
        return self.model.samples.unpenalised

    @cached_property
    def _confounders(self) -> list[dict[str, FloatArray]]:
        places = self.covariates.numbers().items()
        numbers = {k: self._columns[:, i] for k, i in places if k not in self.names}
        splines = [block.design for block in self.model.blocks[self.n_predictors :]]
        modelled = [self._columns, *splines]
        return adjustments(numbers, self.times, self.are_dates, modelled)

    @cached_property
    def wider(self) -> WiderModel:
        """The predictive candidate, with every adjustment."""
        precision = np.mean(self.model.fits[-1].problem.whitening.root ** 2)
        tables = [
            np.hstack(list(columns.values()))
            * np.sqrt(_LEAST_VARIANCE / precision / len(columns))
            for columns in self._confounders
        ]
        return WiderModel(self.model, tables, self.model.samples, self.model.estimate)

    def _test(self, wider: WiderModel, block: int) -> float:
        """Return a block's p-value. A spline is tested with its straight part."""
        assert self.tested is not None
        design, family = self.model.blocks[block].design, self.family
        if self.tested.response.ndim > 1:
            estimate = replace(wider.estimate, family=family)
            wider = replace(wider, samples=self.tested, estimate=estimate)
            family = Binomial() if isinstance(family, Multinomial) else family
        if block < self.n_predictors:
            features = tested_features(design, self.model.blocks[block].axes)
        else:
            place = self.covariates.numbers()[self.names[block]]
            line, rest = self._columns[:, place], np.delete(self._columns, place, 1)
            features = np.column_stack([line / line.std(), design])
            wider = replace(wider, samples=replace(wider.samples, unpenalised=rest))
        samples = replace(wider.null_samples(block), design=features)
        return flip_test(samples, family, self.copies)

    def _of_covariates(self, wider: WiderModel) -> Contrasts:
        covariates = slice(self.covariates.has_intercept, None)
        return self.solved(wider, covariates).of_columns()

    def solved(self, wider: WiderModel, covariates: slice = slice(0)) -> Result:
        """Solve a wider model, and return it with sandwich errors.

        It is tuned without each predictor, and each of those columns, in turn.
        """
        joint, fits = wider.fitted(range(self.n_predictors), covariates)
        fits, groups = self.on_bases(fits), groups_of(self.model.samples)
        sandwich = self.residuals.sandwich(joint, groups)
        members = [replace(joint.posterior(fits), sandwich=sandwich)]
        coefficients = [Coefficient(fit.coef) for fit in fits]
        changes = {"effects": joint.effects, "members": members}
        return self.template.updated(coefficients=coefficients, **changes)

    def _confounder(self, tested: FloatArray, others: FloatArray) -> str:
        """Name the adjustment that explains most of y's covariance with a column.

        All are first regressed on the ``others``.
        """
        working, basis, shared = self.model.working, np.linalg.qr(others)[0], {}
        for name, columns in ChainMap(*self._confounders).items():
            directions = np.linalg.qr(columns - basis @ (basis.T @ columns))[0]
            shared[name] = abs((working @ directions) @ (tested @ directions))
        return max(shared, key=shared.__getitem__)


def _disagree(p_value: float, other: float) -> bool:
    return (p_value < SIGNIFICANT) != (other < SIGNIFICANT)


def adjustments(
    numbers: dict[Any, FloatArray],
    times: FloatArray | None,
    are_dates: bool,
    modelled: Sequence[FloatArray],
) -> list[dict[str, FloatArray]]:
    """Return the columns that adjust for each possible confounder, by its description.

    The columns of one confounder have variances that add up to one at most. None
    repeats what the model has already, which would leave that without an estimate.

    Args:
        numbers: The numeric covariates that have no spline, by name.
        times: Each sample's time, if it has one.
        are_dates: Whether those are in days.
        modelled: The unpenalised columns, and then those of each spline.

    Returns:
        Up to three sets of confounders, each of which shares a prior variance: the
        covariates, the trend and the yearly cycle.
    """
    sets: list[dict[str, FloatArray]] = [{}]
    for name, x in numbers.items():
        if len(np.unique(x)) >= FEWEST_VALUES:
            curve = _leading(Smooth.fitted_to(name, x, None).design(x))
            if not _is_modelled(x, curve, modelled[0]):
                sets[0][f"a curve in {name!r}"] = curve
    if times is not None:
        sets.append({"a trend in time": (times[:, None] - times.mean()) / times.std()})
        if are_dates and (year := yearly_period(times)):
            waves = cycle(times, year)
            sets.append({"the yearly cycle": _leading(waves - waves.mean(axis=0))})
    if not any(sets):
        return []
    own = np.hstack(modelled)
    basis = own @ orthonormaliser(own.T @ own, 1e-10)
    sets = [{name: _unexplained(x, basis) for name, x in s.items()} for s in sets]
    sets = [{name: x for name, x in s.items() if x.size} for s in sets]
    return list(filter(None, sets))


def _leading(columns: FloatArray) -> FloatArray:
    """Return the leading principal components of some centred columns."""
    return columns @ positive_part(columns.T @ columns, 1e-6)[1][:, :_DIRECTIONS]


def _is_modelled(x: FloatArray, curve: FloatArray, columns: FloatArray) -> bool:
    """Say whether one of the columns is a curve in x already, such as its square."""
    line = np.linalg.qr(np.column_stack([np.ones(len(x)), x]))[0]
    left = np.sum(columns**2, axis=0) - np.sum((line.T @ columns) ** 2, axis=0)
    explained = np.sum((np.linalg.qr(curve)[0].T @ columns) ** 2, axis=0)
    return bool(np.any(explained > _EXPLAINED * left + 1e-9 * len(x)))


def _unexplained(columns: FloatArray, basis: FloatArray) -> FloatArray:
    """Return the columns that an orthonormal basis does not repeat."""
    explained = np.sum((basis.T @ columns) ** 2, axis=0)
    return columns[:, explained < _EXPLAINED * np.sum(columns**2, axis=0)]
