"""Marginal likelihoods against brute force."""

import numpy as np
import pytest
from scipy.special import logsumexp

from skfda_fblr._core.axis import Penalty
from skfda_fblr._core.families import Binomial, Gaussian
from skfda_fblr._core.fit import fit_linear
from skfda_fblr._core.jacobians import Product
from skfda_fblr._core.least_squares import Samples
from skfda_fblr._core.low_rank import Start, fit_terms
from skfda_fblr._core.priors import PenaltyPrior
from skfda_fblr._core.reweighting import EXACT, null_problem, reweight


def problem_of(design, y, family=Gaussian):
    ones = np.ones(len(y))
    return null_problem(
        Samples(design, y, np.empty((len(y), 0)), ones, 0 * ones), family()
    )


def white_prior(size):
    """Return the prior of independent standard normal values."""
    return PenaltyPrior(Penalty.from_root(np.eye(size)), np.eye(size) / size)


def test_the_marginal_likelihood_of_a_term_is_near_its_monte_carlo_value():
    rng = np.random.default_rng(0)
    design = rng.normal(size=(40, 3, 3))
    y = design @ [1, -1, 0.5] @ [0.5, 1, -0.5] + rng.normal(size=40)
    problem = problem_of(design, y)
    priors = [white_prior(3)] * 2
    start = Start(
        [np.array([[1, -1, 0.5]]), np.array([[0.5, 1, -0.5]])], np.zeros((1, 1))
    )
    fit = fit_terms(problem, start, priors, 100)

    # Given the first factor, the second integrates out exactly.
    variance = np.exp(fit.hyperparameters[0, 0])
    alphas = rng.normal(size=(40000, 3)) * np.sqrt(variance * fit.noise)
    features = np.einsum("nij,di->dnj", design, alphas) * np.sqrt(variance)
    gram, moment = features.transpose(0, 2, 1) @ features + np.eye(3), y @ features
    left = y @ y - np.sum(
        moment * np.linalg.solve(gram, moment[..., None])[..., 0], axis=1
    )
    logs = (
        -np.linalg.slogdet(gram)[1] / 2
        - left / fit.noise / 2
        - 20 * np.log(fit.noise)
        + 20
    )
    exact = logsumexp(logs) - np.log(len(logs))
    # The score also pays for its one tuned scale, between 1 and 2.5.
    assert 0.5 < exact - fit.score < 3


def test_the_logistic_marginal_likelihood_is_near_its_monte_carlo_value():
    rng = np.random.default_rng(0)
    design = rng.normal(size=(80, 2, 2))
    y = 1.0 * (rng.logistic(size=80) < np.tensordot(design, [[1, 0.5], [-1, 0]]))

    def solver(problem, _):
        return fit_linear(problem, Product([np.eye(2)] * 2, 0.7))

    fit = reweight(solver(problem_of(design, y, Binomial), None), solver, 100, EXACT)
    draws = 0.7 * rng.normal(size=(100000, 4))
    logits = draws @ design.reshape(80, 4).T
    exact = logsumexp(np.sum(y * logits - np.logaddexp(0, logits), axis=1)) - np.log(
        len(draws)
    )
    assert fit.score == pytest.approx(exact, abs=0.15)
