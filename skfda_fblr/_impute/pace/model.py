"""What imputation needs to know about a population of surfaces."""

from typing import NamedTuple

import numpy as np

from ..._core.design.observations import Blocks
from ..._core.types import FloatArray
from .kernel import RowKernel
from .knots import interpolate_table

# The least noise, as a share of a row's variance, that keeps the matrices invertible.
NOISE_FLOOR = 1e-8


class FreeCovariance(NamedTuple):
    """A surface is ``loadings @ z``, z standard normal, plus independent rows.

    Imputers of the stored formats 2 and 3 may hold one beside the separable covariance.
    """

    loadings: FloatArray  # (S, T, factors)
    kernels: FloatArray  # (S, T, T), with the noise

    def complete(self, surface: FloatArray) -> FloatArray:
        """Return the conditional mean of a centred ``(S, T)`` array that has NaN."""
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


class Process(NamedTuple):
    """A Gaussian process with separable covariance, plus white noise.

    It describes ``(value - centre) / scale`` at ``(s, (t - origin) / span)``.
    Stored format 1 holds its fields and its kernel's by position, so a new field in
    either goes last, with a default.
    """

    origin: float
    span: float
    centre: float
    scale: float
    knots: tuple[FloatArray, FloatArray]
    mean: FloatArray  # on the knots
    kernel: RowKernel  # along a row, without the noise
    noise: float
    rows: FloatArray  # between the row knots
    # Whether ``rows`` was measured finely enough to tell noise from signal.
    borrow: bool
    # The variance of each row's white part, or ``None`` where the rows are pooled.
    # ``noise`` is then its mean, or zero if that part belongs to the surface.
    row_noise: FloatArray | None = None
    # In an earlier format, a second covariance and the weight of its conditional mean.
    free: FreeCovariance | None = None
    free_weight: float = 0.0

    def unit(self, t: FloatArray) -> FloatArray:
        """Map points of the sparse axis to the unit interval."""
        return (t - self.origin) / self.span

    def mean_on(self, s: FloatArray, t: FloatArray) -> FloatArray:
        """Return the mean on a grid, in the data's units."""
        mean = interpolate_table(self.knots, self.mean, s, self.unit(t))
        return self.centre + self.scale * mean

    def covariance_on(self, t: FloatArray) -> FloatArray:
        """Return the covariance along an average row, in the data's units."""
        matrix = self.kernel(self.unit(t)) * self.rows.diagonal().mean()
        if self.row_noise is not None and not self.noise:
            matrix += self.noise_by_row().mean() * np.eye(len(t))
        return np.square(self.scale) * (matrix + matrix.T) / 2

    def noise_on(self, s: FloatArray) -> FloatArray:
        """Return the variance of the noise in some rows, in the data's units."""
        noise = np.interp(s, self.knots[0], self.noise_by_row())
        pooled_or_none = self.row_noise is None or not self.noise
        return self.scale**2 * (
            np.full(len(s), self.noise) if pooled_or_none else noise
        )

    def noise_by_row(self) -> FloatArray:
        """Return the variance of each row's white part, kept clear of zero."""
        signal = self.rows.diagonal() * self.kernel(self.knots[1][:, None]).mean()
        noise = self.noise if self.row_noise is None else self.row_noise
        return np.maximum(noise, NOISE_FLOOR * signal)

    def between(self, a: FloatArray, b: FloatArray | None = None) -> FloatArray:
        """Return the covariance between rows at ``a[..., i]`` and ``b[..., j]``."""
        b = a if b is None else b
        return interpolate_table((self.knots[0], self.knots[0]), self.rows, a, b)


def centred(
    batches: list[Blocks], knots: tuple[FloatArray, FloatArray], mean: FloatArray
) -> list[Blocks]:
    """Subtract a tabulated mean from blocks."""
    return [
        b._replace(values=b.values - interpolate_table(knots, mean, b.s, b.t))
        for b in batches
    ]
