"""The default method: the full-rank fit, then more and more terms.

The full-rank fit has the additive prior of every predictor at once. REML gives the
variances of all the kernels and random effects. At those, it is one ridge regression.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import islice
from math import prod
from typing import Any

import numpy as np

from . import low_rank, tensor
from .axis import Axis, Penalty, diagonalise
from .covariance import covariance_factors
from .fit import Block, Fit, Path, fit_linear, fit_nothing, likelihood_paths, refit
from .jacobians import SideBySide
from .least_squares import LeastSquares, least_squares
from .low_rank import COORDINATES_USED, Start, fit_terms, join_terms
from .newton import laplace
from .priors import LENGTH, SMOOTHNESS, AdditivePrior, Prior, WhitenedPrior, prior_of
from .reml import Kernels, RestrictedLikelihood
from .reweighting import beside_design, reweight
from .ridge import Ridge
from .tensor import Factors, FloatArray

# The search starts where the signal has this many times the noise's variance.
_FIRST_RATIO = 5.0
# The last step promises less log likelihood than this, and leaves far less.
_TOLERANCE = 0.25
_LARGEST_RANK, _DECORRELATED = 6, "rank 1, X decorrelated"
# The most terms that the paper's tuning, or deflation, tries by itself.
MOST_TERMS_TRIED = 4
# A candidate this far behind in log marginal likelihood has no weight to speak of.
_FAR_BEHIND = 7.0
# One this far behind has about a twentieth.
MINOR = 3.0
# The search for terms goes on only while they promise to lead the full fit by this.
_LEAD = 2.0
# Terms that fit worse than the full fit could only beat it with this many times fewer
# degrees of freedom.
_ECONOMY = 2.5


def fit_additive(
    problem: LeastSquares, blocks: Sequence[Block], earlier: Sequence[Fit | None]
) -> list[Fit]:
    """Estimate the variances of every block and random effect; return each block's fit.

    Args:
        problem: Of one block, or of several whose designs are flattened and joined.
            Each of several gets the joint fit, with its own prior.
        blocks: Those blocks.
        earlier: For each, a fit whose variances start the search, if there is one.
    """
    logs = []
    for block, fit in zip(blocks, earlier, strict=True):
        count = len(block.prior.kernels)
        if fit is not None and fit.hyperparameters.shape == (1, count):
            logs.append(fit.hyperparameters[0])
        else:
            logs.append(np.full(count, np.log(_FIRST_RATIO / count)))
    max_iter = max(block.options.max_iter for block in blocks)
    solver = partial(_tuned, blocks, np.concatenate(logs), max_iter)
    joint = reweight(solver(problem, None), solver, max_iter, holds_variances=True)

    jacobian: Any = joint.jacobian
    parts = jacobian.parts if len(blocks) > 1 else [jacobian]
    ends = np.cumsum(list(map(len, logs)))[:-1]
    by_block = np.split(np.vstack([joint.hyperparameters, joint.penalties]), ends, 1)
    return [
        _described(replace(joint, jacobian=part), block, *tuning)
        for block, part, tuning in zip(blocks, parts, by_block, strict=True)
    ]


def _tuned(
    blocks: Sequence[Block],
    start: FloatArray,
    max_iter: int,
    problem: LeastSquares,
    earlier: Fit | None,
) -> Fit:
    """Maximise the restricted likelihood of one working response, and fit it.

    The score integrates the kernels' variances out by Laplace's method. The fit's
    ``penalties`` are those of the kernels, each as if it were alone.
    """
    samples, estimate = problem.samples, problem.estimate
    model, rows = beside_design(problem), samples.design
    if not model.random_effects and len(problem.design) < len(rows):
        # The problem has already reduced the samples, and taken out all else.
        rows, none = problem.design, np.empty((len(problem.design), 0))
        model = replace(model, features=none, columns=none, response=problem.response)
        model = replace(model, weights=np.ones(len(rows)))
    designs, priors = [b.design for b in blocks], [b.prior for b in blocks]
    tables = tensor.split_like(rows, designs) if len(blocks) > 1 else [rows]
    kernels = list(map(Kernels, tables, [prior.between for prior in priors]))
    likelihood = RestrictedLikelihood(model, kernels)
    logs = start if earlier is None else earlier.hyperparameters[0]
    best = likelihood.maximise(logs, estimate.variances, max_iter, _TOLERANCE)
    logs, of_effects = np.split(best.values, [count := len(logs)])
    if model.random_effects:
        estimate = replace(estimate, variances=model.from_logs(of_effects))
        problem = least_squares(samples, estimate)

    variances = np.exp(logs) * likelihood.scales
    by_block = np.split(variances, np.cumsum(likelihood.counts)[:-1])
    parts, shares = zip(*map(AdditivePrior.at, priors, by_block), strict=True)
    jacobian: Any = parts[0] if len(parts) == 1 else SideBySide(designs, parts)
    ridge = Ridge(jacobian.features(problem.design), problem.response)
    fit = fit_linear(problem, jacobian, ridge)

    occam, errors = laplace(best.information[:count, :count], np.full(count, np.inf))
    if len(blocks) == 1 and fit.noise and not problem.is_stacked:
        shifts = errors @ (shares[0] * ridge.mean) / np.sqrt(fit.noise)
        fit.covariance = ridge.covariance(shifts)
    # Fits of terms have no prior on the random effects, so the score leaves that out.
    fit.score += likelihood.log_prior(logs)[0] + occam
    fit.n_iter, fit.converged = best.n_iter, best.converged
    fit.hyperparameters = logs[None]
    fit.penalties = 1 / (problem.n_samples * variances[None] + 1e-300)
    fit.paths = partial(likelihood_paths, problem, ridge)
    return fit


def _described(fit: Fit, block: Block, logs: FloatArray, penalties: FloatArray) -> Fit:
    """Name the single product of Matérn kernels that is nearest to a block's prior.

    Each axis takes the kernel that carries more of the signal, and so does the scaling.
    A white kernel is named as one too short for neighbours to be much alike.
    """
    shares, kernels = np.exp(logs) / np.exp(logs).sum(), block.prior.kernels
    are_white = shares @ [kernel.is_white for kernel in kernels] > 0.5
    parameters = []
    for axis, is_white in zip(block.axes, are_white, strict=True):
        if axis.sites is None:
            parameters.append(prior_of(axis).initial)
        else:
            length = 0.5 / len(axis.sites) if is_white else LENGTH
            parameters.append(np.log([length, SMOOTHNESS]))
    # Only the product of the axes' penalties is determined; it is split evenly.
    penalty = penalties[shares.argmax()] ** (1 / len(block.axes))
    return replace(
        fit,
        hyperparameters=logs[None],
        kernel_parameters=parameters,
        power=float(shares @ [kernel.is_standardised for kernel in kernels] > 0.5),
        penalties=np.full((1, len(block.axes)), penalty),
        paths=lambda: [(penalty * x, y) for x, y in fit.paths()] * len(block.axes),
    )


def fit_full_rank(
    problem: LeastSquares, block: Block, earlier: Fit | None = None
) -> Fit:
    """Fit with no limit on the rank. Every other fit takes its kernels from this.

    On bases too fine for that, an earlier sum of terms goes on in its place.
    """
    block.options.tick()
    if problem.is_trivial:
        return fit_nothing(problem)
    if earlier is None or earlier.factors is None:
        return fit_additive(problem, [block], [earlier])[0]
    priors = [prior_of(axis, earlier.power) for axis in block.axes]
    solver = partial(fit_terms, priors=priors, max_iter=block.options.max_iter)
    return reweight(solver(problem, earlier), solver, block.options.max_iter)


def fit_by_reml(
    problem: LeastSquares, block: Block, full: Fit | None, init: FloatArray | None
) -> list[Fit]:
    """Return every fit worth averaging, or the one of the rank that was asked for."""
    axes, options = block.axes, block.options
    full = full or fit_full_rank(problem, block)

    def one_term(rest: LeastSquares, term: int) -> Fit:
        start = (fit_full_rank(rest, block), None) if term else (full, init)
        return next(by_rank(rest, block, *start))[0]

    def null_score(rest: LeastSquares) -> float:
        return fit_nothing(rest).score

    if problem.is_stacked or len(axes) == 1:
        fits = [full]
    elif options.deflation:
        fits = [deflate(full.problem, options.rank, one_term, null_score, join_terms)]
    elif isinstance(options.rank, int):
        ranks = by_rank(problem, block, full, init)
        *_, last = [full], *islice(ranks, options.rank - _rank(full))
        fits = [max(last, key=lambda fit: fit.score)]
    else:
        fits = _every_rank(problem, block, full, init)
    # The fits have shared the full fit's variances. The best of them gets its own.
    best = max(fits, key=lambda fit: fit.score)
    if problem.samples.random_effects and best.factors is not None:
        tuned = reweight(best, refit, options.max_iter)
        fits = [tuned if fit is best else fit for fit in fits]
    return [with_paper_penalties(fit, problem, axes) for fit in fits]


def _every_rank(
    problem: LeastSquares, block: Block, full: Fit, init: FloatArray | None
) -> list[Fit]:
    """Add terms while the next could still come near the best marginal likelihood."""
    fits, last = [full], full.score if full.factors else -np.inf

    def threshold() -> float:
        return max(full.score + _LEAD, *(fit.score - _FAR_BEHIND for fit in fits))

    ranks = by_rank(problem, block, full, init, threshold)
    for same_rank in islice(ranks, _LARGEST_RANK - _rank(full)):
        score, dof = same_rank[0].score, same_rank[0].dof
        gain, last = score - last, score
        fits += [fit for fit in same_rank if fit.score > -np.inf]
        # Each term gains less than the last, so the next is at best as far again.
        if not gain > 0 or score + gain < max(fit.score for fit in fits) - MINOR:
            break
        if score < threshold() and _ECONOMY * dof > full.dof and not full.factors:
            break
    return fits


def by_rank(
    problem: LeastSquares,
    block: Block,
    full: Fit,
    init: FloatArray | None,
    threshold: Callable[[], float] = lambda: -np.inf,
) -> Iterator[list[Fit]]:
    """Yield the fits of each rank above that of ``full``, until a term vanishes.

    The first of each list has the axes' own kernels. It is the better of two starts:
    the leading terms of ``init`` or of the full fit, and the terms before with one
    more. Rank one is also fitted under the whitened prior. A search that stays under
    the score that ``threshold`` gives at the time is cut short.
    """
    axes, max_iter = block.axes, block.options.max_iter
    priors, coordinates = [prior_of(axis, full.power) for axis in axes], []
    estimated = covariance_factors(problem, [replace(a, covariance=None) for a in axes])
    for prior, covariance, axis in zip(priors, estimated[0], axes, strict=True):
        penalty = Penalty.from_root(prior.at(prior.initial)[0])
        coordinates.append(diagonalise(penalty, covariance, axis.gram))
    matrices = [basis.matrix[:, :COORDINATES_USED] for basis in coordinates]
    roughness = [basis.roughness[:COORDINATES_USED] for basis in coordinates]

    def fitted(
        near: LeastSquares, start: Start, priors: Sequence[Prior], *rivals: Fit
    ) -> Fit:
        least = max([threshold(), *(rival.score for rival in rivals)])
        solver = partial(fit_terms, priors=priors, max_iter=max_iter, threshold=least)
        fit = solver(near, start)
        return reweight(fit, solver, max_iter, threshold=least, holds_variances=True)

    def one_more(near: LeastSquares, fewer: Fit | None, priors: list[Prior]) -> Start:
        residual = near.residual(fewer.coef) if fewer else near.response
        white = replace(near, design=tensor.transform(near.design, matrices))
        term = low_rank.next_term(white, residual, roughness)
        term = tensor.from_coordinates(term, matrices)
        start = low_rank.scaled_start(near, residual, term, priors)
        if not (fewer and fewer.factors):
            return start
        values = np.vstack([fewer.hyperparameters, start.hyperparameters])
        return Start(tensor.stack(fewer.factors, start.factors), values)

    fewer = full if full.factors else None
    sizes = sorted(len(basis.roughness) for basis in coordinates)
    for rank in range(_rank(full) + 1, prod(sizes[:-1]) + 1):
        near, fits, extra = (fewer or full).problem, [], []
        is_behind = not fewer or fewer.score < full.score
        if not full.factors and (init is not None or is_behind):
            if init is None:
                terms = leading_terms(full, axes, rank)
            else:
                terms = tensor.orthogonal_terms(init, rank)
            known = full.kernel_parameters, full.noise
            start = low_rank.scaled_start(near, near.response, terms, priors, *known)
            fits.append(fitted(near, start, priors))
        if fewer and (not fits or fewer.score > threshold()):
            fits.append(fitted(near, one_more(near, fewer, priors), priors, *fits))
        elif not fewer and init is None:
            whitened: list[Prior] = list(map(WhitenedPrior, coordinates))
            fit = fitted(near, one_more(near, None, whitened), whitened)
            extra.append(replace(fit, name=_DECORRELATED, kernel_parameters=[]))
            if fit.score > max(fits[0].score, threshold()) and fit.factors:
                near = fit.problem
                start = low_rank.scaled_start(near, near.response, fit.factors, priors)
                fits.append(fitted(near, start, priors))
        block.options.tick()
        fewer = replace(max(fits, key=lambda fit: fit.score), power=full.power)
        if rank > 1 and fewer.score == -np.inf:
            return
        yield [fewer, *extra]


def _rank(fit: Fit) -> int:
    """Return the number of terms, or zero if the fit is not a sum of terms."""
    return 0 if fit.factors is None else len(fit.factors[0])


def leading_terms(full: Fit, axes: Sequence[Axis], n_terms: int) -> Factors:
    """Return a full-rank fit's leading terms, as its leading kernels would give them.

    Under a kernel K, a posterior mean is ``K X' r``, where r holds the residuals.
    """
    pairs = zip(axes, full.kernel_parameters, strict=True)
    roots = [prior_of(axis, full.power).at(values)[0] for axis, values in pairs]
    pull = np.tensordot(full.problem.residual(full.coef), full.problem.design, 1)
    return tensor.from_coordinates(
        tensor.orthogonal_terms(tensor.transform(pull, roots), n_terms), roots
    )


def with_paper_penalties(fit: Fit, problem: LeastSquares, axes: Sequence[Axis]) -> Fit:
    """Restate a fit's prior precision as the nearest penalties of the paper.

    There a factor's penalty is multiplied by the variance of the term's other factors,
    so the precision is divided by that.
    """
    if not fit.kernel_parameters:
        return fit
    covariances, scales = covariance_factors(problem, axes)
    units = np.atleast_2d(scales / [prior_of(axis).unit for axis in axes])
    if fit.factors is not None:
        pairs = zip(fit.factors, covariances, strict=True)
        variances = np.array([np.sum((f @ c) * f, axis=1) for f, c in pairs])
        variances = np.maximum(variances.T[: len(fit.penalties)], 1e-60)
        units = units * variances / variances.prod(axis=1, keepdims=True)

    def paths() -> list[Path]:
        pairs = zip(fit.paths(), units[0], strict=True)
        return [(values * unit, criterion) for (values, criterion), unit in pairs]

    return replace(fit, penalties=fit.penalties * units, paths=paths)


def deflate(
    problem: LeastSquares,
    rank: int | str,
    fit_term: Callable[[LeastSquares, int], Fit],
    null_score: Callable[[LeastSquares], float],
    join: Callable[[LeastSquares, Sequence[Fit]], Fit],
) -> Fit:
    """Fit one term at a time, each to what the earlier ones left; return their sum.

    Args:
        problem: What the first term is fitted to.
        rank: The number of terms, or ``"auto"`` to go on while they beat no term.
        fit_term: Fits one term, and is told how many came before.
        null_score: The score of no term at all.
        join: Adds up the terms.
    """
    samples, fits = problem.samples, list[Fit]()
    for _ in range(rank if isinstance(rank, int) else MOST_TERMS_TRIED):
        fit = fit_term(problem, len(fits))
        if fits and rank == "auto" and not fit.score > null_score(problem):
            break
        fits.append(fit)
        offset = problem.samples.offset + tensor.inner(samples.design, fit.coef)
        problem = least_squares(replace(samples, offset=offset), fit.problem.estimate)

    def again(other: LeastSquares, _: Fit | None) -> Fit:
        return deflate(
            other, len(fits), lambda rest, k: refit(rest, fits[k]), null_score, join
        )

    return replace(
        join(least_squares(samples, problem.estimate), fits),
        n_iter=max(fit.n_iter for fit in fits),
        converged=all(fit.converged for fit in fits),
        paths=fits[0].paths,
        objectives=fits[0].objectives,
        solver=again,
    )
