"""Every documented part of a candidate's score, against a dense calculation."""

from functools import partial
from math import factorial

import numpy as np
import pytest
from scipy.optimize import approx_fprime

from skfda_fblr._core import rank_search
from skfda_fblr._core.fit import Block, Options
from skfda_fblr._core.jacobians import entry_variances
from skfda_fblr._core.low_rank import Start, fit_terms
from tests.core.test_marginal_likelihood import problem_of, white_prior
from tests.core.test_reml import axis_of, dense_kernels, log_prior
from tests.helpers import assert_close


def restricted(covariance, y):
    """Return the log likelihood of y ~ N(0, noise * covariance), at the best noise."""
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
    priors = [white_prior(size) for size in (6, 5)]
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


def test_the_full_fit_pays_for_its_variances_and_widens_its_posterior(monkeypatch):
    monkeypatch.setattr(rank_search, "_TOLERANCE", 1e-8)
    rng, axes, n = np.random.default_rng(0), [axis_of(7), axis_of(5)], 50
    design = rng.normal(size=(n, 7, 5))
    rows, coef = (
        design.reshape(n, -1),
        np.outer(np.sin(4 * axes[0].sites), axes[1].sites),
    )
    y = rows @ coef.ravel() + rng.normal(size=n)
    block = Block(design, axes, Options())
    (fit,) = rank_search.fit_additive(problem_of(design, y), [block], [None])
    kernels = [k * n / np.trace(rows @ k @ rows.T) for k in dense_kernels(axes)]

    def prior(logs):
        return np.tensordot(np.exp(logs), kernels, 1)

    def mean(logs):
        covariance = np.eye(n) + rows @ prior(logs) @ rows.T
        return prior(logs) @ rows.T @ np.linalg.solve(covariance, y)

    logs_hat, steps = fit.hyperparameters[0], 1e-3 * np.eye(5)
    covariance = np.eye(n) + rows @ prior(logs_hat) @ rows.T
    slopes = [
        np.exp(x) * rows @ k @ rows.T for x, k in zip(logs_hat, kernels, strict=True)
    ]
    marginal, noise = restricted(covariance, y)
    information = occam(covariance, slopes, y, np.ones(5))[1]
    # The prior of the shares adds its curvature, and its slope where that is positive.
    information -= approx_fprime(
        logs_hat, partial(approx_fprime, f=log_prior, epsilon=1e-5), 1e-4
    )
    information += np.diag(np.maximum(approx_fprime(logs_hat, log_prior), 0))
    tuning = -np.linalg.slogdet(np.eye(5) + 16 * information)[1] / 2
    expected = marginal + log_prior(logs_hat) + tuning
    assert fit.score == pytest.approx(expected, abs=0.01)

    # Kass and Steffey: the mean moves with the uncertain variances.
    moves = np.array([(mean(logs_hat + h) - mean(logs_hat - h)) / 2e-3 for h in steps])
    extra = moves.T @ np.linalg.solve(information + np.eye(5) / 16, moves)
    pulled = rows @ prior(logs_hat)
    plain = noise * (prior(logs_hat) - pulled.T @ np.linalg.solve(covariance, pulled))
    variances = fit.noise * entry_variances(fit.jacobian, fit.covariance)
    assert_close(variances.ravel() - plain.diagonal(), extra.diagonal(), 0.01)
