"""Every documented part of a candidate's score, against a dense calculation."""

from math import factorial

import numpy as np
import pytest
from scipy.linalg import block_diag
from skfda_fblr._core.solvers.evidence.full import fit_full
from sklearn.gaussian_process.kernels import Matern

from skfda_fblr._core.solvers.evidence.priors import MaternPrior, white_prior
from skfda_fblr._core.solvers.evidence.terms import Start, fit_terms
from tests.core.test_evidence import problem_of
from tests.helpers import assert_close


def restricted(covariance, y):
    """Return the log evidence of y ~ N(0, noise * covariance), at the best noise."""
    noise = y @ np.linalg.solve(covariance, y) / len(y)
    return -(np.linalg.slogdet(covariance)[1] + len(y) * np.log(noise)) / 2, noise


def occam(covariance, slopes, y, widths):
    """Return the cost of tuning, from the average information (Gilmour and others)."""
    inverse, noise = np.linalg.inv(covariance), restricted(covariance, y)[1]
    moved = np.array([slope @ inverse @ y for slope in slopes])
    fit = moved @ inverse @ y / noise
    information = (moved @ inverse @ moved.T / noise - np.outer(fit, fit) / len(y)) / 2
    scaled = np.eye(len(widths)) + information * np.outer(widths, widths)
    return -np.linalg.slogdet(scaled)[1] / 2, information


@pytest.mark.parametrize("rank", [1, 2, 3])
def test_a_sum_of_terms_pays_for_its_factors_scales_and_rank(rank):
    rng = np.random.default_rng(rank)
    design = rng.normal(size=(150, 6, 5))
    factors = [np.linalg.qr(rng.normal(size=(size, rank)))[0].T for size in (6, 5)]
    y = np.tensordot(design, 4 * factors[0].T @ factors[1]) + rng.normal(size=150)
    priors = [white_prior(np.eye(size) / size) for size in (6, 5)]
    start = Start([2 * each for each in factors], np.zeros((rank, 1)))
    fit = fit_terms(problem_of(design, y), start, priors, 100)

    (alphas, betas), variances = fit.factors, np.exp(fit.hyperparameters[:, 0])
    slopes = [np.c_[design @ b, a @ design] for a, b in zip(alphas, betas, strict=True)]
    kernels = [v * each @ each.T for v, each in zip(variances, slopes, strict=True)]
    covariance, fitted = np.eye(150) + sum(kernels), np.tensordot(design, fit.coef)
    sizes = np.sum(alphas**2, axis=1) + np.sum(betas**2, axis=1)
    minimum = np.sum((y - fitted) ** 2) + np.sum(sizes / variances)
    laplace = -(np.linalg.slogdet(covariance)[1] + 150 * np.log(minimum / 150)) / 2
    tuning, _ = occam(covariance, kernels, y + fitted, np.full(rank, 4.0))
    equal_modes = np.log(factorial(rank) * 2 ** (rank / 2))
    prior_odds = np.log(0.5 ** (rank - 1))
    expected = laplace + tuning + equal_modes + prior_odds
    assert fit.score == pytest.approx(expected, abs=0.03)


def test_the_full_fit_pays_for_its_kernels_and_widens_its_posterior():
    rng = np.random.default_rng(0)
    sites, n = (np.linspace(0, 1, 7), np.linspace(0, 1, 5)), 60
    design = rng.normal(size=(n, 7, 5))
    rows = design.reshape(n, -1)
    y = rows @ np.outer(np.sin(4 * sites[0]), sites[1]).ravel() + rng.normal(size=n)
    priors = list(map(MaternPrior, sites))
    fit = fit_full(problem_of(design, y), None, priors=priors, max_iter=100)

    def prior(values):
        shapes = np.exp(values[1:]).reshape(2, 2)
        pairs = zip(shapes, sites, strict=True)
        kernel = np.kron(*(Matern(s[0], nu=s[1])(x[:, None]) for s, x in pairs))
        return kernel * n * np.exp(values[0]) / np.trace(rows @ kernel @ rows.T)

    def mean(values):
        covariance = np.eye(n) + rows @ prior(values) @ rows.T
        return prior(values) @ rows.T @ np.linalg.solve(covariance, y)

    found, steps = fit.hyperparameters[0], 1e-3 * np.eye(5)
    kernel = prior(found)
    covariance = np.eye(n) + rows @ kernel @ rows.T
    slopes = [
        rows @ (prior(found + h) - prior(found - h)) @ rows.T / 2e-3 for h in steps
    ]
    widths = np.array([4, 2, 1.5, 2, 1.5])
    distances = (found - np.log([1, 0.2, 2, 0.2, 2])) / [30, *widths[1:]]
    evidence, noise = restricted(covariance, y)
    tuning, information = occam(covariance, slopes, y, widths)
    assert fit.score == pytest.approx(
        evidence + tuning - distances @ distances / 2, abs=0.01
    )

    # Kass and Steffey: the mean moves with the uncertain hyperparameters.
    moves = np.array([(mean(found + h) - mean(found - h)) / 2e-3 for h in steps])
    extra = moves.T @ np.linalg.solve(information + block_diag(*widths**-2), moves)
    plain = noise * (
        kernel - kernel @ rows.T @ np.linalg.solve(covariance, rows @ kernel)
    )
    found = fit.noise * fit.expansion.variance(fit.covariance)
    assert_close(found.ravel() - plain.diagonal(), extra.diagonal(), 0.01)
