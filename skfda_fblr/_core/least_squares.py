"""Reduce samples, at an estimate of their likelihood, to plain least squares.

Every solver sees only a ``LeastSquares``. To make one, the family gives a working
response and weights, the random effects and the other blocks are whitened, and the
fixed effects are regressed out.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .families import Family, Nuisance
from .mixed_model import Whitening
from .newton import Derivatives
from .random_effects import RandomEffect
from .reml import TALL
from .ridge import Ridge, gram_root, triangular_root
from .tensor import FloatArray, IntArray, flat, inner

_ROWS_PER_BLOCK = 2048
# Wider designs are only fitted by terms, which cost less than their Gram matrix would.
_WIDEST_COMPRESSED = 4400
# The noise variance is kept above this share of the response's, so that noiseless
# data have a finite optimum.
_NOISE_FLOOR = 1e-12


@dataclass(frozen=True)
class Samples:
    """The n samples of one block, projected on its bases.

    Attributes:
        design: Of shape ``(n, k_1, ..., k_d)``.
        response: Of shape ``(n,)``; or ``(m, n)`` for m that share their tuning.
        unpenalised: Columns for the intercept and covariates; there may be none.
        weights: Positive, and adding up to the number of samples that they stand for.
        offset: A known part of the linear predictor.
        random_effects: The groupings and processes that samples share.
        other_terms: The features of the model's other blocks, whose weights are
            standard normal in units of the noise.
        trials: What each response is a share of. They are a factor of the weights.
    """

    design: FloatArray
    response: FloatArray
    unpenalised: FloatArray
    weights: FloatArray
    offset: FloatArray
    random_effects: Sequence[RandomEffect] = ()
    other_terms: FloatArray | None = None
    trials: FloatArray | None = None

    def precisions(self, family: Family) -> FloatArray:
        """Return the weights, over each sample's overdispersion relative to φ's."""
        if self.trials is None:
            return self.weights
        excess = family.out_of(self.trials).dispersion * self.trials
        return self.weights * (family.dispersion * family.denominator / excess)


@dataclass(frozen=True)
class Estimate:
    """Where a likelihood is approximated: a family, and each linear predictor.

    Attributes:
        variances: For each random effect, its variance over the dispersion, and its
            range. With no rows, the samples are taken as independent.
    """

    family: Family
    predictor: FloatArray
    variances: FloatArray = field(default_factory=lambda: np.empty((0, 2)))

    def on_rows(self, rows: IntArray) -> "Estimate":
        """Return the estimate for some of the samples."""
        return Estimate(self.family.on_rows(rows), self.predictor[rows], self.variances)


@dataclass(frozen=True)
class FixedEffects:
    """The c columns C of intercept and covariates, as regressions of the rest on them.

    Attributes:
        on_response: Their coefficients for the response, of shape ``(c,)``.
        on_design: Those for each entry of the design, of shape ``(c, k_1, ..., k_d)``.
        root: R, with ``R' R = (C' V⁻¹ C)⁻¹``.
    """

    on_response: FloatArray
    on_design: FloatArray
    root: FloatArray

    def coefficients(self, coef: FloatArray) -> FloatArray:
        """Return their best coefficients beside a functional coefficient."""
        return self.on_response.T - inner(self.on_design, coef)


@dataclass
class LeastSquares:
    """A design and response that are whitened, and have the fixed effects removed.

    Rows are not samples: many samples are compressed to one row more than there
    are coefficients, with the same sums of squares.

    Attributes:
        n_samples: How many samples the rows stand for.
        constant: What turns this problem's log marginal likelihood into the family's.
        working: The working response of each sample.
        dof: The degrees of freedom that the fixed effects leave, in all the responses.
        is_stacked: Whether there are several responses, which only full-rank fits take.
        is_noise_known: Whether the noise variance is the family's dispersion. If not,
            it is estimated.
        memo: Summaries of the design that several fits need, once they are computed.
    """

    design: FloatArray
    response: FloatArray
    n_samples: float
    fixed: FixedEffects
    constant: float
    samples: Samples
    estimate: Estimate
    whitening: Whitening
    working: FloatArray
    nuisance: Nuisance | None = None

    def __post_init__(self) -> None:
        self.n_responses = len(np.atleast_2d(self.response))
        self.dof = (self.n_samples - len(self.fixed.root)) * self.n_responses
        self.is_stacked = self.response.ndim == 2
        self.is_noise_known = not self.estimate.family.is_least_squares
        self.memo: dict[Any, Any] = {}

    @property
    def is_trivial(self) -> bool:
        """Whether the fixed effects leave nothing to predict, or to predict from."""
        size = np.linalg.norm(self.whitening.root * self.working)
        return bool(
            np.linalg.norm(self.response) <= 1e-13 * size
            or np.linalg.norm(self.design) <= 1e-13 * np.sqrt(self.n_samples)
        )

    def residual(self, coef: FloatArray) -> FloatArray:
        """Return each row's response less its prediction."""
        return self.response - inner(self.design, coef)

    def marginal(self, coef: FloatArray, samples: Samples) -> FloatArray:
        """Return samples' linear predictors, with no random effects or other terms."""
        fixed = self.fixed.coefficients(coef) @ samples.unpenalised.T
        return inner(samples.design, coef) + fixed + samples.offset

    def scores(self, coef: FloatArray) -> FloatArray:
        """Return V⁻¹ times the samples' marginal residuals."""
        residuals = self.working - self.marginal(coef, self.samples)
        if self.nuisance is not None:
            residuals += self.nuisance.shift
        return self.whitening.solve(residuals.T).T

    def fitted(self, coef: FloatArray) -> FloatArray:
        """Return each sample's linear predictor, with its predicted random effects.

        The noise is predicted as ``W⁻¹ scores``, and this is what it leaves.
        """
        if not self.whitening.steps:
            return self.marginal(coef, self.samples)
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
            return self.marginal(coef, samples)
        weights = self.scores(coef) @ self.samples.other_terms
        return self.marginal(coef, samples) + weights @ samples.other_terms.T

    def noise(self, squares: float, used: float = 0.0) -> float:
        """Estimate the noise variance as ``squares / (dof - used)``, unless known."""
        if self.is_noise_known:
            return self.estimate.family.dispersion
        floor = _NOISE_FLOOR * float(np.vdot(self.response, self.response))
        return (squares + floor) / max(self.dof - used * self.n_responses, 0.5)

    def log_marginal(self, minimum: float, log_det: float) -> float:
        """Return a ridge fit's log marginal likelihood, up to a shared constant.

        It is ``-log_det - minimum / (2 σ²)`` for a known noise variance, and
        ``-log_det - dof log(σ²) / 2`` for one that is profiled out.
        """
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
        noise, fits = self.noise(ridge.minimum), moved @ ridge.mean.ravel()
        dof = np.inf if self.is_noise_known else self.dof
        return Derivatives.of(fits / noise, traces, products / noise, dof)


def subset(samples: Samples, rows: IntArray) -> Samples:
    """Return some samples, with weights of the same mean as before."""
    weights = samples.weights[rows]
    return Samples(
        samples.design[rows],
        samples.response[..., rows],
        samples.unpenalised[rows],
        weights * (samples.weights.mean() / weights.mean()),
        samples.offset[rows],
        [effect.on_rows(rows) for effect in samples.random_effects],
        None if samples.other_terms is None else samples.other_terms[rows],
        None if samples.trials is None else samples.trials[rows],
    )


def least_squares(
    samples: Samples, estimate: Estimate, *, compress: bool = True
) -> LeastSquares:
    """Return the quadratic approximation of the likelihood at an estimate.

    With the whitening A, and Q the projection off ``A C``, the problem has the design
    ``Q A X`` and the response ``Q A (working - offset)``. The fixed effects are
    integrated out under a flat prior, as REML does.

    To ``compress`` many rows pays only if the problem is solved several times.
    """
    family, y, predictor = estimate.family, samples.response, estimate.predictor
    working, weights = family.working(y, predictor)
    precisions = samples.precisions(family)
    weights, response = weights * precisions, (working - samples.offset).T
    design, columns = flat(samples.design), samples.unpenalised
    features = samples.other_terms
    tables = [] if features is None else [features]
    every = [design, columns, *tables]
    nuisance = family.nuisance(y, predictor, samples.weights, every)
    if nuisance is not None:
        response += nuisance.shift
        features = np.hstack([*tables, nuisance.features])
    whitening = Whitening(weights, samples.random_effects, estimate.variances, features)
    root = whitening.root
    if whitening.steps:
        design, columns, response = map(whitening, (design, columns, response))
        root = np.ones(len(design))

    inverse = np.linalg.pinv(columns * root[:, None])
    on_design, on_response = (inverse * root) @ design, (inverse * root) @ response
    right = (response - columns @ on_response).T * root
    if compress and design.shape[1] <= min(len(design) / TALL - 2, _WIDEST_COMPRESSED):
        left, right = _compressed(design, columns, on_design, root, right)
    else:
        left = _residualised(design, columns, on_design, root)

    fixed_root = triangular_root(inverse.T)
    constant = np.linalg.slogdet(fixed_root)[1] - whitening.log_det
    if family.is_least_squares:
        gram = (samples.unpenalised.T * weights) @ samples.unpenalised
        constant += np.linalg.slogdet(gram)[1] / 2
    else:
        squares = weights @ (working - predictor) ** 2 / family.dispersion
        constant += precisions @ family.log_likelihood(y, predictor) + squares / 2
        if samples.trials is not None:
            # The log of a sample's dispersion counts once, whatever its trials.
            counts = samples.weights * family.denominator / samples.trials
            constant += np.sum(precisions - counts) * np.log(family.dispersion) / 2
            constant += counts @ np.log(precisions / samples.weights) / 2
        constant += len(fixed_root) * np.log(family.dispersion) / 2
    if nuisance is not None:
        constant += nuisance.constant
        # Only contrasts count, so the mean linear predictor has no variance.
        level = np.linalg.inv(fixed_root)[0]
        fixed_root = fixed_root - np.outer(level, level @ fixed_root) / (level @ level)
    shape = samples.design.shape[1:]
    return LeastSquares(
        np.ascontiguousarray(left).reshape(len(left), *shape),
        np.ascontiguousarray(right),
        float(samples.weights.sum()),
        FixedEffects(
            on_response, on_design.reshape(len(on_design), *shape), fixed_root
        ),
        float(constant) * len(np.atleast_2d(right)),
        samples,
        estimate,
        whitening,
        working,
        nuisance,
    )


def _residualised(
    design: FloatArray, columns: FloatArray, slopes: FloatArray, root: FloatArray
) -> FloatArray:
    """Return ``diag(root) (design - columns @ slopes)``.

    A centred design of equal weights is returned as it is, which saves a copy of it.
    """
    is_plain = (root == 1).all() and (columns == 1).all()
    if is_plain and np.abs(slopes).max(initial=0) < 1e-14:
        return design
    rows = columns @ -slopes
    rows += design
    rows *= root[:, None]
    return rows


def _compressed(
    design: FloatArray,
    columns: FloatArray,
    slopes: FloatArray,
    root: FloatArray,
    response: FloatArray,
) -> tuple[FloatArray, FloatArray]:
    """Return few rows with the Gram matrix of the residualised design and response."""
    gram: Any = 0.0
    for start in range(0, len(design), _ROWS_PER_BLOCK):
        rows = slice(start, start + _ROWS_PER_BLOCK)
        left = _residualised(design[rows], columns[rows], slopes, root[rows])
        block = np.column_stack([left, response.T[rows]])
        gram += block.T @ block
    left, right = np.split(gram_root(gram), [design.shape[1]], axis=1)
    return left, right.T.reshape(*response.shape[:-1], -1)


class TooFewSamples(ValueError):
    """The samples cannot determine a fit. A fold that raises this is passed over."""
