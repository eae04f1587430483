"""Open a model of format 3, or one of format 2 that has been brought that far.

Those formats kept reference samples as scores on eigenvectors that they did not keep.
Another processor finds other signs, and another basis of each tied eigenspace. The
pattern, though, is a known sum of the training samples and was kept on X's grid. Where
all the samples are references, that sum is known in both bases, which tells the one
from the other.
"""

from dataclasses import replace

import numpy as np

from .._core.linalg.tensor import flat, transform
from .._core.types import FloatArray
from .._model.fit.inspection import slope_weights
from .._model.fitted.equation import Equation
from .._model.fitted.layout import Layout
from .._model.fitted.population import Population, orthonormal_bases

# The scores are in single precision. They agree to this share of their size, and can
# tell apart eigenvalues that differ by this share.
_AGREEMENT = 1e-4


def with_bases(layout: Layout, equation: Equation) -> Layout:
    """Give each population the basis that its scores are on, if that can be found."""
    populations = [
        _with_basis(population, equation, index)
        for index, population in enumerate(layout.populations)
    ]
    return replace(layout, populations=populations)


def with_whole_offset(equation: Equation) -> Equation:
    """Attenuate all of a logit's offset. Its mean once stood apart, as ``shift``."""
    slope, review = equation.attenuation(), equation.review
    if slope == 1 or review is None:
        return equation
    fitted = review.fitted + (slope - 1) * equation.shift
    return replace(
        equation, shift=slope * equation.shift, review=replace(review, fitted=fitted)
    )


def _with_basis(old: Population, equation: Equation, index: int) -> Population:
    bases, axes = orthonormal_bases(old.predictor), old.predictor.axes
    unsure = replace(old, bases=bases, is_basis_certain=False)
    review, pattern = equation.review, equation.coefficients[index].pattern
    if review is None or pattern is None or old.reference is None:
        return unsure
    if len(old.reference.rows) != len(review.fitted):
        return unsure
    slopes = slope_weights(review.fitted, review.weights / review.weights.sum(), 0)
    design = transform(pattern, [axis.projection for axis in axes])
    here = transform(design / old.predictor.scale, bases)
    if here.size != old.reference.rows.shape[1] or not here.any():
        return unsure
    there = (slopes @ old.reference.rows).reshape(here.shape)
    if _agree(here, there):
        return replace(old, bases=bases)

    turns = []
    for axis, basis in enumerate(bases):
        new, stored = (_root(flat(np.moveaxis(x, axis, 0))) for x in (here, there))
        turn = _rotation(new, stored, np.sum(basis**2, axis=0))
        if turn is None:
            return unsure
        turns.append(turn)
    turns[0] *= np.sign(np.vdot(transform(here, turns), there))
    if not _agree(transform(here, turns), there):
        return unsure
    return replace(old, bases=list(map(np.matmul, bases, turns)))


def _agree(here: FloatArray, there: FloatArray) -> bool:
    return bool(np.linalg.norm(here - there) < _AGREEMENT * np.linalg.norm(here))


def _root(rows: FloatArray) -> FloatArray:
    """Return the root of ``rows @ rows.T``, which no turn of the columns changes."""
    vectors, values, _ = np.linalg.svd(rows, full_matrices=False)
    return (vectors * values) @ vectors.T


def _rotation(
    here: FloatArray, there: FloatArray, spectrum: FloatArray
) -> FloatArray | None:
    """Return the one Q, up to its sign, with ``Q' here Q = there``; or ``None``.

    Q is orthogonal, and commutes with ``diag(spectrum)``. So it takes the eigenvectors
    of one matrix plus that diagonal to those of the other, and only signs are left.
    """
    diagonal = np.diag(spectrum) * (np.trace(here) / np.sum(spectrum))
    (values, left), (_, right) = (np.linalg.eigh(m + diagonal) for m in (here, there))
    if np.diff(values).min(initial=np.inf) < _AGREEMENT * values[-1]:
        return None
    # But for those signs this matrix is positive, and so is its leading eigenvector.
    products = (left.T @ here @ left) * (right.T @ there @ right)
    signs = np.sign(np.linalg.eigh(np.cbrt(products))[1][:, -1])
    return (left * signs) @ right.T
