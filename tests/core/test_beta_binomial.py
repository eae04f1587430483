"""The distribution of successes, beside SciPy's."""

import numpy as np
import pytest
from scipy import stats

from skfda_fblr._core.families import BetaBinomial


@pytest.mark.parametrize("probability", [0.0, 1e-3, 0.3, 0.9, 1.0])
@pytest.mark.parametrize("trials", [1, 7, 500])
def test_with_no_excess_it_is_the_binomial(trials, probability):
    counts = np.arange(-1.0, trials + 2)
    ours, exact = BetaBinomial(trials, probability, 1), stats.binom(trials, probability)
    np.testing.assert_allclose(ours.cdf(counts), exact.cdf(counts), atol=1e-9)
    assert ours.var() == pytest.approx(trials * probability * (1 - probability))


@pytest.mark.parametrize("probability", [1e-3, 0.2, 0.5, 0.9])
@pytest.mark.parametrize(
    ("trials", "excess", "error"), [(5, 2, 0.03), (20, 5, 0.015), (2000, 20, 1e-3)]
)
def test_it_is_near_the_exact_sum(trials, excess, error, probability):
    size, counts = (trials - excess) / (excess - 1), np.arange(trials + 1.0)
    exact = stats.betabinom(trials, probability * size, (1 - probability) * size)
    ours = BetaBinomial(trials, probability, excess)
    np.testing.assert_allclose(ours.cdf(counts), exact.pmf(counts).cumsum(), atol=error)
    assert ours.var() == pytest.approx(exact.var())


@pytest.mark.parametrize(("trials", "error"), [(1, 1e-9), (3, 0.1)])
def test_too_few_trials_for_the_excess_all_agree(trials, error):
    ours = BetaBinomial(trials, 0.2, 10)
    np.testing.assert_allclose(ours.cdf(np.arange(trials)), 0.8, atol=error)
    assert ours.var() == pytest.approx(trials**2 * 0.2 * 0.8)
