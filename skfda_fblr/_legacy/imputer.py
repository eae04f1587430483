"""The second covariance that imputers of the stored formats 2 and 3 may hold.

Such an imputer returns a weighted average of two conditional means. No one covariance
gives that average, so the second cannot be folded into the first.
"""

from typing import NamedTuple

import numpy as np

from .._core.tensor import FloatArray
from .._impute.pace.joint import Conditioner, Sample
from .._impute.pace.process import SAME_POINT, bilinear, nearest


class FreeCovariance(NamedTuple):
    """A surface is ``loadings @ z``, z standard normal, plus independent rows."""

    loadings: FloatArray  # (S, T, factors)
    kernels: FloatArray  # (S, T, T), with the noise

    def blend(self, prior: Conditioner, sample: Sample, mean: FloatArray) -> FloatArray:
        """Move the separable model's mean towards ours, if a sample is on the knots."""
        s, t = knots = prior.model.knots
        i, j = nearest(s, sample.s), nearest(t, sample.t)
        off_rows = np.abs(s[i] - sample.s).max() > SAME_POINT * np.ptp(s)
        if off_rows or np.abs(t[j] - sample.t).max() >= SAME_POINT:
            return mean
        surface = np.full((len(s), len(t)), np.nan)
        surface[i[:, None], j] = np.where(sample.seen, sample.values, np.nan)
        output = prior.rows.output[:, None], prior.columns.output
        change = bilinear(knots, self.complete(surface), *output) - mean
        # This covariance does not tell noise from signal.
        change[prior.observed_cells(sample)[0]] = 0
        return mean + prior.model.free_weight * change

    def complete(self, surface: FloatArray) -> FloatArray:
        """Return the conditional mean of a centred ``(S, T)`` array that has NaN.

        With the loadings F and the rows' precisions P at their observed points, z has
        the mean ``(I + F' P F)⁻¹ F' P x``. Each row then predicts its remainder.
        """
        seen = np.isfinite(surface)
        pairs = seen[:, :, None] & seen[:, None]
        blocks = np.where(pairs, self.kernels, np.eye(seen.shape[1]))
        precisions = np.linalg.inv(blocks) * pairs
        solved, values = precisions @ self.loadings, np.nan_to_num(surface)
        gram = np.tensordot(solved, self.loadings, ((0, 1), (0, 1)))
        scores = np.linalg.solve(gram + np.eye(len(gram)), np.tensordot(values, solved))
        shared = self.loadings @ scores
        remainder = (values - shared)[..., None]
        return shared + (self.kernels @ (precisions @ remainder))[..., 0]
