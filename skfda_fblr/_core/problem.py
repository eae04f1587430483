"""Reduce samples, at an estimate of their likelihood, to plain least squares."""

from dataclasses import dataclass, replace
from functools import reduce

import numpy as np
from scipy.linalg import lapack

from .families import Family
from .linear import triangular_root
from .tensor import flat, inner
from .types import FloatArray, IntArray

_ROWS_PER_BLOCK = 2048
# The noise variance is kept above this share of the response's, so that noiseless
# data have a finite optimum.
_NOISE_FLOOR = 1e-12


@dataclass(frozen=True)
class Samples:
    """Projected samples.

    Attributes:
        unpenalised: Columns for the intercept and covariates; there may be none.
        weights: Positive, and adding up to the number of samples that they stand for.
        offset: A known part of the linear predictor.
    """

    design: FloatArray
    response: FloatArray
    unpenalised: FloatArray
    weights: FloatArray
    offset: FloatArray


@dataclass(frozen=True)
class Estimate:
    """Where a likelihood is approximated: a family, and each linear predictor."""

    family: Family
    predictor: FloatArray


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
        constant: What turns this problem's log evidence into the true likelihood's.
    """

    design: FloatArray
    response: FloatArray
    n_samples: float
    fixed: FixedEffects
    constant: float
    samples: Samples
    estimate: Estimate

    @property
    def dof(self) -> float:
        """The degrees of freedom that the fixed effects leave."""
        return self.n_samples - len(self.fixed.on_response)

    @property
    def known_noise(self) -> bool:
        """Whether the noise variance is the family's dispersion, or to be estimated."""
        return not self.estimate.family.is_least_squares

    @property
    def is_trivial(self) -> bool:
        """Whether the fixed effects leave nothing to predict, or to predict from."""
        size = np.sqrt(self.samples.weights @ self.samples.response**2)
        return bool(
            np.linalg.norm(self.response) <= 1e-13 * size
            or np.linalg.norm(self.design) <= 1e-13 * np.sqrt(self.n_samples)
        )

    def residual(self, coef: FloatArray) -> FloatArray:
        """Return the response less its prediction."""
        return self.response - inner(self.design, coef)

    def predict(self, coef: FloatArray, samples: Samples) -> FloatArray:
        """Return the linear predictor of some samples, with the best fixed effects."""
        fixed = samples.unpenalised @ self.fixed.coefficients(coef)
        return inner(samples.design, coef) + fixed + samples.offset

    def noise(self, squares: float, used: float = 0.0) -> float:
        """Estimate the noise variance from a sum of squares and the dof it used."""
        if self.known_noise:
            return self.estimate.family.dispersion
        floor = _NOISE_FLOOR * float(np.vdot(self.response, self.response))
        return (squares + floor) / max(self.dof - used, 0.5)

    def log_evidence(self, minimum: float, log_det: float) -> float:
        """Return a ridge fit's log marginal likelihood, up to a shared constant."""
        noise = self.noise(minimum)
        loss = minimum / noise if self.known_noise else self.dof * np.log(noise)
        return self.constant - log_det - loss / 2

    def on_rows(self, rows: IntArray) -> "LeastSquares":
        """Return the problem of some of the samples."""
        estimate = replace(self.estimate, predictor=self.estimate.predictor[rows])
        return least_squares(subset(self.samples, rows), estimate)


def subset(samples: Samples, rows: IntArray) -> Samples:
    """Return some samples, with weights of the same mean as before."""
    part = Samples(*(None if x is None else x[rows] for x in vars(samples).values()))  # type: ignore[arg-type]
    share = samples.weights.mean() / part.weights.mean()
    return replace(part, weights=part.weights * share)


def least_squares(samples: Samples, estimate: Estimate) -> LeastSquares:
    """Return the quadratic approximation of the likelihood at an estimate."""
    family, design, columns = estimate.family, flat(samples.design), samples.unpenalised
    working, weights = family.working(samples.response, estimate.predictor)
    weights, response = weights * samples.weights, working - samples.offset
    root = np.sqrt(weights)
    inverse = np.linalg.pinv(columns * root[:, None])
    on_response, on_design = (inverse * root) @ response, (inverse * root) @ design

    def rows(index: slice) -> FloatArray:
        block = np.column_stack([design[index], response[index]])
        block -= columns[index] @ np.column_stack([on_design, on_response])
        block *= root[index, None]
        return block

    if len(design) <= design.shape[1] + 1:
        table = rows(slice(None))
    else:
        starts = range(0, len(design), _ROWS_PER_BLOCK)
        blocks = (rows(slice(start, start + _ROWS_PER_BLOCK)) for start in starts)
        table = _gram_root(reduce(np.add, (block.T @ block for block in blocks)))
    shape = samples.design.shape[1:]
    fixed = FixedEffects(
        on_response,
        on_design.reshape(len(on_design), *shape),
        triangular_root(inverse.T),
    )
    constant = 0.0
    if not family.is_least_squares:
        likelihoods = family.log_likelihood(samples.response, estimate.predictor)
        squares = weights @ (working - estimate.predictor) ** 2 / family.dispersion
        constant = samples.weights @ likelihoods + squares / 2
        constant += np.linalg.slogdet(fixed.root)[1]
    return LeastSquares(
        np.ascontiguousarray(table[:, :-1]).reshape(len(table), *shape),
        table[:, -1].copy(),
        float(samples.weights.sum()),
        fixed,
        float(constant),
        samples,
        estimate,
    )


def _gram_root(gram: FloatArray) -> FloatArray:
    """Return as few rows as possible that have this Gram matrix."""
    scale = np.sqrt(gram.diagonal())
    safe = np.where(scale > 0, scale, 1)
    upper, pivots, rank, _ = lapack.dpstrf(gram / safe / safe[:, None], tol=1e-15)
    return np.triu(upper[: max(rank, 1)])[:, np.argsort(pivots)] * scale
