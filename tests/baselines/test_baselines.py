"""Each rival against a direct calculation."""

import numpy as np
import pytest
from scipy.linalg import null_space
from skfda import FDataGrid
from sklearn.base import clone
from sklearn.pipeline import make_pipeline

from skfda_fblr.baselines import (
    GMRFRegression,
    MarginalFPCRegression,
    ProductFPCRegression,
    RKHSLinearRegression,
    SurfaceAverager,
    SurfaceVectorizer,
    TensorKernelRegression,
)
from skfda_fblr.rkhs import CosineBasis, CosineKernel, SobolevKernel
from tests.helpers import assert_close, integral, weights

RNG = np.random.default_rng(0)
S, T = np.linspace(0, 1, 8) ** 1.3, np.linspace(0, 1, 6)
VALUES = RNG.normal(size=(40, 8, 6)).cumsum(1).cumsum(2) + 2
Y = integral(VALUES, np.outer(np.sin(3 * S), 1 + T**2), (S, T)) + 0.1 * RNG.normal(
    size=40
)
X = FDataGrid(VALUES, (S, T))
CELLS = (VALUES * np.outer(weights(S), weights(T))).reshape(40, -1)
RIVALS = [
    GMRFRegression(),
    MarginalFPCRegression(),
    ProductFPCRegression(),
    TensorKernelRegression(),
]


def representer(cells, kernel, free, penalty):
    """Solve the bordered system of a kernel with unpenalised functions."""
    border = np.c_[np.ones(len(cells)), cells @ free]
    gram = cells @ kernel @ cells.T + len(cells) * penalty * np.eye(len(cells))
    zeros = np.zeros((border.shape[1],) * 2)
    solution = np.linalg.solve(
        np.block([[gram, border], [border.T, zeros]]), np.r_[Y, zeros[0]]
    )
    return kernel @ cells.T @ solution[: len(Y)] + free @ solution[len(Y) + 1 :]


def sobolev_parts(grid):
    """Return the lines, their projection kernel, and the kernel of the rest."""
    lines, w = np.c_[np.ones(len(grid)), grid], weights(grid)
    k0 = lines @ np.linalg.solve(lines.T * w @ lines, lines.T)
    rest = np.eye(len(grid)) - k0 * w
    return lines, k0, rest @ SobolevKernel()(grid, grid) @ rest.T


def test_tensor_kernel():
    (f1, a0, a1), (f2, b0, b1) = sobolev_parts(S), sobolev_parts(T)
    kernel = np.kron(a0, b1) + np.kron(a1, b0) + np.kron(a1, b1)
    fitted = TensorKernelRegression(smoothing_parameter=1e-6).fit(X, Y)
    assert_close(
        fitted.coef_.data_matrix.ravel(),
        representer(CELLS, kernel, np.kron(f1, f2), 1e-6),
    )


@pytest.mark.parametrize("cosine", [False, True])
def test_curves(cosine):
    curves = FDataGrid(VALUES[:, :, 0], S)
    kernel = CosineKernel() if cosine else SobolevKernel()
    free = np.empty((8, 0)) if cosine else sobolev_parts(S)[0]
    fitted = RKHSLinearRegression(
        regularization=kernel,
        smoothing_parameter=1e-5,
        coef_basis=CosineBasis(n_basis=500) if cosine else None,
    ).fit(curves, Y)
    expected = representer(VALUES[:, :, 0] * weights(S), kernel(S, S), free, 1e-5)
    assert_close(fitted.coef_.data_matrix.ravel(), expected, 1e-5)


def lattice():
    steps = (
        np.kron(np.diff(np.eye(8)).T, np.eye(6)),
        np.kron(np.eye(8), np.diff(np.eye(6)).T),
    )
    return sum(step.T @ step for step in steps)


def test_gmrf_is_the_posterior_mean_at_the_most_likely_variances():
    fitted = GMRFRegression().fit(X, Y)
    best, cells = fitted.smoothing_parameter_, CELLS - CELLS.mean(0)
    expected = np.linalg.solve(cells.T @ cells + 40 * best * lattice(), cells.T @ Y)
    assert_close(fitted.coef_.data_matrix.ravel(), expected)

    contrasts = null_space(np.c_[np.ones(40), CELLS.sum(1)].T).T
    signal = (
        contrasts @ CELLS @ np.linalg.pinv(lattice(), 1e-10) @ CELLS.T @ contrasts.T
    )

    def deviance(penalty):
        covariance, z = np.eye(38) + signal / (40 * penalty), contrasts @ Y
        return np.linalg.slogdet(covariance)[1] + 38 * np.log(
            z @ np.linalg.solve(covariance, z)
        )

    assert deviance(best) < min(deviance(best * 1.2), deviance(best / 1.2))


def eigenfunctions(rows, grid, count):
    root = np.sqrt(weights(grid))
    return np.linalg.svd(rows * root, full_matrices=False)[2][:count] / root


@pytest.mark.parametrize("kind", [ProductFPCRegression, MarginalFPCRegression])
def test_principal_components(kind):
    centred = VALUES - VALUES.mean(0)
    columns = (centred * np.sqrt(weights(T))).transpose(0, 2, 1).reshape(-1, 8)
    rows = (centred * np.sqrt(weights(S))[:, None]).reshape(-1, 6)
    functions = []
    for psi in eigenfunctions(columns, S, 3):
        curves = rows if kind is ProductFPCRegression else psi * weights(S) @ centred
        functions += [
            np.outer(psi, phi).ravel() for phi in eigenfunctions(curves, T, 2)
        ]
    design = np.c_[np.ones(40), CELLS @ np.transpose(functions)]
    fitted = kind(max_components=(3, 2), select=False).fit(X, Y)
    assert_close(
        fitted.coef_.data_matrix.ravel(), np.linalg.lstsq(design, Y)[0][1:] @ functions
    )


@pytest.mark.parametrize("kind", [ProductFPCRegression, MarginalFPCRegression])
def test_selection_stops_near_the_components_that_matter(kind):
    inside = kind(max_components=(2, 3), select=False).fit(X, Y).predict(X)
    fitted = kind().fit(X, inside + 1e-6 * np.random.default_rng(1).normal(size=40))
    chosen = set(map(tuple, fitted.component_indices_))
    assert set(np.ndindex(2, 3)) <= chosen
    assert len(chosen) < 13


@pytest.mark.parametrize("rival", RIVALS, ids=repr)
def test_results_are_in_the_datas_units(rival):
    grids = 100 + 50 * S, 1e-3 * T
    values = np.where(np.add.outer(S, T) > 1.7, np.nan, 1e6 * VALUES)
    other = FDataGrid(values, grids, argument_names=("a", "b"))
    fitted = clone(rival).fit(other, Y)
    coef = fitted.coef_.data_matrix[0, ..., 0]
    total = fitted.intercept_ + integral(np.nan_to_num(values), coef, grids)
    assert_close(fitted.predict(other), total)
    plain = FDataGrid(values / 1e6, (S, T))
    assert_close(fitted.predict(other), clone(rival).fit(plain, Y).predict(plain))
    assert fitted.coef_.argument_names == ("a", "b")
    assert fitted.mask_.sum() == np.isnan(values[0]).sum()
    assert fitted.score(other, Y) > 0.95


@pytest.mark.parametrize("rival", RIVALS, ids=repr)
def test_constant_y_or_x(rival):
    assert_close(clone(rival).fit(X, np.full(40, 3.0)).predict(X), 3)
    assert_close(clone(rival).fit(np.ones_like(VALUES), Y).predict(VALUES), Y.mean())


@pytest.mark.parametrize(
    ("stack", "snake", "expected"),
    [
        ("columns", False, [0, 3, 1, 4, 2, 5]),
        ("columns", True, [0, 3, 4, 1, 2, 5]),
        ("rows", False, [0, 1, 2, 3, 4, 5]),
        ("rows", True, [0, 1, 2, 5, 4, 3]),
    ],
)
def test_the_four_stackings(stack, snake, expected):
    values = np.arange(6.0).reshape(1, 2, 3)
    curve = SurfaceVectorizer(stack=stack, snake=snake).fit_transform(values)
    assert curve.data_matrix.ravel().tolist() == expected
    assert values.ravel().tolist() == list(range(6))


def test_averaging():
    assert_close(SurfaceAverager().fit_transform(X).data_matrix[..., 0], VALUES.mean(2))
    values = VALUES.copy()
    values[:, 0, :2] = np.nan
    curves = SurfaceAverager(axis=0).fit_transform(values)
    assert_close(curves.data_matrix[..., 0], np.nanmean(values, axis=1))


@pytest.mark.parametrize("curves", [SurfaceAverager(), SurfaceVectorizer(snake=True)])
def test_transformers_feed_the_curve_regression(curves):
    assert make_pipeline(curves, RKHSLinearRegression()).fit(X, Y).score(X, Y) > 0.9


@pytest.mark.parametrize(
    ("estimator", "message"),
    [
        (GMRFRegression(smoothing_parameter=0), "smoothing_parameter"),
        (ProductFPCRegression(max_components=0), "max_components"),
        (ProductFPCRegression(select=False), "Too few samples"),
        (RKHSLinearRegression(), "SurfaceVectorizer"),
        (SurfaceAverager(axis=2), "axis"),
        (SurfaceVectorizer(stack="F"), "stack"),
    ],
)
def test_bad_input(estimator, message):
    with pytest.raises(ValueError, match=message):
        estimator.fit(X, Y)
