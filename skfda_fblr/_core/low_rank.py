"""A sum of terms, each factor of which has a Gaussian prior of its own.

Alternating least squares finds the most probable factors. Linearising in all of them at
once gives a linear Gaussian model, whose marginal likelihood is the Laplace
approximation and counts every factor's uncertainty. Each round takes one sweep of the
factors, then one Newton step in the hyperparameters.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial, reduce
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from scipy.special import gammaln

from . import tensor
from .axis import Axis
from .fit import Fit, Path, fit_of_terms, likelihood_paths
from .jacobians import Terms
from .least_squares import LeastSquares
from .newton import OPTIMISM, SMALL_GAIN, Hyperprior, laplace, newton_step
from .priors import Prior
from .reweighting import negligible
from .ridge import Ridge, orthonormaliser, ridge_path
from .tensor import Factors, FloatArray

# A new term is sought in this many coordinates of each axis, with filters whose
# half-power points are at these.
COORDINATES_USED, _BANDWIDTHS = 20, (1, 3, 7, 15)
# The hyperprior of a term's log scale.
_SCALE = 0.0, 1e3, -60.0, 60.0
# A term with fewer degrees of freedom than this is on its way to zero.
_DEAD = 0.3
# Rounds without a better marginal likelihood that end the search.
_PATIENCE = 2


class Start(NamedTuple):
    """Factors, and a row for each term: its log scale, then its kernels' parameters."""

    factors: Factors
    hyperparameters: FloatArray


class _Round:
    """One sweep of the factors at given hyperparameters, then the linearised model.

    Attributes:
        roots: For each axis, each term's prior root: ``(n_terms, k_a, r_a)``.
        minimum: The penalised sum of squares after the sweep.
        ridge: The regression on the Jacobian in all the factors.
    """

    def __init__(
        self, problem: LeastSquares, priors: Sequence[Prior], start: Start
    ) -> None:
        self.problem, self.values = problem, start.hyperparameters
        ends = np.cumsum([1] + [len(prior.initial) for prior in priors])
        self.parts = list(map(slice, ends, ends[1:]))
        scales = np.exp(self.values[:, 0] / 2)[:, None, None]
        self.roots, self._slopes = [], []
        for prior, part in zip(priors, self.parts, strict=True):
            roots, slopes = zip(*map(prior.at, self.values[:, part]), strict=True)
            self.roots.append(scales * roots)
            self._slopes.append(slopes)

        terms, weights = Terms(list(start.factors), self.roots), []
        for axis, stacked in enumerate(self.roots):
            features = terms.axis_features(problem.design, axis)
            mean = Ridge(features, problem.response).mean
            weights.append(mean.reshape(len(stacked), -1))
            terms.factors[axis] = _expand(stacked, mean)
        fitted, weights = features @ mean, tensor.balance(weights)
        self.terms = Terms(list(map(_expand, self.roots, weights)), self.roots)

        residual = problem.response - fitted
        self.minimum = float(residual @ residual + sum(np.vdot(w, w) for w in weights))
        response = problem.response + (len(priors) - 1) * fitted
        self.ridge = Ridge(self.terms.features(problem.design), response)

    def slopes(self) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Return what ``LeastSquares.derivatives`` takes, for every hyperparameter.

        The trace for a term's log scale is that term's degrees of freedom.
        """
        mean, explained = self.ridge.mean, self.ridge.explained
        moved = np.zeros((*self.values.shape, len(mean)))
        traces, end = np.zeros(self.values.shape), 0
        for part, axis_slopes in zip(self.parts, self._slopes, strict=True):
            for term, slopes in enumerate(axis_slopes):
                block = slice(end, end := end + slopes.shape[1])
                moved[term, 0, block] = mean[block]
                traces[term, 0] += explained[block, block].trace()
                moved[term, part, block] = slopes @ mean[block]
                traces[term, part] = (slopes * explained[block, block]).sum(axis=(1, 2))
        rows = moved.reshape(-1, len(mean))
        return rows, traces.ravel(), rows @ explained @ rows.T

    def as_fit(self, score: float, shifts: FloatArray | None) -> Fit:
        """Return the fit, with the term that explains most as its first."""
        problem, ridge, factors = self.problem, self.ridge, self.terms.factors
        n_terms = len(self.values)
        predictions = tensor.by_term(problem.design, factors)
        leading = int(np.argmax(np.sum(predictions**2, axis=0)))
        order = np.roll(np.arange(n_terms), -leading)
        precision = np.exp(-self.values[leading, 0]) / problem.n_samples

        def paths() -> list[Path]:
            ((multiples, criterion),) = likelihood_paths(problem, ridge)
            return [(precision * multiples, criterion)] * len(factors)

        dof, noise = ridge.degrees_of_freedom, problem.noise(self.minimum)
        fit = fit_of_terms(problem, self.terms, ridge.covariance(shifts), dof, noise)
        fit.factors, fit.score = [factor[order] for factor in factors], score
        fit.penalties, fit.paths = np.full((1, len(factors)), precision), paths
        fit.hyperparameters = self.values[order]
        fit.kernel_parameters = [self.values[leading, part] for part in self.parts]
        return fit


def fit_terms(
    problem: LeastSquares,
    start: Start | Fit | None,
    priors: Sequence[Prior],
    max_iter: int,
    *,
    tune: bool = True,
    threshold: float = -np.inf,
) -> Fit:
    """Fit the terms jointly, and return the round of highest marginal likelihood.

    The score is minus infinity if the data do not support one of the terms at all.

    Args:
        problem: The data.
        start: Where to begin, which may be an earlier fit of terms.
        priors: That of each axis's factors.
        max_iter: The most rounds.
        tune: If false, the hyperparameters stay as they start.
        threshold: The search ends if the rise that a round promises leaves the score
            well under this.
    """
    assert start is not None
    assert start.factors is not None
    power = start.power if isinstance(start, Fit) else 0.0
    state = Start(start.factors, start.hyperparameters)
    n_terms, n_axes = len(state.hyperparameters), len(priors)
    rows = [_SCALE, *(row for prior in priors for row in prior.hyperprior)]
    hyperprior = Hyperprior.of(rows * n_terms)
    if not tune:
        held = state.hyperparameters.ravel()
        hyperprior = hyperprior._replace(lower=held, upper=held)
    # Reordering terms, or flipping two factors' signs, gives another equal mode.
    modes = gammaln(n_terms + 1) + n_terms * (n_axes - 1) * np.log(2) / 2
    # A priori, each further term is half as likely.
    modes -= (n_terms - 1) * np.log(2)
    best, best_score, shifts, stale = None, -np.inf, None, 0
    damping, last_move = 1.0, np.zeros_like(hyperprior.centre)
    converged, n_iter = False, 0
    while not converged and n_iter < max_iter:
        n_iter += 1
        now = _Round(problem, priors, state)
        values, slopes = now.values.ravel(), now.slopes()
        dofs = slopes[1].reshape(n_terms, -1)[:, 0]
        if converged := bool(dofs.min() < _DEAD):
            break
        derivatives = problem.derivatives(now.ridge, *slopes)
        move, gain = newton_step(derivatives, values, hyperprior, 1.0)
        occam, errors = laplace(derivatives.information, hyperprior.spread)
        score = problem.log_marginal(now.minimum, now.ridge.log_det)
        score += hyperprior.log_density(values) + occam + modes
        small = negligible(SMALL_GAIN, dofs.sum())
        stale = 0 if score > best_score + small else stale + 1
        if score > best_score:
            best, best_score = now, score
            shifts = errors @ slopes[0] / np.sqrt(problem.noise(now.ridge.minimum))
        unsettled = (now.minimum - now.ridge.minimum) / problem.noise(now.minimum) / 2
        converged = max(gain, unsettled) < small or stale >= _PATIENCE
        converged |= score + OPTIMISM * (gain + unsettled) < threshold

        turned = move @ derivatives.information @ last_move < 0
        damping = damping * 0.6 if turned else min(1.0, damping * 1.3)
        last_move, moved = move, (values + damping * move).reshape(n_terms, -1)
        # The linearised fit is a Gauss-Newton step in all the factors.
        ends = np.cumsum([n_terms * roots.shape[2] for roots in now.roots])[:-1]
        factors = map(_expand, now.roots, np.split(now.ridge.mean, ends))
        state = Start(list(factors), moved)
    fit = (best or now).as_fit(best_score, shifts)
    again = partial(fit_terms, priors=priors, max_iter=max_iter, tune=False)
    return replace(fit, n_iter=n_iter, converged=converged, power=power, solver=again)


def join_terms(problem: LeastSquares, fits: Sequence[Fit]) -> Fit:
    """Return the sum of single terms that were fitted one after another."""
    terms: list[Any] = [fit.jacobian for fit in fits]
    factors = reduce(tensor.stack, [term.factors for term in terms])
    jacobian = Terms(factors, reduce(tensor.stack, [term.roots for term in terms]))
    ridge = Ridge(jacobian.features(problem.design), problem.response)
    residual, dof = problem.residual(tensor.compose(factors)), ridge.degrees_of_freedom
    noise = problem.noise(float(residual @ residual), dof)
    joined = fit_of_terms(problem, jacobian, ridge.covariance(), dof, noise)
    joined.penalties = np.vstack([fit.penalties for fit in fits])
    joined.hyperparameters = np.vstack([fit.hyperparameters for fit in fits])
    joined.kernel_parameters, joined.power = fits[0].kernel_parameters, fits[0].power
    return replace(joined, score=fits[-1].score)


def _expand(roots: FloatArray, weights: FloatArray) -> FloatArray:
    """Return one axis's factors, each as its own root times its weights."""
    return (roots @ weights.reshape(len(roots), -1, 1))[..., 0]


def scaled_start(
    problem: LeastSquares,
    residual: FloatArray,
    factors: Factors,
    priors: Sequence[Prior],
    parameters: Sequence[FloatArray] = (),
    noise: float = np.inf,
) -> Start:
    """Scale terms to fit some residuals, and give each a prior that suits its size.

    Args:
        problem: The data.
        residual: What the terms are to explain, with a number for each of its rows.
        factors: The terms, at any scale.
        priors: That of each axis's factors.
        parameters: Those priors' parameters; by default their initial values.
        noise: An estimate of the noise variance, if there is a better one than what
            these terms leave.
    """
    predictions = tensor.by_term(problem.design, factors)
    sizes = np.linalg.lstsq(predictions, residual, rcond=None)[0]
    left = residual - predictions @ sizes
    noise = min(noise, problem.noise(float(left @ left)))

    parameters, roots, weights = parameters or [p.initial for p in priors], [], []
    for prior, values, factor in zip(priors, parameters, factors, strict=True):
        roots.append(root := prior.at(values)[0])
        gram = root.T @ root
        gram.flat[:: len(gram) + 1] += 1e-7 * np.trace(gram)
        weights.append(np.linalg.solve(gram, (factor @ root).T).T)
    weights = tensor.balance([weights[0] * sizes[:, None], *weights[1:]])
    # A factor is taken to spread its size over about four weights.
    scales = np.log(np.sum(weights[0] ** 2, axis=1) / (4 * noise) + 1e-20)
    rows = [np.concatenate([[scale], *parameters]) for scale in scales]
    return Start(tensor.from_coordinates(weights, roots), np.array(rows))


def next_term(
    white: LeastSquares, residual: FloatArray, roughness: Sequence[FloatArray]
) -> Factors:
    """Find the term that stands out most from the noise, at an arbitrary scale.

    Under a separable covariance, the full-rank fit is ``Σ_i r_i X_i``, shrunk along
    each axis by a filter. Its leading term is taken at several bandwidths, and the one
    that most exceeds what noise would give, the sum of the filters' norms, wins. That
    finds a signal where X varies little, which a ridge fit shrinks hardest.

    Args:
        white: In coordinates that are about uncorrelated, the smoothest first.
        residual: What is left to explain.
        roughness: Each axis's penalty in those coordinates.
    """
    axes = range(len(roughness))
    head = white.design[(slice(None), *[slice(COORDINATES_USED)] * len(axes))]
    # A known covariance may be wrong, so each coordinate's variance is measured.
    squares = np.sum(head**2, axis=0) + 1e-300
    margins = [tensor.flat(np.moveaxis(squares, axis, 0)).mean(axis=1) for axis in axes]
    variances = [np.maximum(margin / squares.mean(), 1e-12) for margin in margins]
    scale = np.sqrt(squares.mean() * reduce(np.multiply.outer, variances))
    gradient = np.tensordot(residual / (np.linalg.norm(residual) or 1.0), head, 1)
    gradient *= np.sqrt(white.n_samples) / scale

    options = list(product(*map(_filters, roughness, variances)))
    filtered = np.array([gradient * reduce(np.multiply.outer, o) for o in options])
    # The size of each array's leading term is found one axis at a time.
    leading = filtered
    for size in filtered.shape[1:-1]:
        unfolded = leading.reshape(len(options), size, -1)
        top = np.linalg.eigh(unfolded @ unfolded.transpose(0, 2, 1))[1][..., -1]
        leading = (top[:, None] @ unfolded)[:, 0]
    chance = [sum(map(np.linalg.norm, option)) for option in options]
    best = int(np.argmax(np.linalg.norm(leading, axis=1) - np.array(chance)))
    term = [np.zeros((1, len(d))) for d in roughness]
    for axis, factor in enumerate(tensor.orthogonal_terms(filtered[best], 1)):
        factor = factor * options[best][axis] / np.sqrt(variances[axis])
        term[axis][:, : factor.size] = factor
    return term


def _filters(roughness: FloatArray, variances: FloatArray) -> list[FloatArray]:
    """Return filters ``(1 + d / cut)^(-1/2)``, where d is roughness over variance."""
    ratios = roughness[: len(variances)] / variances
    ordered = np.sort(ratios)
    if not len(positive := ordered[ordered > 0]):
        return [np.ones(len(ratios))]
    cuts = {
        max(ordered[j], positive[0]) if j < len(ratios) else 10 * positive[-1]
        for j in _BANDWIDTHS
    }
    return [(1 + ratios / cut) ** -0.5 for cut in sorted(cuts)]


def ridge_start(problem: LeastSquares, axes: Sequence[Axis]) -> FloatArray:
    """Return the coefficient of ridge regression on the grid's values, tuned by GCV."""
    roots = [orthonormaliser(axis.ridge_gram) for axis in axes]
    design = tensor.transform(problem.design, roots)
    features = tensor.flat(design)
    penalties = np.vdot(features, features) * np.logspace(-8, 1, 37)
    *_, squares, dof = ridge_path(features, problem.response, penalties)
    best = penalties[np.argmin(squares / np.maximum(problem.dof - dof, 1e-3) ** 2)]
    weights = Ridge(features / np.sqrt(best), problem.response).mean / np.sqrt(best)
    return tensor.transform(
        weights.reshape(design.shape[1:]), [root.T for root in roots]
    )
