"""Smooth principal components of curves that are a response."""

import numpy as np

from ..linalg.linear import positive_part
from ..types import FloatArray

# Each component is estimated from the curves, so there must be several for each.
_MOST_COMPONENTS, _CURVES_PER_COMPONENT = 40, 3
_PENALTIES = np.r_[0, np.logspace(-2, 10, 37)]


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
    values, vectors = positive_part(splines.T * weights @ splines)
    whitening = vectors / np.sqrt(values)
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
    found = whitening @ rotation @ np.linalg.qr(_smoothed(raw, roughness))[0]
    on_grid = splines @ found
    peaks = np.take_along_axis(on_grid, np.abs(on_grid).argmax(axis=0)[None], 0)
    return found * np.sign(peaks)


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
