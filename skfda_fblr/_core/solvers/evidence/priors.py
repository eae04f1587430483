"""Families of Gaussian priors for the functions on one axis."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.linalg import lapack

from ...design.axis import Axis, Coordinates, Penalty
from ...linalg.matern import JITTER, chords, matern
from ...linalg.newton import Hyperprior
from ...types import FloatArray

_MOST_DISTANCES = 2048
_TYPICAL_BANDWIDTH = 6
_DIFFERENCE = 1e-3
# The point itself, then a step up in each of the two shape parameters.
_STENCIL = _DIFFERENCE * np.array([[0, 0], [1, 0], [0, 1]])


class Prior(ABC):
    """A prior ``root @ w`` with standard normal ``w``, whose root has a shape.

    Attributes:
        hyperprior: The prior of the shape parameters.
        probe: The shape to search for new terms with.
        unit: The squared RKHS norm of ``root @ w`` is ``unit * |w|^2``.
    """

    hyperprior: Hyperprior
    probe: FloatArray
    unit: float = 1.0

    @abstractmethod
    def at(self, shape: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return the root, and how the covariance of ``w`` moves with each shape."""


class MaternPrior(Prior):
    """A Matérn process at some sites of [0, 1]; its shape is (log length, log nu).

    The family runs from independent values, through Brownian-like and spline-like
    functions, to analytic ones. With a period, distances are chords of a circle. The
    process is multiplied by ``scales``, site by site.
    """

    def __init__(
        self, sites: FloatArray, period: float | None = None, scales: Any = 1.0
    ) -> None:
        self._scales = np.reshape(scales, (-1, 1))
        self._distances, self._index = _distinct_distances(sites)
        if len(self._distances) > _MOST_DISTANCES:
            # Sites on a lattice have few distances, so few Bessel functions.
            lattice = np.round(sites * _MOST_DISTANCES) / _MOST_DISTANCES
            self._distances, self._index = _distinct_distances(lattice)
        self._distances = chords(self._distances, period)
        self.hyperprior = Hyperprior.of(
            (np.log(0.2), 2.0, np.log(0.1 / len(sites)), np.log(10)),
            (np.log(2.0), 1.5, np.log(0.1), np.log(25)),
        )
        self.probe = self.hyperprior.centre

    def at(self, shape: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return the Cholesky root and its slopes, by forward differences."""
        lengths, nus = np.exp(shape + _STENCIL).T[..., None]
        values = matern(self._distances, lengths, nus)
        kernel = values[0][self._index]
        kernel.flat[:: len(kernel) + 1] += JITTER
        root = lapack.dpotrf(kernel, lower=1)[0]
        inverse = lapack.dtrtri(root, lower=1)[0]
        slopes = (values[1:] - values[0]) / _DIFFERENCE
        slopes = inverse @ slopes.take(self._index, axis=1) @ inverse.T
        return self._scales * root, slopes


class WhitenedPrior(Prior):
    """The paper's penalty on a factor: its variance, plus a multiple of its roughness.

    A Matérn prior expects most of the signal where X varies most. This one expects as
    much from each smooth direction, so it finds a signal where X varies little. Its
    shape is the log of the multiple, over that which halves the first direction.
    """

    def __init__(self, coordinates: Coordinates) -> None:
        self._matrix = coordinates.matrix
        self._roughness = coordinates.roughness / coordinates.roughness[0]
        logs = -np.log(self._roughness)
        self.hyperprior = Hyperprior.of(
            (logs[min(_TYPICAL_BANDWIDTH, len(logs) - 1)], 3.0, logs[-1] - 2, 2.0)
        )
        self.probe = self.hyperprior.centre

    def at(self, shape: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return the root, and its diagonal slope."""
        variances = 1 / (1 + np.exp(shape[0]) * self._roughness)
        return self._matrix * np.sqrt(variances), np.diag(variances - 1)[None]


class PenaltyPrior(Prior):
    """The prior of a given penalty.

    Functions that the penalty leaves free get a variance of their own, which is the
    only shape parameter.
    """

    def __init__(self, penalty: Penalty, gram: FloatArray) -> None:
        whole = float(np.vdot(penalty.root, penalty.root) * np.trace(gram))
        penalty = penalty.orthogonalised(gram)
        root, free = penalty.root, penalty.free
        size = float(np.sum(root * (gram @ root)))
        # On a very short grid the free functions leave nothing but rounding.
        self.unit = 1 / (size if size > 1e-13 * whole else whole or 1.0)
        self._root = np.hstack([free, root * np.sqrt(self.unit)])
        self._is_free = np.arange(self._root.shape[1]) < free.shape[1]
        rows = [(2.0, 4.0, -10.0, 20.0)] if free.size else []
        self.hyperprior = Hyperprior.of(*rows)
        self.probe = self.hyperprior.centre

    def at(self, shape: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return the root, with the free functions scaled, and its slope."""
        root = self._root * np.exp(self._is_free * shape.sum() / 2)
        slope = np.diag(self._is_free.astype(float))
        return root, np.repeat(slope[None], len(shape), axis=0)


def prior_of(axis: Axis, power: float = 0.0) -> Prior:
    """Return the family of priors on an axis, for X over a power of its spread."""
    if axis.penalty is not None:
        return PenaltyPrior(axis.penalty, axis.gram)
    assert axis.sites is not None
    # Channels have no common unit, so they are always standardised.
    power = 1.0 if axis.is_channels else power
    scales = 1.0 if axis.spreads is None else axis.spreads**-power
    return MaternPrior(axis.sites, axis.period, scales)


def shape_slices(priors: Sequence[Prior]) -> list[slice]:
    """Locate each axis's shape in a vector that starts with one scale."""
    ends = np.cumsum([1] + [len(prior.probe) for prior in priors])
    return [slice(*ends[axis : axis + 2]) for axis in range(len(priors))]


def _distinct_distances(sites: FloatArray) -> tuple[FloatArray, np.ndarray]:
    distances = np.abs(sites[:, None] - sites)
    _, first, index = np.unique(
        distances.round(14), return_index=True, return_inverse=True
    )
    return distances.ravel()[first], index.reshape(distances.shape)
