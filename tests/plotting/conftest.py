import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from skfda import FDataGrid

from skfda_fblr import (
    FunctionalBilinearClassifier,
    FunctionalBilinearRegression,
    FunctionalMultilinearRegression,
)
from skfda_fblr.datasets import make_bilinear_regression


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="package")
def surfaces():
    """Rank-two data on a named, uneven, non-square grid."""
    X, y = make_bilinear_regression(120, setting=5, n_points=(24, 21), random_state=0)
    kept = [0, 1, 2, 4, 6, 7, 9, 12, 14, 15, 17, 20]
    grids = 300 + 100 * X.grid_points[0], 24 * X.grid_points[1][kept]
    return FDataGrid(X.data_matrix[:, :, kept], grids, argument_names=("nm", "hour")), y


@pytest.fixture(scope="package")
def model(surfaces):
    return FunctionalBilinearRegression(n_components=2).fit(*surfaces)


@pytest.fixture(scope="package")
def masked(surfaces):
    X, y = surfaces
    values = X.data_matrix.copy()
    values[:, :5, :3] = values[:, -1] = np.nan
    model = FunctionalBilinearRegression(n_components=2)
    return model.fit(X.copy(data_matrix=values), y)


@pytest.fixture(scope="package")
def labels(surfaces):
    y = surfaces[1] + np.random.default_rng(0).normal(scale=8, size=120)
    return np.array(["a", "b", "c"])[np.digitize(y, np.quantile(y, [0.33, 0.67]))]


@pytest.fixture(scope="package")
def multiclass(surfaces, labels):
    return FunctionalBilinearClassifier(n_components=1).fit(surfaces[0], labels)


@pytest.fixture(scope="package")
def binary(surfaces, labels):
    return FunctionalBilinearClassifier(n_components=1).fit(surfaces[0], labels == "c")


@pytest.fixture(scope="package")
def volume():
    values = np.random.default_rng(0).normal(size=(100, 6, 5, 4))
    grids = [np.arange(1.0, size + 1) for size in values.shape[1:]]
    X = FDataGrid(values, grids, argument_names=("month", "day", "hour"))
    y = np.einsum("nijk,i,j,k->n", values, *grids) + 30 * values[:, 0, 0, 0]
    return FunctionalMultilinearRegression(n_components=1).fit(X, y)


@pytest.fixture
def band_edges():
    """Read the lower and upper edge of a ``fill_between`` at the points of a grid."""

    def read(collection, grid):
        x, y = collection.get_paths()[0].vertices.T
        return np.array([(y[x == at].min(), y[x == at].max()) for at in grid]).T

    return read


@pytest.fixture(scope="package")
def study():
    """Two predictors, a covariate and two named responses."""
    rng = np.random.default_rng(0)
    maps, curves = rng.normal(size=(120, 10, 9)), rng.normal(size=(120, 14))
    X = pd.DataFrame(
        {
            "map": FDataGrid(maps, (np.arange(10) / 9, np.arange(9) / 8)),
            "curve": FDataGrid(curves, np.arange(14) / 13, argument_names=("age",)),
            "dose": rng.normal(size=120),
        },
    ).set_axis([f"s{i}" for i in range(120)])
    first, second = 10 * maps.mean(axis=(1, 2)), 4 * curves.mean(axis=1)
    Y = pd.DataFrame({"up": first + second, "down": -first}, X.index)
    Y += rng.normal(scale=0.3, size=Y.shape)
    return FunctionalBilinearRegression(n_components=1).fit(X, Y), X, Y


@pytest.fixture(scope="package", params=[False, True], ids=["one scale", "channels"])
def curved(request):
    """A U in X's value, on channels that have text labels and perhaps own units."""
    xarray = pytest.importorskip("xarray")
    rng = np.random.default_rng(0)
    values = rng.normal(size=(200, 3, 10))
    y = (values**2).mean(axis=(1, 2)) + rng.normal(scale=0.05, size=200)
    if request.param:
        values = values * np.c_[[1, 10, 100]] + np.c_[[0, 50, 0]]
    coords = {"gas": ["NO", "CO", "O3"], "lag": np.arange(10)}
    X = xarray.DataArray(values, coords, ("sample", "gas", "lag"))
    return FunctionalBilinearRegression(nonlinear=True, n_components=1).fit(X, y), X, y
