"""The mean surface, by generalised least squares with a learnt amount of smoothing.

Plain averages of a few values per point are far rougher than the rows themselves.
Weighting by the covariance takes each sample's deviation out of them.
"""

from itertools import product

import numpy as np
from scipy import sparse

from ..._core.tensor import FloatArray, IntArray
from .blocks import Blocks, chunks, row_precision
from .process import Grids, RowKernel, bracket, leading_modes, nearest

# The length of the Matérn priors on the mean, as a share of the axis.
_PRIOR_LENGTH = 0.25


def fit_mean(batches: list[Blocks], knots: Grids, kernel: RowKernel) -> FloatArray:
    """Return the posterior mean surface on the knots, of shape ``(S, T)``.

    Each row's mean is a level with a flat prior, plus a curve with a Matérn prior of
    covariance ``R @ R.T``. With the level eliminated from the row's normal equations
    ``P m = b``, the curve is ``R (I + R' P R)⁻¹ R' b``. The order and the variance of
    the prior maximise the marginal likelihood of all rows, so that a flat mean costs
    next to nothing, and a sharp one is kept.
    """
    classes, precisions, targets = _normal_equations(batches, knots, kernel)
    # Eliminate the levels.
    margins = precisions.sum(axis=2)
    totals = margins.sum(axis=1, keepdims=True)
    shares = (margins / totals)[classes]
    levels = targets.sum(axis=1, keepdims=True) / totals[classes]
    targets = targets - levels * margins[classes]
    precisions -= margins[:, :, None] * (margins / totals)[:, None, :]

    def scaled_prior(weights: FloatArray) -> tuple[float, FloatArray]:
        """Return twice the log marginal likelihood at the best variance, and R there.

        With the eigenvalues d of ``R' P R`` and the coordinates c of ``R' b`` on its
        eigenvectors, that is ``sum(v c² / (1 + v d) - log(1 + v d))`` at variance v.
        """
        prior = RowKernel(weights, _PRIOR_LENGTH, 0.0)(knots[1])
        values, vectors = leading_modes(prior)
        root = vectors * np.sqrt(values)
        information, rotations = np.linalg.eigh(root.T @ precisions @ root)
        scores = targets @ root
        for label, rotation in enumerate(rotations):
            scores[classes == label] = scores[classes == label] @ rotation
        top = max(information.max(), totals.max())
        reached = (information > 1e-14 * top)[classes]
        information, scores = information[classes] * reached, scores * reached

        def log_likelihood(variance: float) -> float:
            gain = variance * information
            return float(np.sum(variance * scores**2 / (1 + gain) - np.log1p(gain)))

        coarse = max(np.logspace(-3, 24, 10) / top, key=log_likelihood)
        variance = max(coarse * np.logspace(-2, 2, 11), key=log_likelihood)
        return log_likelihood(variance), np.sqrt(variance) * root

    root = max(map(scaled_prior, np.eye(4)[:3]), key=lambda prior: prior[0])[1]
    curves = np.empty_like(targets)
    for label, matrix in enumerate(precisions):
        information, rows = root.T @ matrix @ root, classes == label
        # Directions that no observation reaches hold only rounding error.
        ridge = 1 + 1e-14 * np.abs(information).max()
        information += ridge * np.eye(len(information))
        curves[rows] = (root @ np.linalg.solve(information, root.T @ targets[rows].T)).T
    return levels + curves - np.sum(shares * curves, axis=1, keepdims=True)


def row_classes(batches: list[Blocks], knots: FloatArray) -> IntArray:
    """Label alike the row knots that lie in the same blocks; they share a solve."""
    rng, signature = np.random.default_rng(0), np.zeros(len(knots), dtype=np.uint64)
    for blocks in batches:
        tags = rng.integers(2**63, size=(len(blocks.t), 1), dtype=np.uint64)
        np.add.at(signature, nearest(knots, blocks.s), tags)
    return np.unique(signature, return_inverse=True)[1]


def _normal_equations(
    batches: list[Blocks], knots: Grids, kernel: RowKernel
) -> tuple[IntArray, FloatArray, FloatArray]:
    """Return the normal equations ``P m = b`` of each row's mean on the knots.

    ``P = sum(H' K⁻¹ H)`` and ``b = sum(H' K⁻¹ x)`` over the row's curves x, where H
    interpolates linearly from the knots to a curve's points.

    Returns:
        The class of each row ``(S,)``, P for each class ``(classes, T, T)``, and b for
        each row ``(S, T)``.
    """
    classes, size = row_classes(batches, knots[0]), len(knots[1])
    leaders = np.unique(classes, return_index=True)[1]
    precisions = np.zeros((len(leaders), size * size))
    targets = np.zeros(len(classes) * size)
    for blocks in chunks(batches, len(kernel.anchors)):
        inverse = row_precision(kernel, blocks.t)
        solved, rows = blocks.values @ inverse, nearest(knots[0], blocks.s)
        lower, upper, weight = bracket(knots[1], blocks.t)
        sides = [(lower, 1 - weight), (upper, weight)][: 1 + bool(weight.any())]
        members = _per_block(rows, np.ones(rows.shape), len(classes)).T[leaders]
        for index, share in sides:
            cells = rows[:, :, None] * size + index[:, None]
            np.add.at(targets, cells.ravel(), (solved * share[:, None]).ravel())
        for (i, left), (j, right) in product(sides, repeat=2):
            entries = left[:, :, None] * inverse * right[:, None]
            terms = _per_block(i[:, :, None] * size + j[:, None], entries, size**2)
            precisions += (members @ terms).toarray()
    return classes, precisions.reshape(-1, size, size), targets.reshape(-1, size)


def _per_block(columns: IntArray, entries: FloatArray, width: int) -> sparse.csr_matrix:
    """Return a sparse matrix with one row per block."""
    starts = np.arange(len(columns) + 1) * columns[0].size
    shape = len(columns), width
    return sparse.csr_matrix((entries.ravel(), columns.ravel(), starts), shape)
