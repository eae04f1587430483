"""Gaussian priors for a coefficient.

``AdditivePrior`` is that of a full-rank fit: a sum of fixed kernels, whose variances
are estimated. A ``Prior`` is that of one factor of a term: a single kernel, whose
hyperparameters, such as its length, are estimated.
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
from .tensor import FloatArray, flat, transform

# Those of the additive prior's smooth kernel.
LENGTH, SMOOTHNESS = 0.3, 1.5
# Raised to this power, the eigenvalues of Matérn 3/2 fall as those of 5/2 do.
_SMOOTHER = 1.5
# Added to a kernel's diagonal, so that a smooth one has a Cholesky root.
_JITTER = 1e-10
_MOST_DISTANCES = 2048
_TYPICAL_BANDWIDTH = 6
_DIFFERENCE = 1e-3
# The point itself, then a step up in each of a Matérn kernel's two hyperparameters.
_STENCIL = _DIFFERENCE * np.array([[0, 0], [1, 0], [0, 1]])


def matern(
    distance: FloatArray, length: FloatArray | float, nu: FloatArray | float
) -> FloatArray:
    """Return the Matérn correlation ``2^(1 - ν) x^ν K_ν(x) / Γ(ν)``.

    Here ``x = √(2 ν) distance / length``, and the arguments broadcast.
    """
    x = np.sqrt(2 * nu) * distance / length
    with np.errstate(all="ignore"):
        log_factor = (1 - nu) * np.log(2) - gammaln(nu) + nu * np.log(x) - x
        values = np.exp(log_factor) * kve(nu, x)
    # The Bessel function overflows only where the correlation is one.
    return np.where(np.isfinite(values), values, x < 1)


def _distances(sites: FloatArray, period: float | None) -> FloatArray:
    """Return the distances between sites; on a circle, the chords."""
    distances = np.abs(sites[:, None] - sites)
    if period is None:
        return distances
    return np.abs(np.sin(np.pi * distances / period)) * period / np.pi


class Kernel(NamedTuple):
    """One kernel of the additive prior: a product of one kernel for each axis.

    Attributes:
        is_standardised: Whether it is for X over its standard deviation on each axis.
        is_white: For each axis, whether it has the second kernel of its pair.
        spectrum: Its variances on the products of the axes' bases.
    """

    is_standardised: bool
    is_white: tuple[bool, ...]
    spectrum: FloatArray


class AdditivePrior:
    """The coefficient's covariance ``Σ_m v_m K_m``, a sum of fixed kernels.

    An axis has a pair of kernels. *Smooth* is Matérn 3/2 with a length of 0.3, on
    [0, 1], and *white* is the ridge penalty. A kernel that the user gave replaces them:
    then the pair is the functions that it leaves free, and those that it penalises. The
    axis of X's value, in a nonlinear model, has the smooth kernel alone. Each pair is
    diagonal in one basis, and so is every product of them over the axes.

    On standardised X, each axis is smooth or white. On X as given, the axes are all
    white, or all smoother still. A surface so has six kernels; or five where X varies
    about evenly, and is not standardised.
    """

    def __init__(self, axes: Sequence[Axis]) -> None:
        roots, pairs = zip(*map(_diagonal_pair, axes), strict=True)
        given, standardised = [], []
        for root, axis in zip(roots, axes, strict=True):
            scaled = root if axis.spreads is None else root / axis.spreads[:, None]
            standardised.append(scaled)
            # Channels have no common unit, so they are never taken as given.
            given.append(scaled if axis.is_channels else root)
        is_uneven = any(a.spreads is not None and not a.is_channels for a in axes)
        self._roots = {False: given} | ({True: standardised} if is_uneven else {})
        self._last: tuple[FloatArray, FloatArray] | None = None

        are_chosen = [axis.penalty is None for axis in axes]
        self.kernels, as_given = [], []
        for is_white in product(*pairs):
            spectra = list(map(dict.__getitem__, pairs, is_white))
            spectrum = reduce(np.multiply.outer, spectra)
            self.kernels.append(Kernel(is_uneven, is_white, spectrum))
            choices = set(compress(is_white, are_chosen))
            if choices == {False}:
                powers = zip(spectra, np.where(are_chosen, _SMOOTHER, 1), strict=True)
                smoother = [(s / s.max()) ** power for s, power in powers]
                spectrum = reduce(np.multiply.outer, smoother)
            if choices == {False} or (choices == {True} and is_uneven):
                as_given.append(Kernel(False, is_white, spectrum))
        self.kernels += as_given

    def between(self, design: FloatArray) -> FloatArray:
        """Return each ``X K_m X'`` between a design's n rows, as ``(m, n, n)``.

        The last result is kept, since fits with other weights need it again.
        """
        if self._last is None or self._last[0] is not design:
            self._last = None
            stack = np.empty((len(self.kernels), len(design), len(design)))
            for is_standardised, roots in self._roots.items():
                features = flat(transform(design, roots))
                for kernel, matrix in zip(self.kernels, stack, strict=True):
                    if kernel.is_standardised == is_standardised:
                        rows = features * np.sqrt(kernel.spectrum.ravel())
                        np.matmul(rows, rows.T, out=matrix)
            self._last = design, stack
        return self._last[1]

    def at(self, variances: FloatArray) -> tuple[Sum, FloatArray]:
        """Return the prior with the variances v_m.

        Returns:
            Its Jacobian; and each kernel's share of each weight's variance, of shape
            ``(m, size)``.
        """
        spectra = [v * k.spectrum for v, k in zip(variances, self.kernels, strict=True)]
        uses = [[k.is_standardised == key for key in self._roots] for k in self.kernels]
        parts = np.einsum("mj,m...->mj...", uses, spectra)
        jacobian = Sum(list(map(Product, self._roots.values(), parts.sum(0) ** 0.5)))
        return jacobian, flat(parts / (parts.sum(axis=0) + 1e-300))


def _diagonal_pair(axis: Axis) -> tuple[FloatArray, dict[bool, FloatArray]]:
    """Return a basis for an axis, and its kernels' variances on it, by ``is_white``."""
    if axis.penalty is not None:
        basis = diagonalise(axis.penalty, axis.gram, axis.gram)
        is_free = basis.roughness == 0
        pair = {False: 1.0 * is_free, True: ~is_free / (basis.roughness + is_free)}
        return basis.matrix, {key: part for key, part in pair.items() if part.any()}
    assert axis.sites is not None
    steps = np.sqrt(2 * SMOOTHNESS) * _distances(axis.sites, axis.period) / LENGTH
    smooth = (1 + steps) * np.exp(-steps) + _JITTER * np.eye(len(steps))
    penalty = Penalty.from_root(np.linalg.cholesky(smooth))
    basis = diagonalise(penalty, axis.ridge_gram, axis.gram)
    pair = {False: 1 / basis.roughness}
    if axis.basis is not None:
        white = len(steps) / np.vdot(basis.matrix, basis.matrix)
        pair[True] = np.full(len(basis.roughness), white)
    return basis.matrix, pair


class Prior(ABC):
    """The prior ``R(θ) w`` of one factor, with standard normal w.

    Attributes:
        hyperprior: A ``(centre, spread, lower, upper)`` row for each entry of θ.
        initial: The θ to search for new terms with.
        unit: The squared RKHS norm of ``R w`` is ``unit * |w|²``.
    """

    hyperprior: Sequence[Sequence[float]]
    initial: FloatArray
    unit = 1.0

    @abstractmethod
    def at(self, parameters: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return R, and the slopes ``R⁻¹ (∂K / ∂θ_j) R⁻ᵀ`` of ``K = R R'``.

        They have the shapes ``(k, r)`` and ``(len(θ), r, r)``.
        """


class MaternPrior(Prior):
    """A Matérn process at some sites of [0, 1]; θ is its log length and log ν.

    The family runs from independent values, through Brownian-like and spline-like
    functions, to analytic ones. With a period, distances are chords of a circle. The
    process is multiplied by ``scales``, site by site.
    """

    def __init__(
        self, sites: FloatArray, period: float | None = None, scales: Any = 1.0
    ) -> None:
        self.initial = length, nu = np.log([0.2, 2.0])
        of_length = length, 2.0, np.log(0.1 / len(sites)), np.log(10)
        self.hyperprior = [of_length, (nu, 1.5, np.log(0.1), np.log(25))]
        self._scales = np.reshape(scales, (-1, 1))
        # Each distinct distance costs a Bessel function, and a lattice has few.
        for points in sites, np.round(sites * _MOST_DISTANCES) / _MOST_DISTANCES:
            distances = _distances(points, period)
            _, first, index = np.unique(distances.round(14), True, True)
            if len(first) <= _MOST_DISTANCES:
                break
        self._distances = distances.ravel()[first]
        self._index = index.reshape(distances.shape)

    def at(self, parameters: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return the Cholesky root and its slopes, by forward differences."""
        lengths, nus = np.exp(parameters + _STENCIL).T[..., None]
        values = matern(self._distances, lengths, nus)
        kernel = values[0][self._index]
        kernel.flat[:: len(kernel) + 1] += _JITTER
        root = lapack.dpotrf(kernel, lower=1)[0]
        inverse = lapack.dtrtri(root, lower=1)[0]
        slopes = (values[1:] - values[0]) / _DIFFERENCE
        slopes = inverse @ slopes.take(self._index, axis=1) @ inverse.T
        return self._scales * root, slopes


class WhitenedPrior(Prior):
    """The paper's penalty on a factor: its variance, plus a multiple of its roughness.

    A Matérn prior expects most of the signal where X varies most. This one expects as
    much from each smooth direction, so it finds a signal where X varies little. The
    j-th coordinate has the variance ``1 / (1 + exp(θ) d_j / d_1)``, for roughness d.
    """

    def __init__(self, coordinates: Coordinates) -> None:
        self._matrix = coordinates.matrix
        self._roughness = coordinates.roughness / coordinates.roughness[0]
        logs = -np.log(self._roughness)
        self.initial = logs[[min(_TYPICAL_BANDWIDTH, len(logs) - 1)]]
        self.hyperprior = [(self.initial[0], 3.0, logs[-1] - 2, 2.0)]

    def at(self, parameters: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return the root, and its diagonal slope."""
        variances = 1 / (1 + np.exp(parameters[0]) * self._roughness)
        return self._matrix * np.sqrt(variances), np.diag(variances - 1)[None]


class PenaltyPrior(Prior):
    """The prior of a given penalty, scaled to an expected squared L2 norm of one.

    Functions that the penalty leaves free, if there are any, have the variance
    ``exp(θ)``.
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
        self.hyperprior = [(2.0, 4.0, -10.0, 20.0)] if free.size else []
        self.initial = np.array([centre for centre, *_ in self.hyperprior])

    def at(self, parameters: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return the root, with the free functions scaled, and its slope."""
        root = self._root * np.exp(self._is_free * parameters.sum() / 2)
        slope = np.diag(self._is_free.astype(float))
        return root, np.repeat(slope[None], len(parameters), axis=0)


def prior_of(axis: Axis, power: float = 0.0) -> Prior:
    """Return the prior of a factor on an axis, for X over a power of its spread."""
    if axis.penalty is not None:
        return PenaltyPrior(axis.penalty, axis.gram)
    assert axis.sites is not None
    # Channels have no common unit, so they are always standardised.
    power = 1.0 if axis.is_channels else power
    scales = 1.0 if axis.spreads is None else axis.spreads**-power
    return MaternPrior(axis.sites, axis.period, scales)
