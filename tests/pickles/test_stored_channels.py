"""A model that was stored before axes knew of channels keeps what it did with them."""

import numpy as np
import xarray as xr

from skfda_fblr import FunctionalBilinearRegression
from tests.helpers import assert_close


def without_kinds(value):
    if type(value) is dict:
        return {k: without_kinds(v) for k, v in value.items() if k != "is_channels"}
    if type(value) in (list, tuple):
        return type(value)(map(without_kinds, value))
    return value


def test_labels_and_the_scales_of_novelty_survive():
    rng = np.random.default_rng(0)
    values = rng.normal(size=(40, 3, 20)) * np.c_[[1, 10, 100]]
    X = xr.DataArray(values, {"gas": ["NO", "CO", "O3"]}, ("sample", "gas", "lag"))
    model = FunctionalBilinearRegression().fit(X, values[:, 0].sum(axis=1))
    old = FunctionalBilinearRegression()
    old.__setstate__(without_kinds(model.__getstate__()))
    assert [a.is_channels for a in old._layout.predictors[0].axes] == [True, False]
    assert_close(old.diagnose(X)[["t2", "q"]], model.diagnose(X)[["t2", "q"]])
