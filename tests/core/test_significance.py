"""The test of no effect, against exact tests."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from scipy import stats

from skfda_fblr._core import significance
from skfda_fblr._core.families import Gaussian
from skfda_fblr._core.least_squares import Samples
from skfda_fblr._core.random_effects import Intercepts


def centred(array):
    return array - array.mean(axis=0)


def p_value(features, y, random_effects=()):
    ones = np.ones(len(y))
    samples = Samples(features, y, ones[:, None], ones, 0 * ones, random_effects)
    return significance.p_value(samples, Gaussian())


@pytest.mark.parametrize("strength", [0, 0.15, 0.25, 0.35])
def test_is_near_a_permutation_test_where_the_noise_is_homoscedastic(strength):
    rng, n = np.random.default_rng(1), 400
    features = centred(rng.uniform(-1, 1, (n, 30)) / np.arange(1, 31))
    signal = 0.6 * strength * (features[:, 0] + 3 * features[:, 2])
    y = centred(signal + rng.normal(size=n))
    table = np.vstack([y, rng.permuted(np.tile(y, (10_000, 1)), axis=1)])
    vectors, sizes, _ = np.linalg.svd(features, full_matrices=False)
    squares = (table @ vectors) ** 2
    chances = [
        stats.rankdata(-squares @ (sizes**2 / (sizes**2 + penalty)))
        for penalty in sizes[[0, 3, 15]] ** 2
    ]
    best = np.min(chances, axis=0)
    exact = np.mean(best <= best[0])
    assert p_value(features, y) == pytest.approx(exact, rel=0.25, abs=0.005)


@pytest.mark.parametrize("strength", [0, 0.1, 0.2])
def test_one_feature_gives_the_t_test(strength):
    rng = np.random.default_rng(0)
    x = rng.uniform(-1, 1, 600)
    y = strength * x + rng.normal(size=600)
    exact = stats.pearsonr(x, y).pvalue
    assert p_value(x[:, None], y) == pytest.approx(exact, rel=0.25, abs=0.005)


def test_a_perfect_fit_gets_the_smallest_p_value_that_the_flips_can_show():
    x = np.random.default_rng(0).normal(size=60)
    assert p_value(x[:, None], x) == significance.SMALLEST_P


def test_a_feature_of_whole_groups_is_tested_on_the_groups():
    rng, groups = np.random.default_rng(3), np.arange(240) // 20
    x = np.resize([-1.0, 1.0], 12)
    means = centred(0.5 * x + rng.normal(size=12))
    y = means[groups] + 0.1 * rng.normal(size=240)
    flipped = np.array(list(product([-1, 1], repeat=12))) @ (x * means)
    exact = np.mean(np.abs(flipped) >= abs(x @ means) - 1e-9)
    with_groups = p_value(x[groups, None], y, [Intercepts.at(1.0 * groups[:, None])])
    assert with_groups == pytest.approx(exact, rel=0.3, abs=0.01)
    assert p_value(x[groups, None], y) < exact / 10


@pytest.mark.parametrize("beside", ["covariates", "another predictor"])
def test_heteroscedastic_noise_leaves_p_values_uniform(beside):
    rng, ones, p_values = np.random.default_rng(0), np.ones(100), []
    for _ in range(200):
        size = rng.lognormal(sigma=0.6, size=100)
        features = size[:, None] * rng.normal(size=(100, 40))
        others = rng.normal(size=(100, 10))
        y = size * rng.normal(size=100) + others @ rng.normal(size=10)
        samples = Samples(features, y, np.c_[ones, others], ones, 0 * ones)
        if beside == "another predictor":
            samples = replace(samples, unpenalised=ones[:, None], other_terms=others)
        p_values.append(significance.p_value(samples, Gaussian(), undersmoothing=10))
    # The mean has a standard error of 0.02. With the bias left in, it is near 0.32.
    assert np.mean(p_values) == pytest.approx(0.5, abs=0.11)
