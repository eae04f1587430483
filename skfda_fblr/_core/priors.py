"""The Matérn correlation function.

The additive prior: a sum of fixed products of kernels, each with its own variance.

An axis has two kernels. *Smooth* is Matérn 3/2 with a length of 0.3, on [0, 1], and
*white* is the ridge penalty. A kernel that the user gave replaces them: then the pair
is the functions that it leaves free, and those that it penalises. Each pair is
diagonal in one basis, and so is every product of them over the axes. The axis of X's
value, in a nonlinear model, has the smooth kernel alone.

Families of Gaussian priors for the functions on one axis.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import reduce
from itertools import compress, product
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import lapack
from scipy.special import gammaln, kve

from .axis import Axis, Coordinates, Penalty, diagonalise
from .jacobians import Product, Sum
from .newton import Hyperprior
from .tensor import flat, transform
from .types import FloatArray

# Added to a kernel's diagonal, so that a smooth one has a Cholesky root.
JITTER = 1e-10


def chords(distances: FloatArray, period: float | None) -> FloatArray:
    """Return the distances across a circle of this circumference, if there is one."""
    if period is None:
        return distances
    return np.abs(np.sin(np.pi * distances / period)) * period / np.pi


def matern(
    distance: FloatArray, length: FloatArray | float, nu: FloatArray | float
) -> FloatArray:
    """Return the correlation at each distance; the arguments broadcast."""
    x = np.sqrt(2 * nu) * distance / length
    with np.errstate(all="ignore"):
        log_factor = (1 - nu) * np.log(2) - gammaln(nu) + nu * np.log(x) - x
        values = np.exp(log_factor) * kve(nu, x)
    # The Bessel function overflows only where the correlation is one.
    return np.where(np.isfinite(values), values, x < 1)


LENGTH, SMOOTHNESS = 0.3, 1.5
# Raised to this power, the eigenvalues of Matérn 3/2 fall as those of 5/2 do.
_SMOOTHER = 1.5


class Kernel(NamedTuple):
    """One product.

    Attributes:
        is_standardised: Whether it is for X over its standard deviation on each axis.
        is_white: For each axis, whether it has the second kernel of its pair.
        spectrum: Its variances on the products of the axes' bases.
    """

    is_standardised: bool
    is_white: tuple[bool, ...]
    spectrum: FloatArray


class AdditivePrior:
    """The coefficient's covariance, Σ_m v_m K_m.

    On standardised X, each axis is smooth or white. On X as given, the axes are all
    white, or all smoother still. A surface so has six kernels; or five where X varies
    about evenly, and is not standardised.
    """

    def __init__(self, axes: Sequence[Axis]) -> None:
        roots, pairs = zip(*map(_diagonal_pair, axes), strict=True)
        standardised = [
            root if axis.spreads is None else root / axis.spreads[:, None]
            for root, axis in zip(roots, axes, strict=True)
        ]
        # Channels have no common unit, so they are never taken as given.
        given = [
            own if axis.is_channels else root
            for own, root, axis in zip(standardised, roots, axes, strict=True)
        ]
        is_uneven = any(a.spreads is not None and not a.is_channels for a in axes)
        are_own = [axis.penalty is None for axis in axes]
        self.kernels, as_given = [], []
        for choice in product(*pairs):
            spectra = list(map(dict.__getitem__, pairs, choice))
            self.kernels.append(Kernel(is_uneven, choice, _outer(spectra)))
            own = set(compress(choice, are_own))
            if own == {False}:
                powers = np.where(are_own, _SMOOTHER, 1)
                spectra = [
                    (s / s.max()) ** p for s, p in zip(spectra, powers, strict=True)
                ]
            if own == {False} or (own == {True} and is_uneven):
                as_given.append(Kernel(False, choice, _outer(spectra)))
        self.kernels += as_given
        self._roots = {False: given} | ({True: standardised} if is_uneven else {})
        self._last: tuple[FloatArray, FloatArray] | None = None

    def between(self, design: FloatArray) -> FloatArray:
        """Return each kernel between a design's n rows, as ``(m, n, n)``.

        The last result is kept, since fits with other weights need it again.
        """
        if self._last is None or self._last[0] is not design:
            self._last = None
            stack = np.empty((len(self.kernels), len(design), len(design)))
            for scaling, roots in self._roots.items():
                features = flat(transform(design, roots))
                for kernel, matrix in zip(self.kernels, stack, strict=True):
                    if kernel.is_standardised == scaling:
                        rows = features * np.sqrt(kernel.spectrum.ravel())
                        np.matmul(rows, rows.T, out=matrix)
            self._last = design, stack
        return self._last[1]

    def spectra(self, variances: FloatArray) -> FloatArray:
        """Return each kernel's part of each weight's variance: ``(m, parts, ...)``."""
        return np.array(
            [
                [variance * k.spectrum * (k.is_standardised == s) for s in self._roots]
                for variance, k in zip(variances, self.kernels, strict=True)
            ]
        )

    def jacobian(self, variances: FloatArray) -> Sum:
        """Return the map from standard normal weights to the coefficient."""
        scales = np.sqrt(self.spectra(variances).sum(axis=0))
        return Sum(list(map(Product, self._roots.values(), scales)))


def _outer(spectra: Sequence[FloatArray]) -> FloatArray:
    return reduce(np.multiply.outer, spectra)


def _diagonal_pair(axis: Axis) -> tuple[FloatArray, dict[bool, FloatArray]]:
    """Return a basis for an axis, and the variances of its kernels on that basis."""
    if axis.penalty is not None:
        found = diagonalise(axis.penalty, axis.gram, axis.gram)
        is_free = found.roughness == 0
        pair = {False: 1.0 * is_free, True: ~is_free / (found.roughness + is_free)}
        return found.matrix, {key: each for key, each in pair.items() if each.any()}
    assert axis.sites is not None
    distances = chords(np.abs(axis.sites[:, None] - axis.sites), axis.period)
    steps = np.sqrt(2 * SMOOTHNESS) * distances / LENGTH
    smooth = (1 + steps) * np.exp(-steps) + JITTER * np.eye(len(steps))
    penalty = Penalty.from_root(np.linalg.cholesky(smooth))
    found = diagonalise(penalty, axis.ridge_gram, axis.gram)
    pair = {False: 1 / found.roughness}
    if axis.basis is not None:
        white = len(steps) / np.vdot(found.matrix, found.matrix)
        pair[True] = np.full(len(found.roughness), white)
    return found.matrix, pair


_MOST_DISTANCES = 2048
_TYPICAL_BANDWIDTH = 6
_DIFFERENCE = 1e-3
# The point itself, then a step up in each of the two shape parameters.
_STENCIL = _DIFFERENCE * np.array([[0, 0], [1, 0], [0, 1]])


class Prior(ABC):
    """A prior ``root @ w`` with standard normal ``w``, whose root has a shape.

    Attributes:
        hyperprior: The prior of the shape parameters.
        initial: The shape to search for new terms with.
        unit: The squared RKHS norm of ``root @ w`` is ``unit * |w|^2``.
    """

    hyperprior: Hyperprior
    initial: FloatArray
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
        self.initial = self.hyperprior.centre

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
        self.initial = self.hyperprior.centre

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
        self.initial = self.hyperprior.centre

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
    ends = np.cumsum([1] + [len(prior.initial) for prior in priors])
    return [slice(*ends[axis : axis + 2]) for axis in range(len(priors))]


def _distinct_distances(sites: FloatArray) -> tuple[FloatArray, np.ndarray]:
    distances = np.abs(sites[:, None] - sites)
    _, first, index = np.unique(
        distances.round(14), return_index=True, return_inverse=True
    )
    return distances.ravel()[first], index.reshape(distances.shape)
