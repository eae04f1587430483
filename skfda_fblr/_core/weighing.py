"""The one rule by which refinements of the plain fit get their weight.

The plain fit is linear, pooled and of full rank. It has three refinements: sums of
terms, random effects, and a nonlinear effect of X's value. A refinement is dropped if
it lowers the log likelihood of held-out samples by more than a standard error. The fits
that remain are averaged by marginal likelihood.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from scipy.special import softmax

from .backfitting import fit_full_ranks, solve
from .fit import Candidate, Folds
from .least_squares import least_squares
from .rank_search import with_paper_penalties
from .tensor import FloatArray, IntArray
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
    if not any(candidate.shared_variance for candidate in candidates):
        return list(candidates)
    best = max(candidates, key=lambda candidate: candidate.joint.score)
    samples, blocks = best.samples, best.blocks
    estimate = replace(best.estimate, variances=np.empty((0, 2)))
    problem = least_squares(replace(samples, random_effects=()), estimate)
    if all(block.options.is_averaged for block in blocks):
        full = fit_full_ranks(problem, blocks, candidates[0].full_fits())
        pairs = zip(full, blocks, strict=True)
        fits = [with_paper_penalties(fit, fit.problem, b.axes) for fit, b in pairs]
    else:
        fits = list(solve(problem, blocks)[0].fits)
    return [*candidates, Candidate(samples, blocks, fits)]


def weigh(
    by_class: Sequence[Sequence[Candidate]], clusters: IntArray, folds: Folds
) -> None:
    """Give candidates their weights, and held-out predictions where those are needed.

    Args:
        by_class: A list of candidates for the response; or one for each class, all of
            which get the same weights.
        clusters: The labels of what is left out together.
        folds: If there are none, each cluster is left out in turn.
    """
    candidates, indices = by_class[0], list(range(len(by_class[0])))
    options = [block.options for block in candidates[0].blocks]

    def compare(new: int, old: int) -> tuple[float, float]:
        losses = [_deviances(by_class, index, clusters, folds) for index in (new, old)]
        extra = abs(candidates[new].joint.dof - candidates[old].joint.dof)
        return _log_likelihood_ratio(losses[0], losses[1], len(clusters), extra)

    if len(candidates) > 1 and any(option.uses_paper_penalty for option in options):
        # The paper's penalty is no prior, so it gives no marginal likelihood.
        scores = np.array([compare(index, 0)[0] for index in indices])
    else:
        scores = np.array([candidate.joint.score for candidate in candidates])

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
        gain, error = compare(new, old)
        return plain if gain < -error else plain + refined

    kept, weights = survivors(indices, 0), np.zeros(len(candidates))
    weights[kept] = softmax(scores[kept]) if kept[1:] else 1.0
    if not all(option.is_averaged for option in options):
        weights = np.eye(len(weights))[weights.argmax()]
    weights[weights < _SMALLEST_WEIGHT] = 0
    for group in by_class:
        for candidate, weight in zip(group, weights / weights.sum(), strict=True):
            candidate.weight = float(weight)
        for candidate in [covariance_model(group), *(c for c in group if c.weight)]:
            if candidate.held_out is None:
                candidate.held_out = held_out(candidate, clusters, folds)


def covariance_model(candidates: Sequence[Candidate]) -> Candidate:
    """Return the weighed candidate that describes the residuals' covariance.

    It is the best of those that estimate the random effects, and are linear or not as
    the heaviest is.
    """
    heaviest = max(candidates, key=lambda candidate: candidate.weight)
    alike = [c for c in candidates if c.is_nonlinear == heaviest.is_nonlinear]
    return max(alike, key=lambda c: (not c.is_pooled, c.joint.score))


def _deviances(
    by_class: Sequence[Sequence[Candidate]],
    index: int,
    clusters: IntArray,
    folds: Folds,
) -> FloatArray:
    """Return each cluster's held-out deviance, as that of a new group.

    It is summed over the classes. A sample that no fold tests adds nothing.
    """
    family, total = by_class[0][0].family, np.zeros(len(clusters))
    for candidate in (group[index] for group in by_class):
        candidate.held_out = candidate.held_out or held_out(candidate, clusters, folds)
        samples = candidate.samples
        slope, shift = family.between_groups(candidate.shared_variance)
        with np.errstate(invalid="ignore"):
            predictor = slope * (candidate.held_out.predictor + samples.offset) + shift
            deviances = np.nan_to_num(family.deviance(samples.response, predictor))
        total += samples.precisions(family) * deviances
    return np.bincount(clusters, total)


def _log_likelihood_ratio(
    new: FloatArray, old: FloatArray, n_samples: int, extra: float
) -> tuple[float, float]:
    """Compare two fits' held-out deviances, which are given for each cluster.

    The ratio is ``ν log(Σ old / Σ new) / 2``, as for ν normal errors of unknown
    variance. A cluster counts as one error at least, and as each of its samples at
    most. In between, ν is what Satterthwaite's rule finds from the clusters' spread.

    Returns:
        The ratio; and its standard error ``√(extra ν / n)``, between nested fits that
        are ``extra`` degrees of freedom apart. It is at least that of one parameter.
    """
    old, new = old + 1e-150, new + 1e-150
    per_cluster = 2 * old.mean() ** 2 / (old.var(ddof=1) + 1e-300)
    dof = np.clip(len(old) * per_cluster, len(old), n_samples)
    ratio = dof * np.log(old.sum() / new.sum()) / 2
    return float(ratio), max(1.0, float(extra * dof / n_samples) ** 0.5)
