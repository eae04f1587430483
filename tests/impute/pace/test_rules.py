"""Each rule of the imputer, on made-up data that are completed worse without it."""

from functools import cache, partial

import numpy as np
import pytest

from benchmarks.ablation import imputer_cases as cases
from benchmarks.ablation.imputer import SWITCHES
from benchmarks.ablation.switches import switched_off
from skfda_fblr import PACEImputer
from skfda_fblr._core.design.observations import Observations
from skfda_fblr._impute.pace import fit, likelihood
from skfda_fblr._impute.pace.likelihood import Scatter
from skfda_fblr.datasets import make_bilinear_regression, make_sparse

T = np.linspace(0, 1, 16)


def error(truth, kept, noise, shared):
    sparse = make_sparse(truth, kept, noise=noise, shared=shared, random_state=0)
    filled = PACEImputer().fit(sparse[:60]).transform(sparse[60:]).data_matrix[..., 0]
    return np.sqrt(np.mean((filled - truth[60:]) ** 2))


def shared_wave():
    """All rows share one large wave, and each adds a small and rough curve."""
    rng = np.random.default_rng(0)
    sizes = rng.normal(size=(120, 1, 2)) @ [[1], [1j]]
    own = 0.03 * rng.normal(size=(120, 12, 16)).cumsum(axis=2)
    return error(np.real(sizes * np.exp(8j * np.pi * T)) + own, 4, 0.0, True)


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
    sparse = make_sparse(X, 4, noise=0.1, random_state=0)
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
    "values that their row misses": partial(cases.wild_values, False),
    "bound on what a row lends": outburst,
    "a scale for each row": unequal_rows,
    "scales that even out the noise": noisy,
    "mean and kernel in turn": partial(cases.large_mean, True),
    "choice of the mean's smoothness": off_grid,
    "first step of the modes": smooth,
    "further steps of the modes": smooth,
    "noise from quiet rows": outburst,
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


# The subsets save time, not error. They are tested below, and in test_numerics.
@pytest.mark.parametrize("rule", [r for r in SWITCHES if not r.startswith("subset")])
def test_the_error_is_larger_without(rule):
    with switched_off(SWITCHES[rule]):
        without = NEEDED_BY[rule]()
    assert without > 1.05 * with_all_rules(NEEDED_BY[rule])


def test_whole_surfaces_are_fitted_to_a_subset_of_many_samples(monkeypatch):
    given: list[Observations] = []
    monkeypatch.setattr(fit, "improve", lambda m, seen, _: given.append(seen) or m)
    PACEImputer().fit(np.random.default_rng(0).normal(size=(1500, 2, 3)))
    assert np.unique(given[0].sample, return_counts=True)[1].tolist() == [6] * 1000


def test_the_kernel_is_fitted_to_a_subset_of_many_patterns(monkeypatch):
    rng, counts, deviance = np.random.default_rng(0), [], likelihood.deviance

    def counted(covariance, part):
        counts.append(len(part.t))
        return deviance(covariance, part)

    monkeypatch.setattr(likelihood, "deviance", counted)
    t, x = np.sort(rng.random((3000, 4))), 2 * rng.normal(size=(3000, 4, 1))
    part = Scatter(t, x @ x.swapaxes(1, 2), np.ones(3000))
    kernel = likelihood.fit_stationary([part])
    assert max(counts) <= 300
    assert kernel(T).diagonal() == pytest.approx(4, rel=0.15)
