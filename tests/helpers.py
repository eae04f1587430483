"""Small data sets, and slow, obvious calculations to compare with."""

import numpy as np
from scipy.integrate import trapezoid
from skfda import FDataGrid

from skfda_fblr import FunctionalBilinearRegression
from skfda_fblr.datasets import make_bilinear_regression
from skfda_fblr.rkhs import RKHSRegularization, SobolevKernel

PAPER = {
    "n_components": 1,
    "smoothing_parameter": "igcv",
    "regularization": RKHSRegularization(SobolevKernel()),
}
FIXED = PAPER | {"smoothing_parameter": (1e-5, 1e-4)}
# One of each way to fit.
MODES = {
    "default": {},
    "paper": PAPER,
    "fixed": FIXED,
    "full": {"n_components": "full"},
    "joint": {"n_components": 2},
    "deflation": PAPER | {"n_components": 2, "deflation": True},
}


def model(mode="default", **options):
    return FunctionalBilinearRegression(**(MODES[mode] | options))


def arrays(n=60, shape=(14, 9), seed=0, setting=1, **options):
    """Return values, y and the grids of a small simulation."""
    X, y = make_bilinear_regression(
        n, setting=setting, n_points=shape, random_state=seed, **options
    )
    return X.data_matrix[..., 0], y, tuple(X.grid_points)


def surfaces(*args, **options):
    values, y, grids = arrays(*args, **options)
    return FDataGrid(values, grids, argument_names=("day", "hour")), y


def weights(grid):
    return trapezoid(np.eye(len(grid)), grid)


def on_grid(fdata, grids):
    """Return one function's values on a grid."""
    return fdata(grids, grid=True)[0, ..., 0]


def integral(values, coef, grids):
    """Integrate each sample against a coefficient, by the trapezoid rule."""
    product = values * coef
    for grid in reversed(grids):
        product = trapezoid(product, grid)
    return product


def assert_close(actual, desired, tolerance=1e-6):
    """Compare on the scale of the larger entries."""
    scale = np.abs(np.asarray(desired)).max()
    np.testing.assert_allclose(actual, desired, rtol=0, atol=tolerance * scale)
