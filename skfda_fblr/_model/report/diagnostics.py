"""Tables with a row per sample: its prediction's parts, its novelty and residuals."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from scipy.spatial import KDTree

from ..._core.tensor import FloatArray, IntArray, by_term
from ..fit.calibration import OUTLIER_LIMIT
from ..fitted.novelty import Population
from ..fitted.response_basis import ResponseCurves
from ..fitted.results import STORED_TOO_EARLY, Moments, Result, Validation
from ..fitted.schema import NewSamples, Schema

# One ordinary sample in a thousand has a larger studentised residual.
_OUTLYING = 3.29
# Ordinary samples pass the training range a little, by under this share of it.
_OVERSHOOT = 0.1
# Covariates are scaled so that the furthest in training lies at one.
_FURTHEST_COVARIATE = 2.0


def terms_table(
    schema: Schema,
    result: Result,
    designs: Sequence[FloatArray],
    new: NewSamples,
    offset: FloatArray,
) -> pd.DataFrame:
    """Return the parts of one response's linear predictor, with a row per sample.

    A term's part is the inner product of the design with the outer product of its
    factors. The columns are as in the estimators' ``predict_terms``.
    """
    effects = result.scale * result.effects
    level = result.shift + (effects[0] if schema.covariates.has_intercept else 0.0)
    table: dict[tuple[Any, str], Any] = {("intercept", ""): np.full(len(offset), level)}
    for block, predictor in enumerate(schema.predictors):
        terms = result.coefficients[block].terms
        parts = by_term(designs[block], terms).T
        for number, part in enumerate(parts / predictor.unit, 1):
            table[predictor.name, f"term {number}"] = part
    parts = new.columns * effects
    for name, span in schema.covariates.spans():
        table[name, ""] = table.get((name, ""), 0) + parts[:, span].sum(axis=1)
    for block, smooth in enumerate(schema.smooths, len(schema.predictors)):
        table[smooth.name, ""] += (
            result.scale * designs[block] @ result.coefficients[block].coef
        )
    if schema.has_offset:
        offset = result.attenuation() * offset
        table["offset", ""] = table.get(("offset", ""), 0) + offset
    return pd.DataFrame(table, index=new.index)


def novelty_table(
    schema: Schema, results: Sequence[Result], new: NewSamples, moments: Moments
) -> pd.DataFrame:
    r"""Return how far each sample lies from the training samples.

    The leverage is :math:`\mathrm{Var}(\hat\eta) w / \phi`, with :math:`w` the Fisher
    information of the linear predictor and :math:`\phi` the dispersion. Each column is
    the largest over the responses or predictors; see the estimators' ``diagnose``.
    """
    if not schema.populations:
        raise ValueError(f"This model cannot tell what is novel. {STORED_TOO_EARLY}")
    leverages = []
    for result, mean, variance, *_ in zip(results, *moments, strict=True):
        dispersion = result.family.dispersion
        noise = np.where(dispersion, dispersion * result.scale**2, np.inf)
        leverages.append(variance * result.family.information(mean) / noise)
    ratios = list(map(Population.distances, schema.populations, new.readers))
    t2, q = np.max(ratios, axis=0)
    table = {"leverage": np.max(leverages, axis=0), "t2": t2, "q": q}
    is_novel = np.maximum(t2, q) > 1
    is_novel |= (np.abs(new.columns) > _FURTHEST_COVARIATE).any(axis=1)
    beyond = [
        reader.collect(partial(predictor.value_basis.overshoot, predictor.domain.mask))
        for predictor, reader in zip(schema.predictors, new.readers, strict=True)
        if predictor.value_basis is not None
    ]
    if beyond:
        table["beyond_range"] = np.max(beyond, axis=0)
        is_novel |= table["beyond_range"] > _OVERSHOOT
    return pd.DataFrame(table, index=new.index).assign(is_novel=is_novel)


def residual_columns(
    results: Sequence[Result],
    moments: Moments,
    fitted: FloatArray,
    targets: FloatArray,
) -> dict[str, Any]:
    """Return each sample's residuals, for the response in which they are largest.

    Args:
        results: A model's.
        moments: Of the samples.
        fitted: Their linear predictors less any offset, which tell training samples.
        targets: Their responses, as a row for each response.
    """
    rows = []
    for index, (result, y) in enumerate(zip(results, targets, strict=True)):
        law = result.predictive(*(moment[index] for moment in moments))
        validation = result.validation
        scores, is_outlier = law.normal_scores(y), np.zeros(len(y), bool)
        if law.family.has_identity_link:
            is_outlier = np.abs(law.raw_scores(y)) > OUTLIER_LIMIT * result.inflation
        # A training sample is judged by the fit that left it out.
        assert validation is not None
        places = training_places(validation, fitted[index], y)
        known = (places >= 0) & np.isfinite(validation.scores[places])
        scores[known] = validation.scores[places[known]] / result.inflation
        is_outlier[known] = validation.is_outlier[places[known]]
        is_outlier |= np.abs(scores) > _OUTLYING
        rows.append([result.residuals(y, moments.means[index]), scores, is_outlier])
    residuals, scores, flags = np.swapaxes(rows, 0, 1)
    worst = np.abs(scores).argmax(axis=0), np.arange(scores.shape[1])
    return {
        "residual": residuals[worst],
        "studentised": scores[worst],
        "is_outlier": flags.any(axis=0),
    }


def training_places(
    validation: Validation, fitted: FloatArray, y: FloatArray
) -> IntArray:
    """Return which training sample has each prediction and response, or -1 if none."""
    scales = np.array([np.ptp(validation.fitted) or 1.0, np.ptp(validation.y) or 1.0])
    known = KDTree(np.column_stack([validation.fitted, validation.y]) / scales)
    distances, places = known.query(np.column_stack([fitted, y]) / scales)
    return np.where(distances < 1e-8, places, -1)


def residuals_of_curves(
    curves: ResponseCurves, residuals: FloatArray, places: Any
) -> dict[str, Any]:
    """Return ``diagnose``'s columns, given each curve's place in training or -1."""
    sizes, held_out = curves.size(residuals), curves.misses[places]
    is_known = (places >= 0) & np.isfinite(held_out)
    scores = studentised(curves, np.where(is_known, held_out, sizes))
    return {"residual": sizes, "studentised": scores, "is_outlier": scores > _OUTLYING}


def studentised(curves: ResponseCurves, errors: FloatArray) -> FloatArray:
    """Put curves' root mean squared errors on the scale of a standard normal.

    The cube root of a mean square is about normal (Wilson and Hilferty, 1931). Its
    centre and spread are those of the training curves' held-out errors.
    """
    usual = curves.misses[np.isfinite(curves.misses)] ** (2 / 3)
    spread = stats.median_abs_deviation(usual, scale="normal")
    # Noiseless curves leave errors that are only rounding.
    spread = max(spread, (1e-6 * curves.spread) ** (2 / 3), 1e-200)
    return np.asarray((errors ** (2 / 3) - np.median(usual)) / spread)
