"""The score test, against the permutation test of the same statistics."""

import numpy as np
import pytest
from scipy import stats

from skfda_fblr._core.inference.significance import ScoreTest


def centred(array):
    return array - array.mean(axis=0)


@pytest.mark.parametrize("strength", [0, 0.15, 0.25, 0.35])
def test_equals_a_permutation_test(strength):
    rng, n = np.random.default_rng(1), 80
    features = centred(rng.normal(size=(n, 30)) / np.arange(1, 31))
    y = centred(strength * (features[:, 0] + 3 * features[:, 2]) + rng.normal(size=n))
    table = np.vstack([y, rng.permuted(np.tile(y, (20_000, 1)), axis=1)])
    kernel = features @ features.T
    chances = []
    for penalty in np.linalg.eigvalsh(kernel)[[-1, -4, -16]]:
        smoother = kernel @ np.linalg.inv(kernel + penalty * np.eye(n))
        chances.append(stats.rankdata(-np.sum(table @ smoother * table, axis=1)))
    best = np.min(chances, axis=0)
    found = ScoreTest(features, y[None], n - 1).p_value()
    assert found == pytest.approx(np.mean(best <= best[0]), rel=0.15, abs=0.002)


@pytest.mark.parametrize("strength", [0.1, 0.3, 0.8, 2])
def test_one_feature_gives_the_t_test_even_far_in_the_tail(strength):
    rng = np.random.default_rng(0)
    x = centred(rng.normal(size=60))
    y = centred(strength * x + rng.normal(size=60))
    found = ScoreTest(x[:, None], y[None], 59).p_value()
    assert found == pytest.approx(stats.pearsonr(x, y).pvalue, rel=0.2, abs=0)
