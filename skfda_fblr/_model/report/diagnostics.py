"""Tables with a row per sample: its prediction's parts, and whether to trust it."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from ..._core.tensor import flat, outer_rows
from ..._core.types import FloatArray, IntArray
from ..fit.calibration import WILD
from ..fitted.layout import Layout, NewSamples
from ..fitted.novelty import Population
from ..fitted.results import STORED_TOO_EARLY, Equation, Moments, Review

# One ordinary sample in a thousand has a larger studentised residual.
OUTLYING = 3.29
# Ordinary samples pass the training range a little, by under this share of it.
_OVERSHOOT = 0.1
# Covariates are scaled so that the furthest in training lies at one.
_FURTHEST_COVARIATE = 2.0


def terms_table(
    layout: Layout,
    equation: Equation,
    designs: Sequence[FloatArray],
    new: NewSamples,
    offset: FloatArray,
) -> pd.DataFrame:
    """Return the parts of one equation's linear predictor."""
    has_intercept, effects = (
        layout.covariates.has_intercept,
        equation.scale * equation.effects,
    )
    level = equation.shift + (effects[0] if has_intercept else 0.0)
    table: dict[tuple[Any, str], Any] = {("intercept", ""): np.full(len(offset), level)}
    for predictor, design, own in zip(
        layout.predictors, designs, equation.coefficients, strict=True
    ):
        parts = (
            outer_rows(own.terms, len(own.terms[0])) @ flat(design).T / predictor.unit
        )
        table |= {
            (predictor.name, f"term {r}"): part for r, part in enumerate(parts, 1)
        }
    parts = new.columns * effects
    for name, span in layout.covariates.spans():
        table[name, ""] = table.get((name, ""), 0) + parts[:, span].sum(axis=1)
    if layout.has_offset:
        offset = equation.attenuation() * offset
        table["offset", ""] = table.get(("offset", ""), 0) + offset
    return pd.DataFrame(table, index=new.index)


def novelty_table(
    layout: Layout, equations: Sequence[Equation], new: NewSamples, moments: Moments
) -> pd.DataFrame:
    """Return how far each sample lies from the training samples."""
    if not layout.populations:
        raise ValueError(f"This model cannot tell what is novel. {STORED_TOO_EARLY}")
    leverages = [
        variance
        * e.family.information(mean)
        / np.where(e.family.dispersion, e.family.dispersion * e.scale**2, np.inf)
        for e, mean, variance in zip(
            equations, moments.means, moments.variances, strict=True
        )
    ]
    ratios = list(map(Population.distances, layout.populations, new.readers))
    t2, q = np.max(ratios, axis=0)
    table = pd.DataFrame(
        {"leverage": np.max(leverages, axis=0), "t2": t2, "q": q}, index=new.index
    )
    is_novel = np.maximum(t2, q) > 1
    is_novel |= (np.abs(new.columns) > _FURTHEST_COVARIATE).any(axis=1)
    beyond = [
        reader.collect(partial(each.curve.overshoot, each.domain.mask))
        for each, reader in zip(layout.predictors, new.readers, strict=True)
        if each.curve is not None
    ]
    if beyond:
        table["beyond_range"] = np.max(beyond, axis=0)
        is_novel |= np.max(beyond, axis=0) > _OVERSHOOT
    return table.assign(is_novel=is_novel)


def residual_columns(
    equations: Sequence[Equation],
    moments: Moments,
    fitted: FloatArray,
    targets: FloatArray,
) -> dict[str, Any]:
    """Return each sample's residuals, for the equation in which they are largest.

    Args:
        equations: A model's.
        moments: Of the samples.
        fitted: Their linear predictors less any offset, which tell training samples.
        targets: Their responses, as a row for each equation.
    """
    found = []
    for equation, *own, linear, y in zip(
        equations, *moments, fitted, targets, strict=True
    ):
        law = equation.predictive(*own)
        scores, is_wild = law.normal_scores(y), np.zeros(len(y), bool)
        if law.family.has_units:
            is_wild = np.abs(law.raw_scores(y)) > WILD * equation.inflation
        assert equation.review is not None
        places = training_places(equation.review, linear, y)
        known = (places >= 0) & np.isfinite(equation.review.scores[places])
        scores[known] = equation.review.scores[places[known]] / equation.inflation
        is_wild[known] = equation.review.is_wild[places[known]]
        found.append(
            [
                equation.residuals(y, own[0]),
                scores,
                is_wild | (np.abs(scores) > OUTLYING),
            ]
        )
    residuals, scores, flags = np.swapaxes(found, 0, 1)
    worst = np.abs(scores).argmax(axis=0), np.arange(scores.shape[1])
    return {
        "residual": residuals[worst],
        "studentised": scores[worst],
        "is_outlier": flags.any(axis=0),
    }


def training_places(review: Review, fitted: FloatArray, y: FloatArray) -> IntArray:
    """Return which training sample has each prediction and response, or -1 if none."""
    scales = np.array([np.ptp(review.fitted) or 1.0, np.ptp(review.y) or 1.0])
    known = KDTree(np.column_stack([review.fitted, review.y]) / scales)
    distances, places = known.query(np.column_stack([fitted, y]) / scales)
    return np.where(distances < 1e-8, places, -1)
