"""Sparse random effects, against dense covariance matrices."""

import numpy as np
import pytest
from scipy.signal import lfilter
from scipy.sparse.linalg import splu
from scipy.spatial.distance import cdist

from skfda_fblr._core.innovations import Filters
from skfda_fblr._core.mixed_model import MixedModel, Whitening
from skfda_fblr._core.random_effects import (
    Field,
    Incidence,
    Intercepts,
    MixedEquations,
    Series,
)
from skfda_fblr._core.reml import RestrictedLikelihood
from tests.helpers import assert_close

N = 40


def labels_of(kind, rng, n=N):
    groups, zeros = rng.integers(5, size=(n, 1)), np.zeros((n, 1))
    # Times have ties and gaps. Twelve places are few enough to be exact.
    times = rng.integers(30, size=(n, 1)) ** 1.5
    places = np.random.default_rng(0).normal(size=(12, 2))[rng.integers(12, size=n)]
    return {
        "groups": (Intercepts, 1.0 * groups),
        "times": (Series, np.hstack([zeros, times])),
        "visits": (Series, np.hstack([groups, times])),
        "places": (Field, np.hstack([zeros, places])),
    }[kind]


def correlation(a, b, length):
    distances = cdist(a[:, 1:], b[:, 1:]) if a.shape[1] > 1 else 0
    return np.exp(-distances / length) * (a[:, :1] == b[:, 0])


@pytest.fixture(
    params=[
        "groups",
        "times",
        "places",
        "groups groups",
        "groups visits",
        "groups places",
    ]
)
def study(request):
    rng = np.random.default_rng(0)
    drawn = [labels_of(kind, rng) for kind in request.param.split()]
    variances, weights = rng.uniform(0.5, 4, (len(drawn), 2)), rng.uniform(0.5, 2, N)
    dense = np.diag(1 / weights)
    for (_, labels), (ratio, length) in zip(drawn, variances, strict=True):
        dense += ratio * correlation(labels, labels, length)
    return [kind.at(labels) for kind, labels in drawn], weights, variances, dense


def test_whitening_inverts_the_covariance(study):
    random_effects, weights, variances, dense = study
    whiten = Whitening(weights, random_effects, variances)
    assert_close(whiten.solve(np.eye(N)), np.linalg.inv(dense), 1e-6)
    exact = (np.linalg.slogdet(dense)[1] + np.log(weights).sum()) / 2
    assert whiten.log_det == pytest.approx(exact, 1e-6)


def test_the_degrees_of_freedom_are_the_trace_of_the_hat_matrix(study):
    random_effects, weights, variances, dense = study
    equations = MixedEquations(Incidence(random_effects, weights), variances)
    exact = N - np.linalg.inv(dense).diagonal() @ (1 / weights)
    assert equations.dof == pytest.approx(exact, 1e-4)


def test_filters_give_the_covariance_and_have_it_as_their_transpose(study):
    random_effects, weights, variances, dense = study
    filters = Filters.of(random_effects, weights, variances)
    root = filters.colour(np.eye(filters.size))
    assert_close(root @ root.T, dense * np.sqrt(np.outer(weights, weights)), 1e-6)
    assert_close(filters.influence(np.eye(N)), root.T, 1e-8)


def test_the_restricted_likelihood_is_the_dense_one(study):
    random_effects, weights, variances, dense = study
    rng = np.random.default_rng(1)
    features, columns, y = np.split(rng.normal(size=(N, 6)), [3, 5], axis=1)
    model = MixedModel(random_effects, weights, features, columns, y[:, 0], N - 2)

    def exact(covariance):
        inverse = np.linalg.inv(covariance + features @ features.T)
        gram, pull = columns.T @ inverse @ columns, columns.T @ inverse @ y
        squares = y.T @ inverse @ y - pull.T @ np.linalg.solve(gram, pull)
        logs = np.linalg.slogdet(inverse)[1] - np.linalg.slogdet(gram)[1]
        return (logs - (N - 2) * np.log(squares.item())) / 2

    likelihood = RestrictedLikelihood(model)
    rise = np.subtract(
        *(
            likelihood(logs).log_likelihood - likelihood.log_prior(logs)[0]
            for logs in map(model.to_logs, (variances, variances * [0, 1]))
        )
    )
    assert rise == pytest.approx(exact(dense) - exact(np.diag(1 / weights)), 1e-5)


@pytest.mark.parametrize("kind", ["groups", "times", "visits", "places"])
def test_new_samples_get_the_conditional_mean_and_variance(kind):
    rng, ratio, length = np.random.default_rng(2), 2.0, 3.0
    (Kind, labels), new = labels_of(kind, rng), labels_of(kind, rng, 9)[1]
    new[::2, 1:] += 0.4
    if kind in ("groups", "visits"):
        new[0, 0] = -1
    effect, y = Kind.at(labels), rng.normal(size=N)
    equations = MixedEquations(
        Incidence([effect], np.ones(N)), np.array([[ratio, length]])
    )
    slopes, unexplained = effect.interpolation(new, length)
    across = ratio * correlation(new, labels, length)
    covariance = ratio * correlation(labels, labels, length) + np.eye(N)
    solved = across @ np.linalg.inv(covariance)
    mean = slopes @ equations.posterior_mean(equations.incidence.sums @ y)
    assert_close(mean, solved @ y, 1e-6)
    variance = equations.posterior_variance(slopes) + ratio * unexplained
    assert_close(variance, ratio - np.sum(solved * across, axis=1), 1e-6)


def test_many_places_are_near_the_exact_likelihood():
    rng = np.random.default_rng(0)
    labels = np.column_stack([np.zeros(300), rng.random((300, 2))])
    dense = 3 * correlation(labels, labels, 0.3) + np.eye(300)
    y = np.linalg.cholesky(dense) @ rng.normal(size=300)
    whiten = Whitening(np.ones(300), [Field.at(labels)], np.array([[3, 0.3]]))
    exact = np.linalg.slogdet(dense)[1] + y @ np.linalg.solve(dense, y)
    assert 2 * whiten.log_det + y @ whiten.solve(y) == pytest.approx(exact, abs=2)


def test_the_sieve_whitens_a_cycle_that_the_kernel_cannot():
    rng, n = np.random.default_rng(0), 600
    y = lfilter([1], [1, -1.6, 0.9], rng.normal(size=(n, 1)), axis=0)
    series = Series.at(np.column_stack([np.zeros(n), np.arange(n)]))
    filters = Filters.of([series], np.ones(n), np.array([[100.0, 5.0]]))
    sieved, innovations = filters.fitted_to(y, np.empty((0, 1)), np.empty((n, 0)))

    def lag_one(x):
        return np.corrcoef(x[1:, 0], x[:-1, 0])[0, 1]

    assert lag_one(filters.serial.whiten(y)) > 0.5
    assert abs(lag_one(innovations)) < 0.1
    assert_close(sieved.colour(innovations), y, 1e-8)


def test_crossed_groupings_keep_a_sparse_factor(monkeypatch):
    sizes = []

    def counted(*args, **options):
        sizes.append((factor := splu(*args, **options)).nnz)
        return factor

    monkeypatch.setattr("skfda_fblr._core.random_effects.splu", counted)
    years = np.random.default_rng(0).integers(50, size=3000)
    subjects = Intercepts.at(np.arange(3000.0)[:, None] // 3)
    times = Series.at(np.column_stack([np.zeros(3000), years]))
    for other in Intercepts.at(1.0 * years[:, None]), times:
        MixedEquations(Incidence([other, subjects], np.ones(3000)), np.ones((2, 2)))
    assert max(sizes) < 4 * 3000
