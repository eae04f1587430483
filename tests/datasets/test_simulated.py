import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.integrate import trapezoid

from skfda_fblr.datasets import (
    excess_risk,
    make_bilinear_regression,
    simulation_covariance,
)


def integrate(surfaces, grids):
    return trapezoid(trapezoid(surfaces, grids[1]), grids[0])


def simulate(n=1, **arguments):
    X, y, truth = make_bilinear_regression(
        n, return_truth=True, **{"random_state": 0, "n_points": (11, 14)} | arguments
    )
    return X.data_matrix[..., 0], y, truth


def test_covariance_matches_its_closed_form():
    def series(x):
        return np.pi**2 * (1 / 6 - x / 2 + x**2 / 4)

    t = np.linspace(0, 1, 9)
    expected = series(np.abs(t[:, None] - t)) + series(t[:, None] + t)
    # The terms beyond the 200th add up to less than 2 / 200.
    assert_allclose(simulation_covariance(t), expected, atol=0.01)


@pytest.mark.parametrize("r_c", [1, 2])
def test_surfaces_have_the_separable_covariance(r_c):
    X, _, truth = simulate(8000, r_c=r_c, n_points=(4, 5))
    expected = np.kron(*truth.covariance)
    error = np.cov(X.reshape(8000, -1).T) - expected
    assert np.linalg.norm(error) < 0.06 * np.linalg.norm(expected)


@pytest.mark.parametrize("setting", range(1, 7))
def test_response_is_the_integral_plus_noise(setting):
    X, y, truth = simulate(2000, setting=setting)
    signal = integrate(X * truth.coef.data_matrix[..., 0], truth.coef.grid_points)
    assert np.std(y - signal) == pytest.approx(0.5, rel=0.06)
    assert_allclose(simulate(2000, setting=setting, noise=0)[1], signal, atol=1e-10)


def test_excess_risk_matches_monte_carlo():
    X, signal, truth = simulate(8000, setting=5, noise=0)
    estimate = 20 * np.random.default_rng(1).standard_normal((11, 14))
    errors = integrate(X * estimate, truth.coef.grid_points) - signal
    assert excess_risk(estimate, truth) == pytest.approx(np.mean(errors**2), rel=0.06)


def test_risk_of_predicting_zero_matches_its_closed_form():
    truth = simulate(n_points=400)[2]
    per_axis = sum(16 * i**-6 for i in range(1, 5))
    assert excess_risk(0 * truth.coef, truth) == pytest.approx(per_axis**2, rel=1e-3)


@pytest.mark.parametrize(("setting", "rank"), [(1, 1), (2, 1), (3, 1), (4, 1), (5, 2)])
def test_rank_of_each_setting(setting, rank):
    surface = simulate(setting=setting)[2].coef.data_matrix[0, ..., 0]
    assert np.linalg.matrix_rank(surface) == rank


def test_seeds_repeat():
    assert_array_equal(simulate(3)[0], simulate(3)[0])
    assert not np.allclose(simulate(3)[0], simulate(3, random_state=1)[0])
