"""What rows borrow, what must not spread, and the uncertainty of sums."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from skfda_fblr import PACEImputer
from skfda_fblr._core.observations import Observations
from skfda_fblr._impute.imputer import completer_of, outside_cells
from skfda_fblr.datasets import make_bilinear_regression, make_sparse


def values(surfaces):
    return surfaces.data_matrix[..., 0]


def simulate(n, shape=(8, 20), r_c=1.0, seed=0):
    X, _ = make_bilinear_regression(n, r_c=r_c, n_points=shape, random_state=seed)
    return values(X)


def complete(X, **parameters):
    return values(PACEImputer(**parameters).fit_transform(X))


def error(sparse, truth, **parameters):
    return np.mean((complete(sparse, **parameters) - truth) ** 2)


@pytest.fixture(scope="module")
def dense():
    return simulate(80)


@pytest.fixture(scope="module")
def scattered(dense):
    return make_sparse(dense, 6, noise=0.1, shared=False, random_state=0)


@pytest.fixture(scope="module")
def completed(scattered):
    return complete(scattered)


def test_related_rows_borrow_from_each_other(dense, scattered, completed):
    assert np.mean((completed - dense) ** 2) < 0.75 * error(
        scattered, dense, pooled=True
    )


def test_unrelated_rows_fall_back_to_pooling():
    truth = simulate(640, (2, 20))[:, 0].reshape(80, 8, 20)
    seen = make_sparse(truth, 6, noise=0.1, shared=False, random_state=0)
    assert error(seen, truth) < 1.05 * error(seen, truth, pooled=True)


def test_each_row_may_have_its_own_units(scattered, completed):
    units, zeros = 10.0 ** np.arange(-3, 5)[:, None], 5.0 * np.arange(8)[:, None]
    result = complete((scattered + zeros) * units) / units - zeros
    assert_allclose(result, completed, atol=2e-3)


def test_each_row_has_its_own_noise():
    noise = np.array([0.1, 0.6] * 4)
    seen = simulate(200, r_c=2)
    seen += noise[:, None] * np.random.default_rng(0).standard_normal(seen.shape)
    imputer = PACEImputer().fit(make_sparse(seen, 10, shared=False, random_state=0))
    assert_allclose(np.sqrt(imputer.row_sigma2_), noise, rtol=0.25)


def test_the_order_of_the_samples_does_not_matter(scattered, completed):
    order = np.random.default_rng(0).permutation(80)
    assert_allclose(complete(scattered[order]), completed[order], atol=1e-6)


@pytest.mark.filterwarnings("ignore:.*fill value")
@pytest.mark.parametrize("shared", [True, False])
@pytest.mark.parametrize("outlier", [15, -400, 1e30])
def test_an_outlier_spoils_no_other_sample(outlier, shared):
    truth = simulate(60, r_c=2)
    seen = make_sparse(truth, 7, noise=0.05, shared=shared, random_state=0)
    clean = np.mean((complete(seen) - truth)[1:] ** 2)
    seen[0, 3, np.isfinite(seen[0, 3]).argmax()] = outlier
    assert np.mean((complete(seen) - truth)[1:] ** 2) < 1.2 * clean


@pytest.mark.parametrize("shared", [True, False])
def test_rows_that_are_the_same_in_every_sample_are_recovered(shared, dense):
    truth = dense.copy()
    truth[:, :2] = np.zeros(20), np.sin(np.linspace(0, 9, 20))
    seen = make_sparse(truth, 7, shared=shared, random_state=0)
    errors = (complete(seen) - truth) ** 2
    assert errors[:, :2].mean() < 1e-3
    assert errors[:, 2:].mean() < 1.1 * error(seen[:, 2:], truth[:, 2:])


def test_a_row_that_is_usually_constant_does_not_spoil_its_sample(dense):
    truth = dense * np.where(np.arange(8) == 2, 1e-4, 1)[:, None]
    imputer = PACEImputer().fit(truth)
    new = make_sparse(dense[:10], 8, shared=False, random_state=0)
    result, seen = values(imputer.transform(new)), np.isfinite(new)
    assert np.abs(result).max() < 3 * np.abs(dense).max()
    assert_allclose(result[seen], new[seen], atol=0.3)


@pytest.mark.parametrize(("n_points", "shared"), [(20, True), (7, True), (7, False)])
def test_cells_outside_the_domain_stay_outside(n_points, shared, dense):
    outside = np.add.outer(np.arange(8), np.arange(20)) < 5
    seen = make_sparse(dense, n_points, shared=shared, random_state=0)
    imputer = PACEImputer().fit(masked := np.where(outside, np.nan, seen))
    assert_array_equal(imputer.mask_, outside)
    for result in imputer.transform(masked, return_std=True):
        assert (np.isnan(values(result)) == outside).all()
    assert_array_equal(
        values(imputer.transform(seen)), values(imputer.transform(masked))
    )
    assert_array_equal(PACEImputer(axis=0).fit(masked.swapaxes(1, 2)).mask_, outside.T)
    assert np.isfinite(complete(masked, pooled=True)).all()


@pytest.mark.parametrize("seed", range(10))
def test_cells_unobserved_by_chance_are_inside(seed):
    rng = np.random.default_rng(seed)
    rates = rng.uniform(0.03, 0.3, 30) ** [[1], [0.1]][seed % 2]
    seen = rng.random((25, 30, 30)) < rates[:, None]
    seen[:, 0] &= rng.random((25, 30)) < 0.1
    i, j, k = np.nonzero(seen)
    grid = np.arange(30.0)
    assert not seen.any(axis=0).all()
    assert not outside_cells(Observations(i, grid[j], grid[k], i), (grid, grid)).any()


@pytest.mark.parametrize("noise", [0, 0.5])
@pytest.mark.parametrize(
    ("n_train", "shared", "parameters"),
    [
        (30, True, {}),
        (30, False, {}),
        (6, True, {}),
        (6, False, {}),
        (6, True, {"pooled": True, "n_components": 3}),
    ],
)
def test_intervals_for_an_integral_cover(n_train, shared, parameters, noise):
    X, _, truth = make_bilinear_regression(
        750, n_points=(10, 30), return_truth=True, random_state=0
    )
    X, weights = values(X), values(truth.coef) / 300
    train = make_sparse(X[:150], n_train, noise=noise, shared=shared, random_state=0)
    new = make_sparse(X[150:], 6, noise=noise, shared=shared, random_state=1)
    imputer = PACEImputer(**parameters).fit(train)
    errors = np.tensordot(values(imputer.transform(new)) - X[150:], weights[0])
    std = np.sqrt(completer_of(imputer, new)[0].sum_covariance(new, weights)[:, 0, 0])
    assert 0.92 <= np.mean(np.abs(errors) < 1.96 * std) <= 0.98


@pytest.mark.parametrize("assume_noisy", [True, False])
def test_a_complete_sample_without_noise_leaves_no_doubt(assume_noisy, dense):
    imputer = PACEImputer(assume_noisy=assume_noisy, axis=0).fit(dense)
    new = np.stack([dense[0], np.nan * dense[0]])
    weights = np.random.default_rng(0).random((2, 8, 20))
    with pytest.warns(UserWarning, match="no observations"):
        full, empty = completer_of(imputer, new)[0].sum_covariance(new, weights)
    assert np.abs(full).max() < 0.02 * empty.min()
    sums = np.tensordot(weights, dense, ((1, 2), (1, 2)))
    assert_allclose(empty, np.cov(sums), rtol=0.4)


@pytest.mark.parametrize(
    ("name", "shared", "limit"),
    [("air_quality", False, 0.43), ("hangzhou_metro", False, 0.39)],
)
def test_real_channels_by_time(name, shared, limit, real_data):
    truth = real_data(name)["X"].astype(float)
    truth /= np.std(truth - truth.mean(axis=0), axis=(0, 2))[:, None]
    seen = make_sparse(
        truth, round(0.3 * truth.shape[2]), shared=shared, random_state=0
    )
    test = np.arange(len(truth)) % 5 == 0
    result = values(PACEImputer().fit(seen[~test]).transform(seen[test]))
    assert np.mean((result - truth[test])[np.isnan(seen[test])] ** 2) < limit**2
