"""Conditioning whole surfaces, against the full Gaussian formula."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

from skfda_fblr._core.observations import Observations
from skfda_fblr._impute.pace import solvers
from skfda_fblr._impute.pace.blocks import precision
from skfda_fblr._impute.pace.joint import Conditioner
from skfda_fblr._impute.pace.process import Process, RowKernel
from skfda_fblr._legacy.imputer import FreeCovariance

KERNEL = RowKernel(np.array([0.2, 0.5, 1.0, 0.3]), 0.2, 0.1)
S, T = np.arange(5.0), np.linspace(0, 1, 8)


def problem(seed, hidden, noisy=True):
    """Return a model, one sample with a lost row, and the covariance of all cells."""
    rng = np.random.default_rng(seed)
    root, noise = rng.standard_normal((5, 7)), rng.uniform(0.1, 1, 5)
    rows, mean = root @ root.T, np.zeros((5, 8))
    model = Process(0, 1, 0, 1, (S, T), mean, KERNEL, noisy * 1.0, rows, True, noise)
    seen = rng.random((5, 8)) >= hidden
    seen[seed % 5] = seen[:, 3] = False
    i, j = np.nonzero(seen)
    observations = Observations(0 * i, S[i], T[j], rng.standard_normal(len(i)))
    return model, observations, seen.ravel(), np.kron(rows, KERNEL(T)), noise.repeat(8)


def conditioner(model, solver, rank=40):
    """Return a conditioner that uses one kind of solver for every sample."""

    class WithSolver(Conditioner):
        def _solver(self, *given):
            pairs = [self._leading_pairs] if solver is solvers.LowRank else []
            return solver(*given, *pairs)

    return WithSolver(model, (S, T), rank)


@pytest.mark.parametrize("noisy", [True, False])
@pytest.mark.parametrize(("seed", "hidden"), [(0, 0), (1, 0.1), (2, 0.5), (3, 0.7)])
@pytest.mark.parametrize(
    "kind", [solvers.Scattered, solvers.Rectangle, solvers.LowRank]
)
def test_each_solver_gives_the_conditional(kind, seed, hidden, noisy):
    model, observations, seen, prior, noise = problem(seed, hidden, noisy)
    gram = (prior + np.diag(noise))[np.ix_(seen, seen)]
    prior += np.diag(noise) * (not noisy)
    gain = np.linalg.solve(gram, prior[seen]).T
    posterior = prior - gain @ prior[seen]

    fast = conditioner(model, kind)
    mean, variance = fast.impute(observations, 1, True)
    assert_allclose(mean.ravel(), gain @ observations.values, atol=1e-8)
    assert_allclose(variance.ravel(), np.diag(posterior), atol=1e-8)
    weights = np.random.default_rng(0).standard_normal((3, 40))
    sums = fast.sum_covariance(observations, 1, weights.reshape(3, 5, 8))
    assert_allclose(sums[0], weights @ posterior @ weights.T, atol=1e-7)
    (sample,) = fast.samples(observations)
    solver = fast.given(sample)
    assert solver.log_determinant == pytest.approx(np.linalg.slogdet(gram)[1])


@pytest.mark.parametrize("seed", range(3))
def test_the_approximation_knows_its_true_error(seed):
    model, observations, seen, prior, noise = problem(seed, 0.4)
    fast, gain = conditioner(model, solvers.LowRank, rank=3), np.zeros((40, 40))
    for cell, unit in zip(np.flatnonzero(seen), np.eye(seen.sum()), strict=True):
        one = observations._replace(values=unit)
        gain[:, cell] = fast.impute(one, 1, False)[0].ravel()
    left = np.eye(40) - gain
    error = left @ prior @ left.T + gain * noise @ gain.T
    cells = np.eye(40).reshape(40, 5, 8)
    assert_allclose(fast.sum_covariance(observations, 1, cells)[0], error, atol=1e-8)


@pytest.mark.parametrize("count", [1, 30])
def test_batched_precision(count):
    roots = np.random.default_rng(0).standard_normal((count, 6, 9))
    inverse, log_determinants = precision(matrices := roots @ roots.swapaxes(1, 2))
    assert_allclose(inverse, np.linalg.inv(matrices), atol=1e-10)
    assert_allclose(log_determinants, np.linalg.slogdet(matrices)[1])


def test_an_earlier_format_s_free_covariance_conditions_exactly():
    rng = np.random.default_rng(0)
    surfaces, roots = rng.standard_normal((10, 3, 4)), rng.normal(size=(3, 4, 6))
    surfaces[rng.random(surfaces.shape) < 0.3] = np.nan
    model = FreeCovariance(rng.normal(size=(3, 4, 2)), roots @ roots.swapaxes(1, 2))
    loadings = model.loadings.reshape(12, 2)
    full = loadings @ loadings.T + block_diag(*model.kernels)
    for surface in surfaces:
        seen = ~np.isnan(x := surface.ravel())
        expected = full[:, seen] @ np.linalg.solve(full[np.ix_(seen, seen)], x[seen])
        assert_allclose(model.complete(surface).ravel(), expected)
