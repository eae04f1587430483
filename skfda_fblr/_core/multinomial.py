"""Three or more classes: from the step that tunes them all, to a fit for each.

Multinomial ridge regression along a path of penalties.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.special import logsumexp, softmax

from .backfitting import search, sweeps
from .covariance import covariance_factors
from .families import Binomial, Multinomial, Working
from .fit import Block, Candidate, Fit, Folds, HeldOut, linearised, refit
from .jacobians import Product
from .least_squares import Estimate, LeastSquares, Samples, least_squares
from .low_rank import fit_terms, scaled_start
from .priors import prior_of
from .rank_search import terms_of_full_fit
from .reweighting import null_estimate, null_problem, shortened
from .ridge import positive_part
from .types import FloatArray, IntArray
from .validation import held_out

# What ends the sweeps. With tuned penalties it is a rise in log likelihood per class.
# With fixed ones it is a move in any probability: where an unpenalised direction
# separates a class, its logits creep on long after that has stopped.
_TUNED, _FIXED = 1e-2, 1e-5


@dataclass(frozen=True)
class _AgainstTheRest(Binomial):
    """One class, with the others' logits in the offset.

    The others move too, against it. Its weights are raised by that ``crowding``, so
    that classes taken as independent give each log odds the right variance. A
    logit is reported as its difference from the classes' mean, which varies less.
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
    """Go on from a multinomial model's first step, and keep its kernels and penalties.

    Each class's held-out predictor is its log odds against the rest.
    """
    blocks, fits = step.blocks, list(map(_for_logits, step.blocks, step.fits))
    used = [index for index, fit in enumerate(fits) if fit.jacobian]
    priors = [index for index in used if not blocks[index].options.uses_paper_penalty]
    logits, tested = np.zeros(samples.response.shape), None
    if priors:
        # The Laplace evidence would leave well separated classes far too uncertain.
        own = [blocks[i] for i in priors], [fits[i] for i in priors]
        tuned = tune_softmax(linearised(samples, *own), clusters, folds)
        logits, tested = tuned.logits, tuned.held_out if priors == used else None
        for index in priors:
            fits[index] = tuned.applied_to(fits[index])

    def solved(own: Samples, variances: FloatArray) -> list[Candidate]:
        return _solve(own, blocks, fits, Estimate(Multinomial(), logits, variances))

    variances = np.empty((0, 2))
    if samples.random_effects:
        seen = tested
        if seen is None:
            pooled = solved(replace(samples, random_effects=()), variances)
            seen = np.array([held_out(c, clusters, folds).predictor for c in pooled])
        variances = _variances(samples, seen)
        # The scale was tuned for a new group, and the logits are given the group.
        stretch = 1 / Binomial().marginal(2 * variances[:, 0].sum())[0]
        tested = None if tested is None else tested * stretch
        for index in priors:
            fits[index] = fits[index].stretched(stretch)

    found = solved(samples, variances)
    by_fold = [np.empty((0, len(clusters)))] * len(found)
    if tested is None or any(each.is_common for each in samples.random_effects):
        linear = [held_out(each, clusters, folds) for each in found]
        by_fold = [each.by_fold for each in linear]
        if tested is None:
            tested = np.array([each.predictor for each in linear])
    odds, zeros = log_odds(tested, np.zeros(logits.shape))
    return [
        replace(each, held_out=HeldOut(own - each.samples.offset, zeros[0], rows))
        for each, own, rows in zip(found, odds, by_fold, strict=True)
    ]


def log_odds(
    logits: FloatArray, variances: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Return each class's log odds against the rest, and its variance, as rows."""
    odds, spread = logits.copy(), variances.copy()
    for k in range(len(logits)):
        others = np.delete(logits, k, axis=0)
        odds[k] -= logsumexp(others, axis=0)
        spread[k] += np.sum(
            softmax(others, axis=0) ** 2 * np.delete(variances, k, axis=0), axis=0
        )
    return odds, spread


def _one_class(
    samples: Samples, logits: FloatArray, k: int
) -> tuple[Samples, Estimate]:
    others = np.delete(logits, k, axis=0)
    rest = logsumexp(others, axis=0)
    crowding = 1 + np.sum(softmax(others, axis=0) ** 2, axis=0)
    family = _AgainstTheRest(crowding=crowding, n_classes=len(logits))
    one = replace(samples, response=samples.response[k], offset=-rest)
    return one, Estimate(family, logits[k] - rest)


def _solve(
    samples: Samples, blocks: Sequence[Block], shared: Sequence[Fit], start: Estimate
) -> list[Candidate]:
    """Take one reweighted step for each class in turn, until the logits settle."""
    is_fixed = not any(isinstance(block.options.tuning, str) for block in blocks)
    blocks = [_with_tuning(samples, *each) for each in zip(blocks, shared, strict=True)]
    logits = start.predictor.copy()
    fits = [list(shared) for _ in logits]

    def step(index: int, problem: LeastSquares, last: Fit | None) -> Fit:
        if last is shared[index]:
            return _at_rank(problem, blocks[index], shared[index])
        return refit(problem, last)

    sweep, converged = 0, False
    while not converged and sweep < max(block.options.max_iter for block in blocks):
        if all(fit.factors is None for own in fits for fit in own):
            # Adding one function to all the logits changes nothing but the penalty.
            logits -= logits.mean(axis=0)
        sweep, gain, before = sweep + 1, 0.0, softmax(logits, axis=0)
        for k, own in enumerate(fits):
            one, estimate = _one_class(samples, logits, k)
            estimate = replace(estimate, variances=start.variances)
            own[:] = *_, last = sweeps(one, estimate, blocks, own, step)
            move = last.problem.fitted(last.coef) - estimate.predictor
            move, rise = shortened(last, move)
            logits[k] += move
            gain += rise
        moved = np.abs(softmax(logits, axis=0) - before).max()
        converged = gain < len(logits) * _TUNED and not (is_fixed and moved > _FIXED)
    return [
        Candidate(
            _one_class(samples, logits, k)[0],
            blocks,
            [replace(fit, n_iter=sweep, converged=converged) for fit in own],
        )
        for k, own in enumerate(fits)
    ]


def _variances(samples: Samples, logits: FloatArray) -> FloatArray:
    """Estimate the components from what each class's log odds leave; take the mean."""
    logits = np.where(np.isfinite(logits), logits, np.nanmean(logits, 1, keepdims=True))
    # Log odds against the rest hold one class's effect, and a blend of the others'.
    odds, n_effects = log_odds(logits, np.ones(logits.shape))
    found = [
        null_estimate(replace(samples, response=y, offset=own), Binomial()).variances
        for y, own in zip(samples.response, odds, strict=True)
    ]
    if not (found := [each for each in found if len(each)]):
        return np.empty((0, 2))
    ratios, lengths = np.transpose(found)
    ratios = ratios.sum(axis=1) / n_effects.mean(axis=1).sum()
    return np.column_stack([ratios, np.exp(np.log(lengths).mean(axis=1))])


def _for_logits(block: Block, fit: Fit) -> Fit:
    """Restate the paper's penalties, if they were tuned on the first step's residuals.

    As in discriminant analysis, the logits are about that step over its noise.
    """
    options = block.options
    by_residuals = options.tunes_by("igcv") or options.tunes_by("auto")
    if not (options.uses_paper_penalty and by_residuals and fit.jacobian):
        return fit
    paths = [(values * fit.noise, criterion) for values, criterion in fit.paths()]
    return replace(fit, penalties=fit.penalties * fit.noise, paths=paths.copy)


def _with_tuning(samples: Samples, block: Block, shared: Fit) -> Block:
    """Fix the paper's penalties, and the covariance in them, for all the classes."""
    if not (block.options.uses_paper_penalty and shared.jacobian):
        return block
    problem = null_problem(replace(samples, design=block.design), Multinomial())
    axes = [
        replace(axis, covariance=factor, covariance_scale=scale)
        for axis, factor, scale in zip(
            block.axes, *covariance_factors(problem, block.axes), strict=True
        )
    ]
    rank = "full" if block.options.rank == "auto" else block.options.rank
    options = replace(block.options, rank=rank, tuning=shared.penalties[0])
    return replace(block, axes=axes, options=options)


def _at_rank(problem: LeastSquares, block: Block, shared: Fit) -> Fit:
    """Fit one class with the shared tuning, as terms if a rank was asked for."""
    fit, rank = refit(problem, shared), block.options.rank
    if shared.jacobian is None or shared.factors is not None:
        return fit
    if block.options.uses_paper_penalty:
        plain = least_squares(
            replace(problem.samples, random_effects=()),
            Estimate(Binomial(), problem.estimate.predictor),
        )
        fit = refit(problem, search(plain, block, shared)[0])
    elif isinstance(rank, int):
        priors = [prior_of(axis, shared.power) for axis in block.axes]
        terms = terms_of_full_fit(fit, block.axes, rank)
        start = scaled_start(
            problem, problem.response, terms, priors, shared.kernel_parameters
        )
        # The terms together have as much prior variance in their logits as ``shared``.
        roots = [
            p.at(s)[0] for p, s in zip(priors, shared.kernel_parameters, strict=True)
        ]
        wanted, unit = (
            np.sum(each.features(problem.design) ** 2)
            for each in (shared.jacobian, Product(roots, 1.0))
        )
        start.hyperparameters[:, 0] = np.log(wanted / unit / rank) / len(priors)
        fit = fit_terms(problem, start, priors, block.options.max_iter, tune=False)
    kept = "penalties", "score", "paths", "criterion"
    return replace(fit, **{name: getattr(shared, name) for name in kept})


# Prior variances of a logit to try, in order.
_VARIANCES = 10.0 ** np.arange(-2, 6.1, 2 / 3)
# Falls in the objective, as shares of it, that end a fold's fit and the final one.
_ROUGH, _FINE = 1e-4, 1e-9
_MOST_STEPS = 500
_N_FOLDS = 5
# The precision of a fixed effect, which keeps it finite for a class that a fold lacks.
_FLAT = 1e-4


class Tuned(NamedTuple):
    """The best factor on the features, the path to it, and the logits there."""

    scale: float
    scales: FloatArray
    losses: FloatArray
    logits: FloatArray
    held_out: FloatArray

    def applied_to(self, fit: Fit) -> Fit:
        """Return a fit with its prior scaled, and with the path that chose that."""
        power = -2 / len(penalties := fit.penalties[0])
        paths = [(each * self.scales**power, self.losses) for each in penalties]
        return replace(
            fit.stretched(self.scale),
            penalties=fit.penalties * self.scale**power,
            score=-float(self.losses.min()),
            paths=paths.copy,
            criterion="CV log loss",
        )


def tune_softmax(samples: Samples, clusters: IntArray, folds: Folds) -> Tuned:
    """Scale a design, whose weights are standard normal, by held-out log loss."""
    folds = folds or _balanced_folds(samples, clusters)
    features = _principal_components(samples)
    scales = np.sqrt(_VARIANCES * len(features) / np.vdot(features, features))
    columns = np.hstack([samples.unpenalised, features])
    is_fixed = np.arange(columns.shape[1]) < samples.unpenalised.shape[1]
    targets = samples.response.T * samples.weights[:, None]

    def fit(
        rows: IntArray | slice, scale: float, start: FloatArray, tolerance: float
    ) -> FloatArray:
        precisions = np.where(is_fixed, _FLAT, scale**-2.0)
        return fit_softmax(columns[rows], targets[rows], precisions, start, tolerance)

    coefs = np.zeros((len(folds), columns.shape[1], targets.shape[1]))
    losses: list[float] = []
    for scale in scales:
        logits, loss, total = np.full(targets.shape, np.nan), 0.0, 0.0
        for coef, (train, test) in zip(coefs, folds, strict=True):
            coef[:] = fit(train, scale, coef, _ROUGH)
            logits[test] = columns[test] @ coef
            # A class that the fold never saw says nothing about the penalty.
            known = targets[test] * targets[train].any(axis=0)
            loss -= np.vdot(known, _log_softmax(logits[test]))
            total += known.sum()
        losses.append(loss / (total or 1.0))
        if losses[-1] <= min(losses):
            start, held_out = coefs.mean(axis=0), logits
        elif losses[-1] > 1.01 * min(losses):
            break
    scale = _vertex(scales, losses)
    logits = columns @ fit(slice(None), scale, start, _FINE)
    return Tuned(
        scale, scales[: len(losses)], np.array(losses), logits.T.copy(), held_out.T
    )


def _balanced_folds(samples: Samples, clusters: IntArray) -> Folds:
    """Deal out whole units, class by class, whatever their order or names."""
    centre = np.average(samples.design, axis=0, weights=samples.weights)
    sizes = np.linalg.norm(samples.design - centre, axis=1) * samples.weights
    classes = samples.response[np.argsort(samples.response @ sizes)]
    shares = [np.bincount(clusters, each) for each in classes]
    keys = np.bincount(clusters, sizes), np.argmax(shares, axis=0)
    fold = (np.argsort(np.lexsort(keys)) % _N_FOLDS)[clusters]
    return [
        (np.flatnonzero(fold != k), np.flatnonzero(fold == k)) for k in np.unique(fold)
    ]


def fit_softmax(
    columns: FloatArray,
    targets: FloatArray,
    precisions: FloatArray,
    start: FloatArray,
    tolerance: float,
) -> FloatArray:
    """Minimise the log loss plus half the coefficients' squares times precisions."""
    weights = targets.sum(axis=1, keepdims=True)
    # The columns are near orthogonal, so this diagonal is near the Hessian's root.
    probabilities = np.exp(_log_softmax(columns @ start))
    variances = weights * probabilities * (1 - probabilities)
    variances += 0.1 * variances.mean()
    roots = np.sqrt((columns**2).T @ variances + precisions[:, None])

    def objective(scaled: FloatArray) -> tuple[float, FloatArray]:
        coef = scaled.reshape(roots.shape) / roots
        logs, pull = _log_softmax(columns @ coef), precisions[:, None] * coef
        gradient = columns.T @ (weights * np.exp(logs) - targets) + pull
        return np.vdot(pull, coef) / 2 - np.vdot(targets, logs), (
            gradient / roots
        ).ravel()

    options = {"ftol": tolerance, "gtol": 0, "maxiter": _MOST_STEPS, "maxcor": 5}
    found = minimize(
        objective, (start * roots).ravel(), jac=True, method="L-BFGS-B", options=options
    )
    return found.x.reshape(roots.shape) / roots


def _log_softmax(logits: FloatArray) -> FloatArray:
    """Do what SciPy's function does, without its overhead on small arrays."""
    logits = logits - logits.max(axis=1, keepdims=True)
    return logits - np.log(np.exp(logits).sum(axis=1, keepdims=True))


def _principal_components(samples: Samples) -> FloatArray:
    """Return orthogonal columns with the Gram matrix that the fixed effects leave."""
    fixed = samples.unpenalised
    design = samples.design - fixed @ (np.linalg.pinv(fixed) @ samples.design)
    if len(design) > design.shape[1]:
        return design @ positive_part(design.T @ design, 1e-11)[1]
    values, vectors = positive_part(design @ design.T, 1e-11)
    return vectors * np.sqrt(values)


def _vertex(scales: FloatArray, losses: list[float]) -> float:
    """Return the lowest point of the parabola through the best three scales."""
    best = int(np.argmin(losses))
    if not 0 < best < len(losses) - 1:
        return float(scales[best])
    before, at, after = losses[best - 1 : best + 2]
    move = (before - after) / (2 * (before - 2 * at + after) or 1.0)
    return float(scales[best] * (scales[1] / scales[0]) ** move)
