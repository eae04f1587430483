"""How the default combines its candidates."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.special import softmax

from skfda_fblr._core.mixture import mixture_variance
from skfda_fblr._model.fit import terms
from tests.helpers import arrays, assert_close, model


@pytest.fixture(scope="module")
def weak():
    values, signal, _ = arrays(40, noise=0)
    return values, signal / 10 + np.random.default_rng(3).normal(size=40)


def test_weights_follow_the_scores(weak):
    table = model().fit(*weak).candidates_
    assert table.index[0] == "full"
    assert np.count_nonzero(table.weight > 0.02) >= 2
    np.testing.assert_allclose(table.weight, softmax(table.score), atol=2e-3)


def test_variances_include_the_spread_between_candidates(weak):
    members = model().fit(*weak)._results[0].members
    rng = np.random.default_rng(0)
    inputs = [rng.normal(size=(3, *members[0].coefs[0].shape))], np.ones((3, 1))
    draws = [
        mean + np.sqrt(variance) * rng.normal(size=(round(2e5 * each.weight), 3))
        for each in members
        for mean, variance in [replace(each, noise=0.01 * each.noise).at(*inputs)]
    ]
    narrow = [replace(each, noise=0.01 * each.noise) for each in members]
    assert_close(mixture_variance(narrow, *inputs), np.vstack(draws).var(axis=0), 0.02)


def test_negligible_terms_are_dropped(weak, monkeypatch):
    trimmed = model().fit(*weak)
    monkeypatch.setattr(terms, "_NEGLIGIBLE", 0)
    whole = model().fit(*weak)
    assert trimmed.n_components_ < whole.n_components_
    table = whole.candidates_
    sampling_variance = table.weight @ table.dof * whole.noise_variance_
    change = trimmed.predict(weak[0]) - whole.predict(weak[0])
    assert 0 < change @ change < 0.02 * sampling_variance


def test_ranks_stop_at_six():
    rng = np.random.default_rng(0)
    values, coef = (
        rng.normal(size=(340, 20, 20)),
        np.linalg.qr(rng.normal(size=(20, 20)))[0],
    )
    coef = coef[:, :7] * 0.3 ** np.arange(7) @ coef[:7]
    y = np.tensordot(values, coef) + 1e-5 * rng.normal(size=340)
    assert model().fit(values, y).candidates_.index[-1] == "rank 6"
