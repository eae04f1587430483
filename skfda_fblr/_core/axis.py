"""One axis of a predictor: its functions, its penalty, and its kind."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from math import prod
from typing import Any

import numpy as np

from .ridge import orthonormaliser, positive_part
from .tensor import FloatArray

# A shorter axis is too short to show a cycle, and one odd point makes it channels.
_LONG = 12
# On a circle the ends are clearly more alike than points a quarter of the axis apart,
# and neighbours far more so.
_ENDS, _NEIGHBOURS = 0.7, 0.35
# Ends with under this share of the usual variance are alike only in being blank.
_BLANK = 0.25
# Two points hold different quantities if their spreads differ by this factor, or their
# correlation is below this.
_UNITS_APART, _OPPOSED = 1.5, -1 / 3


@dataclass(frozen=True)
class Penalty:
    """A quadratic penalty on k coordinates: ``root @ u + free @ v`` costs ``|u|²``.

    Attributes:
        root: Of shape ``(k, r)``. As a prior, the penalty has the covariance
            ``root @ root.T``.
        free: The null space of the penalty, of shape ``(k, k - r)``.
    """

    root: FloatArray
    free: FloatArray

    @classmethod
    def from_matrix(cls, matrix: FloatArray) -> "Penalty":
        """Factorise a positive semi-definite penalty matrix."""
        # Scaling the diagonal to one keeps a steep diagonal penalty exact.
        diagonal = matrix.diagonal()
        scale = np.sqrt(np.where(diagonal > 0, diagonal, diagonal.max() or 1.0))
        if np.count_nonzero(matrix) == np.count_nonzero(diagonal > 0):
            order = np.argsort(diagonal > 0, kind="stable")
            values, vectors = 1.0 * (diagonal > 0)[order], np.eye(len(matrix))[:, order]
        else:
            values, vectors = np.linalg.eigh(matrix / scale / scale[:, None])
        vectors = vectors / scale[:, None]
        free = values <= 2e-14 * values[-1]
        return cls(vectors[:, ~free] / np.sqrt(values[~free]), vectors[:, free])

    @classmethod
    def from_root(cls, root: FloatArray) -> "Penalty":
        """Return the penalty of a prior with covariance ``root @ root.T``."""
        return cls(root, root[:, :0])

    def orthogonalised(self, gram: FloatArray) -> "Penalty":
        """Make the free functions orthonormal, and the rest orthogonal to them."""
        free = self.free @ orthonormaliser(self.free.T @ gram @ self.free)
        return Penalty(self.root - free @ (free.T @ gram @ self.root), free)


@dataclass(frozen=True)
class Coordinates:
    """Functions ``matrix @ f``, whose variance is ``f @ f`` and penalty ``d @ f**2``.

    Attributes:
        matrix: One function per column, the smoothest first.
        roughness: The ``d`` above; zero where the penalty leaves a function free.
        inverse: Takes a function to the coordinates that predict as it does.
    """

    matrix: FloatArray
    roughness: FloatArray
    inverse: FloatArray


def diagonalise(
    penalty: Penalty, covariance: FloatArray, gram: FloatArray
) -> Coordinates:
    """Diagonalise a penalty and a covariance together, as Demmler and Reinsch do.

    The result M has ``M' covariance M = I`` and ``M' penalty M = diag(roughness)``.

    Functions of zero variance are dropped: they change no prediction, so the
    penalty would set them to zero. Where it leaves one free, the rest are made
    orthogonal to it under ``gram``.
    """
    values, vectors = positive_part(covariance, 1e-14)
    measure = (vectors * np.sqrt(values)).T

    penalty = penalty.orthogonalised(gram) if penalty.free.size else penalty
    left, sizes, right = np.linalg.svd(measure @ penalty.free, full_matrices=False)
    seen = sizes**2 > 1e-11 * np.trace(covariance) / np.trace(gram)
    left, free = left[:, seen], penalty.free @ right[seen].T / sizes[seen]

    measured = measure @ penalty.root
    overlap = left.T @ measured
    _, sizes, right = np.linalg.svd(measured - left @ overlap, full_matrices=False)
    seen = sizes > 1e-12 * np.linalg.norm(measured)
    rough = (penalty.root - free @ overlap) @ right[seen].T / sizes[seen]
    matrix = np.hstack([free, rough])
    roughness = np.concatenate([np.zeros(free.shape[1]), sizes[seen] ** -2.0])
    return Coordinates(matrix, roughness, (measure @ matrix).T @ measure)


@dataclass
class Axis:
    """An axis as it was built, mapped to [0, 1].

    The core works in *coordinates*: the coefficients on ``basis``, or, where the
    kernel is chosen from the data, a function's values at some ``sites``. There are k
    coordinates, and the grid has m points.

    Attributes:
        weights: Quadrature weights on the grid, of shape ``(m,)``.
        length: The axis's length in the data's unit; m if it is summed over.
        basis: A scikit-fda basis, which the core only carries along.
        to_basis: Takes coordinates to coefficients on ``basis``.
        values: Takes coordinates to values on the grid; of shape ``(m, k)``.
        penalty: The penalty that was given, or ``None`` to choose a Matérn kernel.
        covariance: The known covariance factor of the design, if any.
        covariance_scale: What turns ``covariance`` back into the user's own factor.
        spreads: How much X varies at each site, if the prior may make up for that.
        period: That of a circle.
        is_channels: Whether the points are separate quantities. An axis that is
            neither a circle nor channels is a line.
        deviations: Each channel's standard deviation between the training samples.
        projection: Takes values on the grid to their integrals against each
            coordinate's function; of shape ``(m, k)``.
        gram: The L2 inner products of those functions, of shape ``(k, k)``.
        ridge_gram: Their inner products in ridge regression on the grid's values.
    """

    weights: FloatArray
    length: float
    basis: Any
    to_basis: FloatArray
    values: FloatArray
    penalty: Penalty | None = None
    sites: FloatArray | None = None
    covariance: FloatArray | None = None
    covariance_scale: float = 1.0
    spreads: FloatArray | None = None
    period: float | None = None
    is_channels: bool = False
    deviations: FloatArray | None = None

    def __post_init__(self) -> None:
        self.projection = self.values * self.weights[:, None]
        self.gram = self.values.T @ self.projection
        # Ridge treats all cells alike; the floor keeps tiny ones from becoming spikes.
        areas = np.maximum(self.weights, np.median(self.weights) / 3)
        self.ridge_gram = self.values.T @ (self.values * areas[:, None] ** 2)

    @cached_property
    def fitting(self) -> FloatArray:
        """Takes values on the grid to the nearest coordinates, from the right."""
        return self.projection @ np.linalg.pinv(self.gram, 1e-12, hermitian=True)


def share_budget(limits: Sequence[int], budget: float) -> list[int]:
    """Size the axes as evenly as their limits allow, with a product near a budget."""
    sizes: dict[int, int] = {}
    for axis in np.argsort(limits, kind="stable"):
        even = (budget / prod(sizes.values())) ** (1 / (len(limits) - len(sizes)))
        sizes[axis] = min(limits[axis], max(round(even), 4))
    return [sizes[axis] for axis in range(len(limits))]


@dataclass(frozen=True)
class Kind:
    """A circle has a period, channels are separate quantities; a line is neither."""

    period: float | None = None
    is_channels: bool = False


def kind_of(values: FloatArray, axis: int, grid: FloatArray) -> Kind:
    """Tell from X whether an axis is a line, a circle or a set of channels.

    Only the samples' departures from their mean are looked at, and only in ratios. So
    the answer depends neither on a surface that all samples share, nor on X's or the
    grid's unit.

    Args:
        values: Some samples, of shape ``(n, m_1, ..., m_d)``.
        axis: Which of the d axes.
        grid: Its points. An uneven grid is taken for a line.
    """
    gaps = np.diff(grid)
    if gaps.max() > 1.5 * gaps.min():
        return Kind()
    # Taking off one sample first leaves exact zeros where X is constant.
    departures = values - values[0]
    departures /= np.abs(departures).max() or 1.0
    departures -= departures.mean(axis=0)
    slices = np.moveaxis(departures, axis + 1, 0).reshape(len(grid), -1)
    squares = np.einsum("ij,ij->i", slices, slices)
    if period := _period(slices, squares, grid):
        return Kind(period=period)
    return Kind(is_channels=values.ndim > 2 and _are_channels(slices, squares))


def _period(slices: FloatArray, squares: FloatArray, grid: FloatArray) -> float | None:
    """Return the period, if the two ends are about as alike as neighbours are.

    Points a lag h apart are unlike by ``Σ|x_j - x_{j+h}|² / Σ(|x_j|² + |x_{j+h}|²)``.

    Args:
        slices: A row x_j for each point of the axis.
        squares: Their squared norms.
        grid: The points.
    """
    size = len(grid)
    if size < _LONG or not squares[[0, -1]].min() > _BLANK * np.median(squares):
        return None

    def unlike(lag: int) -> float:
        products = np.vdot(slices[lag:], slices[:-lag])
        return float(1 - 2 * products / (squares[lag:].sum() + squares[:-lag].sum()))

    neighbours, ends = unlike(1), unlike(size - 1)
    quarter = unlike(size // 4)
    if not (ends < _ENDS * quarter and neighbours < _NEIGHBOURS * quarter):
        return None
    # A grid such as 0 to 24 hours repeats its first point.
    return float(np.ptp(grid) * (1 + (ends > neighbours / 4) / (size - 1)))


def _are_channels(slices: FloatArray, squares: FloatArray) -> bool:
    """Say whether neighbouring slices differ in spread, or are opposed."""
    varies = squares > 0
    slices, spreads = slices[varies], np.sqrt(squares[varies])
    products = np.einsum("ij,ij->i", slices[1:], slices[:-1])
    apart = np.abs(np.diff(np.log(spreads))) > np.log(_UNITS_APART)
    apart |= products < _OPPOSED * spreads[1:] * spreads[:-1]
    return bool(apart.sum() > (0 if len(varies) < _LONG else len(apart) / 2))
