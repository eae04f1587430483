"""Imputation given scalar covariates, or regression calibration.

A sample's q covariates are taken as noisy readings of weighted sums of its surface,
``z = a + W X + e``, where e has the covariance Σ. If X has the mean m and the
covariance C given its observed values, then given z too it has the mean
``m + C W' S⁻¹ (z - a - W m)`` and the covariance ``C - C W' S⁻¹ W C``, where
``S = W C W' + Σ``. See Carroll, Ruppert, Stefanski and Crainiceanu (2006), Measurement
Error in Nonlinear Models, chapter 4.
"""

from typing import Any

import numpy as np

from .._core.tensor import FloatArray, flat
from .._runtime.parallel import one_thread
from .completer import Completer
from .pace.joint import Conditioner

# a, W and Σ, of shapes (q,), (q, S, T) and (q, q). W lies on the imputer's output grid.
Regression = tuple[FloatArray, FloatArray, FloatArray]

# A cell informs the regression with at most this many standard deviations.
_MAX_SCORE = 5.0
# The penalties to try, over the largest squared singular value.
_PENALTIES = np.r_[np.inf, np.logspace(1, -5, 31)]
# Σ is a difference of two estimates, and is kept above this share of the larger.
_LEAST_NOISE = 0.1


@one_thread()
def regress(
    completer: Completer, X: Any, rows: Any, filled: FloatArray, z: FloatArray
) -> Regression | None:
    """Estimate a, W and Σ; return ``None`` if no covariate is related to X.

    Since ``E[z | observed] = a + W m``, W is a ridge regression on the standardised m.
    With its singular values d, a covariate's scores u and ``h = d² / (d² + λ)``, that
    covariate's penalty λ minimises ``(n - 1) log(z'z - Σ h u²) - Σ log(1 - h)``, which
    is REML. Its row of W is zero unless that gains ``2 log q``, so that few of many
    unrelated covariates get one (Foster and George, 1994). Σ is the residuals'
    covariance less the mean of ``W C W'``.

    Args:
        completer: What filled the surfaces.
        X: The surfaces as they were observed.
        rows: The n samples to learn from.
        filled: Their m, of shape ``(n, S, T)``.
        z: Their covariates, of shape ``(n, q)``.
    """
    variance = Conditioner(completer.model, completer.grids).variance
    std = completer.model.scale * np.sqrt(completer.to_user(variance[None]))
    std = np.where(std > 0, std, np.inf)
    centre = np.nan_to_num(completer.mean.data_matrix[..., 0])
    scores = flat(np.nan_to_num((filled - centre) / std)).clip(-_MAX_SCORE, _MAX_SCORE)
    (n, q), middle, centred = z.shape, scores.mean(axis=0), z - z.mean(axis=0)
    left, d, right = np.linalg.svd(scores - middle, full_matrices=False)
    if not d[0]:
        return None
    u, penalties = left.T @ centred, d[0] ** 2 * _PENALTIES[:, None]
    h = d**2 / (d**2 + penalties)
    is_constant = ~centred.any(axis=0)
    losses = (n - 1) * np.log(np.sum(centred**2, axis=0) + is_constant - h @ u**2)
    losses -= np.log1p(-h).sum(axis=1, keepdims=True)
    losses[0] -= 2 * np.log(q)
    if not (best := losses.argmin(axis=0)).any():
        return None
    slopes = (u.T * d / (d**2 + penalties[best])) @ right
    weights = slopes.reshape(-1, *std.shape[1:]) / std
    intercepts = z.mean(axis=0) - slopes @ middle - flat(weights) @ centre.ravel()

    errors = (centred - left @ (h[best].T * u)) / np.sqrt(max(n - q, 1))
    total = errors.T @ errors + np.diag(is_constant)
    gaps = completer.sum_covariance(X, weights)[rows]
    sizes = np.sqrt(np.outer(total.diagonal(), total.diagonal()))
    values, vectors = np.linalg.eigh((total - gaps.mean(axis=0)) / sizes)
    noise = sizes * ((vectors * values.clip(_LEAST_NOISE)) @ vectors.T)
    return intercepts, weights, noise


@one_thread()
def correction(
    completer: Completer,
    X: Any,
    rows: Any,
    filled: FloatArray,
    z: FloatArray,
    fit: Regression,
) -> FloatArray:
    """Return ``C W' S⁻¹ (z - a - W m)``, for samples as ``regress`` takes them."""
    intercepts, weights, noise = fit
    errors = z - intercepts - flat(np.nan_to_num(filled)) @ flat(weights).T
    total = completer.sum_covariance(X, weights) + noise
    solved = np.zeros(total.shape[:2])
    solved[rows] = np.linalg.solve(total[rows], errors[..., None])[..., 0]
    return completer.times_covariance(X, np.tensordot(solved, weights, 1))[rows]


def sum_covariance(
    completer: Completer, X: Any, cell_weights: FloatArray, fit: Regression | None
) -> FloatArray:
    """Return ``Completer.sum_covariance``, given the covariates if there is a fit."""
    if fit is None:
        return completer.sum_covariance(X, cell_weights)
    joint = completer.sum_covariance(X, np.concatenate([cell_weights, fit[1]]))
    k = len(cell_weights)
    solved = np.linalg.solve(joint[:, k:, k:] + fit[2], joint[:, k:, :k])
    return joint[:, :k, :k] - joint[:, :k, k:] @ solved
