"""What a fitted model keeps so that it can be read and checked without its data."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..._core.tensor import FloatArray, flat, outer_rows
from ..._runtime.deferred import deferred
from ..fitted import novelty
from ..fitted.results import stacked_coefs
from ..prepare.projection import Projection
from ..prepare.training import TrainingSet
from .averaging import ModelAverage

# How many training samples stand for all, in telling what is novel.
_REFERENCE_CELLS, _FEWEST_REFERENCES, _MOST_REFERENCES = 2**19, 100, 400


def inspect(
    averages: Sequence[ModelAverage], linear: Sequence[Projection], data: TrainingSet
) -> list[novelty.Population]:
    """Add the fitted values, each term's share of them, and the patterns.

    A pattern is the slope of X on the linear predictor, cell by cell (Haufe and others,
    2014), in a regression that also has the covariates. It comes from the same pass
    over X as the mean.

    Args:
        averages: Those of each response.
        linear: The projections of the linear fits.
        data: The samples.

    Returns:
        What tells a novel sample, for each predictor.
    """
    weights = data.given_weights[data.kept] * data.dependence.shares
    weights, results = weights / weights.sum(), [a.result for a in averages]
    of_X = np.zeros((len(results), len(data)))
    for block, projection in enumerate(averages[0].projections):
        coefficients = [result.coefficients[block] for result in results]
        predictor, design = projection.predictor, projection.block.design
        terms = [outer_rows(c.terms, len(c.terms[0])) for c in coefficients]
        coefs = np.vstack(terms).reshape(-1, *design.shape[1:]) / predictor.unit
        if len(design) == len(data):
            products = flat(design) @ flat(coefs).T
        else:
            products = predictor.products(projection.plan.reader, coefs)
        parts = np.split(products, np.cumsum(list(map(len, terms)))[:-1], axis=1)
        for coefficient, part, row in zip(coefficients, parts, of_X, strict=True):
            coefficient.shares = slope_weights(part.sum(axis=1), weights, 0) @ part
            row += part.sum(axis=1)

    splines = [spline.design for spline in data.splines]
    fitted = of_X + sum(map(np.inner, stacked_coefs(results)[len(linear) :], splines))
    fitted += [r.shift + r.scale * data.columns @ r.effects for r in results]

    sample_weights, populations = [weights], []
    for result, row, part in zip(results, fitted, of_X, strict=True):
        assert result.validation is not None
        result.validation.fitted = row
        if data.covariates.encodings:
            row = result.validation.adjusted = _adjusted(part, data, weights)
        sample_weights.append(slope_weights(row, weights, 1e-12 * result.scale))
    for block, projection in enumerate(linear):
        mean, *patterns = projection.plan.reader.combine(np.array(sample_weights))
        for result, pattern in zip(results, patterns, strict=True):
            result.coefficients[block].pattern = pattern
        populations.append(_population(projection, mean, data))
    return populations


def _adjusted(fitted: FloatArray, data: TrainingSet, weights: FloatArray) -> FloatArray:
    """Return the residuals of a weighted regression on the covariates.

    Each spline is penalised, with the noise's variance for its prior. Otherwise a few
    splines would leave nothing of a small sample.
    """
    free = np.column_stack([np.ones(len(data)), data.columns])
    table = np.hstack([free, *(spline.design for spline in data.splines)])
    penalties = (np.arange(table.shape[1]) >= free.shape[1]) / len(data)
    gram = table.T * weights @ table + np.diag(penalties)
    return fitted - table @ np.linalg.lstsq(gram, weights * fitted @ table, 1e-13)[0]


def slope_weights(x: FloatArray, weights: FloatArray, rounding: float) -> FloatArray:
    """Return the row whose product with anything is its weighted slope on x.

    It is zero if x strays no further than ``rounding`` from its mean.
    """
    centred = x - weights @ x
    size = np.abs(centred).max()
    if size <= rounding:
        return np.zeros(len(x))
    centred = centred / size
    return weights * centred / (weights @ centred**2) / size


def _population(
    projection: Projection, mean: FloatArray, data: TrainingSet
) -> novelty.Population:
    """Describe the training samples by an even selection of the distinct ones."""
    design, predictor = projection.block.design, projection.predictor
    distinct = np.sort(np.unique(data.dependence.replicates, return_index=True)[1])
    distinct = distinct if len(distinct) > 2 else np.arange(len(design))
    most = max(_REFERENCE_CELLS // design[0].size, _FEWEST_REFERENCES)
    count = min(most, _MOST_REFERENCES, len(distinct))
    rows = distinct[np.linspace(0, len(distinct) - 1, count).round().astype(int)]
    bases = novelty.orthonormal_bases(predictor)
    bare = novelty.Population(predictor, mean, None, bases)
    squares = bare.squared_norms(projection.plan.reader.subset(rows))
    clusters = data.dependence.clusters[rows]
    if len(np.unique(clusters)) < 3:
        clusters = np.arange(len(rows))

    def components() -> novelty.PrincipalComponents:
        scores = bare.scores(design[rows], squares)
        return novelty.principal_components(*scores, clusters)

    return replace(bare, components=deferred(components))
