"""The basis of a curve that is the response: its smooth principal components."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from skfda import FDataBasis, FDataGrid

from ..._core.grids import trapezoid_weights
from ..._core.ridge import orthonormaliser, positive_part
from ..._core.tensor import FloatArray

# Each component is estimated from the curves, so there must be several for each.
_MOST_COMPONENTS, _CURVES_PER_COMPONENT = 40, 3
_PENALTIES = np.r_[0, np.logspace(-2, 10, 37)]


@dataclass(frozen=True)
class ResponseCurves:
    """A response that is ``mean + scores @ values``, with a result for each score.

    Attributes:
        like: One function of y's kind, whose domain, names and basis results take.
        grid: Where the curves are read, ascending.
        components: Smooth functions, orthogonal on the grid and of mean square one.
        errors: Each score's root mean squared held-out error.
        correlation: That of those errors.
        outside: On the grid, the variance of held-out errors beyond the components'.
        misses: Each training curve's root mean squared held-out error; NaN if no fold
            tested it.
        spread: The root mean square of the training curves about their mean.
    """

    like: Any
    grid: FloatArray
    mean: FloatArray
    components: FDataBasis
    errors: FloatArray = field(default_factory=lambda: np.empty(0))
    correlation: FloatArray = field(default_factory=lambda: np.empty((0, 0)))
    outside: FloatArray = field(default_factory=lambda: np.empty(0))
    misses: FloatArray = field(default_factory=lambda: np.empty(0))
    spread: float = 0.0

    @property
    def values(self) -> FloatArray:
        """A row for each component, on the grid."""
        return np.asarray(self.components(self.grid)[..., 0])

    @property
    def weights(self) -> FloatArray:
        """Those of a mean over the curve."""
        return mean_weights(self.grid)

    def scores(self, curves: FloatArray) -> FloatArray:
        """Return a column for each component, from rows on the grid."""
        return (curves - self.mean) * self.weights @ self.values.T

    def curves(self, scores: FloatArray) -> FloatArray:
        """Return rows on the grid, from a column for each component."""
        return self.mean + scores @ self.values

    def size(self, curves: FloatArray) -> FloatArray:
        """Return each row's root mean square."""
        return np.sqrt(curves**2 @ self.weights)

    def error_of_response(self, errors: FloatArray, quantile: float = 1) -> FloatArray:
        """Combine the scores' errors, on the last axis, into a new curve's.

        They may be standard deviations, or ``quantile`` times those.
        """
        return np.sqrt(self._inside(errors) + quantile**2 * self.outside)

    def error_of_estimate(self, errors: FloatArray) -> FloatArray:
        """Combine the errors of estimates, one for each component, likewise.

        Outside the components the estimate is zero. It is taken to be as uncertain, for
        the noise there, as it is inside them.
        """
        share = np.sum(errors**2, axis=-1) / (self.errors @ self.errors or np.inf)
        return np.sqrt(self._inside(errors) + share[..., None] * self.outside)

    def on_grid(self, curves: FloatArray) -> FDataGrid:
        """Return rows on the grid as FData."""
        return FDataGrid(
            curves, self.grid, domain_range=self.like.domain_range, **self._names
        )

    def like_y(self, curves: FloatArray) -> Any:
        """Return rows on the grid as the kind of FData that y was."""
        if not isinstance(self.like, FDataBasis):
            return self.on_grid(curves)
        root, basis = np.sqrt(self.weights), self.like.basis
        solver = np.linalg.pinv(basis(self.grid)[..., 0] * root)
        return FDataBasis(basis, curves * root @ solver, **self._names)

    @property
    def _names(self) -> dict[str, Any]:
        kept = "argument_names", "coordinate_names", "extrapolation"
        return {name: getattr(self.like, name) for name in kept}

    def _inside(self, errors: FloatArray) -> FloatArray:
        """Return the variance along the curve, given the scores' standard errors."""
        values, total = self.values, np.zeros((*errors.shape[:-1], len(self.grid)))
        strengths, mixtures = np.linalg.eigh(self.correlation)
        for strength, mixture in zip(strengths, mixtures.T, strict=True):
            total += max(strength, 0) * (errors * mixture @ values) ** 2
        return total


def mean_weights(grid: FloatArray) -> FloatArray:
    """Return the trapezoid rule's weights, scaled to add up to one."""
    return trapezoid_weights(grid) / np.ptp(grid)


def smooth_components(
    curves: FloatArray, grid: FloatArray, weights: FloatArray, splines: FloatArray
) -> FloatArray:
    """Return the leading components, smoothed, as coefficients of some splines.

    Args:
        curves: A row for each sample, centred and multiplied by its weight's root.
        grid: Their points, ascending.
        weights: Quadrature weights, under which the components are orthonormal.
        splines: A column for each function on the grid.
    """
    whitening = orthonormaliser(splines.T * weights @ splines)
    functions = splines @ whitening
    # Demmler and Reinsch's basis: orthonormal, and of growing roughness.
    bends = _second_differences(functions, grid)
    roughness, rotation = np.linalg.eigh(bends.T @ bends)
    roughness = np.maximum(roughness, 0) / (roughness[-1] or 1.0)
    scores = (curves / (np.abs(curves).max() or 1.0) * weights) @ functions @ rotation
    count = np.clip(len(curves) // _CURVES_PER_COMPONENT, 1, _MOST_COMPONENTS)
    raw = positive_part(scores.T @ scores)[1][:, :count]
    if not raw.size:
        raw = np.eye(len(rotation))[:, :1]
    coefs = whitening @ rotation @ np.linalg.qr(_smoothed(raw, roughness))[0]
    on_grid = splines @ coefs
    peaks = np.take_along_axis(on_grid, np.abs(on_grid).argmax(axis=0)[None], 0)
    return coefs * np.sign(peaks)


def _second_differences(functions: FloatArray, grid: FloatArray) -> FloatArray:
    """Return rows whose squares add up to each function's integrated curvature."""
    gaps = np.diff(grid)[:, None] / np.ptp(grid)
    slopes = np.diff(functions, axis=0) / gaps
    return np.diff(slopes, axis=0) / np.sqrt((gaps[1:] + gaps[:-1]) / 2)


def _smoothed(columns: FloatArray, roughness: FloatArray) -> FloatArray:
    """Shrink each column's rough part, as far as generalised cross-validation asks."""
    removed = np.outer(_PENALTIES, roughness)
    removed /= 1 + removed
    # With no penalty the criterion is a ratio of zeros, and this is its limit.
    shapes = np.vstack([roughness, removed[1:]])
    criteria = shapes**2 @ columns**2 / (shapes.sum(axis=1)[:, None] ** 2 + 1e-300)
    return columns * (1 - removed[criteria.argmin(axis=0)]).T
