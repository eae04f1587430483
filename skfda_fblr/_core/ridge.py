"""Ridge regression as a Gaussian posterior. Every fit in the package ends here."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import blas, lapack

from .types import FloatArray

# Beyond this, rounding in the Gram matrix rivals the identity added to it.
_LARGEST_SAFE_TRACE = 1e11
# Below this, quicker formulas that lose some digits lose none that matter.
_WELL_CONDITIONED = 1e7


@dataclass(frozen=True)
class Covariance:
    """A posterior covariance in units of the noise, kept as square roots.

    It is ``root.T @ root``. With fewer samples than weights, add the prior's identity
    less ``explained.T @ explained``. Then ``complement @ complement.T`` is
    ``I - explained @ explained.T``, which lets a variance be a sum of squares, with no
    cancellation.
    """

    root: FloatArray
    explained: FloatArray | None = None
    complement: FloatArray | None = None
    n_tuning: int = 0

    def spread(self, rows: FloatArray) -> FloatArray:
        """Return a root of the covariance of the rows' products with the weights."""
        parts = [rows @ self.root.T]
        if self.explained is not None and self.complement is not None:
            along = rows @ self.explained.T
            parts += [rows - along @ self.explained, along @ self.complement]
        return np.hstack(parts)

    def of(self, rows: FloatArray) -> FloatArray:
        """Return the variance of each row's product with the weights."""
        if self.explained is not None and np.vdot(rows, rows) < _WELL_CONDITIONED:
            parts = rows, rows @ self.root.T, rows @ self.explained.T
            prior, added, learnt = (np.einsum("ij,ij->i", part, part) for part in parts)
            return np.maximum(prior + added - learnt, 0)
        spread = self.spread(rows)
        return np.einsum("ij,ij->i", spread, spread)

    def draws(self, count: int, rng: np.random.Generator) -> FloatArray:
        """Return random rows with this covariance."""
        rows = rng.normal(size=(count, len(self.root))) @ self.root
        if self.explained is not None and self.complement is not None:
            prior = rng.normal(size=rows.shape)
            along = (
                rng.normal(size=(count, self.complement.shape[1])) @ self.complement.T
            )
            rows += prior + (along - prior @ self.explained.T) @ self.explained
        return rows

    def given_tuning(self) -> "Covariance":
        """Leave out the last ``n_tuning`` rows, which the hyperparameters add."""
        root = self.root[: len(self.root) - self.n_tuning]
        return Covariance(root, self.explained, self.complement)

    def shifted(self, rows: FloatArray) -> "Covariance":
        """Add independent errors that each push on the weights as one row does."""
        if len(rows) > rows.shape[1]:
            rows = triangular_root(rows)
        root = np.vstack([self.root, self.moves(rows)])
        return replace(self, root=root, n_tuning=self.n_tuning + len(rows))

    def moves(self, rows: FloatArray) -> FloatArray:
        """Return how far the weights move as each row pushes on them."""
        root = self.given_tuning().root
        moves = rows @ root.T @ root
        if self.explained is not None:
            moves += rows - rows @ self.explained.T @ self.explained
        return moves

    def part(self, index: slice) -> "Covariance":
        """Return the covariance of some of the weights."""
        root = self.root[:, index]
        if (
            self.explained is None
            or self.complement is None
            or root.shape == self.root.shape
        ):
            return replace(self, root=root)
        rest = np.delete(self.explained, index, axis=1)
        complement = triangular_root(np.vstack([self.complement.T, rest.T]))
        return Covariance(root, self.explained[:, index], complement.T, self.n_tuning)


class Ridge:
    """Minimise ``|response - features @ w|^2 + |w|^2``.

    The n-by-n or the p-by-p system is solved, whichever is smaller. A stack of
    responses gives a stack of minimisers, and the sums of the other results.

    Attributes:
        mean: The minimiser.
        minimum: The minimum.
        log_det: Half the log determinant of ``I + features.T @ features``.
    """

    def __init__(self, features: FloatArray, response: FloatArray) -> None:
        self.features, self.response = features, response
        # A compressed problem has one row more than columns; its slopes need the dual.
        self.is_dual = len(features) <= features.shape[1] + 1
        tall = features.T if self.is_dual else features
        self.gram = gram = tall.T @ tall
        if np.trace(gram) < _LARGEST_SAFE_TRACE:
            gram = gram.copy()
            gram.flat[:: len(gram) + 1] += 1
            self._lower = lapack.dpotrf(gram.T, lower=1, overwrite_a=1)[0]
        else:
            stacked = np.vstack([tall, np.eye(len(gram))])
            self._lower = triangular_root(stacked).T
        self.n_responses = len(np.atleast_2d(response))
        self.log_det = self.n_responses * float(
            np.log(np.abs(self._lower.diagonal())).sum()
        )

    @cached_property
    def mean(self) -> FloatArray:
        if self.is_dual and np.trace(self.gram) > _WELL_CONDITIONED:
            return self._half_solved @ self._whitened
        if self.is_dual:
            return self._solved(self._half_solved) @ self.features
        return self._solved(self._half_solved)

    @cached_property
    def minimum(self) -> float:
        if self.is_dual:
            return float(np.vdot(self._half_solved, self._half_solved))
        residual = self.response - self.mean @ self.features.T
        return float(np.vdot(residual, residual) + np.vdot(self.mean, self.mean))

    @cached_property
    def explained(self) -> FloatArray:
        """The prior covariance less the posterior's."""
        if self.is_dual:
            return self._whitened.T @ self._whitened
        return np.eye(len(self._lower)) - self._inverse.T @ self._inverse

    @property
    def explained_diagonal(self) -> FloatArray:
        """The diagonal of ``explained``."""
        if self.is_dual:
            return np.sum(self._whitened**2, axis=0)
        return 1 - np.sum(self._inverse**2, axis=0)

    @property
    def degrees_of_freedom(self) -> float:
        """The trace of the hat matrix."""
        return len(self._lower) - float(np.vdot(self._inverse.T, self._inverse.T))

    def covariance(self, shifts: FloatArray | None = None) -> Covariance:
        """Return the posterior covariance of the weights.

        Args:
            shifts: Rows ``H @ mean``, for independent random changes ``H`` of the
                prior covariance. Their effect on the mean is added.
        """
        plain = Covariance(self._inverse)
        if self.is_dual:
            plain = Covariance(self.features[:0].copy(), self._whitened, self._inverse)
        return plain if shifts is None else plain.shifted(shifts)

    def variances(self, rows: FloatArray) -> FloatArray:
        """Return ``covariance().of(rows)``; for a few rows this is much quicker."""
        if self.is_dual and np.vdot(rows, rows) > _WELL_CONDITIONED:
            return self.covariance().of(rows)
        right = self.features @ rows.T if self.is_dual else rows.T
        squares = np.sum(lapack.dtrtrs(self._lower, right, lower=1)[0] ** 2, axis=0)
        if self.is_dual:
            return np.maximum(np.sum(rows**2, axis=1) - squares, 0)
        return squares

    def explained_products(self, rows: FloatArray) -> FloatArray:
        """Return ``rows @ explained @ rows.T``; a row has weights for each response."""
        each = rows.reshape(-1, self.features.shape[1]).T
        half = lapack.dtrtrs(
            self._lower, self.features @ each if self.is_dual else each, lower=1
        )[0]
        half = half.T.reshape(len(rows), -1)
        return half @ half.T if self.is_dual else rows @ rows.T - half @ half.T

    def _solved(self, half: FloatArray) -> FloatArray:
        return lapack.dtrtrs(self._lower, half.T, lower=1, trans=1)[0].T

    @cached_property
    def _half_solved(self) -> FloatArray:
        right = self.response if self.is_dual else self.response @ self.features
        return lapack.dtrtrs(self._lower, right.T, lower=1)[0].T

    @cached_property
    def _inverse(self) -> FloatArray:
        return lapack.dtrtri(self._lower, lower=1)[0]

    @cached_property
    def _whitened(self) -> FloatArray:
        if np.trace(self.gram) > _WELL_CONDITIONED:
            return blas.dtrsm(
                1.0, self._lower, self.features.T, side=1, lower=1, trans_a=1
            ).T
        return blas.dtrmm(
            1.0, self._inverse, self.features.T, side=1, lower=1, trans_a=1
        ).T


def ridge_path(
    features: FloatArray, response: FloatArray, penalties: FloatArray
) -> tuple[FloatArray, FloatArray, FloatArray, FloatArray]:
    """Summarise the fits with penalty ``p * |w|^2``, from one eigendecomposition.

    Returns:
        For each ``p``: the minimum, ``Ridge.log_det``, the residual sum of squares,
        and the degrees of freedom.
    """
    if len(features) <= features.shape[1] + 1:
        values, vectors = np.linalg.eigh(features @ features.T)
    else:
        vectors, values, _ = np.linalg.svd(features, full_matrices=False)
        values = values**2
    along = np.atleast_2d(response) @ vectors
    outside = np.sum((response - along @ vectors.T) ** 2)
    squares = np.sum(along**2, axis=0)
    left = 1 / (1 + np.maximum(values, 0) / penalties[:, None])
    return (
        outside + left @ squares,
        -len(along) * np.log(left).sum(axis=1) / 2,
        outside + left**2 @ squares,
        (1 - left).sum(axis=1),
    )


def triangular_root(rows: FloatArray) -> FloatArray:
    """Return the upper triangular matrix with the same Gram matrix as these rows."""
    return np.asarray(np.linalg.qr(rows, mode="r"))


def gram_root(gram: FloatArray) -> FloatArray:
    """Return as few rows as possible that have this Gram matrix."""
    scale = np.sqrt(gram.diagonal())
    safe = np.where(scale > 0, scale, 1)
    upper, pivots, rank, _ = lapack.dpstrf(gram / safe / safe[:, None], tol=1e-15)
    return np.triu(upper[: max(rank, 1)])[:, np.argsort(pivots)] * scale


def positive_part(
    matrix: FloatArray, tolerance: float = 1e-13
) -> tuple[FloatArray, FloatArray]:
    """Return a symmetric matrix's eigenpairs above rounding, the largest first."""
    values, vectors = np.linalg.eigh(matrix)
    keep = values > tolerance * values.max(initial=0)
    return values[keep][::-1], vectors[:, keep][:, ::-1]


def leading_directions(rows: FloatArray, count: int) -> FloatArray:
    """Return orthonormal columns that about span the leading right singular vectors.

    This is the randomised range finder of Halko, Martinsson and Tropp (2011).
    """
    if count >= rows.shape[1]:
        return np.eye(rows.shape[1])
    size = rows.shape[1], min(count, len(rows))
    # The columns' signs may be those of eigenvectors, which must not change the result.
    signs = np.copysign(1, np.einsum("ij,ij->i", rows, rows) @ rows)
    sketch = rows @ (signs[:, None] * np.random.default_rng(0).normal(size=size))
    return np.linalg.qr(rows.T @ sketch)[0]
