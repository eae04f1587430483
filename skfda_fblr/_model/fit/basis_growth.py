"""Solve for each response, on bases as fine as the data ask for.

Whether an axis needs more functions.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._core.backfitting import fit_full_ranks, solve
from ..._core.fit import Candidate, Fit
from ..._core.least_squares import LeastSquares, least_squares
from ..._core.priors import prior_of
from ..._core.reweighting import null_problem
from ..._core.ridge import positive_part
from ..._core.tensor import inner, transform
from ..._core.types import FloatArray, IntArray
from ..._runtime.parallel import Progress, threads_for
from ..prepare.axes import grown_sizes
from ..prepare.projection import Projection, build
from ..prepare.training import Response, TrainingSet
from .memory import has_room_to_grow

# A larger basis is kept unless the log likelihood falls by more than a search's error.
_SEARCH_ERROR = 1.0
# Terms that lead the unlimited rank by this much grow without it.
_CLEAR_LEAD = 5.0


class _Solved(NamedTuple):
    full_fits: list[Fit]
    candidates: list[Candidate]


def resolve(
    projections: list[Projection],
    data: TrainingSet,
    responses: Sequence[Response],
    rng: Any,
    progress: Progress,
) -> tuple[list[Projection], list[list[Candidate]]]:
    """Grow each basis while the residuals ask for it, and the likelihood holds."""
    needs_full_fits = any(map(_could_grow, projections))

    def start(
        trial: list[Projection],
        response: Response,
        earlier: Sequence[Fit] = (),
    ) -> tuple[LeastSquares, list[Fit]]:
        blocks = [each.block for each in trial]
        null = null_problem(data.samples(blocks[0].design, response), response.family)
        with threads_for(blocks):
            problem = null
            if earlier and (null.is_noise_known or null.samples.random_effects):
                problem = least_squares(null.samples, earlier[-1].problem.estimate)
            return null, fit_full_ranks(
                problem, blocks, earlier
            ) if needs_full_fits else []

    def finish(
        trial: list[Projection], null: LeastSquares, full_fits: list[Fit]
    ) -> _Solved:
        with threads_for(blocks := [each.block for each in trial]):
            return _Solved(full_fits, solve(null, blocks, full_fits))

    solved = [finish(projections, *start(projections, each)) for each in responses]
    for index in range(len(projections)):
        while _could_grow(now := projections[index]):
            leaders = [_leader(each, index, now) for each in solved]
            as_terms = all(fit.factors is not None for fit in leaders)
            # The later components of a curve take the unlimited rank.
            as_terms &= not responses[0].is_score
            leaders = (
                leaders if as_terms else [each.full_fits[index] for each in solved]
            )
            with threads_for([now.block]):
                grow = _too_coarse(now, leaders, data.dependence.units, rng)
            sizes = grown_sizes(
                now.plan.axes, now.sizes, grow, len(data), as_terms=as_terms
            )
            if sizes == now.sizes or not has_room_to_grow(
                projections, index, sizes, data, responses, as_terms
            ):
                break
            trial = projections.copy()
            trial[index] = build(now.plan, sizes, data, progress)
            starts = [
                start(
                    trial,
                    response,
                    [
                        *each.full_fits[:index],
                        _lifted(fit, now, trial[index]),
                        *each.full_fits[index + 1 :],
                    ],
                )
                for response, each, fit in zip(responses, solved, leaders, strict=True)
            ]
            gain = sum(full_fits[index].score for _, full_fits in starts) - sum(
                fit.score for fit in leaders
            )
            if not gain > -_SEARCH_ERROR:
                break
            projections, solved = trial, [finish(trial, *each) for each in starts]
    return projections, [each.candidates for each in solved]


def _could_grow(projection: Projection) -> list[int]:
    pairs = enumerate(zip(projection.plan.axes, projection.sizes, strict=True))
    return [
        i for i, (axis, size) in pairs if axis.is_adaptive and size < len(axis.grid)
    ]


def _leader(solved: _Solved, index: int, projection: Projection) -> Fit:
    """Return the sum of terms that should grow alone, or else the pilot."""
    full_fit, options = solved.full_fits[index], projection.block.options
    fits = [fit for each in solved.candidates for fit in each.tried(index)]
    if options.uses_paper_penalty or options.deflation:
        return full_fit
    best = max(fits, key=lambda fit: (bool(fit.kernel_parameters), fit.score))
    rest = max((fit.score for fit in fits if fit.factors is None), default=-np.inf)
    return (
        best
        if best.factors is not None and best.score > rest + _CLEAR_LEAD
        else full_fit
    )


def _lifted(fit: Fit, coarse: Projection, fine: Projection) -> Fit:
    """Return a fit in the coordinates of finer axes."""
    pairs = zip(coarse.block.axes, fine.block.axes, strict=True)
    share = (fine.predictor.scale / coarse.predictor.scale) ** (1 / len(coarse.sizes))
    lifted = fit.mapped([share * new.fitting.T @ old.values for old, new in pairs])
    if lifted.factors is not None:
        lifted.hyperparameters = fit.hyperparameters.copy()
        lifted.hyperparameters[:, 0] += 2 * np.log(share)
    return lifted


def _too_coarse(
    projection: Projection, fits: list[Fit], clusters: IntArray, rng: Any
) -> list[bool]:
    """Ask, for each axis that could grow, whether some response needs it to."""
    axes = projection.block.axes
    grow, matrices = [False] * len(axes), [axis.projection for axis in axes]
    for fit in fits:
        if not fit.kernel_parameters:
            continue
        sums = projection.plan.reader.combine(flipped_scores(fit, clusters, rng))
        roots = [
            prior_of(axis, fit.power).at(shape)[0]
            for axis, shape in zip(axes, fit.kernel_parameters, strict=True)
        ]
        for axis in _could_grow(projection):
            grow[axis] |= is_too_coarse(
                sums, axis, matrices, roots, axes[axis].weights, clusters.max() + 1
            )
    return grow


_N_FLIPS = 31
# How many standard deviations above chance a statistic must be.
_THRESHOLD = 5.0


def flipped_scores(
    fit: Fit, clusters: IntArray, rng: np.random.RandomState
) -> FloatArray:
    """Return a fit's scores as a row, then copies with a random sign for each unit.

    Like the scores, each copy is orthogonal to the intercept and covariates.
    """
    samples, scores = fit.problem.samples, fit.problem.scores(fit.coef)
    if fit.problem.is_stacked:
        # Detail is sought in the mix of the responses that has the most signal.
        signal = inner(fit.problem.design, fit.coef)
        scores = np.linalg.eigh(signal @ signal.T)[1][:, -1] @ scores
    # Signs go by rank, so that the order of the samples does not matter.
    ranks = np.argsort(np.argsort(np.bincount(clusters, scores**2)))
    signs = rng.choice([-1.0, 1.0], (_N_FLIPS + 1, len(ranks)))[:, ranks[clusters]]
    signs[0] = 1
    rows = signs * scores / (np.abs(scores).max() or 1.0)
    weighted = samples.unpenalised.T * samples.weights
    solved = np.linalg.solve(weighted @ samples.unpenalised, weighted)
    return rows - rows @ samples.unpenalised @ solved


def is_too_coarse(
    sums: FloatArray,
    axis: int,
    projections: Sequence[FloatArray],
    roots: Sequence[FloatArray],
    weights: FloatArray,
    n_clusters: int,
) -> bool:
    """Test whether the residuals depend on what one axis's functions leave out.

    This is a score test against signs flipped at random. One statistic adds up
    along the axis, to find a rough coefficient; the other takes the largest point,
    to find a narrow peak.

    Args:
        sums: The samples on the grid, summed with each row of ``flipped_scores``.
        axis: The axis to test.
        projections: Each axis's functions on the grid, times quadrature weights.
        roots: Each axis's fitted prior, which says where to look on the others.
        weights: The quadrature weights of the tested axis.
        n_clusters: How many signs were flipped.
    """
    others: list[FloatArray | None] = [
        projection @ root for projection, root in zip(projections, roots, strict=True)
    ]
    others[axis] = None
    scores = np.moveaxis(transform(sums, others), axis + 1, 1)
    scores = scores.reshape(len(sums), len(weights), -1) * np.sqrt(weights)[:, None]
    functions = projections[axis] / np.sqrt(weights)[:, None]
    values, vectors = positive_part(functions.T @ functions)
    span = functions @ vectors / np.sqrt(values)
    energy = np.sum((scores - span @ (span.T @ scores)) ** 2, axis=2)
    if energy.sum() <= 1e-20 * np.vdot(scores, scores):
        return False
    usual = energy[1:].mean(axis=0)
    peak = np.max(energy / (usual + usual.mean()), axis=1)
    statistics = np.array([energy.sum(axis=1), peak]).T
    observed, chance = statistics[0], statistics[1:]
    # A few units, even if they all agree, cannot stand far above their own flips.
    threshold = min(_THRESHOLD, n_clusters / 2)
    return bool(np.any(observed > chance.mean(0) + threshold * chance.std(0)))
