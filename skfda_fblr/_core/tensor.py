"""Arrays with any number of axes: their types, products and decompositions.

A *design* has samples first, then one axis per functional axis. *Factors* hold one
``(n_terms, size)`` matrix per axis, and stand for the sum of their rows' outer
products.
"""

from collections.abc import Sequence
from math import prod
from typing import Any

import numpy as np
from numpy.typing import NDArray

# NumPy's stubs give plain float arithmetic several dtypes that do not mix.
FloatArray = NDArray[Any]
IntArray = NDArray[np.integer[Any]]
BoolArray = NDArray[np.bool_]
Factors = list[FloatArray]

# From this many rows, BLAS multiplies each small matrix faster than one tall one.
_FEWEST_ROWS = 16


def transform(array: FloatArray, matrices: Sequence[FloatArray | None]) -> FloatArray:
    """Multiply each trailing axis by a matrix: the mode products of a tensor.

    For two matrices A and B, each sample X becomes ``A' X B``.

    Args:
        array: Of shape ``(..., k_1, ..., k_d)``.
        matrices: For each of the last d axes, a matrix of shape ``(k_a, m_a)``, or
            ``None`` to leave that axis alone.

    Returns:
        An array of shape ``(..., m_1, ..., m_d)``.
    """
    first = array.ndim - len(matrices)
    for axis in reversed(range(first, array.ndim)):
        matrix = matrices[axis - first]
        if matrix is None:
            continue
        before, after = array.shape[:axis], array.shape[axis + 1 :]
        if after:
            array = matrix.T @ array.reshape(prod(before), len(matrix), prod(after))
        elif len(before) > 1 and before[-1] >= _FEWEST_ROWS:
            array = array @ np.ascontiguousarray(matrix)
        else:
            array = array.reshape(prod(before), len(matrix)) @ matrix
        array = array.reshape(*before, matrix.shape[1], *after)
    return array


def flat(design: FloatArray) -> FloatArray:
    """Return a design of shape ``(n, k_1, ..., k_d)`` as ``(n, k_1 ... k_d)``."""
    return design.reshape(len(design), prod(design.shape[1:]))


def inner(design: FloatArray, coef: FloatArray) -> FloatArray:
    """Return each sample's inner product with a coefficient.

    The result has the shape ``(n,)``; or ``(m, n)``, for a stack of m coefficients.
    """
    rows = flat(design)
    return rows @ coef.ravel() if coef.size == rows.shape[1] else flat(coef) @ rows.T


def outer_rows(factors: Sequence[FloatArray], n_terms: int) -> FloatArray:
    """Return each term's outer product as one row: ``(n_terms, k_1 ... k_d)``."""
    rows: FloatArray = np.ones((n_terms, 1))
    for factor in factors:
        rows = flat(rows[:, :, None] * factor[:, None, :])
    return rows


def by_term(design: FloatArray, factors: Sequence[FloatArray]) -> FloatArray:
    """Return each term's predictions, of shape ``(n_samples, n_terms)``."""
    return flat(design) @ outer_rows(factors, len(factors[0])).T


def compose(factors: Factors) -> FloatArray:
    """Return ``Σ_r f_1r ⊗ ... ⊗ f_dr``, of shape ``(k_1, ..., k_d)``."""
    total = outer_rows(factors[:-1], len(factors[0])).T @ factors[-1]
    return total.reshape([factor.shape[1] for factor in factors])


def contract(design: FloatArray, factors: Factors, axis: int) -> FloatArray:
    """Integrate each term's other factors out of a design, and leave one axis.

    For a surface X and the first axis this is ``X β_r``, the design of a regression
    for α_r.

    Returns:
        An array of shape ``(n, n_terms, k_axis)``.
    """
    n, size, n_terms = len(design), design.shape[axis + 1], len(factors[0])
    if not n:
        return np.empty((0, n_terms, size))
    left = outer_rows(factors[:axis], n_terms)
    if axis == len(factors) - 1:
        return left @ design.reshape(n, -1, size)
    right = outer_rows(factors[axis + 1 :], n_terms)
    partial = right @ design.reshape(-1, right.shape[1]).T
    partial = partial.reshape(n_terms, n, -1, size)
    if axis == 0:
        return partial[:, :, 0].transpose(1, 0, 2)
    return np.einsum("rnbk,rb->nrk", partial, left)


def axis_gram(design: FloatArray, axis: int) -> FloatArray:
    """Return the Gram matrix of the fibres along one axis: ``Σ_i X_i X_i'`` for 0."""
    fibres = np.moveaxis(design, axis + 1, -1).reshape(-1, design.shape[axis + 1])
    return fibres.T @ fibres


def balance(factors: Factors) -> Factors:
    """Rescale so that a term's factors have equal norms."""
    norms = np.array([np.linalg.norm(factor, axis=1) for factor in factors])
    common = np.prod(norms ** (1 / len(factors)), axis=0)
    ratios = common / np.where(norms > 0, norms, 1)
    return [f * ratio[:, None] for f, ratio in zip(factors, ratios, strict=True)]


def stack(first: Factors, second: Factors) -> Factors:
    """Return the terms of both."""
    return [np.concatenate(pair) for pair in zip(first, second, strict=True)]


def pad(factors: Factors, n_terms: int) -> Factors:
    """Add zero terms, up to a count."""
    return [np.pad(f, ((0, max(n_terms - len(f), 0)), (0, 0))) for f in factors]


def orthogonal_terms(array: FloatArray, n_terms: int | None = None) -> Factors:
    """Split an array into orthogonal terms, and return the largest, in that order.

    For a matrix this is the SVD. With more axes, each right singular vector is
    folded and split in turn. All the terms together add up to the array.
    """
    if array.ndim == 1:
        return [array[None]]
    left, values, right = np.linalg.svd(flat(array), full_matrices=False)
    rests = [orthogonal_terms(row.reshape(array.shape[1:])) for row in right]
    first = np.repeat((left * values).T, len(rests[0][0]), axis=0)
    factors = balance([first, *map(np.concatenate, zip(*rests, strict=True))])
    order = np.argsort(-np.linalg.norm(factors[0], axis=1), kind="stable")
    return [factor[order[:n_terms]] for factor in factors]


def from_coordinates(factors: Factors, matrices: Sequence[FloatArray]) -> Factors:
    """Expand factors that are given as weights on the columns of each axis's matrix.

    One matrix more than there are factors, of one column, gives every term that column
    as a further factor.
    """
    ones = np.ones((len(factors[0]), 1))
    return [f @ matrix.T for f, matrix in zip([*factors, ones], matrices, strict=False)]


def split_like(joined: FloatArray, designs: Sequence[FloatArray]) -> list[FloatArray]:
    """Undo the joining of some flattened designs, side by side, for any rows."""
    ends = np.cumsum([prod(design.shape[1:]) for design in designs])[:-1]
    pairs = zip(np.split(flat(joined), ends, axis=1), designs, strict=True)
    return [part.reshape(len(part), *design.shape[1:]) for part, design in pairs]
