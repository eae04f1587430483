"""The evidence searches against brute force."""

from functools import partial

import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.special import logsumexp
from skfda_fblr._core.solvers.evidence.full import fit_full
from sklearn.gaussian_process.kernels import Matern

from skfda_fblr._core.families import Binomial, Gaussian
from skfda_fblr._core.solvers.evidence.priors import MaternPrior, white_prior
from skfda_fblr._core.solvers.evidence.terms import Start, fit_terms
from skfda_fblr._core.solvers.problem import Samples
from skfda_fblr._core.solvers.reweighting import null_problem, reweight
from tests.helpers import assert_close


def problem_of(design, y, family=Gaussian):
    ones = np.ones(len(y))
    return null_problem(
        Samples(design, y, np.empty((len(y), 0)), ones, 0 * ones), family()
    )


@pytest.mark.parametrize("n", [25, 90])
def test_the_full_fit_is_the_most_likely_gaussian_process(n):
    rng = np.random.default_rng(0)
    sites = np.linspace(0, 1, 8) ** 1.2, np.linspace(0, 1, 5)
    design = rng.normal(size=(n, 8, 5))
    y = np.tensordot(design, np.outer(np.sin(4 * sites[0]), sites[1])) + rng.normal(
        size=n
    )
    priors = list(map(MaternPrior, sites))
    fit = fit_full(problem_of(design, y), None, priors=priors, max_iter=100)
    rows = design.reshape(n, -1)

    def process(values):
        shapes = np.exp(values[1:]).reshape(2, 2)
        kernels = [
            Matern(s[0], nu=s[1])(x[:, None])
            for s, x in zip(shapes, sites, strict=True)
        ]
        kernel = np.kron(*kernels)
        kernel *= n * np.exp(values[0]) / np.trace(rows @ kernel @ rows.T)
        covariance = np.eye(n) + rows @ kernel @ rows.T
        dual = np.linalg.solve(covariance, y)
        loss = (np.linalg.slogdet(covariance)[1] + n * np.log(y @ dual)) / 2
        loss -= priors[0].hyperprior.log_density(values[1:3])
        return loss - priors[1].hyperprior.log_density(
            values[3:]
        ), kernel @ rows.T @ dual

    found = fit.hyperparameters[0]
    loss, mean = process(found)
    assert_close(fit.coef.ravel(), mean, 1e-5)
    bounds = [(value - 1.5, value + 1.5) for value in found]
    assert (
        loss
        < minimize(lambda values: process(values)[0], found, bounds=bounds).fun + 0.2
    )


def test_the_evidence_of_a_term_is_near_its_monte_carlo_value():
    rng = np.random.default_rng(0)
    design = rng.normal(size=(40, 3, 3))
    y = design @ [1, -1, 0.5] @ [0.5, 1, -0.5] + rng.normal(size=40)
    problem = problem_of(design, y)
    priors = [white_prior(np.eye(3) / 3)] * 2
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


def test_the_logistic_evidence_is_near_its_monte_carlo_value():
    rng = np.random.default_rng(0)
    design = rng.normal(size=(80, 2, 2))
    y = 1.0 * (rng.logistic(size=80) < np.tensordot(design, [[1, 0.5], [-1, 0]]))
    solver = partial(fit_full, priors=[white_prior(np.eye(2))] * 2, max_iter=100)
    fit = reweight(solver(problem_of(design, y, Binomial), None), solver, 100)
    draws = rng.normal(size=(100000, 4)) * fit.expansion.scale / 2
    logits = draws @ design.reshape(80, 4).T
    exact = logsumexp(np.sum(y * logits - np.logaddexp(0, logits), axis=1)) - np.log(
        len(draws)
    )
    assert 1 < exact - fit.score < 2.2
