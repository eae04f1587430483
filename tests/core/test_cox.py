"""The sums over risk sets, against statsmodels and against slow, obvious ones."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.duration.hazard_regression import PHReg

from skfda_fblr._core.cox import Cox, concordance, lifetimes, proportionality
from skfda_fblr._core.fit import fit_nothing
from skfda_fblr._core.least_squares import Estimate, Samples, least_squares

N = 80


def study(n_columns=3, visits=4.0):
    rng = np.random.default_rng(0)
    columns = rng.normal(size=(N, n_columns))
    time = np.ceil(visits * rng.exponential(np.exp(-columns[:, 0])))
    return columns, rng.random(N) < 0.7, time


def problem_at(coef, columns, event, time, weights=None):
    weights = np.ones(len(time)) if weights is None else weights
    y, ones = lifetimes(event, time, weights), np.ones((len(time), 1))
    samples = Samples(columns, y, ones, weights, np.zeros(len(time)))
    return least_squares(samples, Estimate(Cox(), columns @ coef))


@pytest.mark.parametrize("visits", [1.0, 4.0, 1e9])
def test_least_squares_has_the_partial_likelihoods_value_slope_and_curvature(visits):
    columns, event, time = study(visits=visits)
    coef, rival = np.array([0.5, -1, 0.2]), PHReg(time, columns, event, ties="efron")
    problem = problem_at(coef, columns, event, time)
    design, residual = problem.design, problem.residual(coef)
    assert_allclose(design.T @ residual, rival.score(coef), rtol=1e-7)
    assert_allclose(design.T @ design, -rival.hessian(coef), rtol=1e-6)
    # The intercept's flat prior adds a constant.
    value = problem.constant - residual @ residual / 2 + np.log(event.sum()) / 2
    assert value == pytest.approx(rival.loglike(coef), abs=1e-5)


def test_a_wide_design_has_the_exact_slope_and_nearly_the_curvature():
    columns, event, time = study(60, 1e9)
    coef, rival = np.eye(60)[0], PHReg(time, columns, event, ties="efron")
    problem = problem_at(coef, columns, event, time)
    design = problem.design
    assert_allclose(design.T @ problem.residual(coef), rival.score(coef), atol=1e-6)
    assert_allclose(np.sum(design**2, axis=0), -rival.hessian(coef).diagonal(), 0.02)


def test_whole_weights_are_repeated_samples():
    columns, event, time = study()
    counts, coef = np.arange(N) % 3 + 1, np.array([0.5, -1, 0.2])
    rows = np.repeat(np.arange(N), counts)
    rival = PHReg(time[rows], columns[rows], event[rows], ties="efron")
    problem = problem_at(coef, columns, event, time, 1.0 * counts)
    assert_allclose(problem.design.T @ problem.residual(coef), rival.score(coef), 1e-7)
    assert_allclose(problem.design.T @ problem.design, -rival.hessian(coef), 1e-6)


def test_the_level_has_no_variance():
    columns, event, time = study()
    problem = fit_nothing(problem_at(np.zeros(3), columns, event, time)).problem
    assert_allclose(problem.fixed.root, 0, atol=1e-12)


def test_deviances_differ_as_the_partial_likelihood_and_skip_what_is_not_predicted():
    columns, event, time = study()
    rival = PHReg(time[5:], columns[5:], event[5:], ties="efron")
    columns[:5] = np.nan
    y, coefs = lifetimes(event, time), np.eye(3)[:2]
    first, second = (Cox().deviance(y, columns @ coef) for coef in coefs)
    assert np.isnan(first[:5]).all()
    gain = rival.loglike(coefs[0]) - rival.loglike(coefs[1])
    assert np.nansum(second - first) == pytest.approx(2 * gain)


def test_a_fold_with_no_events_tells_nothing():
    columns, event, time = study()
    problem = problem_at(np.ones(3), columns, 0 * event, time)
    assert_allclose(problem.design.T @ problem.residual(np.ones(3)), 0, atol=1e-12)
    assert not Cox().deviance(lifetimes(0 * event, time), columns[:, 0]).any()


def test_proportionality_is_the_score_test_of_a_coefficient_that_follows_time():
    columns, event, time = study(visits=1e9)
    coef = PHReg(time, columns, event).fit().params
    score, information = np.zeros(6), np.zeros((6, 6))
    for rank, row in enumerate(np.flatnonzero(event)[np.argsort(time[event])]):
        both = np.hstack([columns, rank * columns])
        risk = np.exp(columns @ coef) * (time >= time[row])
        score += both[row] - np.average(both, axis=0, weights=risk)
        information += np.cov(both.T, aweights=risk, ddof=0)
    expected = []
    for tested in [3], [4, 5]:
        rows = [0, 1, 2, *tested]
        solved = np.linalg.solve(information[np.ix_(rows, rows)], score[rows])
        expected.append(stats.chi2.sf(score[rows] @ solved, len(tested)))
    parts = [columns[:, :1], columns[:, 1:], np.zeros((N, 1))]
    p_values = proportionality(lifetimes(event, time), columns @ coef, parts)
    assert_allclose(p_values, [*expected, np.nan], rtol=1e-5)


@pytest.mark.parametrize("n", [2, 16, 37, N])
def test_concordance_counts_every_pair(n):
    columns, event, time = (array[:n] for array in study())
    event[time.argmin()] = True
    risk, weights = columns[:, 0].round(), np.exp(columns[:, 1])
    outlived = (time > time[:, None]) | ((time == time[:, None]) & ~event)
    pairs = np.outer(weights * event, weights) * outlived
    agreement = (1 + np.sign(risk[:, None] - risk)) / 2
    expected = np.sum(pairs * agreement) / pairs.sum()
    assert concordance(event, time, risk, weights) == pytest.approx(expected)
