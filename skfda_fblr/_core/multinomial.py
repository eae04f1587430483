"""Three or more classes, with a logit each and one prior for them all.

The first reweighted step, from equal chances, has the same weights for every class, so
one REML fit of the stacked responses chooses the kernels. This module goes on from
there. It scales that prior by cross-validation, and then fits the classes in turn, each
as a binomial against the rest.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
from scipy.optimize import minimize
from scipy.special import log_softmax, logsumexp, softmax

from .backfitting import search, sweeps
from .covariance import covariance_factors
from .families import Binomial, Multinomial, Working
from .fit import Block, Candidate, Fit, Folds, HeldOut, Path, linearised, refit
from .jacobians import Product
from .least_squares import Estimate, LeastSquares, Samples, least_squares
from .low_rank import fit_terms, scaled_start
from .priors import prior_of
from .rank_search import leading_terms
from .reweighting import null_estimate, null_problem, shortened
from .ridge import positive_part
from .tensor import FloatArray, IntArray
from .validation import held_out

# What ends the sweeps. With tuned penalties it is a rise in log likelihood per class.
# With fixed ones it is a move in any probability: where an unpenalised direction
# separates a class, its logits creep on long after that has stopped.
_TUNED, _FIXED = 1e-2, 1e-5
# Prior variances of a logit to try, in order.
_VARIANCES = 10.0 ** np.arange(-2, 6.1, 2 / 3)
# Falls in the objective, as shares of it, that end a fold's fit and the final one.
_ROUGH, _FINE = 1e-4, 1e-9
_MOST_STEPS, _N_FOLDS = 500, 5
# The precision of a fixed effect, which keeps it finite for a class that a fold lacks.
_FLAT = 1e-4


@dataclass(frozen=True)
class _AgainstTheRest(Binomial):
    """One class, with the others' logits in the offset.

    The others move too, against it. So its weights are multiplied by ``crowding``,
    ``1 + Σ q²`` for the other classes' shares q of the rest. Then classes taken as
    independent give each log odds the right variance. A logit is reported as its
    difference from the classes' mean, which varies less.
    """

    # The log odds of two classes hold the effects of both.
    effects_in_link = 2
    crowding: FloatArray = field(default_factory=lambda: np.ones(1))
    n_classes: int = 2

    @property
    def inefficiency(self) -> float:
        return 1 - 1 / self.n_classes

    def on_rows(self, rows: IntArray) -> "_AgainstTheRest":
        return replace(self, crowding=self.crowding[rows])

    def working(self, y: FloatArray, predictor: FloatArray) -> Working:
        response, weights = super().working(y, predictor)
        step = (response - predictor) / self.crowding
        return predictor + step, weights * self.crowding


def fit_classes(
    samples: Samples, step: Candidate, clusters: IntArray, folds: Folds
) -> list[Candidate]:
    """Return a candidate for each class, with the first step's kernels and penalties.

    Each class's held-out predictor is its log odds against the rest.
    """
    blocks, fits = step.blocks, list(map(_for_logits, step.blocks, step.fits))
    used = [index for index, fit in enumerate(fits) if fit.jacobian]
    priors = [index for index in used if not blocks[index].options.uses_paper_penalty]
    logits, tested = np.zeros(samples.response.shape), None
    if priors:
        # Laplace's approximation would leave well separated classes far too uncertain.
        scaled = [fits[index] for index in priors]
        linear = linearised(samples, [blocks[index] for index in priors], scaled)
        scale, path, logits, left_out = _cross_validate(linear, clusters, folds)
        tested = left_out if priors == used else None
        for index, fit in zip(priors, scaled, strict=True):
            fits[index] = _scaled(fit, scale, path)

    start = Estimate(Multinomial(), logits)
    if samples.random_effects:
        seen = tested
        if seen is None:
            pooled = _solve(replace(samples, random_effects=()), blocks, fits, start)
            seen = np.array([held_out(c, clusters, folds).predictor for c in pooled])
        start = replace(start, variances=_variances(samples, seen))
        # The scale was tuned for a new group, and the logits are given the group.
        stretch = 1 / Binomial().marginal(2 * start.variances[:, 0].sum())[0]
        tested = None if tested is None else tested * stretch
        for index in priors:
            fits[index] = fits[index].stretched(stretch)

    classes = _solve(samples, blocks, fits, start)
    by_fold = [np.empty((0, len(clusters)))] * len(classes)
    if tested is None or any(effect.is_common for effect in samples.random_effects):
        refitted = [held_out(candidate, clusters, folds) for candidate in classes]
        by_fold = [part.by_fold for part in refitted]
        if tested is None:
            tested = np.array([part.predictor for part in refitted])
    odds, zeros = log_odds(tested, np.zeros(logits.shape))
    for candidate, row, rows in zip(classes, odds, by_fold, strict=True):
        candidate.held_out = HeldOut(row - candidate.samples.offset, zeros[0], rows)
    return classes


def log_odds(
    logits: FloatArray, variances: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Return each class's log odds against the rest, and its variance.

    They are ``η_k - log Σ_j exp(η_j)`` and ``v_k + Σ_j q_j² v_j``, over the other
    classes j, whose shares of the rest are q. Every array has the shape
    ``(classes, n)``.
    """
    odds, spread = logits.copy(), variances.copy()
    for k in range(len(logits)):
        others = np.delete(logits, k, axis=0)
        odds[k] -= logsumexp(others, axis=0)
        shares = softmax(others, axis=0)
        spread[k] += np.sum(shares**2 * np.delete(variances, k, axis=0), axis=0)
    return odds, spread


def _one_class(
    samples: Samples, logits: FloatArray, k: int, variances: FloatArray
) -> tuple[Samples, Estimate]:
    """Return the binomial problem of one class, given the others' logits."""
    others = np.delete(logits, k, axis=0)
    rest = logsumexp(others, axis=0)
    crowding = 1 + np.sum(softmax(others, axis=0) ** 2, axis=0)
    family = _AgainstTheRest(crowding=crowding, n_classes=len(logits))
    one = replace(samples, response=samples.response[k], offset=-rest)
    return one, Estimate(family, logits[k] - rest, variances)


def _solve(
    samples: Samples, blocks: Sequence[Block], shared: Sequence[Fit], start: Estimate
) -> list[Candidate]:
    """Take one reweighted step for each class in turn, until the logits settle."""
    is_fixed = not any(block.options.criterion for block in blocks)
    blocks = list(map(partial(_with_tuning, samples), blocks, shared))
    logits = start.predictor.copy()
    by_class = [list(shared) for _ in logits]

    def step(index: int, problem: LeastSquares, last: Fit | None) -> Fit:
        if last is shared[index]:
            return _at_rank(problem, blocks[index], shared[index])
        return refit(problem, last)

    sweep, converged = 0, False
    while not converged and sweep < max(block.options.max_iter for block in blocks):
        if all(fit.factors is None for fits in by_class for fit in fits):
            # Adding one function to all the logits changes nothing but the penalty.
            logits -= logits.mean(axis=0)
        sweep, gain, before = sweep + 1, 0.0, softmax(logits, axis=0)
        for k, fits in enumerate(by_class):
            one, estimate = _one_class(samples, logits, k, start.variances)
            fits[:] = *_, last = sweeps(one, estimate, blocks, fits, step)
            move = last.problem.fitted(last.coef) - estimate.predictor
            move, rise = shortened(last, move)
            logits[k] += move
            gain += rise
        moved = np.abs(softmax(logits, axis=0) - before).max()
        converged = gain < len(logits) * _TUNED and not (is_fixed and moved > _FIXED)
    candidates = []
    for k, fits in enumerate(by_class):
        one = _one_class(samples, logits, k, start.variances)[0]
        fits = [replace(fit, n_iter=sweep, converged=converged) for fit in fits]
        candidates.append(Candidate(one, blocks, fits))
    return candidates


def _variances(samples: Samples, logits: FloatArray) -> FloatArray:
    """Estimate the random effects from what each class's log odds leave; average."""
    logits = np.where(np.isfinite(logits), logits, np.nanmean(logits, 1, keepdims=True))
    # Log odds against the rest hold one class's effect, and a blend of the others'.
    odds, n_effects = log_odds(logits, np.ones(logits.shape))
    estimates = [
        null_estimate(replace(samples, response=y, offset=row), Binomial()).variances
        for y, row in zip(samples.response, odds, strict=True)
    ]
    if not (estimates := list(filter(len, estimates))):
        return np.empty((0, 2))
    ratios, lengths = np.transpose(estimates)
    ratios = ratios.sum(axis=1) / n_effects.mean(axis=1).sum()
    return np.column_stack([ratios, np.exp(np.log(lengths).mean(axis=1))])


def _for_logits(block: Block, fit: Fit) -> Fit:
    """Restate the paper's penalties, if they were tuned on the first step's residuals.

    As in discriminant analysis, the logits are about that step over its noise.
    """
    by_residuals = block.options.criterion in ("igcv", "auto")
    if not (block.options.uses_paper_penalty and by_residuals and fit.jacobian):
        return fit
    paths = [(values * fit.noise, criterion) for values, criterion in fit.paths()]
    return replace(fit, penalties=fit.penalties * fit.noise, paths=paths.copy)


def _with_tuning(samples: Samples, block: Block, shared: Fit) -> Block:
    """Fix the paper's penalties, and the covariance in them, for all the classes."""
    if not (block.options.uses_paper_penalty and shared.jacobian):
        return block
    problem = null_problem(replace(samples, design=block.design), Multinomial())
    known = zip(block.axes, *covariance_factors(problem, block.axes), strict=True)
    axes = [replace(axis, covariance=c, covariance_scale=s) for axis, c, s in known]
    rank = "full" if block.options.rank == "auto" else block.options.rank
    options = replace(block.options, rank=rank, tuning=shared.penalties[0])
    return replace(block, axes=axes, options=options)


def _at_rank(problem: LeastSquares, block: Block, shared: Fit) -> Fit:
    """Fit one class with the shared tuning, as terms if a rank was asked for."""
    fit, rank = refit(problem, shared), block.options.rank
    if shared.jacobian is None or shared.factors is not None:
        return fit
    if block.options.uses_paper_penalty:
        samples = replace(problem.samples, random_effects=())
        plain = least_squares(samples, Estimate(Binomial(), problem.estimate.predictor))
        fit = refit(problem, search(plain, block, shared)[0])
    elif isinstance(rank, int):
        priors = [prior_of(axis, shared.power) for axis in block.axes]
        terms, parameters = leading_terms(fit, block.axes, rank), fit.kernel_parameters
        start = scaled_start(problem, problem.response, terms, priors, parameters)
        # The terms together have as much prior variance in their logits as ``shared``.
        roots = [p.at(values)[0] for p, values in zip(priors, parameters, strict=True)]
        wanted = np.sum(shared.jacobian.features(problem.design) ** 2)
        unit = np.sum(Product(roots, 1.0).features(problem.design) ** 2)
        start.hyperparameters[:, 0] = np.log(wanted / unit / rank) / len(priors)
        fit = fit_terms(problem, start, priors, block.options.max_iter, tune=False)
    kept = "penalties", "score", "paths", "criterion"
    return replace(fit, **{name: getattr(shared, name) for name in kept})


def _scaled(fit: Fit, scale: float, path: Path) -> Fit:
    """Return a fit with its prior scaled, and the path of scales that chose that."""
    (scales, losses), power = path, -2 / len(fit.penalties[0])
    fit = fit.stretched(scale)
    fit.paths = [(penalty * scales**power, losses) for penalty in fit.penalties[0]].copy
    fit.penalties = fit.penalties * scale**power
    fit.score, fit.criterion = -float(losses.min()), "CV log loss"
    return fit


def _cross_validate(
    samples: Samples, clusters: IntArray, folds: Folds
) -> tuple[float, Path, FloatArray, FloatArray]:
    """Scale a design, whose weights are standard normal, by held-out log loss.

    Returns:
        The best scale; the scales tried, with their losses; and the logits there, as
        fitted and as held out, each of shape ``(classes, n)``.
    """
    folds, fixed = folds or _balanced_folds(samples, clusters), samples.unpenalised
    features = _principal_components(samples)
    scales = np.sqrt(_VARIANCES * len(features) / np.vdot(features, features))
    columns = np.hstack([fixed, features])
    is_fixed = np.arange(columns.shape[1]) < fixed.shape[1]
    targets = samples.response.T * samples.weights[:, None]

    coefs = np.zeros((len(folds), columns.shape[1], targets.shape[1]))
    losses: list[float] = []
    for scale in scales:
        logits, loss, total = np.full(targets.shape, np.nan), 0.0, 0.0
        prior = np.where(is_fixed, _FLAT, scale**-2.0)
        for coef, (train, test) in zip(coefs, folds, strict=True):
            coef[:] = fit_softmax(columns[train], targets[train], prior, coef, _ROUGH)
            logits[test] = columns[test] @ coef
            # A class that the fold never saw says nothing about the penalty.
            known = targets[test] * targets[train].any(axis=0)
            loss -= np.vdot(known, log_softmax(logits[test], axis=1))
            total += known.sum()
        losses.append(loss / (total or 1.0))
        if losses[-1] <= min(losses):
            start, left_out = coefs.mean(axis=0), logits
        elif losses[-1] > 1.01 * min(losses):
            break
    scale = _vertex(scales, losses)
    prior = np.where(is_fixed, _FLAT, scale**-2.0)
    logits = columns @ fit_softmax(columns, targets, prior, start, _FINE)
    return scale, (scales[: len(losses)], np.array(losses)), logits.T.copy(), left_out.T


def _balanced_folds(samples: Samples, clusters: IntArray) -> Folds:
    """Deal out whole clusters, class by class, whatever their order or names."""
    centre = np.average(samples.design, axis=0, weights=samples.weights)
    sizes = np.linalg.norm(samples.design - centre, axis=1) * samples.weights
    classes = samples.response[np.argsort(samples.response @ sizes)]
    shares = [np.bincount(clusters, row) for row in classes]
    keys = np.bincount(clusters, sizes), np.argmax(shares, axis=0)
    fold = (np.argsort(np.lexsort(keys)) % _N_FOLDS)[clusters]
    tests = [fold == k for k in np.unique(fold)]
    return [(np.flatnonzero(~test), np.flatnonzero(test)) for test in tests]


def fit_softmax(
    columns: FloatArray,
    targets: FloatArray,
    precisions: FloatArray,
    start: FloatArray,
    tolerance: float,
) -> FloatArray:
    """Minimise ``-Σ targets log softmax(columns B) + Σ_j precisions_j |B_j|² / 2``.

    Args:
        columns: Of shape ``(n, p)``, and nearly orthogonal.
        targets: Each sample's weight in each class, of shape ``(n, classes)``.
        precisions: Of shape ``(p,)``.
        start: The first B, of shape ``(p, classes)``.
        tolerance: The relative fall in the objective that ends the search.
    """
    weights = targets.sum(axis=1, keepdims=True)
    # The search is preconditioned by this diagonal, which is near the Hessian's root.
    probabilities = softmax(columns @ start, axis=1)
    variances = weights * probabilities * (1 - probabilities)
    variances += 0.1 * variances.mean()
    roots = np.sqrt((columns**2).T @ variances + precisions[:, None])

    def objective(scaled: FloatArray) -> tuple[float, FloatArray]:
        coef = scaled.reshape(roots.shape) / roots
        logs, pull = log_softmax(columns @ coef, axis=1), precisions[:, None] * coef
        gradient = (columns.T @ (weights * np.exp(logs) - targets) + pull) / roots
        return np.vdot(pull, coef) / 2 - np.vdot(targets, logs), gradient.ravel()

    options = {"ftol": tolerance, "gtol": 0, "maxiter": _MOST_STEPS, "maxcor": 5}
    first = (start * roots).ravel()
    best = minimize(objective, first, jac=True, method="L-BFGS-B", options=options)
    return best.x.reshape(roots.shape) / roots


def _principal_components(samples: Samples) -> FloatArray:
    """Return orthogonal columns with the Gram matrix that the fixed effects leave."""
    fixed = samples.unpenalised
    design = samples.design - fixed @ (np.linalg.pinv(fixed) @ samples.design)
    if len(design) > design.shape[1]:
        return design @ positive_part(design.T @ design, 1e-11)[1]
    values, vectors = positive_part(design @ design.T, 1e-11)
    return vectors * np.sqrt(values)


def _vertex(scales: FloatArray, losses: list[float]) -> float:
    """Return the lowest point of the parabola through the best three log scales."""
    best = int(np.argmin(losses))
    if not 0 < best < len(losses) - 1:
        return float(scales[best])
    before, at, after = losses[best - 1 : best + 2]
    move = (before - after) / (2 * (before - 2 * at + after) or 1.0)
    return float(scales[best] * (scales[1] / scales[0]) ** move)
