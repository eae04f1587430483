"""Whether an axis needs more functions."""

from collections.abc import Sequence

import numpy as np

from ..linalg.linear import positive_part
from ..linalg.tensor import inner, transform
from ..solvers.fit import Fit
from ..types import FloatArray, IntArray

_N_FLIPS = 31
# How many standard deviations above chance a statistic must be.
_THRESHOLD = 5.0


def flipped_scores(fit: Fit, units: IntArray, rng: np.random.RandomState) -> FloatArray:
    """Return a fit's scores as a row, then copies with a random sign for each unit.

    Like the scores, each copy is orthogonal to the intercept and covariates.
    """
    samples, scores = fit.problem.samples, fit.problem.scores(fit.coef)
    if fit.problem.is_stacked:
        # Detail is sought in the mix of the responses that has the most signal.
        signal = inner(fit.problem.design, fit.coef)
        scores = np.linalg.eigh(signal @ signal.T)[1][:, -1] @ scores
    # Signs go by rank, so that the order of the samples does not matter.
    ranks = np.argsort(np.argsort(np.bincount(units, scores**2)))
    signs = rng.choice([-1.0, 1.0], (_N_FLIPS + 1, len(ranks)))[:, ranks[units]]
    signs[0] = 1
    rows = signs * scores / (np.abs(scores).max() or 1.0)
    weighted = samples.unpenalised.T * samples.weights
    solved = np.linalg.solve(weighted @ samples.unpenalised, weighted)
    return rows - rows @ samples.unpenalised @ solved


def is_too_coarse(
    sums: FloatArray,
    axis: int,
    projections: Sequence[FloatArray],
    roots: Sequence[FloatArray],
    weights: FloatArray,
    n_units: int,
) -> bool:
    """Test whether the residuals depend on what one axis's functions leave out.

    This is a score test against signs flipped at random. One statistic adds up
    along the axis, to find a rough coefficient; the other takes the largest point,
    to find a narrow peak.

    Args:
        sums: The samples on the grid, summed with each row of ``flipped_scores``.
        axis: The axis to test.
        projections: Each axis's functions on the grid, times quadrature weights.
        roots: Each axis's fitted prior, which says where to look on the others.
        weights: The quadrature weights of the tested axis.
        n_units: How many signs were flipped.
    """
    others: list[FloatArray | None] = [
        projection @ root for projection, root in zip(projections, roots, strict=True)
    ]
    others[axis] = None
    scores = np.moveaxis(transform(sums, others), axis + 1, 1)
    scores = scores.reshape(len(sums), len(weights), -1) * np.sqrt(weights)[:, None]
    functions = projections[axis] / np.sqrt(weights)[:, None]
    values, vectors = positive_part(functions.T @ functions)
    span = functions @ vectors / np.sqrt(values)
    energy = np.sum((scores - span @ (span.T @ scores)) ** 2, axis=2)
    if energy.sum() <= 1e-20 * np.vdot(scores, scores):
        return False
    usual = energy[1:].mean(axis=0)
    peak = np.max(energy / (usual + usual.mean()), axis=1)
    statistics = np.array([energy.sum(axis=1), peak]).T
    observed, chance = statistics[0], statistics[1:]
    # A few units, even if they all agree, cannot stand far above their own flips.
    threshold = min(_THRESHOLD, n_units / 2)
    return bool(np.any(observed > chance.mean(0) + threshold * chance.std(0)))
