"""Ridge regression as a Gaussian posterior. Every fit in the package ends here.

A fit's *weights* w have a standard normal prior, in units of the noise, and its
*features* F are their columns in the regression. With n rows and p weights the
posterior has the covariance ``(I + F' F)⁻¹``. That is the *primal* form, which costs
``n p²``. The *dual* form, ``I - F' (I + F F')⁻¹ F``, costs ``n² p``.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import blas, lapack

from .tensor import FloatArray

# Beyond this, rounding in the Gram matrix rivals the identity added to it.
_LARGEST_SAFE_TRACE = 1e11
# Below this, quicker formulas that lose some digits lose none that matter.
_WELL_CONDITIONED = 1e7


@dataclass(frozen=True)
class Covariance:
    """The posterior covariance of p weights, in units of the noise.

    It is ``R' R`` in the primal form, and ``R' R + I - E' E`` in the dual.

    Attributes:
        root: R, of shape ``(r, p)``.
        explained: E, of shape ``(n, p)``; ``None`` in the primal form.
        complement: A matrix C with ``C C' = I - E E'``. It lets a variance be a sum of
            squares, with no cancellation.
        n_tuning: How many of R's last rows stand for the uncertainty of the
            hyperparameters.
    """

    root: FloatArray
    explained: FloatArray | None = None
    complement: FloatArray | None = None
    n_tuning: int = 0

    def spread(self, rows: FloatArray) -> FloatArray:
        """Return S, such that ``S S'`` is the covariance of ``rows @ weights``."""
        parts = [rows @ self.root.T]
        if self.explained is not None and self.complement is not None:
            along = rows @ self.explained.T
            parts += [rows - along @ self.explained, along @ self.complement]
        return np.hstack(parts)

    def of(self, rows: FloatArray) -> FloatArray:
        """Return the variance of each entry of ``rows @ weights``."""
        if self.explained is not None and np.vdot(rows, rows) < _WELL_CONDITIONED:
            parts = rows, rows @ self.root.T, rows @ self.explained.T
            prior, added, learnt = (np.einsum("ij,ij->i", part, part) for part in parts)
            return np.maximum(prior + added - learnt, 0)
        spread = self.spread(rows)
        return np.einsum("ij,ij->i", spread, spread)

    def draws(self, count: int, rng: np.random.Generator) -> FloatArray:
        """Return normal rows with this covariance, of shape ``(count, p)``."""
        rows = rng.normal(size=(count, len(self.root))) @ self.root
        if self.explained is not None and self.complement is not None:
            prior = rng.normal(size=rows.shape)
            noise = rng.normal(size=(count, self.complement.shape[1]))
            along = noise @ self.complement.T - prior @ self.explained.T
            rows += prior + along @ self.explained
        return rows

    def given_tuning(self) -> "Covariance":
        """Return the covariance as if the hyperparameters were known."""
        root = self.root[: len(self.root) - self.n_tuning]
        return Covariance(root, self.explained, self.complement)

    def times(self, rows: FloatArray) -> FloatArray:
        """Return ``rows @ covariance``."""
        product = rows @ self.root.T @ self.root
        if self.explained is not None:
            product += rows - rows @ self.explained.T @ self.explained
        return product

    def part(self, index: slice) -> "Covariance":
        """Return the marginal covariance of some of the weights."""
        root = self.root[:, index]
        is_whole = root.shape == self.root.shape
        if is_whole or self.explained is None or self.complement is None:
            return replace(self, root=root)
        rest = np.delete(self.explained, index, axis=1)
        complement = triangular_root(np.vstack([self.complement.T, rest.T]))
        return Covariance(root, self.explained[:, index], complement.T, self.n_tuning)


class Ridge:
    """Minimise ``|y - F w|² + |w|²``, in whichever form is smaller.

    Args:
        features: F, of shape ``(n, p)``.
        response: y, of shape ``(n,)``; or m responses, of shape ``(m, n)``.

    Attributes:
        mean: The minimiser, of shape ``(p,)`` or ``(m, p)``.
        minimum: The minimum, summed over the responses.
        log_det: ``m log|I + F' F| / 2``.
    """

    def __init__(self, features: FloatArray, response: FloatArray) -> None:
        self.features, self.response = features, response
        self.n_responses = len(np.atleast_2d(response))
        # A compressed problem has one row more than columns; its slopes need the dual.
        self.is_dual = len(features) <= features.shape[1] + 1
        tall = features.T if self.is_dual else features
        gram = tall.T @ tall
        self._trace = np.trace(gram)
        if self._trace < _LARGEST_SAFE_TRACE:
            gram.flat[:: len(gram) + 1] += 1
            lower = lapack.dpotrf(gram.T, lower=1, overwrite_a=1)[0]
        else:
            lower = triangular_root(np.vstack([tall, np.eye(len(gram))])).T
        self._lower = lower
        self.log_det = self.n_responses * float(np.log(np.abs(lower.diagonal())).sum())

        right = response if self.is_dual else response @ features
        half = lapack.dtrtrs(lower, right.T, lower=1)[0]
        solved = lapack.dtrtrs(lower, half, lower=1, trans=1)[0].T
        if self.is_dual:
            is_exact = self._trace <= _WELL_CONDITIONED
            self.mean = solved @ features if is_exact else half.T @ self._whitened
            self.minimum = float(np.vdot(half, half))
        else:
            self.mean, residual = solved, response - solved @ features.T
            self.minimum = float(np.vdot(residual, residual) + np.vdot(solved, solved))

    @property
    def explained(self) -> FloatArray:
        """The prior covariance less the posterior's: ``F' (I + F F')⁻¹ F``."""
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
        """Return the posterior covariance Σ of the weights.

        If the prior covariance changes by H, the mean moves by ``Σ H mean``. So the
        hyperparameters' uncertainty can be added, to first order (Kass and Steffey,
        1989).

        Args:
            shifts: Rows ``H @ mean``, one for each independent error of one standard
                deviation in the hyperparameters.
        """
        plain = Covariance(self._inverse)
        if self.is_dual:
            plain = Covariance(self.features[:0].copy(), self._whitened, self._inverse)
        if shifts is None:
            return plain
        if len(shifts) > shifts.shape[1]:
            shifts = triangular_root(shifts)
        root = np.vstack([plain.root, plain.times(shifts)])
        return replace(plain, root=root, n_tuning=len(shifts))

    def variances(self, rows: FloatArray) -> FloatArray:
        """Return ``covariance().of(rows)``; for a few rows this is much quicker."""
        if self.is_dual and np.vdot(rows, rows) > _WELL_CONDITIONED:
            return self.covariance().of(rows)
        squares = np.sum(self._half_solved(rows) ** 2, axis=1)
        if self.is_dual:
            return np.maximum(np.sum(rows**2, axis=1) - squares, 0)
        return squares

    def explained_products(self, rows: FloatArray) -> FloatArray:
        """Return ``rows @ explained @ rows.T``; a row has weights for each response."""
        half = self._half_solved(rows.reshape(-1, self.features.shape[1]))
        half = half.reshape(len(rows), -1)
        return half @ half.T if self.is_dual else rows @ rows.T - half @ half.T

    def _half_solved(self, rows: FloatArray) -> FloatArray:
        """Return ``rows @ L⁻ᵀ``, or in the dual form ``rows @ F' L⁻ᵀ``."""
        right = self.features @ rows.T if self.is_dual else rows.T
        return lapack.dtrtrs(self._lower, right, lower=1)[0].T

    @cached_property
    def _inverse(self) -> FloatArray:
        """L⁻¹, where L is the Cholesky root of the identity plus the Gram matrix."""
        return lapack.dtrtri(self._lower, lower=1)[0]

    @cached_property
    def _whitened(self) -> FloatArray:
        """``L⁻¹ F``, in the dual form. A product is quicker than a solve."""
        options = {"side": 1, "lower": 1, "trans_a": 1}
        if self._trace > _WELL_CONDITIONED:
            return blas.dtrsm(1.0, self._lower, self.features.T, **options).T
        return blas.dtrmm(1.0, self._inverse, self.features.T, **options).T


def ridge_path(
    features: FloatArray, response: FloatArray, penalties: FloatArray
) -> tuple[FloatArray, FloatArray, FloatArray, FloatArray]:
    """Summarise the fits with the penalties ``λ |w|²``, from one decomposition.

    If ``F F'`` has the eigenvalues e_j, a fit leaves the share ``1 / (1 + e_j / λ)`` of
    the response along each eigenvector.

    Returns:
        For each λ: the minimum, ``Ridge.log_det``, the residual sum of squares, and
        the degrees of freedom.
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
    log_dets = -len(along) * np.log(left).sum(axis=1) / 2
    dofs = (1 - left).sum(axis=1)
    return outside + left @ squares, log_dets, outside + left**2 @ squares, dofs


def triangular_root(rows: FloatArray) -> FloatArray:
    """Return the upper triangular R with ``R' R = rows' rows``."""
    return np.asarray(np.linalg.qr(rows, mode="r"))


def gram_root(gram: FloatArray) -> FloatArray:
    """Return R with ``R' R = gram`` and as few rows as possible, by pivoting."""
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


def orthonormaliser(gram: FloatArray, tolerance: float = 1e-13) -> FloatArray:
    """Return W with ``W' gram W = I``, leaving out directions that are rounding."""
    values, vectors = positive_part(gram, tolerance)
    return vectors / np.sqrt(values)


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
