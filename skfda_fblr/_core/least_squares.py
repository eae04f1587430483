"""Reduce samples, at an estimate of their likelihood, to plain least squares."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from typing import Any

import numpy as np

from .families import Family, Nuisance
from .mixed_model import Whitening, whitening
from .newton import Derivatives
from .random_effects import RandomEffect
from .reml import TALL
from .ridge import Ridge, gram_root, triangular_root
from .tensor import flat, inner
from .types import FloatArray, IntArray

_ROWS_PER_BLOCK = 2048
# Wider designs are only fitted by terms, which cost less than their Gram matrix would.
_WIDEST_COMPRESSED = 4400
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
        random_effects: The random effects that samples share.
        other_terms: The design of the model's other blocks, whose weights are
            standard normal in units of the noise.
    """

    design: FloatArray
    response: FloatArray
    unpenalised: FloatArray
    weights: FloatArray
    offset: FloatArray
    random_effects: Sequence[RandomEffect] = ()
    other_terms: FloatArray | None = None


@dataclass(frozen=True)
class Estimate:
    """Where a likelihood is approximated: a family, and each linear predictor.

    Attributes:
        variances: For each component, its variance over the dispersion, and its range.
            With no rows, the samples are taken as independent.
    """

    family: Family
    predictor: FloatArray
    variances: FloatArray = field(default_factory=lambda: np.empty((0, 2)))

    def on_rows(self, rows: IntArray) -> "Estimate":
        """Return the estimate for some of the samples."""
        return Estimate(self.family.on_rows(rows), self.predictor[rows], self.variances)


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
        return self.on_response.T - inner(self.on_design, coef)

    def at_known_level(self) -> "FixedEffects":
        """Take out the variance of the mean predictor, where only contrasts count."""
        level = np.linalg.inv(self.root)[0]
        own = np.outer(level, level @ self.root) / (level @ level)
        return replace(self, root=self.root - own)


@dataclass(frozen=True)
class LeastSquares:
    """A design and response with the weights applied and the fixed effects removed.

    Rows are not samples: many samples are compressed to one row more than there
    are coefficients, with the same sums of squares. Several responses that share
    their tuning are stacked on a first axis.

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
    whitening: Whitening
    nuisance: Nuisance | None = None

    @cached_property
    def memo(self) -> dict[Any, Any]:
        """Summaries of the design that several fits need, once they are computed."""
        return {}

    @property
    def dof(self) -> float:
        """The degrees of freedom that the fixed effects leave."""
        return (self.n_samples - len(self.fixed.root)) * len(
            np.atleast_2d(self.response)
        )

    @property
    def is_stacked(self) -> bool:
        """Whether it has several responses, which only unlimited ranks can share."""
        return self.response.ndim == 2

    @property
    def is_noise_known(self) -> bool:
        """Whether the noise variance is the family's dispersion, or to be estimated."""
        return not self.estimate.family.is_least_squares

    @property
    def is_trivial(self) -> bool:
        """Whether the fixed effects leave nothing to predict, or to predict from."""
        size = np.linalg.norm(self.whitening.root * self.working)
        return bool(
            np.linalg.norm(self.response) <= 1e-13 * size
            or np.linalg.norm(self.design) <= 1e-13 * np.sqrt(self.n_samples)
        )

    def residual(self, coef: FloatArray) -> FloatArray:
        """Return the response less its prediction."""
        return self.response - inner(self.design, coef)

    def scores(self, coef: FloatArray) -> FloatArray:
        """Return each sample's residual, times the inverse of their covariance."""
        residual = self.working - self._fixed(coef, self.samples)
        if self.nuisance is not None:
            residual += self.nuisance.shift
        return self.whitening.solve(residual.T).T

    def fitted(self, coef: FloatArray) -> FloatArray:
        """Return each sample's linear predictor, with its random effects."""
        if not self.whitening.steps:
            return self._fixed(coef, self.samples)
        scores = self.scores(coef)
        fitted = self.working - scores / self.whitening.root**2
        if self.nuisance is not None:
            features, shift, _ = self.nuisance
            fitted += shift - features @ (scores @ features)
            # No likelihood settles the level, so it is kept at zero.
            fitted -= np.average(fitted, weights=self.samples.weights)
        return fitted

    def predict(self, coef: FloatArray, samples: Samples) -> FloatArray:
        """Return the linear predictor of samples from new groups."""
        if samples.other_terms is None or self.samples.other_terms is None:
            return self._fixed(coef, samples)
        weights = self.scores(coef) @ self.samples.other_terms
        return self._fixed(coef, samples) + weights @ samples.other_terms.T

    def _fixed(self, coef: FloatArray, samples: Samples) -> FloatArray:
        fixed = self.fixed.coefficients(coef) @ samples.unpenalised.T
        return inner(samples.design, coef) + fixed + samples.offset

    @cached_property
    def working(self) -> FloatArray:
        """The working response of each sample."""
        estimate = self.estimate
        return estimate.family.working(self.samples.response, estimate.predictor)[0]

    def noise(self, squares: float, used: float = 0.0) -> float:
        """Estimate the noise variance from a sum of squares and the dof it used."""
        if self.is_noise_known:
            return self.estimate.family.dispersion
        floor = _NOISE_FLOOR * float(np.vdot(self.response, self.response))
        used *= len(np.atleast_2d(self.response))
        return (squares + floor) / max(self.dof - used, 0.5)

    def log_marginal(self, minimum: float, log_det: float) -> float:
        """Return a ridge fit's log marginal likelihood, up to a shared constant."""
        noise = self.noise(minimum)
        loss = minimum / noise if self.is_noise_known else self.dof * np.log(noise)
        return self.constant - log_det - loss / 2

    def derivatives(
        self, ridge: Ridge, moved: FloatArray, traces: FloatArray, products: FloatArray
    ) -> Derivatives:
        """Differentiate a ridge fit's log marginal likelihood by some hyperparameters.

        Each has a derivative H of the weights' prior covariance, and T is the prior
        covariance less the posterior's.

        Args:
            ridge: The fit.
            moved: The rows ``H @ ridge.mean``.
            traces: Those of ``H @ T``.
            products: ``moved @ T @ moved.T``.
        """
        noise, dof = (
            self.noise(ridge.minimum),
            np.inf if self.is_noise_known else self.dof,
        )
        fits = moved @ ridge.mean.ravel()
        return Derivatives.of(fits / noise, traces, products / noise, dof)

    def on_rows(self, rows: IntArray) -> "LeastSquares":
        """Return the problem of some of the samples."""
        return least_squares(subset(self.samples, rows), self.estimate.on_rows(rows))


def subset(samples: Samples, rows: IntArray) -> Samples:
    """Return some samples, with weights of the same mean as before."""
    weights = samples.weights[rows]
    return Samples(
        samples.design[rows],
        samples.response[..., rows],
        samples.unpenalised[rows],
        weights * (samples.weights.mean() / weights.mean()),
        samples.offset[rows],
        [each.on_rows(rows) for each in samples.random_effects],
        None if samples.other_terms is None else samples.other_terms[rows],
    )


def least_squares(
    samples: Samples, estimate: Estimate, *, compress: bool = True
) -> LeastSquares:
    """Return the quadratic approximation of the likelihood at an estimate.

    To ``compress`` many rows pays only if the problem is solved several times.
    """
    family, shape = estimate.family, samples.design.shape[1:]
    working, weights = family.working(samples.response, estimate.predictor)
    weights = weights * samples.weights
    design, columns, other_terms = (
        flat(samples.design),
        samples.unpenalised,
        samples.other_terms,
    )
    response, tables = (
        (working - samples.offset).T,
        [] if other_terms is None else [other_terms],
    )
    nuisance = family.nuisance(
        samples.response,
        estimate.predictor,
        samples.weights,
        [design, columns, *tables],
    )
    if nuisance is not None:
        response += nuisance.shift
        other_terms = np.hstack([*tables, nuisance.features])
    whiten = whitening(weights, samples.random_effects, estimate.variances, other_terms)
    root = whiten.root
    if whiten.steps:
        design, columns, response = map(whiten, (design, columns, response))
        root = np.ones(len(design))
    inverse = np.linalg.pinv(columns * root[:, None])
    on_design, on_response = (inverse * root) @ design, (inverse * root) @ response
    fixed = FixedEffects(
        on_response,
        on_design.reshape(len(on_design), *shape),
        triangular_root(inverse.T),
    )

    # A centred design of equal weights is used as it is, which saves a copy of it.
    is_centred = (
        (root == 1).all()
        and (columns == 1).all()
        and np.abs(on_design).max(initial=0) < 1e-14
    )

    def rows(index: slice) -> tuple[FloatArray, FloatArray]:
        if is_centred:
            return design[index], (response[index] - columns[index] @ on_response).T
        left = columns[index] @ -on_design
        left += design[index]
        left *= root[index, None]
        return left, (response[index] - columns[index] @ on_response).T * root[index]

    if not compress or design.shape[1] > min(
        len(design) / TALL - 2, _WIDEST_COMPRESSED
    ):
        left, right = rows(slice(None))
    else:
        starts = range(0, len(design), _ROWS_PER_BLOCK)
        pairs = (rows(slice(start, start + _ROWS_PER_BLOCK)) for start in starts)
        blocks = (np.column_stack([left, right.T]) for left, right in pairs)
        table = gram_root(reduce(np.add, (block.T @ block for block in blocks)))
        left, right = np.split(table, [design.shape[1]], axis=1)
        right = right.T.reshape(*response.shape[1:], -1)

    # The fixed effects are integrated out under a flat prior.
    constant = np.linalg.slogdet(fixed.root)[1] - whiten.log_det
    if family.is_least_squares:
        constant += (
            np.linalg.slogdet((samples.unpenalised.T * weights) @ samples.unpenalised)[
                1
            ]
            / 2
        )
    else:
        likelihoods = family.log_likelihood(samples.response, estimate.predictor)
        squares = weights @ (working - estimate.predictor) ** 2 / family.dispersion
        constant += samples.weights @ likelihoods + squares / 2
        constant += len(fixed.root) * np.log(family.dispersion) / 2
    if nuisance is not None:
        constant += nuisance.constant
        fixed = fixed.at_known_level()
    return LeastSquares(
        np.ascontiguousarray(left).reshape(len(left), *shape),
        np.ascontiguousarray(right),
        float(samples.weights.sum()),
        fixed,
        float(constant) * len(np.atleast_2d(right)),
        samples,
        estimate,
        whiten,
        nuisance,
    )
