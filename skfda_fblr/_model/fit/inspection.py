"""What a fitted model keeps so that it can be read and checked without its data."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..._core.tensor import flat, outer_rows
from ..._core.types import FloatArray
from ..._runtime.deferred import deferred
from ..fitted.novelty import Population, orthonormal_bases, principal_components
from ..fitted.results import Equation
from ..prepare.projection import Projection
from ..prepare.training import TrainingSet

# How many training samples stand for all, in telling what is novel.
_REFERENCE_CELLS, _FEWEST_REFERENCES, _MOST_REFERENCES = 2**19, 100, 400


def inspected(
    equations: Sequence[Equation],
    projections: Sequence[Projection],
    linear: Sequence[Projection],
    data: TrainingSet,
) -> tuple[list[Equation], list[Population]]:
    """Add the fitted values, each term's share of them, and the patterns.

    Args:
        equations: With their reviews.
        projections: What the equations are written in.
        linear: The same, or for a nonlinear model those of its linear fits.
        data: The samples.
    """
    weights = data.given_weights[data.kept] * data.dependence.shares
    weights = weights / weights.sum()
    terms = [
        _contributions(each, block, equations, len(data))
        for block, each in enumerate(projections)
    ]
    fitted, slopes = [], []
    for equation, *parts in zip(equations, *terms, strict=True):
        total = sum(part.sum(axis=1) for part in parts)
        fitted.append(
            total + equation.shift + equation.scale * data.columns @ equation.effects
        )
        slopes.append(slope_weights(fitted[-1], weights, 1e-12 * equation.scale))

    populations, patterns = [], []
    for each in linear:
        mean, *found = each.plan.reader.combine(np.array([weights, *slopes]))
        populations.append(_population(each, mean, data))
        patterns.append(found)

    done = []
    for index, equation in enumerate(equations):
        coefficients = [
            coefficient.updated(
                pattern=found[index],
                shares=slope_weights(parts[index].sum(axis=1), weights, 0)
                @ parts[index],
            )
            for coefficient, parts, found in zip(
                equation.coefficients, terms, patterns, strict=True
            )
        ]
        assert equation.review is not None
        review = replace(equation.review, fitted=fitted[index])
        done.append(equation.updated(coefficients=coefficients, review=review))
    return done, populations


def _contributions(
    projection: Projection, block: int, equations: Sequence[Equation], n_samples: int
) -> list[FloatArray]:
    """Return, for each equation, what each term adds to each sample."""
    predictor, design = projection.predictor, projection.block.design
    terms = [each.coefficients[block].terms for each in equations]
    coefs = (
        np.vstack([outer_rows(each, len(each[0])) for each in terms]) / predictor.unit
    )
    if len(design) == n_samples:
        products = flat(design) @ coefs.T
    else:
        products = predictor.products(
            projection.plan.reader, coefs.reshape(-1, *design.shape[1:])
        )
    return np.split(products, np.cumsum([len(each[0]) for each in terms])[:-1], axis=1)


def slope_weights(x: FloatArray, weights: FloatArray, rounding: float) -> FloatArray:
    """Return the row whose product with anything is its slope on x."""
    centred = x - weights @ x
    size = np.abs(centred).max()
    if size <= rounding:
        return np.zeros(len(x))
    centred = centred / size
    return weights * centred / (weights @ centred**2) / size


def _population(
    projection: Projection, mean: FloatArray, data: TrainingSet
) -> Population:
    design, dependence = projection.block.design, data.dependence
    most = np.clip(
        _REFERENCE_CELLS // design[0].size, _FEWEST_REFERENCES, _MOST_REFERENCES
    )
    distinct = np.sort(np.unique(dependence.replicates, return_index=True)[1])
    distinct = distinct if len(distinct) > 2 else np.arange(len(design))
    rows = distinct[
        np.linspace(0, len(distinct) - 1, min(most, len(distinct))).round().astype(int)
    ]
    predictor = projection.predictor
    population = Population(predictor, mean, None, orthonormal_bases(predictor))
    squares = population.squared_norms(projection.plan.reader.subset(rows))
    units = dependence.units[rows]
    if len(np.unique(units)) < 3:
        units = np.arange(len(rows))
    components = deferred(
        lambda: principal_components(*population.scores(design[rows], squares), units)
    )
    return population.updated(components=components)
