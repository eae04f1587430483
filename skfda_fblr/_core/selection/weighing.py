"""The one step that weighs candidates.

Candidates of one kind share their weight by evidence. Other kinds take weight from the
evidence's choice as far as they clearly predict held-out samples better.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from ..design.options import Folds
from ..families import Family
from ..linalg.tensor import flat
from ..solvers.candidate import Candidate, HeldOut
from ..types import FloatArray, IntArray
from .validation import held_out

_RESAMPLES, _UNITS_PER_BATCH = 256, 4096
# Every kind was tuned on the very samples that test it, so a narrow win is no win.
_CONVINCING = 0.9
# A candidate of less weight than this changes no result, and is not kept.
_SMALLEST_WEIGHT = 1e-3
# The hyperparameters that a curve adds: its kernel's length and smoothness.
_CURVE_SHAPES = 2
# The kurtosis of normal samples is at most three, however few modes they have.
_HEAVY_TAILS = 4.0


def weigh(
    equations: Sequence[Sequence[Candidate]], units: IntArray, folds: Folds
) -> list[list[Candidate]]:
    """Return the candidates with their weights and held-out predictions.

    Args:
        equations: A list of candidates for the response; or one for each class, all of
            which get the same weights.
        units: The labels of what is left out together.
        folds: If there are none, each unit is left out in turn.
    """
    first = equations[0]
    # The evidence's choice comes first, and each kind's best leads it.
    found = [candidate_kind(each, bool(folds)) for each in first]
    by_kind: dict[CandidateKind, list[int]] = {}
    for index in sorted(
        range(len(first)), key=lambda i: (found[i][:3], -first[i].score)
    ):
        by_kind.setdefault(found[index], []).append(index)
    kinds = list(by_kind.values())
    leaders = [[own[kind[0]] for kind in kinds] for own in equations]
    tested = [[c.held_out or held_out(c, units, folds) for c in row] for row in leaders]
    shares = np.ones(1)
    if len(kinds) > 1:
        losses = np.sum(list(map(_losses, leaders, tested)), axis=0)
        shares = chances_of_being_best(losses, units)

    weights, kind_at = np.zeros(len(first)), np.zeros(len(first), int)
    for number, kind in enumerate(kinds):
        kind_at[kind] = number
        if not number:
            # What no other kind wins stays with the evidence, whatever the prior.
            kind = [i for i, own in enumerate(found) if own[:3] == found[kind[0]][:3]]
        by_evidence = softmax([first[i].score for i in kind]) if kind[1:] else 1.0
        weights[kind] += shares[number] * by_evidence
    if not all(block.options.is_averaged for block in first[0].blocks):
        weights = np.eye(len(weights))[weights.argmax()]
    weights[weights < _SMALLEST_WEIGHT] = 0
    weights /= weights.sum()
    return [
        [
            replace(each, weight=float(weight), held_out=row[kind])
            for each, weight, kind in zip(own, weights, kind_at, strict=True)
        ]
        for own, row in zip(equations, tested, strict=True)
    ]


class CandidateKind(NamedTuple):
    """What candidates must share for their evidence to be compared.

    Evidence is the sharper judge, but only of models that are about right, so the plain
    kinds come first.

    Attributes:
        is_approximate: A sum of terms has only an approximate evidence, which a few
            extreme samples can carry.
        priors: On dependent samples evidence learns mostly from differences between
            neighbours, which need not carry over, so each prior is a kind too.
    """

    is_curved: bool
    is_pooled: bool
    is_approximate: bool
    priors: frozenset[tuple[bool, bool]]


def candidate_kind(candidate: Candidate, has_folds: bool) -> CandidateKind:
    """Return a candidate's kind."""
    fits, is_dependent = candidate.fits, has_folds or bool(candidate.samples.components)
    is_approximate = any(
        fit.factors is not None and has_extremes(block.design)
        for fit, block in zip(fits, candidate.blocks, strict=True)
    )
    priors = {(bool(fit.expansion), fit.is_ridge) for fit in fits if is_dependent}
    return CandidateKind(
        candidate.is_curved, candidate.is_pooled, is_approximate, frozenset(priors)
    )


def has_extremes(design: FloatArray) -> bool:
    """Say whether a few samples hold much of the variance, as normal ones never do."""
    squares = np.einsum("ij,ij->i", flat(design), flat(design))
    return bool(np.mean(squares**2) > _HEAVY_TAILS * squares.mean() ** 2)


def chances_of_being_best(losses: FloatArray, units: IntArray) -> FloatArray:
    """Resample the units by the Bayesian bootstrap, and count each row's wins.

    The first row is the one to beat. Another takes part only if it mostly does.
    """
    totals = np.array([np.bincount(units, each) for each in losses])
    # Sorted, so that neither the order nor the names of the units matter.
    totals = totals[:, np.argsort(totals[0])]
    rng = np.random.default_rng(0)
    resampled = np.zeros((len(losses), _RESAMPLES))
    for part in np.array_split(totals, totals.shape[1] // _UNITS_PER_BATCH + 1, axis=1):
        resampled += part @ rng.exponential(size=(part.shape[1], _RESAMPLES))
    resampled[np.mean(resampled <= resampled[0], axis=1) < _CONVINCING] = np.inf
    return np.bincount(resampled.argmin(axis=0), minlength=len(losses)) / _RESAMPLES


def _losses(leaders: Sequence[Candidate], tested: Sequence[HeldOut]) -> FloatArray:
    """Return each leader's held-out losses, all by the first one's family."""
    family = leaders[0].family
    pairs = zip(leaders, tested, strict=True)
    return np.array([_loss(each, found.predictor, family) for each, found in pairs])


def _loss(candidate: Candidate, predictor: FloatArray, family: Family) -> FloatArray:
    """Return each sample's deviance, as one from a new group; zero if never tested."""
    samples = candidate.samples
    slope, shift = family.between_groups(candidate.shared_variance)
    with np.errstate(invalid="ignore"):
        predictor = slope * predictor + shift + samples.offset
        deviance = np.nan_to_num(family.deviance(samples.response, predictor))
    # A curve's kernel was tuned on the samples that test it. Akaike's rule says by how
    # much that flatters it.
    tuned = _CURVE_SHAPES * len(candidate.blocks) * candidate.is_curved
    return samples.weights * deviance * (1 + 2 * tuned / samples.weights.sum())
