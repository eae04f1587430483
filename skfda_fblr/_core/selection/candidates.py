"""The list of candidates that are weighed."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..solvers.backfitting import fit_pilots, settle, solve
from ..solvers.candidate import Candidate
from ..solvers.evidence.average import fit_ridge, with_paper_penalties
from ..solvers.fit import Fit
from ..solvers.problem import LeastSquares, least_squares


def with_alternatives(candidates: Sequence[Candidate]) -> list[Candidate]:
    """Add the candidates that dependent samples may prefer to the evidence's choice.

    A *pooled* fit ignores the components. It also learns from the differences between
    groups and between distant times, which random effects would take for their own.
    """
    best = max(candidates, key=lambda each: each.score)
    samples, blocks, found = best.samples, best.blocks, list(candidates)
    is_averaged = all(block.options.is_averaged for block in blocks)
    ridges = _best_ridges(candidates)
    if is_averaged and len(blocks) > 1 and ridges:
        found.append(Candidate(samples, blocks, settle(samples, blocks, ridges)))
    if not any(each.shared_variance for each in candidates):
        return found

    def pooled_problem() -> LeastSquares:
        estimate = replace(best.estimate, variances=np.empty((0, 2)))
        return least_squares(replace(samples, components=()), estimate)

    if not is_averaged:
        pooled = [solve(pooled_problem(), blocks, None)[0].fits]
    else:
        start = candidates[0].fits if len(blocks) == 1 else ()
        pilots = [fit.pooled for fit in start if fit.pooled]
        pilots = pilots or fit_pilots(pooled_problem(), blocks, start)
        pooled = [
            [
                with_paper_penalties(fit, fit.problem, block.axes)
                for fit, block in zip(pilots, blocks, strict=True)
            ]
        ]
        if len(blocks) == 1 and ridges and pilots[0].expansion:
            axes, options = blocks[0].axes, blocks[0].options
            pooled.append([fit_ridge(pilots[0], axes, options, ridges[0].name)])
    return found + [Candidate(samples, blocks, fits) for fits in pooled]


def _best_ridges(candidates: Sequence[Candidate]) -> list[Fit]:
    """Return each block's best ridge fit, or nothing if some block has none."""
    ridges = []
    for block in range(len(candidates[0].blocks)):
        tried = [fit for each in candidates for fit in each.tried(block)]
        if not (own := [fit for fit in tried if fit.is_ridge]):
            return []
        ridges.append(max(own, key=lambda fit: fit.score))
    return ridges


def described_by(candidates: Sequence[Candidate]) -> Candidate:
    """Return the candidate whose components describe the samples' dependence.

    It has the best evidence among those that estimate them.
    """
    is_curved = max(candidates, key=lambda each: each.weight).is_curved
    own = [c for c in candidates if c.is_curved == is_curved and not c.is_pooled]
    return max(own, key=lambda each: each.score)
