"""The paper's imputation: rows are completed apart, unless they share their points."""

import numpy as np
from scipy.linalg import solve

from ..._core.observations import Observations, run_starts
from ..._core.tensor import FloatArray
from .blocks import Blocks, chunks, group
from .process import Grids, Process


def impute_pooled(
    model: Process, observations: Observations, n_samples: int, grids: Grids
) -> tuple[FloatArray, FloatArray]:
    """Return the conditional mean of the residuals on a grid, and its variance.

    Both have the shape ``(n_samples, S, T)`` and the model's units.
    """
    s, t = grids[0], model.unit(grids[1])
    residuals = model.residuals(observations)
    starts = run_starts(residuals.sample, residuals.s)
    curves, curve_variances = np.empty((2, len(starts), len(t)))
    block = np.empty(len(starts), dtype=int)
    for blocks in chunks(group(residuals), len(t) + len(model.kernel.anchors)):
        index = np.searchsorted(starts, blocks.values[..., 0])
        blocks = blocks._replace(values=residuals.values[blocks.values])
        curves[index], curve_variances[index] = _condition(model, blocks, t)
        block[index] = index[:, :1]

    along, across = np.diag(model.kernel(t)), np.diag(model.between(s))
    means = np.zeros((n_samples, len(s), len(t)))
    variances = np.tile(np.outer(across, along), (n_samples, 1, 1))
    sample, rows = residuals.sample[starts], residuals.s[starts]
    for index in np.split(np.arange(len(starts)), run_starts(sample))[1:]:
        mean, variance = means[sample[index[0]]], variances[sample[index[0]]]
        source = index[np.searchsorted(rows[index[:-1]], s)]
        mean[:], variance[:] = curves[source], curve_variances[source]
        if not (unseen := rows[source] != s).any():
            continue
        # Regress the rows without observations on the completed rows of the sample.
        known, cross = model.between(rows[index]), model.between(rows[index], s[unseen])
        relative = curve_variances[index] / np.diag(known)[:, None]
        # Different blocks err independently, which the regression must not amplify.
        errors = curve_variances[index].mean(axis=1) / along.mean()
        errors *= np.ptp(block[index]) > 0
        weights = solve(known + np.diag(errors + 1e-9), cross, assume_a="pos").T
        mean[unseen] = weights @ curves[index]
        # The part that they explain inherits their share of unknown variance.
        explained = np.sum(weights * cross.T, axis=1, keepdims=True)
        shares = np.abs(weights) + 1e-12
        inherited = explained * (shares @ relative) / shares.sum(axis=1, keepdims=True)
        variance[unseen] = (across[unseen, None] - explained) * along + inherited
    return means, variances


def _condition(
    model: Process, blocks: Blocks, t: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Return the mean and variance of each block's rows at t, given that block alone.

    A block's covariance is ``A ⊗ K + noise I``, which the eigenvectors of the two
    factors diagonalise. Unless the rows may denoise each other, A counts as diagonal.
    Both results broadcast to the shape ``(blocks, rows, len(t))``.
    """
    points, s = _once(blocks.t), _once(blocks.s)
    along, right = np.linalg.eigh(model.kernel(points))
    along = np.maximum(along, 1e-14 * along[:, -1:])
    cross = right.swapaxes(1, 2) @ model.kernel(points, t)
    if model.borrow and model.noise:
        across, left = np.linalg.eigh(model.between(s))
    else:
        across, left = model.between(s[..., None])[..., 0, 0], np.eye(s.shape[1])[None]
    across = across.clip(1e-12)[..., None]
    gain = across / (across * along[:, None] + model.noise)
    scores = gain * (left.swapaxes(1, 2) @ blocks.values @ right)
    variance = across * (np.diag(model.kernel(t)) - gain @ cross**2)
    return left @ scores @ cross, (left**2 @ variance).clip(0)


def _once(stack: FloatArray) -> FloatArray:
    """Keep one copy of identical rows, so that their factorisation is shared."""
    return stack[:1] if (stack == stack[0]).all() else stack
