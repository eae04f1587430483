"""Each rule of the imputer, on made-up data that are completed worse without it."""

from functools import cache, partial

import numpy as np
import pytest

from skfda_fblr import PACEImputer
from skfda_fblr.datasets import make_bilinear_regression, make_sparse
from tests.impute.pace import cases
from tests.impute.pace.switches import SWITCHES

T = np.linspace(0, 1, 16)


def error(truth, kept, noise, shared):
    sparse = make_sparse(truth, kept, noise=noise, shared=shared, random_state=0)
    filled = PACEImputer().fit(sparse[:60]).transform(sparse[60:]).data_matrix[..., 0]
    return np.sqrt(np.mean((filled - truth[60:]) ** 2))


def shared_wave():
    """All rows share one large wave, and each adds a small and rough curve."""
    rng = np.random.default_rng(0)
    sizes = rng.normal(size=(120, 1, 2)) @ [[1], [1j]]
    rough = 0.03 * rng.normal(size=(120, 12, 16)).cumsum(axis=2)
    return error(np.real(sizes * np.exp(8j * np.pi * T)) + rough, 4, 0.0, True)


def unequal_rows():
    """One row in six is a thousand times as large as the rest, and not scored."""
    truth = np.random.default_rng(0).normal(size=(60, 6, 16)).cumsum(axis=2)
    truth[:, 0] = 1e3 * np.random.default_rng(1).normal(size=(60, 16))
    sparse = make_sparse(truth, 6, random_state=0)
    filled = PACEImputer().fit_transform(sparse).data_matrix[..., 0]
    return np.sqrt(np.mean((filled - truth)[:, 1:] ** 2))


def misses_with_many_rows():
    """Return how often the 95% intervals miss, with more rows than columns of data."""
    X, _ = make_bilinear_regression(20, n_points=(100, 20), random_state=0)
    sparse = make_sparse(X, 4, noise=0.5, random_state=0)
    mean, std = PACEImputer().fit(sparse[:10]).transform(sparse[10:], return_std=True)
    errors = np.abs(mean.data_matrix - X.data_matrix[10:])
    return np.mean(errors > 1.96 * std.data_matrix)


smooth = partial(cases.plain, cases.SMALL, 2, 0.0, True)
scattered = partial(cases.plain, cases.SMALL, 2, 0.0, False)
noisy = partial(cases.plain, cases.SMALL, 2, 0.5, True)
off_grid = partial(cases.off_grid, True)
outburst = partial(cases.outburst, True)
NEEDED_BY = {
    "values far out of range": partial(cases.dead_sensor, True),
    "values that their row misses": partial(cases.outliers, False),
    "winsorised rows": outburst,
    "constant rows": partial(cases.constant_rows, True),
    "a scale for each row": unequal_rows,
    "scales that even out the noise": noisy,
    "mean and kernel in turn": partial(cases.large_mean, True),
    "choice of the mean's smoothness": off_grid,
    "first step of the modes": smooth,
    "further steps of the modes": smooth,
    "noise from the weakest modes": outburst,
    "use of shared points": noisy,
    "row variances from other samples": misses_with_many_rows,
    "start from completed rows": partial(cases.plain, (12, 16, 32, 8), 2, 0.05, False),
    "likelihood of whole surfaces": scattered,
    "its steps of the kernel": off_grid,
    "no such steps at shared points": shared_wave,
    "exact solvers": scattered,
}


@cache
def with_all_rules(case):
    return case()


@pytest.mark.parametrize("rule", SWITCHES)
def test_the_error_is_larger_without(rule, monkeypatch):
    with_rule = with_all_rules(NEEDED_BY[rule])
    for name, replacement in SWITCHES[rule].items():
        monkeypatch.setattr(f"skfda_fblr._impute.pace.{name}", replacement)
    assert NEEDED_BY[rule]() > 1.05 * with_rule


def test_subsets_of_many_samples_and_patterns_find_the_covariance():
    rng, t = np.random.default_rng(0), np.linspace(0, 1, 30)
    truth = rng.normal(size=(1100, 1, 1)) + rng.normal(size=(1100, 2, 1)) * t
    sparse = make_sparse(truth, 4, noise=0.5, shared=False, random_state=0)
    imputer = PACEImputer().fit(sparse)
    assert imputer.sigma2_ == pytest.approx(0.25, rel=0.2)
    covariance = imputer.covariance_.data_matrix[0, ..., 0]
    assert covariance == pytest.approx(1 + np.outer(t, t), rel=0.25)
