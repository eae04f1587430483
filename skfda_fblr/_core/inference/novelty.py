"""How far a sample lies from those of the training set: Hotelling's T² and Q."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtri

from ..linalg.linear import positive_part
from ..types import FloatArray, IntArray

# Principal components are kept up to this share of the variance, and this number.
_SHARE, _MOST_COMPONENTS = 0.99, 20
_SAMPLES_PER_COMPONENT = 8
_FOLDS = 5
# The share of ordinary samples that each limit lets through.
_LEVEL = 0.995


@dataclass(frozen=True)
class PrincipalComponents:
    """Those of the training samples' scores on p orthonormal functions.

    Attributes:
        mean: Of shape ``(p,)``.
        loadings: Orthonormal columns, of shape ``(p, k)``.
        variances: Those along the columns, of shape ``(k,)``.
        limits: The T² and the Q that ordinary samples stay under.
    """

    mean: FloatArray
    loadings: FloatArray
    variances: FloatArray
    limits: FloatArray

    def distances(self, rows: FloatArray, outside: FloatArray) -> FloatArray:
        """Return ``T² = Σ t_k² / variances_k`` and ``Q = |x|² - Σ t_k²``, as two rows.

        Args:
            rows: Scores on the functions, of shape ``(n, p)``; less the mean, they
                are x, and t is their product with the loadings.
            outside: The squared norm of what the functions miss, which Q includes.
        """
        rows = rows - self.mean
        squares = (rows @ self.loadings) ** 2
        missed = np.maximum(np.einsum("ij,ij->i", rows, rows) - squares.sum(axis=1), 0)
        return np.array([squares @ (1 / self.variances), missed + outside])


def principal_components(
    rows: FloatArray, outside: FloatArray, units: IntArray
) -> PrincipalComponents:
    """Fit them to samples as ``distances`` takes them; ``units`` are left out together.

    The limits come from samples that were left out, since a sample lies closer to
    components that it has helped to find.
    """
    variances = np.linalg.eigvalsh(rows @ rows.T)[::-1]
    enough = np.searchsorted(np.cumsum(variances), _SHARE * variances.sum()) + 1
    size = max(min(enough, _MOST_COMPONENTS, len(rows) // _SAMPLES_PER_COMPONENT), 1)
    folds = np.unique(units, return_inverse=True)[1] % _FOLDS
    left_out = [
        _leading(rows[folds != k], size).distances(
            rows[folds == k], outside[folds == k]
        )
        for k in np.unique(folds)
    ]
    limits = np.array(list(map(_limit, np.hstack(left_out))))
    # Below this, Q is rounding.
    limits[1] = max(limits[1], 1e-9 * variances.sum() / len(rows))
    return replace(_leading(rows, size), limits=limits)


def _leading(rows: FloatArray, size: int) -> PrincipalComponents:
    centred = rows - (mean := rows.mean(axis=0))
    values, vectors = positive_part(centred @ centred.T, 1e-10)
    loadings = centred.T @ vectors[:, :size] / np.sqrt(values[:size])
    return PrincipalComponents(mean, loadings, values[:size] / len(rows), np.ones(2))


def _limit(distances: FloatArray) -> float:
    """Take the upper tail as log-normal, so that wild samples cannot stretch it."""
    middle, high = np.log(np.quantile(distances, [0.5, 0.9]) + 1e-300)
    return float(np.exp(middle + (high - middle) * ndtri(_LEVEL) / ndtri(0.9)))
