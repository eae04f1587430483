"""The list of candidates that are weighed."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..solvers.backfitting import fit_pilots, solve
from ..solvers.candidate import Candidate
from ..solvers.evidence.average import with_paper_penalties
from ..solvers.problem import least_squares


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
    problem = least_squares(replace(samples, components=()), estimate)
    if not all(block.options.is_averaged for block in blocks):
        fits = solve(problem, blocks, None)[0].fits
    else:
        start = [candidates[0].pilot(block) for block in range(len(blocks))]
        fits = [
            with_paper_penalties(fit, fit.problem, block.axes)
            for fit, block in zip(
                fit_pilots(problem, blocks, start), blocks, strict=True
            )
        ]
    return [*candidates, Candidate(samples, blocks, fits)]
