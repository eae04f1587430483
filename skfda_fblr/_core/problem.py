"""Reduce weighted samples with unpenalised terms to one plain least-squares problem."""

from dataclasses import dataclass
from functools import reduce

import numpy as np
from scipy.linalg import lapack

from .linear import triangular_root
from .tensor import flat, inner
from .types import FloatArray, IntArray

_ROWS_PER_BLOCK = 2048
# The noise variance is kept above this share of the response's, so that noiseless
# data have a finite optimum.
_NOISE_FLOOR = 1e-12


@dataclass(frozen=True)
class FixedEffects:
    """The intercept and covariates, as regressions of everything else on them.

    Attributes:
        on_response: Their coefficients for the response.
        on_design: Their coefficients for each entry of the design.
        root: A root of the inverse of their weighted Gram matrix.
    """

    on_response: FloatArray
    on_design: FloatArray
    root: FloatArray

    def coefficients(self, coef: FloatArray) -> FloatArray:
        """Return their best coefficients beside a functional coefficient."""
        return self.on_response - inner(self.on_design, coef)


@dataclass(frozen=True)
class LeastSquares:
    """A design and response with the weights applied and the fixed effects removed.

    Rows are not samples: many samples are compressed to one row more than there
    are coefficients, with the same sums of squares.

    Attributes:
        n_samples: How many samples the rows stand for.
        known_noise: Whether the noise variance is 1, rather than to be estimated.
        offset: What turns this problem's log evidence into the true likelihood's.
    """

    design: FloatArray
    response: FloatArray
    n_samples: float
    fixed: FixedEffects
    known_noise: bool = False
    offset: float = 0.0

    @property
    def dof(self) -> float:
        """The degrees of freedom that the fixed effects leave."""
        return self.n_samples - len(self.fixed.on_response)

    def residual(self, coef: FloatArray) -> FloatArray:
        """Return the response less its prediction."""
        return self.response - inner(self.design, coef)

    def noise(self, squares: float, used: float = 0.0) -> float:
        """Estimate the noise variance from a sum of squares and the dof it used."""
        if self.known_noise:
            return 1.0
        return (squares + self._floor) / max(self.dof - used, 0.5)

    def log_evidence(self, minimum: float, log_det: float) -> float:
        """Return a ridge fit's log marginal likelihood, up to a shared constant."""
        if self.known_noise:
            return self.offset - log_det - minimum / 2
        return -log_det - self.dof / 2 * np.log(self.noise(minimum))

    @property
    def _floor(self) -> float:
        return _NOISE_FLOOR * float(self.response @ self.response)


@dataclass(frozen=True)
class Sample:
    """Projected samples.

    Attributes:
        unpenalised: Columns for the intercept and covariates; there may be none.
        weights: One for each sample; only their ratios matter.
        n_samples: How many samples the weights stand for.
    """

    design: FloatArray
    response: FloatArray
    unpenalised: FloatArray
    weights: FloatArray
    n_samples: float

    @property
    def counts(self) -> FloatArray:
        """The weights, scaled to add up to ``n_samples``."""
        return self.weights * (self.n_samples / self.weights.sum())

    def subset(self, rows: IntArray) -> "Sample":
        """Return some of the samples."""
        weights = self.weights[rows]
        return Sample(
            self.design[rows],
            self.response[rows],
            self.unpenalised[rows],
            weights,
            int(np.count_nonzero(weights)),
        )

    def predict(self, coef: FloatArray, fixed: FixedEffects) -> FloatArray:
        """Return the linear predictor of each sample."""
        return inner(self.design, coef) + self.unpenalised @ fixed.coefficients(coef)

    def least_squares(self) -> LeastSquares:
        """Return the problem of predicting the response."""
        return self.working_problem(self.response, self.counts)

    def working_problem(
        self, response: FloatArray, weights: FloatArray
    ) -> LeastSquares:
        """Return the problem for another response, with weights taken as they are."""
        design, columns, root = flat(self.design), self.unpenalised, np.sqrt(weights)
        inverse = np.linalg.pinv(columns * root[:, None])
        on_response, on_design = (inverse * root) @ response, (inverse * root) @ design

        def rows(index: IntArray) -> FloatArray:
            block = np.empty((len(index), design.shape[1] + 1))
            block[:, :-1] = design[index] - columns[index] @ on_design
            block[:, -1] = response[index] - columns[index] @ on_response
            block *= root[index, None]
            return block

        used = np.flatnonzero(weights)
        if len(used) <= design.shape[1] + 1:
            table = rows(used)
        else:
            blocks = map(rows, np.array_split(used, len(used) // _ROWS_PER_BLOCK + 1))
            table = _gram_root(reduce(np.add, (block.T @ block for block in blocks)))
        shape = self.design.shape[1:]
        fixed = FixedEffects(
            on_response,
            on_design.reshape(len(on_design), *shape),
            triangular_root(inverse.T),
        )
        return LeastSquares(
            np.ascontiguousarray(table[:, :-1]).reshape(len(table), *shape),
            table[:, -1].copy(),
            self.n_samples,
            fixed,
        )


def _gram_root(gram: FloatArray) -> FloatArray:
    """Return as few rows as possible that have this Gram matrix."""
    scale = np.sqrt(gram.diagonal())
    safe = np.where(scale > 0, scale, 1)
    upper, pivots, rank, _ = lapack.dpstrf(gram / safe / safe[:, None], tol=1e-15)
    return np.triu(upper[: max(rank, 1)])[:, np.argsort(pivots)] * scale
