"""Results for a response that is a curve, summed from those of its components."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from skfda import FDataBasis, FDataGrid
from skfda.representation.basis import TensorBasis

from ..._core.tensor import transform
from ..._core.types import FloatArray
from ..fit.calibration import WILD, listed
from ..fitted.layout import Layout
from ..fitted.response_basis import ResponseCurves
from ..fitted.results import Equation
from ..parameters import check_flag, check_level, check_width
from .bands import ConfidenceBands, error_draws, grid_half_width, multiplier, views_of
from .diagnostics import OUTLYING
from .notes import notes_on
from .results import PredictorResults
from .summary import Summary, summarise


class CurveResults(PredictorResults):
    """A predictor's results, where ``coef_`` and its band have y's argument last."""

    def __init__(
        self,
        layout: Layout,
        equations: Sequence[Equation],
        block: int,
        curves: ResponseCurves,
    ) -> None:
        super().__init__(layout, equations, block)
        self._curves = curves

    @property
    def coef_(self) -> FDataBasis:
        """The coefficient, as ``FDataBasis``."""
        each, components = super().coef_, self._curves.components
        bases = getattr(each.basis, "basis_list", [each.basis])
        return FDataBasis(
            TensorBasis([*bases, components.basis]),
            (each.coefficients.T @ components.coefficients).ravel(),
            argument_names=(*each.argument_names, *components.argument_names),
        )

    def confidence_bands(
        self, level: float = 0.95, *, simultaneous: bool = False, width: float = 0
    ) -> ConfidenceBands:
        """Return the band of the whole coefficient. There are none of factors."""
        check_level(level)
        check_flag("simultaneous", simultaneous)
        check_width(width)
        predictor, curves, block = self._predictor, self._curves, self._block
        views, equations = views_of(predictor, width), self._equations
        scales, values = np.array([each.scale for each in equations]), curves.values
        unsmoothed = () if width else range(len(views))
        halves = [
            grid_half_width(predictor, each, block, views, level, unsmoothed)
            for each in equations
        ]
        errors = np.stack(halves, axis=-1) * scales
        half = curves.error_of_estimate(errors)
        if simultaneous:
            # Each component draws the same numbers, so they are shuffled apart.
            rng = np.random.default_rng(0)
            draws = [rng.permutation(error_draws(each, block)) for each in equations]
            count = min(map(len, draws))
            joint = np.stack([each[:count] for each in draws], axis=-1) * scales
            apart = np.sqrt(errors**2 @ values**2)
            half *= multiplier(joint, [*views, values.T], apart, predictor, level)
        coefs = np.stack([each.coef for each in self._coefficients], axis=-1) * scales
        centre = transform(coefs, [*(view.T for view in views), values])
        low, high = (
            self._on_grid(predictor.unit * (centre + side * half)) for side in (-1, 1)
        )
        return ConfidenceBands((), (low, high), level, simultaneous, width)

    def _effects(self, change: Any, level: float) -> list[pd.DataFrame]:
        return [along_the_curve(self._curves, super()._effects(change, level))]

    def _on_grid(self, values: FloatArray) -> FDataGrid:
        each = self._predictor.on_grid(np.moveaxis(values, -1, 0))
        like = self._curves.like
        return FDataGrid(
            np.moveaxis(each.data_matrix, 0, -2)[None],
            [*each.grid_points, self._curves.grid],
            domain_range=(*each.domain_range, *like.domain_range),
            argument_names=(*each.argument_names, *like.argument_names),
        )


def along_the_curve(
    curves: ResponseCurves, tables: Sequence[pd.DataFrame]
) -> pd.DataFrame:
    """Sum the components' tables of estimates, which come first, and their errors.

    Returns:
        The same columns, with y's argument as a last level of the index.
    """
    first = tables[0]
    estimates = np.transpose([each.iloc[:, 0] for each in tables])
    centre = estimates @ curves.values
    found = {first.columns[0]: centre}
    for name in first.columns[1:]:
        own = np.transpose([each[name] for each in tables])
        if name == "std_error":
            found[name] = curves.error_of_estimate(own)
        else:
            half = curves.error_of_estimate(np.abs(own - estimates))
            found[name] = centre + half if name == "upper" else centre - half
    rows = first.index.to_frame().iloc[np.repeat(range(len(first)), len(curves.grid))]
    index = pd.MultiIndex.from_arrays(
        [*(c for _, c in rows.items()), np.tile(curves.grid, len(first))],
        names=[*first.index.names, curves.like.argument_names[0]],
    )
    return pd.DataFrame({name: each.ravel() for name, each in found.items()}, index)


def studentised(curves: ResponseCurves, misses: FloatArray) -> FloatArray:
    """Put curves' root mean squared errors on the scale of a standard normal.

    The cube root of a mean square is about normal (Wilson and Hilferty, 1931). Its
    centre and spread are those of the training curves' held-out errors.
    """
    usual = curves.misses[np.isfinite(curves.misses)] ** (2 / 3)
    spread = stats.median_abs_deviation(usual, scale="normal")
    # Noiseless curves leave errors that are only rounding.
    spread = max(spread, (1e-6 * curves.spread) ** (2 / 3), 1e-200)
    return np.asarray((misses ** (2 / 3) - np.median(usual)) / spread)


def residuals_of_curves(
    curves: ResponseCurves, residuals: FloatArray, places: Any
) -> dict[str, Any]:
    """Return ``diagnose``'s columns, given each curve's place in training or -1."""
    sizes, held_out = curves.size(residuals), curves.misses[places]
    is_known = (places >= 0) & np.isfinite(held_out)
    scores = studentised(curves, np.where(is_known, held_out, sizes))
    return {"residual": sizes, "studentised": scores, "is_outlier": scores > OUTLYING}


def without_wild(equation: Equation) -> Equation:
    """Mark no score as wild, since a curve is judged as a whole."""
    assert equation.review is not None
    is_wild = np.zeros_like(equation.review.is_wild)
    return equation.updated(review=replace(equation.review, is_wild=is_wild))


def summarise_curves(model: Any, curves: ResponseCurves) -> Summary:
    """Sum the findings of a model of the components' scores over the whole curve."""
    each, count = summarise(model), len(model._equations)
    review, tested = model._equations[0].review, np.isfinite(curves.misses)
    squares = np.average(curves.misses[tested] ** 2, weights=review.weights[tested])
    r2 = 1 - squares / curves.spread**2 if curves.spread else np.nan
    held_out = pd.DataFrame({"rmse": np.sqrt(squares), "r2": r2}, ["y"])
    # The first component holds the test of them all.
    how = {"dof": "sum", "terms": "max", "p_value": "first"}
    predictors = _by_name(each.predictors).agg(how)

    # Bonferroni's rule, since the components' errors are correlated.
    covariates = _by_name(each.covariates).agg(
        rms=("coef", np.linalg.norm), p_value=("p_value", "min")
    )
    covariates["p_value"] = np.minimum(count * covariates["p_value"], 1)

    variances = {
        name: column.iloc[0] if name.startswith("range") else column.sum()
        for name, column in each.variances.items()
    }
    variances["noise variance"] += curves.outside @ curves.weights
    explained = np.array([np.var(e.review.fitted) for e in model._equations])
    notes = notes_on(
        model, predictors, held_out, explained if explained.any() else None
    )
    if len(wild := review.positions[studentised(curves, curves.misses) > WILD]):
        notes.append(
            f"{len(wild)} curve(s) of y lie far from what the others predict: "
            f"sample(s) {listed(wild)}. Check them."
        )
    return replace(
        each,
        data=f"{each.data[:-1]}; y is a curve on {len(curves.grid)} points.",
        model=f"{each.model[:-1]}; {count} smooth component(s) of y.",
        held_out=held_out,
        predictors=predictors,
        covariates=covariates,
        variances=pd.DataFrame(variances, ["y"]),
        notes=notes,
    )


def _by_name(table: pd.DataFrame) -> Any:
    return table.groupby(level=-1, sort=False)
