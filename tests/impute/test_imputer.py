import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from skfda import FDataGrid
from skfda.representation import FDataIrregular
from sklearn.base import clone
from sklearn.exceptions import NotFittedError

from skfda_fblr import PACEImputer
from skfda_fblr._core.grids import trapezoid_weights
from skfda_fblr.datasets import (
    make_bilinear_regression,
    make_sparse,
    simulation_covariance,
)

S, T = np.linspace(0, 1, 12), np.linspace(0, 1, 25)


def values(surfaces):
    return surfaces.data_matrix[..., 0]


def mse(a, b):
    return np.mean((a - b) ** 2)


def simulate(n=80, r_c=1.0, seed=0):
    X, _ = make_bilinear_regression(n, r_c=r_c, n_points=(12, 25), random_state=seed)
    return values(X)


def complete(X, **parameters):
    return values(PACEImputer(**parameters).fit_transform(X))


def interpolated(sparse, t=T):
    def fill(row):
        return np.interp(t, t[~np.isnan(row)], row[~np.isnan(row)])

    return np.apply_along_axis(fill, 2, sparse)


def oracle(sparse, r_c, noise):
    along, result = simulation_covariance(T, r_c), np.empty_like(sparse)
    across = np.diag(simulation_covariance(S, r_c))
    for i, j in np.ndindex(sparse.shape[:2]):
        seen, covariance = ~np.isnan(sparse[i, j]), across[j] * along
        gram = covariance[np.ix_(seen, seen)] + noise**2 * np.eye(seen.sum())
        result[i, j] = covariance[:, seen] @ np.linalg.solve(gram, sparse[i, j, seen])
    return result


def as_irregular(sparse):
    sample, row, column = np.nonzero(~np.isnan(sparse))
    return FDataIrregular(
        np.searchsorted(sample, np.arange(len(sparse))),
        np.column_stack([S[row], T[column]]),
        sparse[sample, row, column],
    )


def waves(weights, s, t):
    s, t = np.broadcast_arrays(s, t)
    shapes = [np.ones_like(t), s * np.sin(3 * t), (1 - s) * np.cos(4 * t)]
    return 10 + s * np.sin(6 * t) + np.tensordot(weights, shapes, 1)


@pytest.fixture(scope="module")
def dense():
    return simulate()


@pytest.fixture(scope="module")
def sparse(dense):
    thinned = make_sparse(dense, 6, noise=0.3, random_state=0)
    thinned.flags.writeable = False
    return thinned


@pytest.fixture(scope="module")
def fitted(sparse):
    return PACEImputer().fit(sparse)


@pytest.mark.parametrize("shared", [True, False])
@pytest.mark.parametrize("noise", [0, 0.5])
@pytest.mark.parametrize("r_c", [1, 2])
def test_error_is_near_the_oracles_and_below_interpolation(r_c, noise, shared):
    truth = simulate(128, r_c, seed=1)
    seen = make_sparse(truth, (4, 8), noise=noise, shared=shared, random_state=1)
    error = mse(complete(seen), truth)
    limit = 2 if (r_c, noise) == (2, 0) else 1.15
    assert error < limit * mse(oracle(seen, r_c, noise), truth)
    assert error < mse(interpolated(seen), truth)


def test_borrowing_beats_the_row_by_row_oracle():
    truth = simulate(128, r_c=2)
    seen = make_sparse(truth, 8, noise=0.5, random_state=0)
    assert mse(complete(seen), truth) < 0.8 * mse(oracle(seen, 2, 0.5), truth)


def test_fitted_attributes_estimate_the_truth():
    mean = 3 * np.outer(1 + S, np.sin(5 * T))
    seen = make_sparse(simulate(600) + mean, 8, noise=0.5, random_state=0)
    imputer = PACEImputer().fit(seen)
    truth = simulation_covariance(T) * np.diag(simulation_covariance(S)).mean()
    assert imputer.sigma2_ == pytest.approx(0.25, rel=0.25)
    assert mse(values(imputer.mean_)[0], mean) < 0.02
    assert mse(values(imputer.covariance_)[0], truth) < 0.02 * np.mean(truth**2)


def test_components_diagonalise_the_covariance(fitted):
    components, variances = values(fitted.components_), fitted.explained_variance_
    gram = components * trapezoid_weights(T) @ components.T
    assert_allclose(gram, np.eye(fitted.n_components_), atol=1e-9)
    rebuilt = components.T * variances @ components
    assert_allclose(rebuilt, values(fitted.covariance_)[0], atol=1e-9)
    assert (np.diff(variances) <= 0).all()


@pytest.mark.parametrize("shared", [True, False])
@pytest.mark.parametrize("n_components", [None, 3])
def test_standard_deviation_is_calibrated_on_new_samples(shared, n_components):
    truth = simulate(300)
    seen = make_sparse(truth, 6, noise=0.3, shared=shared, random_state=0)
    seen[150:, 4] = np.nan
    imputer = PACEImputer(n_components=n_components).fit(seen[:150])
    mean, std = map(values, imputer.transform(seen[150:], return_std=True))
    assert 0.75 < np.mean(((mean - truth[150:]) / std) ** 2) < 1.3
    assert_allclose(mean, values(imputer.transform(seen[150:])), atol=1e-12)


def test_n_components_sets_the_rank(sparse):
    imputer = PACEImputer(n_components=2).fit(sparse)
    deviations = values(imputer.transform(sparse)) - values(imputer.mean_)
    assert np.linalg.matrix_rank(deviations.reshape(-1, len(T)), tol=1e-8) == 2
    shares = PACEImputer(n_components=0.9).fit(sparse).explained_variance_ratio_
    assert shares[:-1].sum() < 0.9 <= shares.sum()


def test_observed_values_are_denoised_or_kept(dense, sparse, fitted):
    seen = ~np.isnan(sparse)
    denoised = values(fitted.transform(sparse))
    assert mse(denoised[seen], dense[seen]) < 0.9 * mse(sparse[seen], dense[seen])
    exact = PACEImputer(assume_noisy=False).fit(sparse)
    kept, std = map(values, exact.transform(sparse, return_std=True))
    assert_allclose(kept[seen], sparse[seen], atol=1e-8)
    assert std[seen].max() < 1e-5 < std[~seen].min()
    assert exact.sigma2_ == 0


def test_a_sample_does_not_depend_on_its_company(sparse, fitted):
    mixed = sparse[:6].copy()
    mixed[1] = make_sparse(simulate(1), (1, 5), shared=False, random_state=0)[0]
    mixed[2, 3:7] = mixed[3, 0, :12] = np.nan
    together = fitted.transform(mixed, return_std=True)
    for i in range(len(mixed)):
        alone = fitted.transform(mixed[i : i + 1], return_std=True)
        for one, all_of_them in zip(alone, together, strict=True):
            assert_allclose(values(one)[0], values(all_of_them)[i], atol=1e-9)


@pytest.mark.parametrize(
    "convert",
    [
        np.array,
        np.ndarray.tolist,
        lambda a: np.ma.array(np.nan_to_num(a, nan=-999), mask=np.isnan(a)),
        lambda a: np.where(np.isnan(a), pd.NA, a),
        lambda a: FDataGrid(a, (S, T)),
        lambda a: FDataGrid(
            np.roll(a, 3, 2), (S, np.roll(T, 3)), domain_range=[(0, 1)] * 2
        ),
        as_irregular,
    ],
)
def test_every_kind_of_input_gives_the_same_result(convert, sparse, fitted):
    imputer = pickle.loads(pickle.dumps(clone(fitted).fit(convert(sparse))))
    result = imputer.transform(convert(sparse))
    assert_allclose(values(result), values(fitted.transform(sparse)), atol=1e-8)


def test_sparse_first_axis(sparse, fitted):
    result = PACEImputer(axis=0).fit(sparse.swapaxes(1, 2))
    pairs = zip(
        result.transform(sparse.swapaxes(1, 2), return_std=True),
        fitted.transform(sparse, return_std=True),
        strict=True,
    )
    for swapped, plain in pairs:
        assert_allclose(values(swapped).swapaxes(1, 2), values(plain), atol=1e-8)
    assert_array_equal(result.components_.grid_points[0], T)


@pytest.mark.parametrize("jitter", [0, 0.02])
@pytest.mark.parametrize("shared", [True, False])
def test_points_off_any_grid(shared, jitter):
    rng = np.random.default_rng(0)
    weights = rng.standard_normal((90, 3))
    s = np.repeat(S[:, None] + rng.uniform(-jitter, jitter, (90, 12, 1)), 6, 2)
    t = np.broadcast_to(rng.random((90, 1 if shared else 12, 6)), s.shape)
    s = s.clip(0, 1)
    X = FDataIrregular(
        np.arange(90) * 72,
        np.column_stack([s.ravel(), t.ravel()]),
        np.ravel([waves(*sample) for sample in zip(weights, s, t, strict=True)]),
        domain_range=[(0, 1), (0, 1)],
    )
    result = PACEImputer(output_points=(S, None)).fit(X[:60]).transform(X[60:])
    assert_allclose(result.grid_points[1], np.linspace(0, 1, 100))
    truth = waves(weights[60:], S[:, None], result.grid_points[1])
    assert mse(values(result), truth) < 0.002 * truth.var(axis=0).mean()


def test_output_points(sparse, fitted):
    plain = values(fitted.transform(sparse))
    assert complete(sparse, output_points=7).shape == (80, 12, 7)
    assert_allclose(complete(sparse, output_points=T[::2]), plain[..., ::2], atol=1e-8)
    finer = complete(sparse, output_points=(23, None))
    assert_allclose(finer[:, ::2], plain, atol=1e-4)
    assert_allclose(finer[:, 1::2], (plain[:, 1:] + plain[:, :-1]) / 2, atol=1e-4)


def test_names_are_kept(sparse):
    names = {
        "sample_names": tuple(f"site {i}" for i in range(80)),
        "argument_names": ("day", "hour"),
        "coordinate_names": ("temperature",),
    }
    X = FDataGrid(sparse, (S, T), **names)
    imputer = PACEImputer().fit(X)
    for result in imputer.transform(X, return_std=True):
        assert {key: getattr(result, key) for key in names} == names
    assert imputer.covariance_.argument_names == ("hour", "hour")
    with pytest.raises(ValueError, match="Swap its axes"):
        imputer.transform(X.copy(argument_names=("hour", "day")))
    y = pd.Series(np.arange(80), names["sample_names"])
    with pytest.raises(ValueError, match="another order"):
        PACEImputer().fit(X, y[::-1])


def test_samples_with_one_point_or_none(dense, sparse):
    seen = sparse.copy()
    seen[:2] = np.nan
    seen[1, 3, 4] = 5.0
    imputer = PACEImputer().fit(seen)
    with pytest.warns(UserWarning, match="1 sample.* no observations"):
        mean, std = map(values, imputer.transform(seen, return_std=True))
    assert_array_equal(mean[0], values(imputer.mean_)[0])
    assert mean[1, 3, 4] > 4
    assert mean[1, 4, 5] > 2
    assert (std[1] <= std[0] + 1e-9).all()
    assert np.mean(std[0] ** 2) == pytest.approx(dense.var(), rel=0.3)
    with pytest.warns(UserWarning, match="no observations"):
        assert_array_equal(values(imputer.transform(seen[:1])), mean[:1])


@pytest.mark.parametrize("column", [0, 10, 24])
def test_a_column_nobody_observed(column, dense, sparse, fitted):
    seen = sparse.copy()
    seen[..., column] = np.nan
    imputer, truth = PACEImputer().fit(seen), dense[..., column]
    error = mse(values(imputer.transform(seen))[..., column], truth)
    assert error < mse(interpolated(seen)[..., column], truth)
    assert mse(values(imputer.transform(sparse))[..., column], truth) < error


def test_rows_missing_in_some_samples_or_in_all():
    truth = simulate(r_c=2)
    seen = make_sparse(truth, 10, random_state=0)
    seen[:, 5] = seen[::2, 8] = np.nan
    errors = (complete(seen) - truth) ** 2
    assert max(errors[:, 5].mean(), errors[::2, 8].mean()) < 0.01 * truth.var()


def test_trailing_dropout(dense):
    seen = make_sparse(dense, 12, random_state=0)
    ends = np.random.default_rng(0).integers(10, 26, size=(80, 1, 1))
    seen = np.where(np.arange(25) < ends, seen, np.nan)
    assert mse(complete(seen), dense) < 0.7 * mse(interpolated(seen), dense)


def test_repeated_points_are_averaged(sparse, fitted):
    twice = FDataGrid(np.concatenate([sparse + 1, sparse - 1], 2), (S, np.tile(T, 2)))
    assert_allclose(complete(twice), values(fitted.transform(sparse)), atol=1e-6)


@pytest.mark.parametrize("assume_noisy", [True, False])
def test_points_that_differ_by_rounding(assume_noisy, dense):
    grids = S, np.append(T, T[1:-1] + 1e-15)
    twice = np.dstack([dense, dense[..., 1:-1]])
    seen = FDataGrid(
        make_sparse(twice, 20, noise=0.3, random_state=0),
        grids,
        domain_range=[(0, 1)] * 2,
    )
    result = complete(seen, assume_noisy=assume_noisy, output_points=T)
    assert mse(result, dense) < 0.1 * dense.var()


def test_low_rank_surfaces_without_noise_are_recovered():
    truth = waves(np.random.default_rng(0).standard_normal((60, 3)), S[:, None], T)
    imputer = PACEImputer().fit(seen := make_sparse(truth, 6, random_state=0))
    assert mse(values(imputer.transform(seen)), truth) < 1e-4
    assert imputer.sigma2_ < 1e-6


@pytest.mark.parametrize("seed", range(8))
def test_complete_rows_of_exactly_rank_one(seed):
    rng = np.random.default_rng(seed)
    t = np.sort(rng.random(6) ** 4)
    truth = rng.standard_normal((21, 12, 1)) * np.sin(3 * t)
    assert_allclose(complete(truth, grid_points=(S, t)), truth, atol=1e-3)


def test_no_missing_values(dense):
    assert_allclose(complete(dense, assume_noisy=False), dense, atol=1e-8)
    assert mse(complete(dense), dense) < 0.002 * dense.var()


def test_a_large_and_jagged_mean(dense, sparse, fitted):
    mean = 1e6 + 1e3 * np.random.default_rng(0).standard_normal((12, 25))
    error = mse(complete(sparse + mean) - mean, dense)
    assert error < 1.25 * mse(values(fitted.transform(sparse)), dense)


@pytest.mark.parametrize(
    ("scale", "shift", "span", "origin"),
    [(1e-12, 0, 1e-9, 0), (1e12, 0, 86400, 1.7e9), (-1, 1e7, 1, -5)],
)
def test_units_do_not_matter(scale, shift, span, origin, sparse, fitted):
    grids = origin + span * S, origin + span * T
    imputer = PACEImputer(grid_points=grids).fit(scale * sparse + shift)
    result = (values(imputer.transform(scale * sparse + shift)) - shift) / scale
    assert_allclose(result, values(fitted.transform(sparse)), atol=1e-4)
    assert imputer.sigma2_ / scale**2 == pytest.approx(fitted.sigma2_, rel=1e-3)


@pytest.mark.parametrize("level", [0.0, 7.0])
def test_constant_surfaces(level):
    seen = make_sparse(np.full((10, 4, 9), level), 3, random_state=0)
    mean, std = map(values, PACEImputer().fit(seen).transform(seen, return_std=True))
    assert_allclose(mean, level, atol=1e-9)
    assert std.max() < 1e-6


@pytest.mark.filterwarnings("ignore:.*no observations")
@pytest.mark.parametrize("seed", range(25))
def test_small_random_designs_give_bounded_results(seed):
    rng = np.random.default_rng(seed)
    shape = rng.integers(2, [12, 7, 12])
    seen = rng.standard_normal(shape).cumsum(axis=rng.integers(3))
    hidden = rng.random((shape[0], rng.choice([1, shape[1]]), shape[2])) < rng.random()
    hidden[:2, 0, :2] = False
    seen = np.where(hidden, np.nan, seen)
    imputer = PACEImputer(assume_noisy=bool(seed % 2)).fit(seen)
    mean, std = map(values, imputer.transform(seen, return_std=True))
    assert max(np.abs(mean).max(), std.max()) < 5 * np.nanmax(np.abs(seen))


def test_held_out_weather_stations(real_data):
    data = real_data("weather_us")
    truth, grids = data["X"][::3, ::3], (data["s"][::3], data["t"])
    seen = make_sparse(truth, 6, random_state=0)
    imputer = PACEImputer(grid_points=grids).fit(seen[::2])
    error = mse(values(imputer.transform(seen[1::2])), truth[1::2])
    assert error < 0.8**2 * mse(interpolated(seen[1::2], data["t"]), truth[1::2])


def test_points_outside_the_training_domain(sparse, fitted):
    wider = FDataGrid(np.dstack([sparse, np.ones((80, 12))]), (S, np.append(T, 2)))
    with pytest.warns(UserWarning, match="960 point.* outside the domain"):
        result = fitted.transform(wider)
    assert_allclose(values(result), values(fitted.transform(sparse)))
    with pytest.raises(ValueError, match="Check their units"):
        fitted.transform(FDataGrid(sparse, (S, T + 100)))


def test_data_that_cannot_show_a_covariance(dense):
    lonely = np.full((5, 4, 6), np.nan)
    with pytest.raises(ValueError, match="covariance cannot be known"):
        PACEImputer().fit(lonely)
    lonely[range(5), 0, range(5)] = 1
    with pytest.raises(ValueError, match="No sample has two observed points"):
        PACEImputer().fit(lonely)
    with pytest.raises(
        ValueError, match=r"covariance cannot be known\. Check the axis"
    ):
        PACEImputer().fit(make_sparse(dense, 1, random_state=0))
    with pytest.raises(ValueError, match="two or more samples"):
        PACEImputer().fit(dense[:1])


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("n_components", 0),
        ("n_components", 26),
        ("n_components", "all"),
        ("axis", 2),
        ("assume_noisy", "no"),
        ("output_points", 1),
        ("output_points", 2.5),
        ("output_points", [0, np.nan]),
        ("output_points", [10, 20, 30]),
        ("grid_points", (T, S)),
    ],
)
def test_bad_parameters_are_named(name, value, sparse):
    imputer = PACEImputer(**{name: value})
    with pytest.raises((TypeError, ValueError), match=name):
        imputer.fit(sparse)
    with pytest.raises(NotFittedError):
        imputer.transform(sparse)
