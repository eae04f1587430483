"""Starting values for a term.

A sum of terms, each factor of which has a Gaussian prior of its own.

Block descent finds the most probable factors. Linearising in all of them at once
gives a linear Gaussian model, whose evidence is the Laplace approximation and counts
every factor's uncertainty. Each round takes one sweep, then one Newton step.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial, reduce
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from scipy.special import gammaln

from .axis import Axis
from .fit import Fit, Path, likelihood_paths
from .jacobians import Terms, axis_jacobian
from .least_squares import LeastSquares
from .newton import OPTIMISM, SMALL_GAIN, Hyperprior, laplace, newton_step
from .priors import Prior, shape_slices
from .reweighting import negligible
from .ridge import Ridge, positive_part, ridge_path
from .tensor import (
    Factors,
    balance,
    compose,
    flat,
    leading_terms,
    outer_rows,
    stack,
    transform,
)
from .types import FloatArray

# Each axis is tried with a half-power point at these coordinates.
_BANDWIDTHS = (1, 3, 7, 15)
COORDINATES_USED = 20


def next_term(
    white: LeastSquares, residual: FloatArray, roughness: Sequence[FloatArray]
) -> Factors:
    """Find the term that stands out most from the noise, at an arbitrary scale.

    Under a separable covariance, the full fit is the design's product with the
    residuals, shrunk separately along each axis. Its leading term is taken at
    several bandwidths, and the one that most exceeds what noise would give wins.
    That finds a signal where X varies little, which a ridge fit shrinks hardest.

    Args:
        white: In coordinates that are about uncorrelated, the smoothest first.
        residual: What is left to explain.
        roughness: Each axis's penalty in those coordinates.
    """
    axes = range(len(roughness))
    head = white.design[(slice(None), *[slice(COORDINATES_USED)] * len(axes))]
    # A known covariance may be wrong, so each coordinate's variance is measured.
    squares = np.sum(head**2, axis=0) + 1e-300
    variances = [
        flat(np.moveaxis(squares, a, 0)).mean(1) / squares.mean() for a in axes
    ]
    variances = [np.maximum(v, 1e-12) for v in variances]
    scale = np.sqrt(squares.mean() * reduce(np.multiply.outer, variances))
    gradient = np.tensordot(residual / (np.linalg.norm(residual) or 1.0), head, 1)
    gradient *= np.sqrt(white.n_samples) / scale

    filters = [
        _filters(d[: len(v)] / v) for d, v in zip(roughness, variances, strict=True)
    ]
    options = list(product(*filters))
    filtered = np.array([gradient * reduce(np.multiply.outer, o) for o in options])
    chance = [sum(np.linalg.norm(each) for each in option) for option in options]
    best = int(np.argmax(_top_values(filtered) - np.array(chance)))
    term = leading_terms(filtered[best], 1)
    return [
        np.pad(
            term[a] * options[best][a] / np.sqrt(variances[a]),
            ((0, 0), (0, len(roughness[a]) - len(variances[a]))),
        )
        for a in axes
    ]


def given_start(
    init: FloatArray | str, problem: LeastSquares, axes: Sequence[Axis]
) -> FloatArray | None:
    """Return the coefficient to start from; ``"ridge"`` is tuned by GCV."""
    if not isinstance(init, str):
        return init
    if init != "ridge":
        return None
    grams = [axis.ridge_gram for axis in axes]
    roots = [v / np.sqrt(e) for e, v in map(positive_part, grams)]
    design = transform(problem.design, roots)
    features = flat(design)
    penalties = np.vdot(features, features) * np.logspace(-8, 1, 37)
    *_, squares, dof = ridge_path(features, problem.response, penalties)
    best = penalties[np.argmin(squares / np.maximum(problem.dof - dof, 1e-3) ** 2)]
    weights = Ridge(features / np.sqrt(best), problem.response).mean / np.sqrt(best)
    return transform(weights.reshape(design.shape[1:]), [root.T for root in roots])


def _filters(roughness: FloatArray) -> list[FloatArray]:
    ordered = np.sort(roughness)
    positive = ordered[ordered > 0]
    if not len(positive):
        return [np.ones(len(roughness))]
    cuts = {
        max(ordered[j], positive[0]) if j < len(roughness) else 10 * positive[-1]
        for j in _BANDWIDTHS
    }
    return [(1 + roughness / cut) ** -0.5 for cut in sorted(cuts)]


def _top_values(arrays: FloatArray) -> FloatArray:
    """Return the size of each array's leading term, found one axis at a time."""
    for size in arrays.shape[1:-1]:
        unfolded = arrays.reshape(len(arrays), size, -1)
        top = np.linalg.eigh(unfolded @ unfolded.transpose(0, 2, 1))[1][..., -1]
        arrays = (top[:, None] @ unfolded)[:, 0]
    return np.linalg.norm(arrays, axis=1)


_SCALE = Hyperprior.of((0.0, 1e3, -60.0, 60.0))
# A term with fewer degrees of freedom than this is on its way to zero.
_DEAD = 0.3
# Rounds without a better evidence that end the search.
_PATIENCE = 2


class Start(NamedTuple):
    """Factors, and for each term its log scale followed by its shapes."""

    factors: Factors
    hyperparameters: FloatArray


def scaled_start(
    problem: LeastSquares,
    residual: FloatArray,
    factors: Factors,
    priors: Sequence[Prior],
    kernel_parameters: Sequence[FloatArray],
    noise: float = np.inf,
) -> Start:
    """Scale terms to fit some residuals, and give each a prior that suits its size.

    ``noise`` is an estimate of the noise variance, if there is a better one than
    what these terms leave.
    """
    n_terms, n_axes = len(factors[0]), len(factors)
    design = problem.design.reshape(len(residual), -1)
    predictions = design @ outer_rows(factors, n_terms).T
    sizes = np.linalg.lstsq(predictions, residual, rcond=None)[0]
    left = residual - predictions @ sizes
    noise = min(noise, problem.noise(float(left @ left)))

    roots = [
        prior.at(shape)[0]
        for prior, shape in zip(priors, kernel_parameters, strict=True)
    ]
    weights = []
    for root, factor in zip(roots, factors, strict=True):
        gram = root.T @ root
        gram.flat[:: len(gram) + 1] += 1e-7 * np.trace(gram)
        weights.append(np.linalg.solve(gram, (factor @ root).T).T)
    weights = balance([weights[0] * sizes[:, None], *weights[1:]])
    # A factor is taken to spread its size over about four weights.
    scales = np.log(np.sum(weights[0] ** 2, axis=1) / (4 * noise) + 1e-20)
    rows = [np.concatenate([[scale], *kernel_parameters]) for scale in scales]
    return Start([weights[a] @ roots[a].T for a in range(n_axes)], np.array(rows))


class _Round:
    """One sweep of block descent at given hyperparameters, then the linear model."""

    def __init__(
        self, problem: LeastSquares, priors: Sequence[Prior], start: Start
    ) -> None:
        self.problem, self.values = problem, start.hyperparameters
        self.parts = shape_slices(priors)
        scales = np.exp(self.values[:, 0] / 2)[:, None, None]
        kernels = [
            [prior.at(row[part]) for row in self.values]
            for prior, part in zip(priors, self.parts, strict=True)
        ]
        self.roots = [scales * [root for root, _ in axis] for axis in kernels]
        self._slopes = [[slopes for _, slopes in axis] for axis in kernels]

        factors, weights = list(start.factors), []
        for axis, roots in enumerate(self.roots):
            features = axis_jacobian(problem.design, factors, axis, roots)
            mean = Ridge(features, problem.response).mean
            weights.append(mean.reshape(len(roots), -1))
            factors[axis] = _expand(roots, weights[axis])
        fitted = features @ mean
        weights = balance(weights)
        self.factors = list(map(_expand, self.roots, weights))

        residual = problem.response - fitted
        self.minimum = float(residual @ residual + sum(np.vdot(w, w) for w in weights))
        self.ridge = Ridge(
            Terms(self.factors, self.roots).features(problem.design),
            problem.response + (len(priors) - 1) * fitted,
        )

    def slopes(self) -> tuple[FloatArray, FloatArray, FloatArray]:
        mean, explained = self.ridge.mean, self.ridge.explained
        moved = np.zeros((*self.values.shape, len(mean)))
        traces = np.zeros(self.values.shape)
        end = 0
        for part, axis_slopes in zip(self.parts, self._slopes, strict=True):
            for term, slopes in enumerate(axis_slopes):
                block = slice(end, end := end + slopes.shape[1])
                own = explained[block, block]
                moved[term, 0, block] = mean[block]
                traces[term, 0] += own.trace()
                moved[term, part, block] = slopes @ mean[block]
                traces[term, part] = (slopes * own).sum(axis=(1, 2))
        rows = moved.reshape(-1, len(mean))
        return rows, traces.ravel(), rows @ explained @ rows.T

    def gauss_newton_factors(self) -> Factors:
        ends = np.cumsum([roots.shape[0] * roots.shape[2] for roots in self.roots])
        weights = np.split(self.ridge.mean, ends[:-1])
        return list(map(_expand, self.roots, weights))

    def as_fit(self, log_marginal: float, shifts: FloatArray | None) -> Fit:
        problem, ridge, n_terms = self.problem, self.ridge, len(self.values)
        # The prior of a factor, as a penalty beside the other factors' variance.
        columns = outer_rows(self.factors, n_terms)
        variances = np.sum(
            (problem.design.reshape(len(ridge.response), -1) @ columns.T) ** 2, axis=0
        )
        leading = int(np.argmax(variances))
        order = np.roll(np.arange(n_terms), -leading)
        precision = np.exp(-self.values[leading, 0]) / problem.n_samples

        def paths() -> list[Path]:
            ((factors, criterion),) = likelihood_paths(problem, ridge)
            return [(precision * factors, criterion)] * len(self.factors)

        return Fit(
            f"rank {n_terms}",
            problem,
            compose(self.factors),
            Terms(self.factors, self.roots),
            ridge.covariance(shifts),
            problem.noise(self.minimum),
            ridge.degrees_of_freedom,
            log_marginal,
            factors=[factor[order] for factor in self.factors],
            penalties=np.full((1, len(self.factors)), precision),
            hyperparameters=self.values[order],
            kernel_parameters=[self.values[leading, part] for part in self.parts],
            paths=paths,
        )


def fit_terms(
    problem: LeastSquares,
    start: Start,
    priors: Sequence[Prior],
    max_iter: int,
    *,
    tune: bool = True,
    threshold: float = -np.inf,
) -> Fit:
    """Fit the terms jointly, and return the round of highest evidence.

    Every round is a screen: the search ends if the rise that it promises leaves it well
    under ``threshold``. The score is minus infinity if the data do not support one of
    the terms at all.
    """
    n_terms, n_axes = len(start.hyperparameters), len(priors)
    hyperprior = Hyperprior.join(
        [_SCALE, *(prior.hyperprior for prior in priors)] * n_terms
    )
    if not tune:
        held = start.hyperparameters.ravel()
        hyperprior = hyperprior._replace(lower=held, upper=held)
    # Reordering terms, or flipping two factors' signs, gives another equal mode.
    modes = gammaln(n_terms + 1) + n_terms * (n_axes - 1) * np.log(2) / 2
    # A priori, each further term is half as likely.
    modes -= (n_terms - 1) * np.log(2)
    best, best_evidence, shifts, stale = None, -np.inf, None, 0
    damping, last_move = 1.0, np.zeros_like(hyperprior.centre)
    converged, n_iter = False, 0
    while not converged and n_iter < max_iter:
        n_iter += 1
        now = _Round(problem, priors, start)
        values, slopes = now.values.ravel(), now.slopes()
        dofs = slopes[1].reshape(n_terms, -1)[:, 0]
        if dofs.min() < _DEAD:
            converged = True
            break
        derivatives = problem.derivatives(now.ridge, *slopes)
        move, gain = newton_step(derivatives, values, hyperprior, 1.0)
        occam, errors = laplace(derivatives.information, hyperprior.spread)
        evidence = problem.log_marginal(now.minimum, now.ridge.log_det)
        evidence += hyperprior.log_density(values) + occam + modes
        small = negligible(SMALL_GAIN, dofs.sum())
        stale = 0 if evidence > best_evidence + small else stale + 1
        if evidence > best_evidence:
            best, best_evidence = now, evidence
            shifts = errors @ slopes[0] / np.sqrt(problem.noise(now.ridge.minimum))
        unsettled = (now.minimum - now.ridge.minimum) / problem.noise(now.minimum) / 2
        converged = max(gain, unsettled) < small or stale >= _PATIENCE
        converged |= evidence + OPTIMISM * (gain + unsettled) < threshold

        turned = move @ derivatives.information @ last_move < 0
        damping = damping * 0.6 if turned else min(1.0, damping * 1.3)
        last_move = move
        moved = (values + damping * move).reshape(n_terms, -1)
        start = Start(now.gauss_newton_factors(), moved)
    fit = (best or now).as_fit(best_evidence, shifts)
    again = partial(continue_terms, priors=priors, max_iter=max_iter, tune=False)
    return replace(fit, n_iter=n_iter, converged=converged, solver=again)


def continue_terms(problem: LeastSquares, earlier: Fit | None, **options: Any) -> Fit:
    """Call ``fit_terms`` from where an earlier fit ended."""
    assert earlier is not None
    assert earlier.factors is not None
    fit = fit_terms(problem, Start(earlier.factors, earlier.hyperparameters), **options)
    return replace(fit, power=earlier.power)


def join_terms(problem: LeastSquares, fits: Sequence[Fit]) -> Fit:
    """Return the sum of single terms that were fitted one after another."""
    terms = [fit.jacobian for fit in fits if isinstance(fit.jacobian, Terms)]
    factors = reduce(stack, [each.factors for each in terms])
    jacobian = Terms(factors, reduce(stack, [list(each.roots) for each in terms]))
    ridge = Ridge(jacobian.features(problem.design), problem.response)
    residual = problem.residual(compose(factors))
    return Fit(
        f"rank {len(fits)}",
        problem,
        compose(factors),
        jacobian,
        ridge.covariance(),
        problem.noise(float(residual @ residual), ridge.degrees_of_freedom),
        ridge.degrees_of_freedom,
        fits[-1].score,
        factors=factors,
        penalties=np.vstack([fit.penalties for fit in fits]),
        hyperparameters=np.vstack([fit.hyperparameters for fit in fits]),
        kernel_parameters=fits[0].kernel_parameters,
        power=fits[0].power,
    )


def _expand(roots: FloatArray, weights: FloatArray) -> FloatArray:
    return (roots @ weights.reshape(len(roots), -1, 1))[..., 0]
