"""Kernels, their bases and their norms, against closed forms."""

import numpy as np
import pytest
import skfda
from scipy.integrate import simpson
from skfda.misc import covariances, inner_product
from skfda.misc.operators import LinearDifferentialOperator
from skfda.misc.regularization import L2Regularization
from skfda.ml.regression import LinearRegression
from skfda.preprocessing.dim_reduction import FPCA
from skfda.preprocessing.smoothing import BasisSmoother
from skfda.representation.basis import (
    BSplineBasis,
    FourierBasis,
    MonomialBasis,
    TensorBasis,
)
from sklearn.base import clone
from sklearn.gaussian_process.kernels import Matern

from skfda_fblr.rkhs import (
    CosineBasis,
    CosineKernel,
    GaussianKernel,
    MaternKernel,
    PeriodicBasis,
    PeriodicKernel,
    RKHSRegularization,
    SobolevKernel,
    SplineBasis,
)
from tests.helpers import assert_close

U = np.linspace(0, 1, 41)
FINE = np.linspace(0, 1, 2001)
KERNELS = [
    CosineKernel(),
    PeriodicKernel(),
    SobolevKernel(),
    SobolevKernel(order=1),
    GaussianKernel(),
    covariances.Exponential(),
]


def penalty(kernel, basis):
    return RKHSRegularization(kernel).penalty_matrix(basis)


def coefficients(function, basis):
    low, high = basis.domain_range[0]
    return np.linalg.lstsq(basis(low + (high - low) * FINE)[..., 0].T, function(FINE))[
        0
    ]


@pytest.mark.parametrize(
    ("kernel", "basis"),
    [
        (CosineKernel(), CosineBasis(n_basis=400)),
        (PeriodicKernel(), PeriodicBasis(n_basis=401)),
        (PeriodicKernel(), FourierBasis(n_basis=401)),
        (GaussianKernel(), GaussianKernel().basis(FINE[::20])),
    ],
)
def test_the_inverse_penalty_rebuilds_the_kernel(kernel, basis):
    values = basis(U)[..., 0]
    rebuilt = values.T @ np.linalg.solve(penalty(kernel, basis), values)
    assert_close(rebuilt - rebuilt.mean(), kernel(U, U) - kernel(U, U).mean())
    assert_close(rebuilt, kernel(U, U))


@pytest.mark.parametrize(
    "kernel",
    [CosineKernel(), PeriodicKernel(), GaussianKernel(), MaternKernel(0.3, 2.5)]
    + [SobolevKernel(order) for order in (1, 2, 3)],
)
@pytest.mark.parametrize("domain", [(0, 1), (-30, 250)])
def test_the_norm_of_a_kernel_section_is_the_kernel(kernel, domain):
    basis = SplineBasis(domain, n_basis=45, order=6)
    c = coefficients(lambda u: kernel(u, [0.4]) - kernel(u, [0.7]), basis)[:, 0]
    expected = np.array([1, -1]) @ kernel([0.4, 0.7], [0.4, 0.7]) @ [1, -1]
    assert c @ penalty(kernel, basis) @ c == pytest.approx(expected, rel=0.02)


@pytest.mark.parametrize("order", [1, 2, 3])
@pytest.mark.parametrize(
    "basis",
    [
        BSplineBasis(knots=[0, 0.1, 0.5, 0.6, 1]),
        FourierBasis(n_basis=5),
        MonomialBasis(n_basis=5),
    ],
)
def test_sobolev_is_scikit_fdas_derivative_penalty(basis, order):
    expected = L2Regularization(LinearDifferentialOperator(order)).penalty_matrix(basis)
    assert_close(penalty(SobolevKernel(order), basis), expected)


def test_matern_is_scikit_learns():
    for nu in (0.3, 1.5, 7.0):
        assert_close(MaternKernel(0.3, nu)(U, U), Matern(0.3, nu=nu)(U[:, None]))


@pytest.mark.parametrize(
    "basis",
    [
        CosineBasis((2, 5), 6),
        PeriodicBasis((2, 5), 5, period=4),
        SplineBasis((2, 5), 8),
        GaussianKernel().basis(2 + 3 * U, 6),
    ],
)
def test_bases_integrate_and_differentiate(basis):
    points = 2 + 3 * FINE
    values = basis(points)[..., 0]
    gram = simpson(values[:, None] * values, x=points)
    assert_close(basis.gram_matrix(), gram)
    function = skfda.FDataBasis(basis, np.arange(1.0, basis.n_basis + 1))
    assert_close(
        inner_product(function, function),
        simpson(function(points)[..., 0] ** 2, x=points),
    )
    for order in (1, 2):
        values = np.gradient(values, points, axis=1)
        derived = basis.derivative(order=order)(points)[..., 0]
        assert_close(derived[:, 5:-5], values[:, 5:-5], 5e-3)


@pytest.mark.parametrize("kernel", KERNELS, ids=repr)
@pytest.mark.parametrize(
    "basis",
    [
        BSplineBasis((1, 9), 8),
        FourierBasis((1, 9), 7),
        CosineBasis((1, 9), 6),
        PeriodicBasis((1, 9), 5, period=9),
        GaussianKernel(0.3).basis(1 + 8 * U, 5),
    ],
)
def test_any_kernel_on_any_basis_is_positive_semidefinite(kernel, basis):
    matrix = penalty(kernel, basis)
    values = np.linalg.eigvalsh(matrix)
    assert values[0] > -1e-10 * values[-1] < 0
    tripled = RKHSRegularization(kernel, regularization_parameter=3)
    assert_close(tripled.penalty_matrix(basis.to_basis()), 3 * matrix)


@pytest.mark.parametrize("kernel", KERNELS, ids=repr)
def test_plugs_into_scikit_fda(kernel):
    rng = np.random.default_rng(0)
    curves = skfda.FDataGrid(rng.normal(size=(30, 41)).cumsum(axis=1), U)
    basis, y = BSplineBasis(n_basis=9), rng.normal(size=30)
    regularization = RKHSRegularization(kernel, regularization_parameter=1e-3)
    matrix, values = regularization.penalty_matrix(basis), basis(U)[..., 0]

    smoother = BasisSmoother(basis, regularization=regularization, return_basis=True)
    smooth = smoother.fit_transform(curves)
    expected = np.linalg.solve(
        values @ values.T + matrix, values @ curves.data_matrix[..., 0].T
    )
    assert_close(smooth.coefficients, expected.T, 1e-4)

    X = curves.to_basis(basis)
    fitted = LinearRegression(regularization=regularization, fit_intercept=False).fit(
        X, y
    )
    design = X.coefficients @ basis.gram_matrix()
    expected = np.linalg.solve(design.T @ design + matrix, design.T @ y)
    assert_close(fitted.coef_[0].coefficients[0], expected, 1e-4)

    for data in (X, curves):
        plain, penalised = (
            FPCA(3, regularization=each).fit(data).components_[2]
            for each in (None, regularization)
        )
        roughness = [
            regularization.penalty_matrix(f).item() for f in (plain, penalised)
        ]
        assert roughness[1] < roughness[0]


@pytest.mark.parametrize(
    "kernel", [SobolevKernel(), CosineKernel(), PeriodicKernel(1.0)]
)
def test_values_on_a_grid_stand_for_their_interpolant(kernel):
    wave = skfda.FDataGrid(np.sqrt(2) * np.cos(2 * np.pi * U), U)
    assert penalty(kernel, wave).item() == pytest.approx((2 * np.pi) ** 4, rel=0.01)


def test_kernels_are_tunable():
    regularization = clone(RKHSRegularization(GaussianKernel()))
    regularization.set_params(kernel__length_scale=0.5)
    assert regularization.kernel([0], [0.5]).item() == pytest.approx(np.exp(-0.5))


@pytest.mark.parametrize(
    ("kernel", "basis", "message"),
    [
        (GaussianKernel(0), FourierBasis(), "length_scale"),
        (MaternKernel(nu=100), FourierBasis(), "at most 50"),
        (SobolevKernel(0), FourierBasis(), "order"),
        (PeriodicKernel(-1), FourierBasis(), "period"),
        (SobolevKernel(), BSplineBasis(n_basis=5, order=2), "order 3 or more"),
        ("sobolev", FourierBasis(), "kernel must be"),
        (GaussianKernel, FourierBasis(), "instance"),
        (lambda s, t: np.abs(s - t), FourierBasis(), "negative eigenvalues"),
        (lambda s: s, FourierBasis(), "two arrays"),
        (SobolevKernel(), TensorBasis([FourierBasis()] * 2), "one argument"),
    ],
)
def test_bad_input(kernel, basis, message):
    with pytest.raises(ValueError, match=message):
        penalty(kernel, basis)


def test_a_period_shorter_than_the_grid_is_refused():
    with pytest.raises(ValueError, match="units of the axis"):
        PeriodicKernel(1).basis(np.arange(24))
