"""scikit-fda's curves and vector-valued curves, and tables that name channels."""

import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from skfda import FDataGrid
from skfda.preprocessing.registration import LeastSquaresShiftRegistration
from skfda.preprocessing.smoothing import BasisSmoother, KernelSmoother
from skfda.representation import FDataIrregular
from skfda.representation.basis import BSplineBasis, FourierBasis, VectorValuedBasis
from sklearn.pipeline import make_pipeline
from sklearn.utils import get_tags

from skfda_fblr import (
    FunctionalBilinearRegression,
    FunctionalMultilinearRegression,
    PACEImputer,
    surfaces_from_frame,
)
from skfda_fblr.plotting import SummaryPlot
from tests.helpers import assert_close

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

NAMES, TIME = ["Fz", "Cz", "Pz", "P3"], np.linspace(0, 2, 12)
RNG = np.random.default_rng(0)
VALUES = RNG.normal(size=(80, 4, 4)) @ np.cos(np.outer(range(4), TIME * np.pi / 2))
Y = VALUES[:, 2].mean(axis=1) + 0.1 * RNG.normal(size=80)
CUBE = xr.DataArray(
    VALUES, {"channel": NAMES, "time": TIME}, ("sample", "channel", "time")
)


def curves(values=VALUES, names=NAMES):
    values = values.swapaxes(1, 2)
    return FDataGrid(values, TIME, coordinate_names=names, argument_names=["time"])


def with_gaps():
    is_gap = np.random.default_rng(1).random(VALUES.shape) < 0.3
    return np.where(is_gap, np.nan, VALUES)


def scattered(X):
    starts, points = np.arange(len(X)) * len(TIME), np.tile(TIME, len(X))
    values = X.data_matrix.reshape(-1, X.dim_codomain)
    return FDataIrregular(starts, points, values, coordinate_names=X.coordinate_names)


@pytest.fixture(scope="module")
def fitted():
    return FunctionalBilinearRegression().fit(curves(), Y)


def test_vector_valued_curves_are_xarray_s_channels_by_time(fitted):
    expected = FunctionalBilinearRegression().fit(CUBE, Y).predict(CUBE)
    framed = pd.DataFrame({"X": curves()})
    for X in curves(), CUBE, framed, list(curves()), curves(names=None):
        assert_close(pickle.loads(pickle.dumps(fitted)).predict(X), expected)
    assert list(fitted.channel_curves().coef.sample_names) == NAMES
    assert "4 × 12 points, read as 4 channels" in fitted.summary().data


def test_channels_are_matched_by_name(fitted):
    backwards = curves(VALUES[:, ::-1], NAMES[::-1])
    assert_close(fitted.predict(backwards), fitted.predict(curves()))
    with pytest.raises(ValueError, match="lacks 'P3'"):
        fitted.predict(curves(names=[*NAMES[:3], "O1"]))
    with pytest.raises(ValueError, match="differ in their grids, bases or channels"):
        fitted.predict([curves()[0], backwards[1]])


def test_each_channel_may_have_a_basis_of_its_own(fitted):
    bases = [FourierBasis((0, 2), 7, period=4), *[BSplineBasis((0, 2), 9)] * 3]
    X = curves().to_basis(VectorValuedBasis(bases))
    assert_close(fitted.predict(X), fitted.predict(curves()), 0.01)
    assert FunctionalBilinearRegression().fit(X, Y).score(X, Y) > 0.95


def test_vector_valued_surfaces_are_volumes():
    values = VALUES.reshape(80, 4, 3, 4)
    X = FDataGrid(np.moveaxis(values, 1, -1), (range(3), range(4)))
    model = FunctionalMultilinearRegression().fit(X, Y)
    assert model.score(X, Y) > 0.95
    assert model.coef_.argument_names[0] == "channel"


@pytest.mark.parametrize("kind", [lambda X: X, scattered])
def test_the_imputer_fills_channels_and_keeps_their_names(kind):
    imputer = PACEImputer().fit(kind(curves(with_gaps())))
    imputer = pickle.loads(pickle.dumps(imputer))
    filled = imputer.transform(kind(curves(with_gaps()[:, ::-1], NAMES[::-1])))
    surfaces = FDataGrid(with_gaps(), (range(4), TIME))
    expected = PACEImputer().fit_transform(surfaces).data_matrix[..., 0]
    assert_close(filled.data_matrix.swapaxes(1, 2), expected, 1e-3)
    assert list(filled.coordinate_names) == NAMES
    with pytest.raises(ValueError, match=r"channels.*fit saw"):
        imputer.transform(kind(curves(names=list("abcd"))))


@pytest.mark.parametrize("kind", [lambda X: X, scattered])
def test_a_model_imputes_channels_beside_a_covariate(kind):
    model = FunctionalBilinearRegression(imputer=PACEImputer())
    assert get_tags(model).input_tags.allow_nan
    X = pd.DataFrame({"eeg": kind(curves(with_gaps())), "age": VALUES[:, 0, 0]})
    model.fit(X, Y, np.arange(80) > 2)
    assert model.score(X, Y) > 0.9
    assert model.effect({"channel": "Pz"})["lower"].item() > 0.5
    assert np.isfinite(model.predict_interval(X)).all()


@pytest.mark.parametrize(
    ("step", "X"),
    [
        (KernelSmoother(), curves()),
        (BasisSmoother(BSplineBasis((0, 2), 6), return_basis=True), None),
        (KernelSmoother(), None),
        (LeastSquaresShiftRegistration(), None),
    ],
)
def test_a_pipeline_may_start_with_scikit_fda(step, X):
    y = Y
    if X is None:
        rng, grid = np.random.default_rng(0), np.linspace(0, 2, 40)
        heights, shifts = rng.uniform(1, 2, 80), rng.normal(0, 0.1, (80, 1))
        values = heights[:, None] * np.exp(-((grid - 1 - shifts) ** 2) / 0.2)
        X, y = FDataGrid(values, grid), heights + 0.03 * rng.normal(size=80)
    model = make_pipeline(step, FunctionalBilinearRegression()).fit(X[:60], y[:60])
    assert model.score(X[60:], y[60:]) > 0.9


@pytest.mark.parametrize("axes", [("time", "channel"), ("channel", "time")])
def test_a_long_table_may_name_its_channels(axes):
    table = CUBE.to_dataframe("value").reset_index()
    X = surfaces_from_frame(table, s=axes[0], t=axes[1])
    assert (list(X.coordinate_names), X.argument_names) == (NAMES, ("time",))
    assert_close(X.data_matrix, curves().data_matrix)
    table["channel"] = pd.Categorical(table["channel"], NAMES[::-1])
    X = surfaces_from_frame(table[1:], s=axes[0], t=axes[1], irregular=True)
    assert list(X.coordinate_names) == NAMES[::-1]
    expected = curves().data_matrix[..., ::-1].reshape(-1, 4).copy()
    expected[0, -1] = np.nan
    np.testing.assert_array_equal(X.values, expected)


def test_numbers_with_a_unit_are_no_channels():
    table = CUBE.to_dataframe("value").reset_index()
    table["channel"] = table["channel"].map(lambda name: f"{NAMES.index(name)} cm")
    with pytest.raises(ValueError, match="not numbers, such as '0 cm'"):
        surfaces_from_frame(table, s="time", t="channel")


def test_an_effect_may_list_its_channels(fitted):
    for names in ["Fz", "P3"], ("Fz", "Pz", "P3"):
        expected = fitted.effect([{"channel": name} for name in names]).estimate.sum()
        for box in {"channel": names}, {"electrode": names}, (names, None):
            assert fitted.effect(box).estimate.item() == pytest.approx(expected)
    with pytest.raises(ValueError, match=r"names 'O1'.*'Fz'"):
        fitted.effect({"channel": ["Fz", "O1"]})


def test_many_channels_are_one_image_whose_labels_do_not_overprint():
    values = np.random.default_rng(0).normal(size=(60, 64, 12))
    X, y = curves(values, [f"EEG {k}" for k in range(64)]), values[:, 9].sum(axis=1)
    plot = SummaryPlot(FunctionalBilinearRegression().fit(X, y), X, y)
    plot.plot().canvas.draw()
    assert plot.n_subplots == 4
    assert len(plot.axes_[3].get_xticklabels()) == 64
    for ax in plot.axes_[1:4]:
        boxes = [label.get_window_extent() for label in ax.get_xticklabels()]
        assert not any(map(lambda a, b: a.overlaps(b), boxes, boxes[1:]))


def test_long_names_and_a_useless_fit_leave_room_for_the_panels():
    X = curves(names=[f"aspartate aminotransferase, assay {k}" for k in range(4)])
    model = FunctionalBilinearRegression().fit(X[:60], Y[:60])
    plot = SummaryPlot(model, X[60:], 1e-6 * Y[60:])
    figure = plot.plot()
    figure.canvas.draw()
    assert "R² < −10" in plot.axes_[0].get_title()
    assert plot.axes_[1].bbox.height > 1.5 * figure.dpi
    assert len({label.get_text() for label in plot.axes_[1].get_xticklabels()}) == 4
