"""The additive prior: a sum of fixed products of kernels, each with its own variance.

An axis has two kernels. *Smooth* is Matérn 3/2 with a length of 0.3, on [0, 1], and
*white* is the ridge penalty. A kernel that the user gave replaces them: then the pair
is the functions that it leaves free, and those that it penalises. Each pair is
diagonal in one basis, and so is every product of them over the axes. The axis of X's
value, in a nonlinear model, has the smooth kernel alone.
"""

from collections.abc import Sequence
from functools import reduce
from itertools import compress, product
from typing import NamedTuple

import numpy as np

from ..linalg.matern import JITTER, chords
from ..linalg.tensor import flat, transform
from ..types import FloatArray
from .axis import Axis, Penalty, diagonalise
from .expansions import Product, Sum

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

    def expansion(self, variances: FloatArray) -> Sum:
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
