"""The baselines take the same input as the estimators, and are stored alike."""

import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from sklearn.base import clone
from sklearn.pipeline import make_pipeline

from skfda_fblr import baselines
from tests.estimators.studies import GRIDS, study
from tests.helpers import assert_close
from tests.pickles.store import private_names

DATA = study(n=30)
VALUES = DATA.X.data_matrix[..., 0]
CUBE = xr.DataArray(VALUES, {"s": GRIDS[0], "t": GRIDS[1]}, ("sample", "s", "t"))
MODELS = {
    name: make_pipeline(kind(), baselines.RKHSLinearRegression())
    if name.startswith("Surface")
    else kind()
    for name, kind in vars(baselines).items()
    if name in baselines.__all__ and name != "RKHSLinearRegression"
}


@pytest.fixture(params=MODELS)
def model(request):
    return clone(MODELS[request.param])


def test_a_cube_is_matched_by_name_also_after_a_pickle(model):
    expected = model.fit(DATA.X, DATA.y).predict(DATA.X)
    assert not private_names(model.fit(CUBE, DATA.y))
    turned = CUBE.transpose("t", "s", "sample").sortby("s", ascending=False)
    assert_close(pickle.loads(pickle.dumps(model)).predict(turned), expected, 1e-4)


def test_a_masked_cell_is_missing(model):
    masked = np.ma.masked_greater(VALUES, 2)
    with pytest.raises(ValueError, match=r"NaN|mask"):
        model.fit(DATA.X, DATA.y).predict(list(masked))


def test_y_in_another_order_is_refused(model):
    names = [f"id{i}" for i in range(30)]
    with pytest.raises(ValueError, match="another order"):
        model.fit(CUBE.assign_coords(sample=names), pd.Series(DATA.y, names[::-1]))


def test_several_predictors_are_refused():
    data = study("gaussian", "several", n=30)
    with pytest.raises(ValueError, match=r"\['X', 'Z'\], and this model takes one"):
        baselines.GMRFRegression().fit(data.X[["X", "Z"]], data.y)


@pytest.mark.parametrize("output", ["default", "pandas"])
@pytest.mark.parametrize("name", ["SurfaceAverager", "SurfaceVectorizer"])
def test_set_output(name, output):
    expected = clone(MODELS[name]).fit(DATA.X, DATA.y).predict(DATA.X)
    model = clone(MODELS[name]).set_output(transform=output).fit(DATA.X, DATA.y)
    assert_close(model.predict(DATA.X), expected)
    assert model.n_features_in_ == 1
