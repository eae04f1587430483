"""How far a sample lies from those of the training set: Hotelling's T² and Q."""

from dataclasses import dataclass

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
class Reference:
    """Some training samples, less their mean.

    Attributes:
        rows: Their scores on orthonormal functions.
        outside: The squared norm of what those functions miss.
        units: Labels of the samples that are left out together.
    """

    rows: FloatArray
    outside: FloatArray
    units: IntArray

    def distances(
        self, rows: FloatArray, outside: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """Return T² and Q as two rows, and the limit of each.

        The limits come from reference samples that were left out, since a sample lies
        closer to components that it has helped to find.
        """
        own = self.rows.astype(float)
        variances = np.linalg.eigvalsh(own @ own.T)[::-1]
        enough = np.searchsorted(np.cumsum(variances), _SHARE * variances.sum()) + 1
        size = max(min(enough, _MOST_COMPONENTS, len(own) // _SAMPLES_PER_COMPONENT), 1)
        folds = np.unique(self.units, return_inverse=True)[1] % _FOLDS
        left_out = [
            _distances(own[folds != k], own[folds == k], self.outside[folds == k], size)
            for k in np.unique(folds)
        ]
        limits = np.array(list(map(_limit, np.hstack(left_out))))
        # Below this, Q is the rounding of the stored samples.
        limits[1] = max(limits[1], 1e-9 * variances.sum() / len(own))
        return _distances(own, rows, outside, size), limits


def _distances(
    known: FloatArray, rows: FloatArray, outside: FloatArray, size: int
) -> FloatArray:
    mean = known.mean(axis=0)
    known, rows = known - mean, rows - mean
    values, vectors = (
        part[..., :size] for part in positive_part(known @ known.T, 1e-10)
    )
    scores = rows @ (known.T @ vectors / np.sqrt(values))
    missed = np.einsum("ij,ij->i", rows, rows) - np.sum(scores**2, axis=1)
    return np.array(
        [scores**2 @ (len(known) / values), np.maximum(missed, 0) + outside]
    )


def _limit(distances: FloatArray) -> float:
    """Take the upper tail as log-normal, so that wild samples cannot stretch it."""
    middle, high = np.log(np.quantile(distances, [0.5, 0.9]) + 1e-300)
    return float(np.exp(middle + (high - middle) * ndtri(_LEVEL) / ndtri(0.9)))
