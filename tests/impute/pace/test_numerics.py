"""Each fast path against the full Gaussian formula that it stands for."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import approx_fprime
from scipy.stats import multivariate_normal
from sklearn.gaussian_process.kernels import Matern

from skfda_fblr._core.observations import Observations, sort_and_average
from skfda_fblr._impute.pace.blocks import arrange, group, solve_curves
from skfda_fblr._impute.pace.mean import _normal_equations
from skfda_fblr._impute.pace.pooled import impute_pooled
from skfda_fblr._impute.pace.process import Process, RowKernel
from skfda_fblr._impute.pace.row_kernel import objective, summarise, within_budget
from skfda_fblr._impute.pace.separable import row_spectrum

KERNEL = RowKernel(np.array([0.2, 0.5, 1.0, 0.3]), 0.2, 0.1)
S, T = np.arange(4.0), np.linspace(0, 1, 7)


def observe(values):
    i, j, k = np.nonzero(~np.isnan(values))
    return Observations(i, S[j], T[k], values[i, j, k])


def batches(observations):
    return arrange(group(observations), observations.values)


def ragged(seed):
    rng = np.random.default_rng(seed)
    hidden = rng.random((9, 4, 7)) < 0.5
    hidden[:4] = hidden[:4, :1]
    hidden[4] = hidden[0]
    return np.where(hidden, np.nan, rng.standard_normal(hidden.shape))


def rows_of(values):
    for i, j in np.ndindex(values.shape[:2]):
        if (seen := ~np.isnan(values[i, j])).any():
            yield j, T[seen], values[i, j, seen]


def test_kernel_is_a_mixture_of_materns():
    parts = [Matern(0.2 * np.sqrt(2 * nu), nu=nu)(T[:, None]) for nu in (0.5, 1.5, 2.5)]
    expected = np.tensordot([0.2, 0.5, 1.0], parts, 1) + 0.3 + 0.1 * np.eye(7)
    assert_allclose(KERNEL(T, T), expected)


@pytest.mark.parametrize("seed", range(5))
def test_grouping_loses_nothing(seed):
    observations = observe(ragged(seed))
    pieces = [
        np.broadcast_arrays(
            b.sample[:, None, None], b.s[..., None], b.t[:, None], b.values
        )
        for b in batches(observations)
    ]
    flat = np.hstack([np.reshape(piece, (4, -1)) for piece in pieces])
    assert flat.shape[1] == len(observations.t)
    assert_array_equal(sort_and_average(Observations(*flat)), observations)


@pytest.mark.parametrize("seed", range(3))
def test_objective_is_the_gaussian_likelihood(seed):
    values = ragged(seed)
    scatters = summarise(batches(observe(values)))
    logs = np.log([*KERNEL.weights, KERNEL.nugget, KERNEL.length])
    value, gradient = objective(logs, scatters)
    total = sum(
        multivariate_normal(cov=KERNEL(t, t)).logpdf(x) for _, t, x in rows_of(values)
    )
    assert value + np.log(2 * np.pi) == pytest.approx(
        -2 * total / np.isfinite(values).sum()
    )
    numeric = approx_fprime(logs, lambda x: objective(x, scatters)[0])
    assert_allclose(gradient, numeric, atol=1e-5)


def test_each_curve_is_solved_by_its_covariance():
    observations = observe(values := ragged(0))
    expected = [
        (np.linalg.solve(KERNEL(t), x), np.linalg.inv(KERNEL(t)).diagonal())
        for _, t, x in rows_of(values)
    ]
    result = solve_curves(KERNEL, group(observations), observations.values)
    assert_allclose(result, np.hstack(expected))


@pytest.mark.parametrize("knots", [T, np.array([0, 0.3, 0.55, 1])])
def test_normal_equations_of_the_mean(knots):
    values = ragged(0)
    classes, precisions, targets = _normal_equations(
        batches(observe(values)), (S, knots), KERNEL
    )
    left, right = np.zeros((4, len(knots), len(knots))), np.zeros((4, len(knots)))
    for j, t, x in rows_of(values):
        design = np.array([np.interp(t, knots, unit) for unit in np.eye(len(knots))])
        left[j] += design @ np.linalg.solve(KERNEL(t, t), design.T)
        right[j] += design @ np.linalg.solve(KERNEL(t, t), x)
    assert_allclose(precisions[classes], left, atol=1e-10)
    assert_allclose(targets, right, atol=1e-10)


@pytest.mark.parametrize(("noise", "lost"), [(0.3, []), (0.0, []), (0.0, [1])])
def test_imputation_is_the_full_conditional_distribution(noise, lost):
    rng = np.random.default_rng(0)
    root, mean = rng.standard_normal((4, 6)), rng.standard_normal((4, 7))
    rows, values = root @ root.T, ragged(0)[:4]
    values[:, lost] = np.nan
    model = Process(0.0, 1.0, 5.0, 2.0, (S, T), mean, KERNEL, noise, rows, True)
    means, variances = impute_pooled(model, observe(values), 4, (S, T))
    prior = 4 * np.kron(rows, KERNEL(T, T))
    for i, surface in enumerate((values - 5 - 2 * mean).reshape(4, -1)):
        seen = ~np.isnan(surface)
        gram = prior[np.ix_(seen, seen)] + 4 * noise * np.eye(seen.sum())
        weights = np.linalg.solve(gram, prior[seen]).T
        assert_allclose(2 * means[i].ravel(), weights @ surface[seen], atol=1e-7)
        expected = np.diag(prior - weights @ prior[seen])
        assert_allclose(4 * variances[i].ravel(), expected, atol=1e-7)


def test_row_spectrum_of_white_noise_is_flat_with_fewer_columns_than_rows():
    columns = list(np.random.default_rng(0).standard_normal((20, 100, 3)))
    assert_allclose(row_spectrum(columns)[0], 1, atol=0.35)


def test_large_problems_are_thinned_without_mixing_up_points():
    rng = np.random.default_rng(0)
    t = np.sort(rng.random((400, 90))).ravel()
    sample = np.repeat(np.arange(400), 90)
    (kept,) = within_budget(batches(Observations(sample, 0 * t, t, t + sample)))
    assert 100 < len(kept.t) < 400
    assert kept.t.shape[1] < 90
    assert_array_equal(kept.values[:, 0], kept.t + kept.sample[:, None])
