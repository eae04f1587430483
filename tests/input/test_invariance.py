"""The same data in any container, order or unit give the same results."""

from functools import cache, partial

import numpy as np
import pytest
from skfda import FDataGrid

from skfda_fblr import (
    FunctionalBilinearClassifier,
    FunctionalMultilinearRegression,
    baselines,
    separability_test,
)
from tests.helpers import arrays, assert_close, model
from tests.input.containers import CONTAINERS

VALUES, Y, GRIDS = arrays(40, shape=(8, 6))


def predictions(make, X, y, new):
    return make().fit(X, y).predict(new)


def probabilities(X, y, new):
    return FunctionalBilinearClassifier().fit(X, y > 0).predict_proba(new)


def curves(make, X, y, new):
    values = make().fit(X).transform(new).data_matrix
    return (values - values.mean()) / values.std()


def departure(X, y, new):
    return separability_test(X, n_resamples=3, statistic="projection").statistic


METHODS = {
    "default": partial(predictions, model),
    "paper": partial(predictions, partial(model, "paper")),
    "multilinear": partial(predictions, FunctionalMultilinearRegression),
    "classifier": probabilities,
    "separability": departure,
} | {
    name: partial(curves if name.startswith("Surface") else predictions, make)
    for name, make in vars(baselines).items()
    if name in baselines.__all__ and name != "RKHSLinearRegression"
}


@cache
def expected(method):
    return METHODS[method](VALUES, Y, VALUES)


@pytest.mark.parametrize("form", CONTAINERS)
def test_any_container(form, tmp_path):
    X = CONTAINERS[form](VALUES, tmp_path)
    for method in METHODS.keys() - {"default", "multilinear", "classifier"}:
        assert_close(METHODS[method](X, Y, X), expected(method))


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("method", METHODS)
def test_any_order_and_unit(method, seed):
    xr = pytest.importorskip("xarray")
    rng = np.random.default_rng(seed)
    scales, offsets = 10 ** rng.uniform(-6, 6, 3), rng.uniform(-100, 100, 3)
    values, s, t = (
        scale * (plain + offset)
        for plain, scale, offset in zip((VALUES, *GRIDS), scales, offsets, strict=True)
    )
    cube = xr.DataArray(values, {"s": s, "t": t}, ("sample", "s", "t"))

    def shuffled():
        return cube.isel(s=rng.permutation(len(s)), t=rng.permutation(len(t)))

    dims = ["s", "t"]
    dims.insert(seed, "sample")
    X = shuffled().transpose(*dims)
    turned = shuffled().transpose(*rng.permutation(dims))
    new = [turned, turned.chunk(sample=11), FDataGrid(values, (s, t))][seed]
    assert_close(METHODS[method](X, Y, new), expected(method), 1e-4)


@pytest.mark.parametrize("method", ["default", "paper", "classifier"])
def test_any_order_of_the_samples(method):
    order = np.random.default_rng(0).permutation(len(Y))
    actual = METHODS[method](VALUES[order], Y[order], VALUES)
    assert_close(actual, expected(method), 1e-4)
