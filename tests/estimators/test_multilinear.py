from functools import reduce

import numpy as np
import pytest
from scipy.optimize import minimize
from skfda import FDataGrid
from skfda.representation.basis import BSplineBasis

from skfda_fblr import FunctionalMultilinearRegression
from skfda_fblr.rkhs import RKHSRegularization
from tests.helpers import (
    MODES,
    assert_close,
    integral,
    model,
    on_grid,
    surfaces,
    weights,
)


def volumes(shape, n=150, noise=0.1):
    rng = np.random.default_rng(0)
    grids = [np.linspace(0, 1 + axis, size) for axis, size in enumerate(shape)]
    coef = reduce(np.multiply.outer, [np.cos(2 * grid / grid[-1]) for grid in grids])
    values = rng.normal(size=(n + 100, *shape))
    signal = integral(values, coef, grids)
    signal /= signal.std()
    X = FDataGrid(values, grids, argument_names=tuple("stuv"[: len(shape)]))
    return X[:n], signal[:n] + noise * rng.normal(size=n), X[n:], signal[n:]


@pytest.mark.parametrize("mode", MODES)
def test_agrees_with_the_bilinear_estimator(mode):
    X, y = surfaces()
    multi, bilinear = FunctionalMultilinearRegression(**MODES[mode]), model(mode)
    assert_close(multi.fit(X, y).predict(X), bilinear.fit(X, y).predict(X), 1e-12)
    assert multi.factors_[0].equals(bilinear.alpha_)
    assert multi.factors_[1].equals(bilinear.beta_)


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("shape", [(9, 6, 5), (5, 4, 3, 4)])
def test_factors_add_up_to_the_coefficient(mode, shape):
    X, y, new, signal = volumes(shape)
    options = MODES[mode] | ({"smoothing_parameter": 1e-4} if mode == "fixed" else {})
    fitted = FunctionalMultilinearRegression(**options).fit(X, y)
    assert np.mean((fitted.predict(new) - signal) ** 2) < 0.02
    grids = X.grid_points
    factors = [f(g)[..., 0] for f, g in zip(fitted.factors_, grids, strict=True)]
    total = sum(reduce(np.multiply.outer, term) for term in zip(*factors, strict=True))
    assert_close(total, on_grid(fitted.coef_, grids))
    by_integral = integral(X.data_matrix[..., 0], total, grids) + fitted.intercept_
    assert_close(fitted.predict(X), by_integral)
    assert tuple(f.argument_names[0] for f in fitted.factors_) == X.argument_names
    bands = fitted.confidence_bands()
    assert len(bands.factors) == len(shape)
    assert (bands.coef[0].data_matrix[0, ..., 0] < total).all()


def test_minimises_the_product_form_of_the_penalty():
    X, y, *_ = volumes((6, 5, 7), noise=0.5)
    grids, penalties = [g / g[-1] for g in X.grid_points], (1e-4, 1e-3, 1e-2)
    basis, values = BSplineBasis(n_basis=4), X.data_matrix[..., 0]
    maps = [basis(grid)[..., 0] * weights(grid) for grid in grids]
    rough = RKHSRegularization().penalty_matrix(basis)

    def objective(x):
        factors = x.reshape(3, 4)
        cells = [f @ each for f, each in zip(factors, maps, strict=True)]
        plain = np.array([each @ each for each in cells])
        extra = np.array(penalties) * [f @ rough @ f for f in factors]
        residual = y - np.einsum("nijk,i,j,k", values, *cells)
        return residual.var() + np.prod(plain + extra) - np.prod(plain)

    fitted = FunctionalMultilinearRegression(
        n_components=1,
        smoothing_parameter=penalties,
        coef_basis=basis,
        covariance=[np.eye(len(grid)) for grid in grids],
        tol=1e-10,
    ).fit(values, y)
    found = np.ravel([factor.coefficients for factor in fitted.factors_])
    assert objective(found) == pytest.approx(
        minimize(objective, found + 0.1).fun, rel=1e-6
    )


def test_refuses_curves():
    with pytest.raises(ValueError, match="surfaces or volumes"):
        FunctionalMultilinearRegression().fit(np.ones((9, 5)), np.arange(9))
