"""A covariance that is not separable: whole-surface factors, and a kernel per row.

Imputers of the stored formats 2 and 3 may hold one beside the separable covariance.
A surface here is an ``(S, T)`` array on the knots, centred, with NaN where unobserved.
"""

from typing import NamedTuple

import numpy as np

from ..._core.types import FloatArray


class FreeCovariance(NamedTuple):
    """A surface is ``loadings @ z``, z standard normal, plus independent rows."""

    loadings: FloatArray  # (S, T, factors)
    kernels: FloatArray  # (S, T, T), with the noise

    def complete(self, surface: FloatArray) -> FloatArray:
        """Return the conditional mean of one surface, by Woodbury's formula."""
        seen = np.isfinite(surface)
        pairs = seen[:, :, None] & seen[:, None]
        blocks = np.where(pairs, self.kernels, np.eye(seen.shape[1]))
        precisions = np.linalg.inv(blocks) * pairs
        pulled, values = precisions @ self.loadings, np.nan_to_num(surface)
        gram = np.tensordot(pulled, self.loadings, ((0, 1), (0, 1)))
        scores = np.linalg.solve(gram + np.eye(len(gram)), np.tensordot(values, pulled))
        shared = self.loadings @ scores
        left = (values - shared)[..., None]
        return shared + (self.kernels @ (precisions @ left))[..., 0]
