"""The core's fast paths equal slow, obvious ones."""

from functools import reduce

import numpy as np
import pytest
from scipy.stats import multivariate_normal

from skfda_fblr._core import tensor
from skfda_fblr._core.axis import Penalty, diagonalise
from skfda_fblr._core.families import Gaussian
from skfda_fblr._core.jacobians import Product, Sum, Terms, entry_variances
from skfda_fblr._core.least_squares import Samples
from skfda_fblr._core.reweighting import null_problem
from skfda_fblr._core.ridge import Ridge, ridge_path
from tests.helpers import assert_close

SHAPES = [(5,), (4, 3), (3, 4, 2), (2, 3, 2, 3)]


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.mark.parametrize("shape", SHAPES)
def test_products_equal_kronecker_products(rng, shape):
    design = rng.normal(size=(6, *shape))
    matrices = [rng.normal(size=(size, 2)) for size in shape]
    expected = tensor.flat(design) @ reduce(np.kron, matrices)
    assert_close(tensor.flat(tensor.transform(design, matrices)), expected)
    factors = [matrix.T for matrix in matrices]
    for axis, factor in enumerate(factors):
        by_axis = np.sum(tensor.contract(design, factors, axis) * factor, axis=(1, 2))
        assert_close(by_axis, expected[:, 0] + expected[:, -1])
    assert_close(tensor.compose(tensor.orthogonal_terms(design[0])), design[0])


@pytest.mark.parametrize("shape", [(8, 5), (5, 8)])
def test_ridge_is_the_gaussian_posterior(rng, shape):
    features, y = rng.normal(size=shape), rng.normal(size=shape[0])
    ridge, covariance = (
        Ridge(features, y),
        np.linalg.inv(np.eye(shape[1]) + features.T @ features),
    )
    assert_close(ridge.mean, covariance @ features.T @ y)
    assert_close(ridge.explained, np.eye(shape[1]) - covariance)
    assert_close(ridge.covariance().of(np.eye(shape[1])), covariance.diagonal())
    marginal = multivariate_normal(cov=np.eye(shape[0]) + features @ features.T)
    constant = shape[0] * np.log(2 * np.pi) / 2
    assert -ridge.log_det - ridge.minimum / 2 - constant == pytest.approx(
        marginal.logpdf(y)
    )
    squares = np.sum((y - features @ ridge.mean) ** 2)
    expected = [ridge.minimum, ridge.log_det, squares, ridge.degrees_of_freedom]
    assert_close(np.ravel(ridge_path(2 * features, y, np.array([4.0]))), expected)


def test_ridge_survives_a_nearly_flat_prior(rng):
    features, y = rng.normal(size=(6, 10)), rng.normal(size=6)
    limit = features[:, 1:] - np.outer(
        features[:, 0], np.linalg.pinv(features[:, :1]) @ features[:, 1:]
    )
    mean = Ridge(features * np.r_[1e8, np.ones(9)], y).mean
    assert_close(mean[1:], Ridge(limit, y).mean)


@pytest.mark.parametrize("n", [9, 50])
def test_compression_keeps_every_sum_of_squares(rng, n):
    design, y, w = rng.normal(size=(n, 4, 3)), rng.normal(size=n), rng.random(n)
    columns, coef = np.c_[np.ones(n), rng.normal(size=n)], rng.normal(size=(4, 3))
    design[:, 0] = design[:, 1]
    problem = null_problem(Samples(design, y, columns, w, 0 * w), Gaussian())
    root = np.sqrt(w)
    residual = y - np.tensordot(design, coef)
    effects, squares, *_ = np.linalg.lstsq(columns * root[:, None], residual * root)
    assert np.sum(problem.residual(coef) ** 2) == pytest.approx(squares[0])
    assert_close(problem.fixed.coefficients(coef), effects)
    assert len(problem.response) <= 13


def test_both_norms_become_diagonal(rng):
    rough, smooth = rng.normal(size=(4, 6)), rng.normal(size=(20, 6))
    penalty, covariance = rough.T @ rough, smooth.T @ smooth
    axis = diagonalise(Penalty.from_matrix(penalty), covariance, np.eye(6))
    assert_close(axis.matrix.T @ covariance @ axis.matrix, np.eye(6))
    assert_close(axis.matrix.T @ penalty @ axis.matrix, np.diag(axis.roughness))
    assert_close(axis.inverse @ axis.matrix, np.eye(6))
    assert np.sum(axis.roughness == 0) == 2


@pytest.mark.parametrize("shape", SHAPES[1:])
@pytest.mark.parametrize("n", [5, 60])
def test_variances_on_a_grid_equal_those_cell_by_cell(rng, shape, n):
    roots = [rng.normal(size=(size, size)) for size in shape]
    functionals = [rng.normal(size=(3, size)) for size in shape]
    design = reduce(np.kron, functionals).reshape(-1, *shape)

    def covariance(size):
        ridge = Ridge(rng.normal(size=(n, size)), rng.normal(size=n))
        return ridge.covariance(rng.normal(size=(2, size)))

    factors = [rng.normal(size=(2, size)) for size in shape]
    for jacobian, spread in (
        (Product(roots, rng.random(shape)), covariance(np.prod(shape))),
        (
            Sum([Product(roots, 1.0), Product(roots, rng.random(shape))]),
            covariance(2 * np.prod(shape)),
        ),
        (Terms(factors, roots), covariance(2 * sum(shape))),
    ):
        on_grid = entry_variances(jacobian.mapped(functionals), spread).ravel()
        assert_close(on_grid, spread.of(jacobian.features(design)))


@pytest.mark.parametrize("shape", [(1, 3), (2, 5), (12, 30), (13, 12), (30, 6)])
def test_the_path_equals_a_dense_solution_at_each_penalty(shape):
    rng = np.random.default_rng(0)
    features, y = rng.normal(size=shape), rng.normal(size=shape[0])
    penalties = np.logspace(-4, 4, 5)
    minima, log_dets = ridge_path(features, y, penalties)[:2]
    dense = [np.eye(len(y)) + features @ features.T / p for p in penalties]
    np.testing.assert_allclose(minima, [y @ np.linalg.solve(m, y) for m in dense])
    np.testing.assert_allclose(log_dets, np.linalg.slogdet(dense)[1] / 2)
