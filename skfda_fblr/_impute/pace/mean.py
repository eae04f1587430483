"""The mean surface, by generalised least squares with a learnt amount of smoothing.

Plain averages of a few values per point are far rougher than the rows themselves.
Weighting by the covariance takes each sample's own deviation out of them.
"""

from itertools import product

import numpy as np
from scipy import sparse

from ..._core.design.observations import Blocks
from ..._core.types import FloatArray, IntArray
from .kernel import RowKernel, distances, leading_modes, matern
from .knots import bracket, nearest

# The length of the Matérn priors on the mean, as a share of the axis.
_PRIOR_LENGTH = 0.25


def fit_mean(
    batches: list[Blocks], knots: tuple[FloatArray, FloatArray], kernel: RowKernel
) -> FloatArray:
    """Return the posterior mean surface on the knots.

    Each row has a free level plus a Matérn curve, whose order and size maximise the
    marginal likelihood: a flat mean costs next to nothing, and a sharp one is kept.
    """
    classes, precisions, pulls = _normal_equations(batches, knots, kernel)
    # Eliminate the levels.
    margins = precisions.sum(axis=2)
    totals = margins.sum(axis=1, keepdims=True)
    shares = (margins / totals)[classes]
    levels = pulls.sum(axis=1, keepdims=True) / totals[classes]
    pulls = pulls - levels * margins[classes]
    precisions -= margins[:, :, None] * (margins / totals)[:, None, :]

    gaps = distances(knots[1], knots[1])
    equations = classes, precisions, pulls, totals.max()
    priors = (
        _sized(matern(gaps, weights, _PRIOR_LENGTH), *equations)
        for weights in np.eye(4)[:3]
    )
    root = max(priors, key=lambda prior: prior[0])[1]
    curves = np.empty_like(pulls)
    for label, matrix in enumerate(precisions):
        information, rows = root.T @ matrix @ root, classes == label
        # Directions that no observation reaches hold only rounding error.
        ridge = 1 + 1e-14 * np.abs(information).max()
        information += ridge * np.eye(len(information))
        curves[rows] = (root @ np.linalg.solve(information, root.T @ pulls[rows].T)).T
    return levels + curves - np.sum(shares * curves, axis=1, keepdims=True)


def _sized(
    prior: FloatArray,
    classes: IntArray,
    precisions: FloatArray,
    pulls: FloatArray,
    total: float,
) -> tuple[float, FloatArray]:
    """Return the evidence at the best size of a prior, and its root at that size."""
    values, vectors = leading_modes(prior)
    root = vectors * np.sqrt(values)
    information, rotations = np.linalg.eigh(root.T @ precisions @ root)
    scores = pulls @ root
    for label, rotation in enumerate(rotations):
        scores[classes == label] = scores[classes == label] @ rotation
    top = max(information.max(), total)
    reached = (information > 1e-14 * top)[classes]
    information, scores = information[classes] * reached, scores * reached

    def evidence(size: float) -> float:
        gain = size * information
        return float(np.sum(size * scores**2 / (1 + gain) - np.log1p(gain)))

    coarse = max(np.logspace(-3, 24, 10) / top, key=evidence)
    size = max(coarse * np.logspace(-2, 2, 11), key=evidence)
    return evidence(size), np.sqrt(size) * root


def row_classes(batches: list[Blocks], knots: FloatArray) -> IntArray:
    """Label alike the row knots that lie in the same blocks; they share a solve."""
    rng, signature = np.random.default_rng(0), np.zeros(len(knots), dtype=np.uint64)
    for blocks in batches:
        tags = rng.integers(2**63, size=(len(blocks.t), 1), dtype=np.uint64)
        np.add.at(signature, nearest(knots, blocks.s), tags)
    return np.unique(signature, return_inverse=True)[1]


def _normal_equations(
    batches: list[Blocks], knots: tuple[FloatArray, FloatArray], kernel: RowKernel
) -> tuple[IntArray, FloatArray, FloatArray]:
    """Return each row's class, each class's matrix and each row's right-hand side."""
    classes, size = row_classes(batches, knots[0]), len(knots[1])
    leaders = np.unique(classes, return_index=True)[1]
    precisions = np.zeros((len(leaders), size * size))
    pulls = np.zeros(len(classes) * size)
    for batch in batches:
        height, length = batch.values.shape[1:]
        for blocks in batch.chunks(length * (length + height + len(kernel.anchors))):
            inverse = kernel.inverse(blocks.t)
            solved, rows = blocks.values @ inverse, nearest(knots[0], blocks.s)
            lower, upper, weight = bracket(knots[1], blocks.t)
            sides = [(lower, 1 - weight), (upper, weight)][: 1 + bool(weight.any())]
            members = _per_block(rows, np.ones(rows.shape), len(classes)).T[leaders]
            for index, share in sides:
                cells = rows[:, :, None] * size + index[:, None]
                pulls += np.bincount(
                    cells.ravel(), (solved * share[:, None]).ravel(), len(pulls)
                )
            for (i, left), (j, right) in product(sides, repeat=2):
                entries = left[:, :, None] * inverse * right[:, None]
                spread = _per_block(i[:, :, None] * size + j[:, None], entries, size**2)
                precisions += (members @ spread).toarray()
    return classes, precisions.reshape(-1, size, size), pulls.reshape(-1, size)


def _per_block(columns: IntArray, entries: FloatArray, width: int) -> sparse.csr_matrix:
    """Return a sparse matrix with one row per block."""
    starts = np.arange(len(columns) + 1) * columns[0].size
    return sparse.csr_matrix(
        (entries.ravel(), columns.ravel(), starts), shape=(len(columns), width)
    )
