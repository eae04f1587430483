"""A model's tests and limits, which come from its wider model when first asked for."""

from collections import ChainMap
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from ..._core.families import Binomial, Multinomial
from ..._core.fit import Candidate, Fit
from ..._core.least_squares import Samples
from ..._core.sandwich import ResidualCovariance
from ..._core.significance import FEWEST_DOF, flip_test, groups_of, tested_features
from ..._core.tensor import inner
from ..._core.types import FloatArray, IntArray
from ..._core.undersmoothing import WiderModel
from ..._input.covariates import Covariates
from ..._runtime.deferred import deferred
from ..fitted.results import SIGNIFICANT, Coefficient, Contrasts, Result
from ..prepare.training import Response, TrainingSet
from .adjustments import adjustments
from .averaging import ModelAverage

# Before undersmoothing, an adjustment has at least this share of the noise's variance.
_LEAST_VARIANCE = 0.1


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
        result.wider = deferred(inference.for_effects)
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
            self._p_values[block] = self._test(self._wider, block)
        return self._p_values[block]

    def for_effects(self) -> Result:
        """Return the wider fit in which each predictor is tuned without each other."""
        return self._fitted(self._wider, slice(0))

    @cached_property
    def of_covariates(self) -> Contrasts:
        """The unpenalised columns' coefficients, tuned without each in turn."""
        return self._of_covariates(self._wider)

    def confounded(self) -> Iterator[tuple[Any, float, str]]:
        """Yield each conclusion that the adjustments change; see ``Result``."""
        if not self._confounders:
            return
        plain, columns = replace(self._wider, adjustments=()), self._columns
        for block, name in enumerate(
            self.names[: self.n_predictors * bool(self.tested)]
        ):
            p_value = self._test(plain, block)
            if (p_value < SIGNIFICANT) != (self.p_value(block) < SIGNIFICANT):
                design, coef = (
                    self.model.blocks[block].design,
                    self.model.fits[block].coef,
                )
                yield name, p_value, self._confounder(inner(design, coef), columns)
        if not (self.is_tuned and self.covariates.encodings):
            return
        pair = self._of_covariates(plain), self.of_covariates
        for name, span in self.covariates.spans():
            before, after = (table.joint_p_value(span) for table in pair)
            if name not in self.names and (before < SIGNIFICANT) != (
                after < SIGNIFICANT
            ):
                tested = columns[:, span] @ pair[0].mean[span]
                yield (
                    name,
                    before,
                    self._confounder(tested, np.delete(columns, span, 1)),
                )

    @property
    def _columns(self) -> FloatArray:
        return self.model.samples.unpenalised

    @cached_property
    def _confounders(self) -> list[dict[str, FloatArray]]:
        places = self.covariates.numbers().items()
        numbers = {
            name: self._columns[:, i] for name, i in places if name not in self.names
        }
        splines = [block.design for block in self.model.blocks[self.n_predictors :]]
        return adjustments(
            numbers, self.times, self.are_dates, [self._columns, *splines]
        )

    @cached_property
    def _wider(self) -> WiderModel:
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
        return self._fitted(
            wider, slice(self.covariates.has_intercept, None)
        ).of_columns()

    def _fitted(self, wider: WiderModel, covariates: slice) -> Result:
        """Solve a wider model, and return it with sandwich errors."""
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
