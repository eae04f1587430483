"""The additive prior and its optimiser, against dense algebra and statsmodels."""

import numpy as np
import pytest
from scipy.optimize import approx_fprime, minimize
from sklearn.gaussian_process.kernels import Matern
from statsmodels.regression.mixed_linear_model import MixedLM

from skfda_fblr._core.axis import Axis, Penalty
from skfda_fblr._core.families import Gaussian
from skfda_fblr._core.fit import Block, Options
from skfda_fblr._core.least_squares import Samples
from skfda_fblr._core.mixed_model import MixedModel
from skfda_fblr._core.priors import AdditivePrior
from skfda_fblr._core.random_effects import Intercepts, Series
from skfda_fblr._core.rank_search import fit_additive
from skfda_fblr._core.reml import Kernels, RestrictedLikelihood
from skfda_fblr._core.reweighting import null_problem
from tests.helpers import assert_close


def axis_of(size, **fields):
    """Return an axis whose coordinates are its values at evenly spaced points."""
    identity, sites = np.eye(size), np.linspace(0, 1, size)
    fields = {"sites": sites} | fields
    return Axis(np.full(size, 1 / size), 1.0, "basis", identity, identity, **fields)


def dense_kernels(axes):
    """Return the coefficient's prior covariances, each up to a factor."""
    smooth = [Matern(0.3, nu=1.5)(axis.sites[:, None]) for axis in axes]
    white = [np.eye(len(each)) for each in smooth]
    values, vectors = np.linalg.eigh(np.kron(*smooth))
    smoother = (vectors * values**1.5) @ vectors.T
    pairs = [
        np.kron(a, b) for a in (smooth[0], white[0]) for b in (smooth[1], white[1])
    ]
    if axes[0].spreads is None:
        return [*pairs, smoother]
    spreads = np.repeat(axes[0].spreads, len(white[1]))
    return [*(k / np.outer(spreads, spreads) for k in pairs), smoother, pairs[-1]]


def restricted(covariance, columns, y):
    """Return the restricted log likelihood at the best noise, less a constant."""
    inverse = np.linalg.inv(covariance)
    gram, pull = columns.T @ inverse @ columns, columns.T @ inverse @ y
    squares = y @ inverse @ y - pull @ np.linalg.solve(gram, pull)
    logs = np.linalg.slogdet(inverse)[1] - np.linalg.slogdet(gram)[1]
    return (logs - (len(y) - columns.shape[1]) * np.log(squares)) / 2


def log_prior(logs):
    signal = np.exp(logs).sum()
    shares = np.r_[np.exp(logs) / signal * len(logs), signal, np.ones(1)]
    return 0.1 * (np.log(shares).sum() - 2 * np.log1p(signal))


@pytest.mark.parametrize("spreads", [None, np.geomspace(0.2, 5, 7)])
def test_the_kernels_are_the_documented_products(spreads):
    axes = [axis_of(7, spreads=spreads), axis_of(5)]
    found = AdditivePrior(axes).between(np.eye(35).reshape(35, 7, 5))
    for ours, dense in zip(found, dense_kernels(axes), strict=True):
        assert_close(ours / np.trace(ours), dense / np.trace(dense))


def test_a_given_kernel_replaces_that_axis_s_own():
    given = np.minimum.outer(*[np.arange(1.0, 5)] * 2)
    penalty = Penalty.from_root(np.linalg.cholesky(given))
    prior = AdditivePrior([axis_of(4, penalty=penalty, sites=None), axis_of(3)])
    for kernel in prior.between(np.eye(12).reshape(12, 4, 3)):
        first = kernel.reshape(4, 3, 4, 3)[:, 0, :, 0]
        assert_close(first / np.trace(first), given / np.trace(given))


@pytest.mark.parametrize("n", [25, 120])
@pytest.mark.parametrize("spreads", [None, np.geomspace(0.2, 5, 7)])
def test_the_fit_is_the_most_likely_gaussian_process(n, spreads):
    rng, axes = np.random.default_rng(0), [axis_of(7, spreads=spreads), axis_of(5)]
    rows = rng.normal(size=(n, 35))
    rows -= rows.mean(axis=0)
    coef = np.outer(np.sin(4 * axes[0].sites), axes[1].sites).ravel()
    y, ones = rows @ coef + rng.normal(size=n), np.ones(n)
    samples = Samples(rows.reshape(n, 7, 5), y, ones[:, None], ones, 0 * ones)
    block = Block(samples.design, axes, Options())
    (fit,) = fit_additive(null_problem(samples, Gaussian()), [block], [None])
    kernels = [k * (n - 1) / np.trace(rows @ k @ rows.T) for k in dense_kernels(axes)]

    def loss(logs):
        covariance = np.eye(n) + rows @ np.tensordot(np.exp(logs), kernels, 1) @ rows.T
        return -restricted(covariance, ones[:, None], y) - log_prior(logs)

    found = fit.hyperparameters[0]
    prior = np.tensordot(np.exp(found), kernels, 1)
    mean = prior @ rows.T @ np.linalg.solve(np.eye(n) + rows @ prior @ rows.T, y)
    assert_close(fit.coef.ravel(), mean, 1e-5)
    assert loss(found) < minimize(loss, found).fun + 0.3


@pytest.mark.parametrize("width", [3, 60], ids=["reduced", "dense"])
def test_the_likelihood_and_its_gradient_are_the_dense_ones(width):
    rng, n = np.random.default_rng(0), 50
    labels, times = rng.integers(6, size=n), rng.integers(30, size=n) ** 1.5
    random_effects = [
        Intercepts.at(1.0 * labels[:, None]),
        Series.at(np.column_stack([np.zeros(n), times])),
    ]
    design, columns = rng.normal(size=(n, width)), rng.normal(size=(n, 2))
    y, weights = rng.normal(size=n), rng.uniform(0.5, 2, n)
    model = MixedModel(random_effects, weights, design[:, :0], columns, y, n - 2)
    linear = Kernels(design, lambda rows: (rows @ rows.T)[None])
    likelihood = RestrictedLikelihood(model, [linear])

    def exact(values):
        (group, _), (process, length) = model.from_logs(values[1:])
        covariance = np.diag(1 / weights) + group * (labels[:, None] == labels)
        covariance += process * np.exp(-np.abs(times[:, None] - times) / length)
        covariance += np.exp(values[0]) * likelihood.scales * design @ design.T
        return restricted(covariance, columns, y) + likelihood.log_prior(values)[0]

    here, there = np.array([[0.5, -0.3, 0.2, 2.0], [-1.0, 0.4, -0.7, 3.0]])
    rise = likelihood(here).log_likelihood - likelihood(there).log_likelihood
    assert rise == pytest.approx(exact(here) - exact(there), 1e-5)
    gradient = likelihood(here).derivatives().gradient
    assert_close(gradient, approx_fprime(here, exact, 1e-6), 2e-3)


def test_a_grouping_s_variance_is_that_of_statsmodels():
    rng, labels = np.random.default_rng(0), np.arange(90) ** 2 // 500
    columns = np.column_stack([np.ones(90), rng.normal(size=90)])
    y = columns[:, 1] + rng.normal(size=20)[labels] + rng.normal(size=90)
    groups = [Intercepts.at(1.0 * labels[:, None])]
    model = MixedModel(groups, np.ones(90), columns[:, :0], columns, y, 88)
    best = RestrictedLikelihood(model).maximise([], np.empty((0, 2)), 50, 1e-8)
    theirs = MixedLM(y, columns, labels).fit(reml=True)
    ratio = theirs.cov_re.item() / theirs.scale
    assert model.from_logs(best.values)[0, 0] == pytest.approx(ratio, 2e-3)
