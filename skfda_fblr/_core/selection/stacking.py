"""Weigh models by how they predict whole groups, or folds, that were left out.

Evidence is the sharper judge when its model is right. On dependent samples it is
often wrong about one thing in particular: a random intercept learns mostly from
differences within groups, and those need not carry over to new groups.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..design.expansions import Product
from ..design.options import Folds
from ..families import Family, LogLink
from ..linalg.linear import ridge_path
from ..linalg.tensor import flat
from ..solvers.backfitting import Block, Model, Solution, fit_pilots, settle, solve
from ..solvers.evidence.average import RIDGES, fit_ridge
from ..solvers.fit import Fit, refit
from ..solvers.problem import LeastSquares, Samples, least_squares
from ..solvers.reweighting import reweight
from ..types import FloatArray, IntArray
from .validation import HeldOut, held_out

_RESAMPLES, _UNITS_PER_BATCH = 256, 4096
# Rivals were tuned on the very samples that test them, so a narrow win is no win.
_CONVINCING = 0.7
_SMALLEST_WEIGHT = 0.02
# The kurtosis of normal samples is at most three, however few modes they have.
_HEAVY_TAILS = 4.0
# Shares of a fit's degrees of freedom to keep, so that held-out samples can tune the
# penalty too, and the factors on the penalty that are searched for them.
_SHRINKAGES = {"shrunk": 2 / 3, "much shrunk": 1 / 3}
_PENALTY_FACTORS = np.logspace(0, 12, 61)


@dataclass(frozen=True)
class Validated:
    """A final solution, with its held-out predictions."""

    samples: Samples
    solution: Solution
    held_out: HeldOut


def validate(
    null: LeastSquares,
    blocks: Sequence[Block],
    solution: Solution,
    units: IntArray,
    folds: Folds,
    *,
    stack: bool,
) -> Validated:
    """Predict what is left out; with ``stack``, let that choose among rival models."""
    samples = null.samples
    peers, doubted = _peers(blocks, solution)
    rivals = [*peers, *doubted]
    if stack:
        rivals += _rivals(null, blocks, solution, folds, rivals)
    leaders = [max(each.models, key=lambda model: model.weight) for each in rivals]
    found = [held_out(samples, blocks, model, units, folds) for model in leaders]
    if len(rivals) == 1:
        return Validated(samples, solution, found[0])

    family = leaders[0].estimate.family
    losses = [
        held_out_losses(samples, own, model.group_variance, family)
        for model, own in zip(leaders, found, strict=True)
    ]
    weights = chances_of_being_best(np.array(losses), units, len(peers))
    if not all(block.options.is_averaged for block in blocks):
        weights = 1.0 * (np.arange(len(weights)) == weights.argmax())
    models, candidates = [], [dict[str, Fit]() for _ in blocks]
    for weight, rival, own in zip(weights, rivals, found, strict=True):
        for model in rival.models if weight else ():
            if (
                samples.groups is not None
                and model.fits[-1].problem.samples.groups is None
            ):
                model = replace(model, group_errors=_group_errors(samples, model, own))
            models.append(replace(model, weight=weight * model.weight))
        for table, fits in zip(candidates, rival.candidates, strict=True):
            for fit in fits:
                before = table[fit.name].weight if fit.name in table else 0.0
                table[fit.name] = replace(fit, weight=before + weight * fit.weight)
    averaged = HeldOut(*np.tensordot(weights, np.array(found), 1))
    return Validated(
        samples, Solution(models, [list(t.values()) for t in candidates]), averaged
    )


def _peers(
    blocks: Sequence[Block], solution: Solution
) -> tuple[list[Solution], list[Solution]]:
    """Return the solutions that compete as equals, and those that must beat them.

    The evidence of counts and amounts rests on how their variance grows with the mean,
    so ridge fits are its equals. That of a sum of terms is approximate, and a few
    extreme samples can carry it, so then it must beat the linear fits.
    """
    best = max(solution.models, key=lambda model: model.weight)
    pilot, ridge = solution.candidates[0][0], _best_ridge(solution.candidates[0])
    if len(blocks) > 1 or ridge is None:
        return [solution], []
    leader, has_log_link = best.fits[0], isinstance(best.estimate.family, LogLink)
    shrunk = _shrunk(ridge, blocks[0]) if has_log_link else []
    if leader.factors and _has_extremes(blocks[0].design):
        return [_alone([pilot]), _alone([ridge]), *shrunk], [solution]
    if has_log_link:
        return [
            solution,
            _alone([pilot if leader.name in RIDGES else ridge]),
            *shrunk,
        ], []
    return [solution], []


def _has_extremes(design: FloatArray) -> bool:
    """Say whether a few samples hold much of the variance, as normal ones never do."""
    squares = np.einsum("ij,ij->i", flat(design), flat(design))
    return bool(np.mean(squares**2) > _HEAVY_TAILS * squares.mean() ** 2)


def _shrunk(fit: Fit, block: Block) -> list[Solution]:
    """Return a fit of unlimited rank again, under narrower priors."""
    if not isinstance(fit.expansion, Product):
        return []
    found = []
    features = fit.expansion.features(fit.problem.design)
    *_, dofs = ridge_path(features, fit.problem.response, _PENALTY_FACTORS)
    for name, share in _SHRINKAGES.items():
        factor = _PENALTY_FACTORS[np.abs(dofs - share * fit.dof).argmin()] ** -0.5
        earlier = fit.stretched(factor)
        shrunk = reweight(fit.problem, refit, block.options.max_iter, earlier=earlier)
        found.append(_alone([replace(shrunk, score=np.nan, shapes=[])], name))
    return found


def _best_ridge(fits: Sequence[Fit]) -> Fit | None:
    return max(
        (f for f in fits if f.name in RIDGES), key=lambda f: f.score, default=None
    )


def _rivals(
    null: LeastSquares,
    blocks: Sequence[Block],
    solution: Solution,
    folds: Folds,
    entered: Sequence[Solution],
) -> list[Solution]:
    best = max(solution.models, key=lambda model: model.weight)
    pooled = None
    if any(model.estimate.group_ratio for model in solution.models):
        estimate = replace(best.estimate, group_ratio=0.0)
        pooled = least_squares(replace(null.samples, groups=None), estimate)
    if len(blocks) > 1 or not blocks[0].options.is_averaged:
        if not all(block.options.is_averaged for block in blocks):
            return (
                [_alone(solve(pooled, blocks, None).models[0].fits, "pooled")]
                if pooled
                else []
            )
        ridges = [_best_ridge(fits) or fits[0] for fits in solution.candidates]
        rivals = [_alone(settle(null, blocks, ridges))]
        return rivals + (
            [_alone(fit_pilots(pooled, blocks), "pooled")] if pooled else []
        )

    (block,), (fits,) = blocks, solution.candidates
    pilot = fits[0]
    ridge = _best_ridge(fits)
    others = [ridge if ridge and best.fits[0].name not in RIDGES else pilot]
    others += [fit for fit in fits if fit.name == "none"]
    present = {best.fits[0].name}
    present |= {each.models[0].fits[0].name for each in entered if each is not solution}
    rivals = [_alone([fit]) for fit in others if fit.name not in present]
    if pooled is not None and pilot.expansion is not None:
        (pilot,) = fit_pilots(pooled, blocks, [pilot])
        rivals.append(_alone([pilot], "pooled"))
        if ridge is not None:
            ridge = fit_ridge(pilot, block.axes, block.options, ridge.name)
            rivals.append(_alone([ridge], "pooled"))
    return rivals + (_shrunk(pilot, block) if folds else [])


def _alone(fits: Sequence[Fit], note: str = "") -> Solution:
    named = [
        replace(f, weight=1.0, name=f"{f.name}, {note}" if note else f.name)
        for f in fits
    ]
    return Solution([Model(named)], [[fit] for fit in named])


def held_out_losses(
    samples: Samples, own: HeldOut, group_variance: float, family: Family
) -> FloatArray:
    """Return each sample's deviance, as one from a new group; zero if never tested."""
    slope, shift = family.marginal(group_variance)
    predictor = slope * (own.predictor - samples.offset) + shift + samples.offset
    with np.errstate(invalid="ignore"):
        return np.nan_to_num(
            samples.weights * family.deviance(samples.response, predictor)
        )


def chances_of_being_best(
    losses: FloatArray, units: IntArray, peers: int = 1
) -> FloatArray:
    """Resample the units by the Bayesian bootstrap, and count each model's wins.

    The first model is the one to beat. Beyond the first few, which are its ``peers``, a
    rival takes part only if it mostly does.
    """
    totals = np.array([np.bincount(units, each) for each in losses])
    # Sorted, so that neither the order nor the names of the units matter.
    totals = totals[:, np.argsort(totals[0])]
    rng = np.random.default_rng(0)
    resampled = np.zeros((len(losses), _RESAMPLES))
    for part in np.array_split(totals, totals.shape[1] // _UNITS_PER_BATCH + 1, axis=1):
        resampled += part @ rng.exponential(size=(part.shape[1], _RESAMPLES))
    rivals = resampled[peers:]
    rivals[np.mean(rivals < resampled[0], axis=1) < _CONVINCING] = np.inf
    wins = np.bincount(resampled.argmin(axis=0), minlength=len(losses))
    wins[wins < _SMALLEST_WEIGHT * _RESAMPLES] = 0
    return wins / wins.sum()


def _group_errors(samples: Samples, model: Model, own: HeldOut) -> FloatArray:
    """Return each group's mean held-out residual, less what noise explains of them."""
    assert samples.groups is not None
    estimate = model.estimate
    working, weights = estimate.family.working(samples.response, estimate.predictor)
    weights = weights * samples.weights
    totals = np.bincount(samples.groups, weights)
    means = (
        np.bincount(samples.groups, weights * np.nan_to_num(working - own.predictor))
        / totals
    )
    noise = model.fits[-1].noise * len(totals) / (totals @ means**2 + 1e-300)
    return means * np.sqrt(np.maximum(1 - noise, 0))
