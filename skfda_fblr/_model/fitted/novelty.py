"""How far a sample lies from those of the training set: Hotelling's T² and Q."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import prod

import numpy as np
from scipy.special import ndtri

from ..._core.axis import Axis
from ..._core.ridge import orthonormaliser, positive_part
from ..._core.tensor import FloatArray, IntArray, flat, transform
from ..._input.reader import Reader
from ..._runtime.caller import warn
from ..._runtime.deferred import HasDeferred
from .predictor import Predictor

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
    rows: FloatArray, outside: FloatArray, clusters: IntArray
) -> PrincipalComponents:
    """Fit them to samples as ``distances`` takes them; clusters are left out whole.

    The limits come from samples that were left out, since a sample lies closer to
    components that it has helped to find.
    """
    variances = np.linalg.eigvalsh(rows @ rows.T)[::-1]
    enough = np.searchsorted(np.cumsum(variances), _SHARE * variances.sum()) + 1
    size = max(min(enough, _MOST_COMPONENTS, len(rows) // _SAMPLES_PER_COMPONENT), 1)
    folds = np.unique(clusters, return_inverse=True)[1] % _FOLDS
    tests = [folds == k for k in np.unique(folds)]
    left_out = [_leading(rows[~t], size).distances(rows[t], outside[t]) for t in tests]
    limits = np.array(list(map(_limit, np.hstack(left_out))))
    # Below this, Q is rounding.
    limits[1] = max(limits[1], 1e-9 * variances.sum() / len(rows))
    return replace(_leading(rows, size), limits=limits)


def _leading(rows: FloatArray, size: int) -> PrincipalComponents:
    """Return the leading components of some rows, with limits of one."""
    centred = rows - (mean := rows.mean(axis=0))
    values, vectors = positive_part(centred @ centred.T, 1e-10)
    loadings = centred.T @ vectors[:, :size] / np.sqrt(values[:size])
    return PrincipalComponents(mean, loadings, values[:size] / len(rows), np.ones(2))


def _limit(distances: FloatArray) -> float:
    """Take the upper tail as log-normal, so that outliers cannot stretch it."""
    middle, high = np.log(np.quantile(distances, [0.5, 0.9]) + 1e-300)
    return float(np.exp(middle + (high - middle) * ndtri(_LEVEL) / ndtri(0.9)))


@dataclass(frozen=True)
class Population(HasDeferred):
    """The mean of X on its grid, and its components on a linear predictor's axes.

    Attributes:
        bases: For each axis, the coordinates of orthonormal functions, as columns.
            They are stored, since eigenvectors differ between processors.
        is_basis_certain: Whether they are known to be those of the components.
    """

    predictor: Predictor
    mean: FloatArray
    components: PrincipalComponents | None
    bases: Sequence[FloatArray] = ()
    is_basis_certain: bool = True

    def squared_norms(self, reader: Reader) -> FloatArray:
        """Return those of samples less the mean; zeros if their scores hold it all."""
        predictor, areas = self.predictor, np.ones(())
        for axis in predictor.axes:
            areas = np.multiply.outer(areas, axis.weights / _units(axis) ** 2)
        if prod(basis.shape[1] for basis in self.bases) >= areas.size:
            return np.zeros(len(reader))
        return reader.squared_distances(self.mean, np.sqrt(areas) / predictor.scale)

    def scores(
        self, design: FloatArray, squares: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """Return scores on the bases, and what they leave of the squared norms."""
        predictor = self.predictor
        centre = transform(self.mean, [axis.projection for axis in predictor.axes])
        centred = design - (centre - predictor.origin) / predictor.scale
        scores = flat(transform(centred, self.bases))
        return scores, np.maximum(squares - np.einsum("ij,ij->i", scores, scores), 0)

    def distances(self, reader: Reader) -> FloatArray:
        """Return new samples' T² and Q as two rows, each over its limit."""
        assert self.components is not None
        if not self.is_basis_certain:
            warn(
                "This model was stored by a release that did not keep the basis of t2 "
                "and q. They and is_novel are right only on the kind of processor that "
                "fitted it. Fit it again to be sure of them."
            )
        scores = self.scores(self.predictor.design(reader), self.squared_norms(reader))
        limits = np.maximum(self.components.limits, 1e-30)
        return self.components.distances(*scores) / limits[:, None]


def orthonormal_bases(predictor: Predictor) -> list[FloatArray]:
    """Return a ``Population``'s bases; each channel is measured in its own unit."""
    bases = []
    for axis in predictor.axes:
        if np.ndim(units := _units(axis)):
            bases.append(np.diag(axis.weights**-0.5 / units))
        else:
            bases.append(orthonormaliser(axis.gram))
    return bases


def _units(axis: Axis) -> FloatArray | float:
    """Return each channel's spread; or one, on an axis of another kind."""
    if not axis.is_channels or axis.spreads is None:
        return 1.0
    return axis.spreads if len(axis.spreads) == len(axis.weights) else 1.0
