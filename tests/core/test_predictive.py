"""The distribution of a new response, against simulation."""

import numpy as np
import pytest
from scipy import stats

from skfda_fblr._core import families
from skfda_fblr._core.predictive import Predictive

SAMPLERS = {
    families.Gaussian(0.5): lambda rng, x: rng.normal(x, 0.5**0.5),
    families.Student(0.25, 5): lambda rng, x: x + rng.standard_t(5, x.shape) / 2,
    families.Gamma(0.2): lambda rng, x: np.exp(x) * rng.gamma(5, 0.2, x.shape),
    families.Poisson(): lambda rng, x: rng.poisson(np.exp(x)),
    families.Poisson(3): lambda rng, x: rng.poisson(rng.gamma(np.exp(x) / 2, 2)),
    families.NegativeBinomial(1, 0.5): lambda rng, x: rng.poisson(
        np.exp(x) * rng.gamma(2, 0.5, x.shape)
    ),
}
# The last has far more error in its predictor than in its counts.
MEANS, VARIANCES = np.array([-2, 0.5, 3, 9]), np.array([0.1, 0, 0.3, 0.4])


@pytest.fixture(scope="module", params=SAMPLERS, ids=repr)
def simulated(request):
    rng = np.random.default_rng(0)
    linear = rng.normal(MEANS, VARIANCES**0.5, (100_000, 4))
    draws = SAMPLERS[request.param](rng, linear)
    return Predictive(request.param, MEANS, VARIANCES), draws


@pytest.mark.parametrize("level", [0.5, 0.95])
def test_limits_are_the_quantiles(simulated, level):
    predictive, draws = simulated
    shares = (1 - level) / 2, (1 + level) / 2
    for limit, share in zip(predictive.interval(level).T, shares, strict=True):
        slack = 0.04 * min(share, 1 - share) + 0.002
        assert (np.mean(draws < limit, axis=0) < share + slack).all()
        assert (np.mean(draws <= limit, axis=0) > share - slack).all()


def test_the_standard_deviation(simulated):
    predictive, draws = simulated
    np.testing.assert_allclose(predictive.std(), draws.std(axis=0), rtol=0.03)


def test_scores_are_standard_normal(simulated):
    predictive, draws = simulated
    means, variances = np.full(2000, MEANS[2]), np.full(2000, VARIANCES[2])
    many = Predictive(predictive.family, means, variances)
    assert stats.kstest(many.normal_scores(draws[:2000, 2]), "norm").statistic < 0.05


@pytest.mark.parametrize("family", SAMPLERS, ids=repr)
def test_working_responses_follow_the_likelihoods_slope(family):
    y, linear, step = np.array([1.0, 4, 7]), np.array([0.3, 1.1, 2.5]), 1e-6
    working, weights = family.working(y, linear)
    slope = (family.deviance(y, linear + step) - family.deviance(y, linear)) / step
    np.testing.assert_allclose(2 * weights * (linear - working), slope, rtol=1e-4)
    np.testing.assert_allclose(family.deviance(y, family.link(y)), 0, atol=1e-12)


def test_a_level_very_near_one_is_still_wider():
    predictive = Predictive(families.Gamma(0.2), MEANS, VARIANCES)
    highs = [predictive.interval(1 - tail)[:, 1] for tail in (1e-3, 1e-5, 1e-7)]
    assert (np.diff(highs, axis=0) > 0).all()
