"""Solve for each response, on bases as fine as the data ask for.

An axis starts with fewer functions than it has points. It grows if a score test finds
that the residuals depend on what those functions leave out, and the larger basis is
kept if the marginal likelihood holds.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from ..._core.backfitting import fit_full_ranks, solve
from ..._core.fit import Candidate, Fit
from ..._core.least_squares import LeastSquares, least_squares
from ..._core.priors import prior_of
from ..._core.reweighting import null_problem
from ..._core.ridge import orthonormaliser
from ..._core.tensor import FloatArray, IntArray, inner, transform
from ..._runtime.parallel import Progress, threads_for
from ..parameters import read_rng
from ..prepare.axes import grown_sizes
from ..prepare.projection import Projection, build
from ..prepare.training import Response, TrainingSet
from .memory import has_room_to_grow

# A larger basis is kept unless the log likelihood falls by more than a search's error.
_SEARCH_ERROR = 1.0
# Terms that lead the full rank by this much grow without it.
_CLEAR_LEAD = 5.0
_N_FLIPS = 31
# How many standard deviations above chance a statistic must be.
_THRESHOLD = 5.0


def grow_bases(
    projections: list[Projection],
    data: TrainingSet,
    responses: Sequence[Response],
    progress: Progress,
) -> tuple[list[Projection], list[list[Candidate]]]:
    """Return the final projections, and each response's candidates on them."""
    # With no seed the fit is still the same every time.
    rng = read_rng(data.spec.random_state or 0)
    starts = [_full_fits(projections, data, response) for response in responses]
    solved = _solved(projections, data, starts)
    for index in range(len(projections)):
        while (now := projections[index]).growable:
            full = [fits[index] for _, fits in starts]
            leaders = list(map(partial(_leader, index), full, solved))
            # The later components of a curve take the full rank.
            as_terms = all(f.factors for f in leaders) and not responses[0].is_score
            leaders = leaders if as_terms else full
            with threads_for([now.block]):
                grow = _too_coarse(now, leaders, data.dependence.clusters, rng)
            sizes = grown_sizes(now.plan.axes, now.sizes, grow, len(data), as_terms)
            if sizes == now.sizes or not has_room_to_grow(
                projections, index, sizes, data, responses, as_terms
            ):
                break
            trial, finer = projections.copy(), []
            trial[index] = build(now.plan, sizes, data, progress)
            earlier_fits = zip(responses, starts, leaders, strict=True)
            for response, (_, fits), fit in earlier_fits:
                earlier = fits.copy()
                earlier[index] = _refined(fit, now, trial[index])
                finer.append(_full_fits(trial, data, response, earlier))
            gain = sum(fits[index].score for _, fits in finer)
            if not gain - sum(fit.score for fit in leaders) > -_SEARCH_ERROR:
                break
            projections, starts, solved = trial, finer, _solved(trial, data, finer)
    return projections, solved


def _full_fits(
    projections: list[Projection],
    data: TrainingSet,
    response: Response,
    earlier: Sequence[Fit] = (),
) -> tuple[LeastSquares, list[Fit]]:
    """Return the problem with no predictor, and each block's full-rank fit."""
    blocks = data.blocks(projections)
    samples = data.samples(blocks[0].design, response)
    problem = null = null_problem(samples, response.family)
    with threads_for(blocks):
        if earlier and (null.is_noise_known or null.samples.random_effects):
            problem = least_squares(null.samples, earlier[-1].problem.estimate)
        return null, fit_full_ranks(problem, blocks, earlier)


def _solved(
    projections: list[Projection],
    data: TrainingSet,
    starts: list[tuple[LeastSquares, list[Fit]]],
) -> list[list[Candidate]]:
    """Go on from each response's full-rank fits to its candidates."""
    with threads_for(blocks := data.blocks(projections)):
        return [solve(null, blocks, fits) for null, fits in starts]


def _leader(index: int, full: Fit, candidates: Sequence[Candidate]) -> Fit:
    """Return a block's sum of terms if that should grow alone, or else its full fit."""
    options = candidates[0].blocks[index].options
    if options.uses_paper_penalty or options.deflation:
        return full
    fits = [fit for candidate in candidates for fit in candidate.tried(index)]
    best = max(fits, key=lambda fit: (bool(fit.kernel_parameters), fit.score))
    rest = max((fit.score for fit in fits if fit.factors is None), default=-np.inf)
    return best if best.factors and best.score > rest + _CLEAR_LEAD else full


def _refined(fit: Fit, coarse: Projection, fine: Projection) -> Fit:
    """Return a fit on finer bases, as a start there."""
    pairs = zip(coarse.block.axes, fine.block.axes, strict=True)
    share = (fine.predictor.scale / coarse.predictor.scale) ** (1 / len(coarse.sizes))
    refined = fit.mapped([share * new.fitting.T @ old.values for old, new in pairs])
    if refined.factors is not None:
        refined.hyperparameters = fit.hyperparameters.copy()
        refined.hyperparameters[:, 0] += 2 * np.log(share)
    return refined


def _too_coarse(
    projection: Projection, fits: list[Fit], clusters: IntArray, rng: Any
) -> list[bool]:
    """Ask, for each axis that could grow, whether some response needs it to."""
    axes = projection.block.axes
    grow, matrices = [False] * len(axes), [axis.projection for axis in axes]
    for fit in filter(lambda fit: fit.kernel_parameters, fits):
        sums = projection.plan.reader.combine(flipped_scores(fit, clusters, rng))
        pairs = zip(axes, fit.kernel_parameters, strict=True)
        roots = [prior_of(axis, fit.power).at(values)[0] for axis, values in pairs]
        for axis in projection.growable:
            grow[axis] |= is_too_coarse(
                sums, axis, matrices, roots, axes[axis].weights, clusters.max() + 1
            )
    return grow


def flipped_scores(
    fit: Fit, clusters: IntArray, rng: np.random.RandomState
) -> FloatArray:
    """Return a fit's scores as a row, then copies with a random sign for each cluster.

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
    others: list[FloatArray | None] = list(map(np.matmul, projections, roots))
    others[axis] = None
    scores = np.moveaxis(transform(sums, others), axis + 1, 1)
    scores = scores.reshape(len(sums), len(weights), -1) * np.sqrt(weights)[:, None]
    functions = projections[axis] / np.sqrt(weights)[:, None]
    span = functions @ orthonormaliser(functions.T @ functions)
    energy = np.sum((scores - span @ (span.T @ scores)) ** 2, axis=2)
    if energy.sum() <= 1e-20 * np.vdot(scores, scores):
        return False
    usual = energy[1:].mean(axis=0)
    peak = np.max(energy / (usual + usual.mean()), axis=1)
    statistics = np.array([energy.sum(axis=1), peak]).T
    observed, chance = statistics[0], statistics[1:]
    # A few clusters, even if they all agree, cannot stand far above their own flips.
    threshold = min(_THRESHOLD, n_clusters / 2)
    return bool(np.any(observed > chance.mean(0) + threshold * chance.std(0)))
