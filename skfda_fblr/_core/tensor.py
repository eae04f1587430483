"""Products and decompositions of arrays with any number of axes.

A *design* has samples first, then one axis per functional axis. *Factors* hold one
``(n_terms, size)`` matrix per axis, and stand for the sum of their rows' outer
products.
"""

from collections.abc import Sequence
from math import prod

import numpy as np

from .types import FloatArray

Factors = list[FloatArray]

# From this many rows, BLAS multiplies each small matrix faster than one tall one.
_FEWEST_ROWS = 16


def transform(array: FloatArray, matrices: Sequence[FloatArray | None]) -> FloatArray:
    """Multiply each trailing axis by its ``(old, new)`` matrix; ``None`` skips one."""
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
    """Return one row per sample."""
    return design.reshape(len(design), prod(design.shape[1:]))


def inner(design: FloatArray, coef: FloatArray) -> FloatArray:
    """Return each sample's inner product with a coefficient, or a stack of them."""
    rows = flat(design)
    return rows @ coef.ravel() if coef.size == rows.shape[1] else flat(coef) @ rows.T


def outer_rows(factors: Sequence[FloatArray], n_terms: int) -> FloatArray:
    """Return each term's outer product as one row."""
    rows: FloatArray = np.ones((n_terms, 1))
    for factor in factors:
        rows = flat(rows[:, :, None] * factor[:, None, :])
    return rows


def compose(factors: Factors) -> FloatArray:
    """Return the sum of the terms."""
    total = outer_rows(factors[:-1], len(factors[0])).T @ factors[-1]
    return total.reshape([factor.shape[1] for factor in factors])


def contract(design: FloatArray, factors: Factors, axis: int) -> FloatArray:
    """Integrate out every axis but one, term by term: ``(samples, terms, size)``."""
    n, size, n_terms = len(design), design.shape[axis + 1], len(factors[0])
    if not n:
        return np.empty((0, n_terms, size))
    left = outer_rows(factors[:axis], n_terms)
    if axis == len(factors) - 1:
        return left @ design.reshape(n, -1, size)
    right = outer_rows(factors[axis + 1 :], n_terms)
    partial = (right @ design.reshape(-1, right.shape[1]).T).reshape(
        n_terms, n, -1, size
    )
    if axis == 0:
        return partial[:, :, 0].transpose(1, 0, 2)
    return np.einsum("rnbk,rb->nrk", partial, left)


def axis_gram(design: FloatArray, axis: int) -> FloatArray:
    """Return the Gram matrix of all the fibres along one axis."""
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


def orthogonal_terms(array: FloatArray) -> Factors:
    """Split an array exactly into orthogonal terms, the largest first.

    For a matrix this is the SVD. With more axes, each right singular vector is
    folded and split in turn.
    """
    if array.ndim == 1:
        return [array[None]]
    left, values, right = np.linalg.svd(flat(array), full_matrices=False)
    rests = [orthogonal_terms(row.reshape(array.shape[1:])) for row in right]
    factors = [np.repeat((left * values).T, len(rests[0][0]), axis=0)]
    factors += [np.concatenate(parts) for parts in zip(*rests, strict=True)]
    return by_size(factors)


def by_size(factors: Factors) -> Factors:
    """Balance the terms and put the largest first."""
    factors = balance(factors)
    order = np.argsort(-np.linalg.norm(factors[0], axis=1), kind="stable")
    return [factor[order] for factor in factors]


def leading_terms(array: FloatArray, n_terms: int) -> Factors:
    """Return the largest orthogonal terms of an array."""
    return [factor[:n_terms] for factor in orthogonal_terms(array)]


def from_coordinates(factors: Factors, matrices: Sequence[FloatArray]) -> Factors:
    """Expand factors given as weights on the columns of each axis's matrix."""
    return [f @ matrix.T for f, matrix in zip(factors, matrices, strict=True)]
