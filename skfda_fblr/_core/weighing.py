"""The one rule by which refinements of the plain fit get their weight.

The plain fit is linear, pooled and of unlimited rank. It has three refinements: sums of
terms, random effects, and a curve in X's value. A refinement is dropped if it lowers
the log likelihood of held-out samples by more than a standard error. The fits that
remain are averaged by marginal likelihood.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache

import numpy as np
from scipy.special import softmax

from .backfitting import fit_full_ranks, solve
from .families import Family
from .fit import Candidate, Folds, HeldOut
from .least_squares import least_squares
from .rank_search import with_paper_penalties
from .types import FloatArray, IntArray
from .validation import held_out

# A candidate of less weight than this changes no result, and is not kept.
_SMALLEST_WEIGHT = 1e-3
# From the last that is judged to the first.
_REFINEMENTS: Sequence[Callable[[Candidate], bool]] = (
    lambda candidate: candidate.is_nonlinear,
    lambda candidate: not candidate.is_pooled,
    lambda candidate: candidate.has_terms,
)


def with_pooled(candidates: Sequence[Candidate]) -> list[Candidate]:
    """Add the plain fit, which is *pooled*: it ignores the random effects.

    It also learns from the differences between groups and between distant times, which
    random effects would take for their own.
    """
    best = max(candidates, key=lambda each: each.score)
    samples, blocks = best.samples, best.blocks
    if not any(each.shared_variance for each in candidates):
        return list(candidates)
    estimate = replace(best.estimate, variances=np.empty((0, 2)))
    problem = least_squares(replace(samples, random_effects=()), estimate)
    if not all(block.options.is_averaged for block in blocks):
        fits = solve(problem, blocks, None)[0].fits
    else:
        start = [candidates[0].full_fit(block) for block in range(len(blocks))]
        fits = [
            with_paper_penalties(fit, fit.problem, block.axes)
            for fit, block in zip(
                fit_full_ranks(problem, blocks, start), blocks, strict=True
            )
        ]
    return [*candidates, Candidate(samples, blocks, fits)]


def weigh(
    equations: Sequence[Sequence[Candidate]], clusters: IntArray, folds: Folds
) -> list[list[Candidate]]:
    """Return the candidates with their weights.

    Those that have weight get held-out predictions, and so does the covariance model.

    Args:
        equations: A list of candidates for the response; or one for each class, all of
            which get the same weights.
        clusters: The labels of what is left out together.
        folds: If there are none, each unit is left out in turn.
    """
    candidates = equations[0]
    options = [block.options for block in candidates[0].blocks]

    @cache
    def tested(index: int) -> list[HeldOut]:
        by_class = [each[index] for each in equations]
        return [each.held_out or held_out(each, clusters, folds) for each in by_class]

    def deviances(index: int) -> FloatArray:
        pairs = zip(equations, tested(index), strict=True)
        family = candidates[0].family
        losses = [
            _deviances(own[index], found.predictor, family) for own, found in pairs
        ]
        return np.bincount(clusters, np.sum(losses, axis=0))

    def held_out_gain(new: int, old: int) -> tuple[float, float]:
        extra = abs(candidates[new].joint.dof - candidates[old].joint.dof)
        return _log_likelihood_ratio(
            deviances(new), deviances(old), len(clusters), extra
        )

    indices = list(range(len(candidates)))
    if len(candidates) > 1 and any(each.uses_paper_penalty for each in options):
        # The paper's penalty is no prior, so it gives no marginal likelihood.
        scores = np.array([held_out_gain(index, 0)[0] for index in indices])
    else:
        scores = np.array([each.score for each in candidates])

    def survivors(among: list[int], depth: int) -> list[int]:
        if depth == len(_REFINEMENTS) or len(among) < 2:
            return among
        refined = [i for i in among if _REFINEMENTS[depth](candidates[i])]
        plain = survivors([i for i in among if i not in refined], depth + 1)
        refined = survivors(refined, depth + 1)
        if not plain or not refined:
            return plain + refined
        old, new = (max(side, key=scores.__getitem__) for side in (plain, refined))
        if scores[new] < scores[old] + np.log(_SMALLEST_WEIGHT):
            return plain
        gain, error = held_out_gain(new, old)
        return plain if gain < -error else plain + refined

    kept, weights = survivors(indices, 0), np.zeros(len(candidates))
    weights[kept] = softmax(scores[kept]) if kept[1:] else 1.0
    if not all(each.is_averaged for each in options):
        weights = np.eye(len(weights))[weights.argmax()]
    weights[weights < _SMALLEST_WEIGHT] = 0
    weights /= weights.sum()
    covariance_model = covariance_model_index(candidates, weights.tolist())
    return [
        [
            replace(
                each,
                weight=float(weights[index]),
                held_out=tested(index)[k]
                if weights[index] or index == covariance_model
                else None,
            )
            for index, each in enumerate(own)
        ]
        for k, own in enumerate(equations)
    ]


def covariance_model_index(
    candidates: Sequence[Candidate], weights: Sequence[float]
) -> int:
    """Return which candidate describes the residuals' covariance.

    It is the best of those that estimate the random effects.
    """
    is_nonlinear = candidates[int(np.argmax(weights))].is_nonlinear
    ranks = [
        (c.is_nonlinear == is_nonlinear, not c.is_pooled, c.score) for c in candidates
    ]
    return ranks.index(max(ranks))


def _log_likelihood_ratio(
    new: FloatArray, old: FloatArray, n_samples: int, extra: float
) -> tuple[float, float]:
    """Compare two fits' held-out deviances, which are given for each unit.

    The ratio is ``ν log(Σ old / Σ new) / 2``, as for ν normal errors of unknown
    variance. A unit counts as one error at least, and as each of its samples at most.
    In between, ν is what Satterthwaite's rule finds from the spread of the units.

    Returns:
        The ratio; and its standard error ``√(extra ν / n)``, between nested fits that
        are ``extra`` degrees of freedom apart. It is at least that of one parameter.
    """
    old, new = old + 1e-150, new + 1e-150
    per_cluster = 2 * old.mean() ** 2 / (old.var(ddof=1) + 1e-300)
    dof = np.clip(len(old) * per_cluster, len(old), n_samples)
    ratio = dof * np.log(old.sum() / new.sum()) / 2
    return float(ratio), max(1.0, float(extra * dof / n_samples) ** 0.5)


def _deviances(
    candidate: Candidate, predictor: FloatArray, family: Family
) -> FloatArray:
    """Return each sample's, as one from a new group; zero if it was never tested."""
    samples = candidate.samples
    slope, shift = family.between_groups(candidate.shared_variance)
    with np.errstate(invalid="ignore"):
        predictor = slope * (predictor + samples.offset) + shift
        deviances = np.nan_to_num(family.deviance(samples.response, predictor))
    return samples.weights * deviances
