"""Three or more classes: one softmax model, whose classes share their tuning."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from statistics import mode

import numpy as np
from scipy.special import logsumexp, softmax

from ..design.expansions import Product
from ..design.options import Folds
from ..families import Binomial, Gaussian, Working
from ..solvers.backfitting import given_others, search
from ..solvers.candidate import Block, Candidate, HeldOut
from ..solvers.covariance import covariance_factors
from ..solvers.evidence.average import fit_pilot, with_paper_penalties
from ..solvers.evidence.priors import prior_of
from ..solvers.evidence.ranks import pilot_terms
from ..solvers.evidence.terms import fit_terms, scaled_start
from ..solvers.fit import Fit, fit_nothing, refit
from ..solvers.problem import Estimate, LeastSquares, Samples, least_squares
from ..solvers.reweighting import null_estimate, null_problem, shortened
from ..solvers.softmax import balanced_folds, tune_softmax
from ..types import FloatArray, IntArray
from .validation import held_out

# What ends the sweeps. With tuned penalties it is a rise in log likelihood per class.
# With fixed ones it is a move in any probability: where an unpenalised direction
# separates a class, its logits creep on long after that has stopped.
_TUNED, _FIXED = 1e-2, 1e-5
# With no held-out logits, those after this many sweeps tell the variance of groups.
_SWEEPS_WITHOUT_GROUPS = 3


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

    def working(self, y: FloatArray, predictor: FloatArray) -> Working:
        response, weights = super().working(y, predictor)
        return predictor + (
            response - predictor
        ) / self.crowding, weights * self.crowding


def fit_classes(
    samples: Samples, blocks: Sequence[Block], units: IntArray, folds: Folds
) -> list[Candidate]:
    """Fit samples whose response has a row of zeros and ones for each class.

    Each class's held-out predictor is its log odds against the rest.
    """
    pilots = [_shared_pilot(samples, block) for block in blocks]
    blocks = [
        _shared_penalties(samples, _shared_covariance(samples, block), pilot)
        for block, pilot in zip(blocks, pilots, strict=True)
    ]
    by_prior = [
        not b.options.uses_paper_penalty and bool(p.expansion)
        for b, p in zip(blocks, pilots, strict=True)
    ]
    shares = samples.response @ samples.weights
    logits = np.log(shares / shares.mean())[:, None] + np.zeros(samples.response.shape)
    tested = None
    if any(by_prior):
        pilots, logits, tested = _shared_scale(
            samples, blocks, pilots, by_prior, folds or units
        )

    def first(problem: LeastSquares, block: Block, pilot: Fit) -> Fit:
        if pilot.expansion is None:
            return fit_nothing(problem)
        if block.options.uses_paper_penalty:
            plain = replace(
                problem, estimate=replace(problem.estimate, family=Binomial())
            )
            (fit,) = search(
                least_squares(replace(plain.samples, components=()), plain.estimate),
                block,
                pilot,
            )
            return replace(refit(problem, fit), paths=pilot.paths, converged=True)
        return _at_shared_prior(problem, block, pilot)

    fits: list[list[Fit | None]] = [[None] * len(blocks) for _ in logits]
    is_fixed = not any(by_prior) and all(p.name == "fixed" for p in pilots)
    max_iter = max(block.options.max_iter for block in blocks)
    independent = np.empty((0, 2))
    variances = None if samples.components else independent
    if variances is None and tested is not None:
        variances = _class_variances(samples, tested)
        # The tuning was for a new group, and the model's logits are given the group.
        stretch = 1 / Binomial().marginal(2 * variances[:, 0].sum())[0]
        tested = tested * stretch
        pilots = [
            pilot.stretched(stretch) if flag else pilot
            for pilot, flag in zip(pilots, by_prior, strict=True)
        ]
    for sweep in range(1, max_iter + 1):
        gain, before = 0.0, softmax(logits, axis=0)
        for k, own in enumerate(fits):
            for j, block in enumerate(blocks):
                one, estimate = _one_class(samples, logits, k)
                if variances is not None:
                    estimate = replace(estimate, variances=variances)
                problem = least_squares(given_others(one, blocks, own, j), estimate)
                own[j] = fit = (
                    refit(problem, own[j])
                    if own[j]
                    else first(problem, block, pilots[j])
                )
                if sweep == 1 and j < len(blocks) - 1:
                    continue
                step, rise = shortened(
                    fit, problem.fitted(fit.coef) - estimate.predictor
                )
                logits[k] += step
                gain += rise
        converged = gain < len(logits) * _TUNED
        if is_fixed:
            converged &= np.abs(softmax(logits, axis=0) - before).max() < _FIXED
        if sweep == _SWEEPS_WITHOUT_GROUPS and variances is None:
            variances, converged = _class_variances(samples, logits), False
        if converged and variances is not None and (sweep > 1 or len(blocks) == 1):
            break
        if all(each and each.factors is None for own in fits for each in own):
            # Adding one function to all the logits changes nothing but the penalty.
            logits -= logits.mean(axis=0)
    done = [
        [replace(f, n_iter=sweep, converged=converged) for f in own if f]
        for own in fits
    ]
    found = [
        Candidate(_one_class(samples, logits, k)[0], blocks, own)
        for k, own in enumerate(done)
    ]
    by_fold = [np.empty((0, len(units)))] * len(found)
    if tested is None or any(each.is_common for each in samples.components):
        linearised = [held_out(each, units, folds) for each in found]
        by_fold = [each.by_fold for each in linearised]
        if tested is None:
            tested = np.array([each.predictor for each in linearised])
    odds, zeros = log_odds(tested, np.zeros(logits.shape))
    return [
        replace(each, held_out=HeldOut(own - each.samples.offset, zeros[0], rows))
        for each, own, rows in zip(found, odds, by_fold, strict=True)
    ]


def _class_variances(samples: Samples, logits: FloatArray) -> FloatArray:
    """Estimate the components from what each class's log odds leave; take the mean."""
    logits = np.where(np.isfinite(logits), logits, np.nanmean(logits, 1, keepdims=True))
    odds = log_odds(logits, np.zeros(logits.shape))[0]
    found = [
        null_estimate(replace(samples, response=y, offset=own), Binomial()).variances
        for y, own in zip(samples.response, odds, strict=True)
    ]
    if not (found := [each for each in found if len(each)]):
        return np.empty((0, 2))
    ratios, lengths = np.transpose(found)
    ratios = ratios.sum(axis=1) / len(odds) / _AgainstTheRest.effects_in_link
    return np.column_stack([ratios, np.exp(np.log(lengths).mean(axis=1))])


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


def _shared_pilot(samples: Samples, block: Block) -> Fit:
    """Choose one block's kernels by the evidence of all the indicators at once."""
    samples = replace(samples, design=block.design, components=())
    problem = least_squares(samples, Estimate(Gaussian(), samples.offset))
    if problem.is_trivial:
        return fit_nothing(
            null_problem(replace(samples, response=samples.response[0]), Binomial())
        )
    pilot = fit_pilot(problem, block.axes, block.options)
    name = "full" if isinstance(block.options.tuning, str) else "fixed"
    return replace(pilot, name=name, paths=list)


def _shared_covariance(samples: Samples, block: Block) -> Block:
    """Settle the covariance in the paper's penalty, so all classes have one penalty."""
    if not block.options.uses_paper_penalty:
        return block
    even = samples.response.mean(axis=0)
    samples = replace(samples, design=block.design, response=even, components=())
    problem = least_squares(samples, Estimate(Binomial(), Binomial().link(even)))
    axes = [
        replace(axis, covariance=factor, covariance_scale=scale)
        for axis, factor, scale in zip(
            block.axes, *covariance_factors(problem, block.axes), strict=True
        )
    ]
    return replace(block, axes=axes)


def _shared_penalties(samples: Samples, block: Block, pilot: Fit) -> Block:
    """Fix the paper's penalties at their geometric mean over the classes.

    Each counts by the deviance that it explains. A class that lies between others has
    no signal against the rest, and its huge penalty would flatten them all.
    """
    options = block.options
    is_tuned = isinstance(options.tuning, str) or options.rank == "auto"
    if not (options.uses_paper_penalty and is_tuned and pilot.expansion):
        return block
    samples = replace(samples, design=block.design, components=())
    nulls = [
        null_problem(replace(samples, response=y), Binomial()) for y in samples.response
    ]
    fits = [search(null, block, pilot)[0] for null in nulls]
    rank = mode(sorted(0 if f.factors is None else len(f.factors[0]) for f in fits))
    gains = [
        _deviance(null, null.estimate.predictor)
        - _deviance(null, fit.problem.fitted(fit.coef))
        for null, fit in zip(nulls, fits, strict=True)
    ]
    shares = np.maximum(gains, 1e-9) / np.maximum(gains, 1e-9).sum()
    penalties = np.prod([f.penalties[0] for f in fits] ** shares[:, None], axis=0)
    typical = min(
        fits,
        key=lambda f: np.abs(
            np.log((f.penalties[0] + 1e-300) / (penalties + 1e-300))
        ).sum(),
    )
    pilot.paths = typical.paths
    return replace(
        block, options=replace(options, rank=rank or "full", tuning=penalties)
    )


def _deviance(problem: LeastSquares, predictor: FloatArray) -> float:
    samples = problem.samples
    return float(samples.weights @ Binomial().deviance(samples.response, predictor))


def _shared_scale(
    samples: Samples,
    blocks: Sequence[Block],
    pilots: Sequence[Fit],
    by_prior: Sequence[bool],
    folds: Folds | IntArray,
) -> tuple[list[Fit], FloatArray, FloatArray]:
    """Scale the pilots' priors by cross-validation; return them, and the logits.

    The Laplace evidence would leave well separated classes far too uncertain.
    """
    features = [
        pilot.expansion.features(block.design)
        for block, pilot in zip(blocks, pilots, strict=True)
        if pilot.expansion
    ]
    joined = replace(samples, design=np.hstack(features))
    if isinstance(folds, np.ndarray):
        # The classes are dealt out in an order that their names do not change.
        centred = joined.design - joined.design.mean(axis=0)
        order = np.argsort(samples.response @ np.sum(centred**2, axis=1))
        folds = balanced_folds(replace(joined, response=samples.response[order]), folds)
    tuned = tune_softmax(joined, folds)
    scaled = []
    for block, pilot, flag in zip(blocks, pilots, by_prior, strict=True):
        if flag:
            power = -2 / len(block.axes)
            path = pilot.penalties[0, 0] * tuned.scales**power, tuned.losses
            pilot = replace(
                pilot.stretched(tuned.scale),
                penalties=pilot.penalties * tuned.scale**power,
                score=-float(tuned.losses.min()),
                paths=([path] * len(block.axes)).copy,
                criterion="CV log loss",
            )
            pilot = with_paper_penalties(pilot, pilot.problem, block.axes)
        scaled.append(pilot)
    return scaled, tuned.logits, tuned.held_out


def _at_shared_prior(problem: LeastSquares, block: Block, pilot: Fit) -> Fit:
    """Fit one class, as terms of the same prior variance if a rank was asked for."""
    full, rank = refit(problem, pilot), block.options.rank
    if not isinstance(rank, int):
        return full
    assert isinstance(pilot.expansion, Product)
    priors = list(map(prior_of, block.axes, pilot.shapes))
    shapes = [s[: len(p.probe)] for s, p in zip(pilot.shapes, priors, strict=True)]
    terms = pilot_terms(full, rank)
    start = scaled_start(problem, problem.response, terms, priors, shapes)
    start.hyperparameters[:, 0] = np.log(pilot.expansion.scale**2 / rank) / len(priors)
    fit = fit_terms(problem, start, priors, block.options.max_iter, tune=False)
    shared = {
        name: getattr(pilot, name)
        for name in ("penalties", "score", "paths", "criterion")
    }
    return replace(fit, **shared)
