"""Input as users have it."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from skfda import FDataBasis, FDataGrid
from skfda.representation import FDataIrregular
from skfda.representation.basis import BSplineBasis, FourierBasis, TensorBasis

from skfda_fblr.rkhs import (
    CosineKernel,
    GaussianKernel,
    PeriodicKernel,
    RKHSRegularization,
    SobolevKernel,
)
from tests.helpers import (
    MODES,
    arrays,
    assert_close,
    integral,
    model,
    on_grid,
    surfaces,
    weights,
)

VALUES, Y, (S, T) = arrays()
ORDER = np.random.default_rng(0).permutation(len(S))
each_mode = pytest.mark.parametrize("mode", MODES)


@pytest.fixture(scope="module")
def clean():
    return {mode: model(mode).fit(VALUES, Y).predict(VALUES) for mode in MODES}


def frozen(array):
    array = array.copy()
    array.flags.writeable = False
    return array


SAME_SURFACES = {
    "FDataGrid": lambda: FDataGrid(VALUES, (S, T)),
    "tiny X": lambda: 1e-12 * VALUES,
    "huge X": lambda: 1e12 * VALUES,
    "offset X": lambda: VALUES + 1e6 + 1e3 * S[:, None],
    "grid units": lambda: FDataGrid(VALUES, (1e-12 * S, 1e12 * T)),
    "grid offsets": lambda: FDataGrid(VALUES, (1e6 + 13 * S, 1e12 + 8 * T)),
    "descending": lambda: FDataGrid(
        VALUES[:, :, ::-1], (S, T[::-1]), domain_range=[(0, 1)] * 2
    ),
    "unsorted": lambda: FDataGrid(
        VALUES[:, ORDER], (S[ORDER], T), domain_range=[(0, 1)] * 2
    ),
    "read-only": lambda: frozen(VALUES),
    "Fortran order": lambda: np.asfortranarray(VALUES),
    "data_matrix": lambda: VALUES[..., None],
    "lists": VALUES.tolist,
    "list of FData": lambda: list(FDataGrid(VALUES, (S, T))),
    "frame": lambda: pd.DataFrame({"X": FDataGrid(VALUES, (S, T))}),
}


@each_mode
@pytest.mark.parametrize("form", SAME_SURFACES)
def test_other_forms_of_x_predict_the_same(clean, mode, form):
    X = SAME_SURFACES[form]()
    assert_close(model(mode).fit(X, Y).predict(X), clean[mode])


@each_mode
@pytest.mark.parametrize(("scale", "offset"), [(1e-12, 0), (-1e12, 0), (1, 1e7)])
def test_other_units_of_y_predict_the_same(clean, mode, scale, offset):
    predicted = model(mode).fit(VALUES, scale * Y + offset).predict(VALUES)
    assert_close((predicted - offset) / scale, clean[mode])


@pytest.mark.parametrize("form", [list, pd.Series, pd.DataFrame, lambda y: y[:, None]])
def test_other_forms_of_y(clean, form):
    assert_close(model("paper").fit(VALUES, form(Y)).predict(VALUES), clean["paper"])


@pytest.mark.parametrize("dtype", [np.int16, np.uint8, np.float32])
def test_other_dtypes(dtype):
    values = np.clip(10 * VALUES + 128, 0, 255).astype(dtype)
    expected = model().fit(values.astype(float), Y).predict(values.astype(float))
    assert_close(model().fit(values, Y).predict(values), expected)


def test_an_offset_of_1e12_in_whole_numbers():
    values = np.round(1e3 * VALUES)
    expected = model().fit(values, Y).predict(values)
    assert_close(model().fit(values + 1e12, Y).predict(values + 1e12), expected)


@pytest.mark.parametrize("kernel", [PeriodicKernel(), GaussianKernel()])
def test_kernels_ignore_the_units_of_the_grid(kernel):
    predictions = [
        model("paper", regularization=kernel, grid_points=grids)
        .fit(VALUES, Y)
        .predict(VALUES)
        for grids in [(S, T), (1e-12 * S, 1e12 + 8 * T)]
    ]
    assert_close(*predictions)


@each_mode
def test_results_are_in_the_datas_units(mode):
    grids = 400 + 300 * S**1.5, -5 + 0.01 * T
    X = FDataGrid(50 + 7 * VALUES, grids, argument_names=("nm", "pH"))
    fitted = model(mode).fit(X, 3 * Y + 11)
    coef = on_grid(fitted.coef_, grids)
    total = fitted.intercept_ + integral(X.data_matrix[..., 0], coef, grids)
    assert_close(fitted.predict(X), total)
    assert isinstance(fitted.intercept_, float)
    assert isinstance(fitted.alpha_, FDataBasis)
    assert fitted.coef_.argument_names == ("nm", "pH")
    assert fitted.alpha_.argument_names + fitted.beta_.argument_names == ("nm", "pH")

    between = [np.linspace(grid[0], grid[-1], 17) for grid in grids]
    terms = fitted.alpha_(between[0])[..., 0].T @ fitted.beta_(between[1])[..., 0]
    assert_close(terms, on_grid(fitted.coef_, between))

    alpha, beta = fitted.alpha_(grids[0])[..., 0], fitted.beta_(grids[1])[..., 0]
    norms = alpha**2 @ weights(grids[0])
    assert len(norms) == fitted.n_components_
    assert_close(beta**2 @ weights(grids[1]), norms)
    assert (np.diff(norms) <= 0).all()
    assert alpha[0] @ weights(grids[0]) > 0


@pytest.mark.parametrize("sign", [1, -1])
def test_the_sign_of_a_factor_with_zero_integral(sign):
    y = sign * integral(VALUES, np.outer(np.cos(np.pi * S), 1 + T), (S, T))
    fitted = model("paper", regularization=(CosineKernel(), None)).fit(VALUES, y)
    assert fitted.alpha_(0).item() > 0 > fitted.alpha_(1).item()


@each_mode
def test_without_an_intercept(mode):
    values = VALUES + 1
    y = integral(values, np.outer(S, 1 + T), (S, T))
    fitted = model(mode, fit_intercept=False).fit(values, y)
    assert fitted.intercept_ == 0
    assert_close(fitted.predict(values), y, 0.01)


@each_mode
@pytest.mark.parametrize(
    ("n", "shape"), [(40, (2, 12)), (40, (9, 3)), (30, (2, 2)), (8, (60, 50))]
)
def test_small_axes_and_few_samples(mode, n, shape):
    values = np.random.default_rng(0).normal(size=(n, *shape)).cumsum(1).cumsum(2)
    y = values.mean(axis=(1, 2))
    fitted = model(mode).fit(values, y)
    assert fitted.score(values, y) > 0.9
    assert np.isfinite(fitted.predict_interval(values[:1])).all()
    assert fitted.predict(values[:1]).shape == (1,)


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("order", [2, 3])
def test_a_grid_that_the_free_functions_fill(order, seed):
    rng = np.random.default_rng(seed)
    grids = [np.sort(rng.random(order)) for _ in range(2)]
    X = FDataGrid(rng.normal(size=(40, order, order)), grids)
    y = X.data_matrix.sum(axis=(1, 2, 3))
    assert model(regularization=SobolevKernel(order)).fit(X, y).score(X, y) > 0.999


@each_mode
def test_constant_y_or_x(mode):
    fitted = model(mode).fit(VALUES, np.full(len(Y), 0.1))
    assert_close(fitted.predict(VALUES + 1), 0.1, 1e-12)
    assert not fitted.alpha_.coefficients.any()
    assert not fitted.confidence_bands().coef[1].data_matrix.any()
    fitted = model(mode).fit(np.broadcast_to(VALUES[0], VALUES.shape), Y)
    assert_close(fitted.predict(VALUES), Y.mean())


@each_mode
def test_constant_regions_and_low_rank_x(mode):
    values = VALUES.copy()
    values[:, :6] = 4.0
    y = integral(values, np.outer(S, T), (S, T))
    assert model(mode).fit(values, y).score(values, y) > 0.99
    one_mode = Y[:, None, None] * VALUES[0]
    assert model(mode).fit(one_mode, Y).score(one_mode, Y) > 0.99


@each_mode
def test_cells_outside_the_domain_are_left_out(mode):
    outside = np.add.outer(S, T) > 1.5
    values = np.where(outside, np.nan, VALUES + 3)
    fitted = model(mode).fit(values, Y)
    zeros = np.nan_to_num(values)
    assert_close(fitted.predict(values), model(mode).fit(zeros, Y).predict(zeros))
    assert_close(fitted.predict(VALUES + 3), fitted.predict(values))
    np.testing.assert_array_equal(fitted.mask_, outside)
    masked = np.ma.array(VALUES + 3, mask=np.broadcast_to(outside, VALUES.shape))
    assert_close(model(mode).fit(masked, Y).predict(masked), fitted.predict(values))


def smooth_surfaces():
    basis = TensorBasis([BSplineBasis((0, 2), n_basis=5), FourierBasis((1, 4), 3)])
    coefficients = np.random.default_rng(0).normal(size=(60, 15))
    return FDataBasis(basis, coefficients), coefficients @ np.linspace(-1, 1, 15)


def grid_of(X, shape):
    ends = zip(X.domain_range, shape, strict=True)
    return X.to_grid([np.linspace(*span, size) for span, size in ends])


def test_basis_input_and_other_grids_at_predict():
    X, y = smooth_surfaces()
    on_basis, on_points = model().fit(X, y), model().fit(grid_of(X, (21, 17)), y)
    for fitted in (on_basis, on_points):
        assert fitted.score(X, y) > 0.999
        for shape in [(21, 17), (50, 33), (16, 14)]:
            assert_close(fitted.predict(grid_of(X, shape)), fitted.predict(X), 2e-3)


def test_another_grid_with_an_offset_and_a_mask():
    X, y = smooth_surfaces()

    def masked(shape):
        points = grid_of(X, shape)
        outside = np.add.outer(*points.grid_points) > 5.01
        values = np.where(outside, np.nan, points.data_matrix[..., 0] + 1e6)
        return FDataGrid(values, points.grid_points)

    fitted = model("fixed").fit(masked((21, 17)), y)
    assert_close(
        fitted.predict(masked((64, 55))), fitted.predict(masked((21, 17))), 0.02
    )


def spoiled(index, value, array=VALUES):
    array = array.copy()
    array[index] = value
    return array


def irregular():
    return FDataIrregular([0, 1], [[0, 0], [1, 1]], [1.0, 2.0])


@pytest.mark.parametrize(
    ("X", "y", "message"),
    [
        (spoiled((5, 2, 3), np.nan), Y, "NaN .*sample 5.*PACEImputer"),
        (spoiled((0, 2, 3), np.nan), Y, "NaN .*sample 0.*PACEImputer"),
        (spoiled((slice(1, None), 2), np.nan), Y, "NaN .*sample 1.*PACEImputer"),
        (np.full_like(VALUES, np.nan), Y, "NaN"),
        (spoiled((7, 0, 0), -np.inf), Y, "infinity .*sample 7"),
        (spoiled((0, 0, 0), np.inf), Y, "infinity .*sample 0"),
        (VALUES, spoiled(3, np.nan, Y), "y contains NaN.*sample 3"),
        (VALUES, spoiled(3, np.inf, Y), "y contains infinity"),
        (VALUES, Y[1:], "inconsistent numbers of samples: 60 and 59"),
        (VALUES, np.c_[Y, Y][..., None], "one value per sample"),
        (VALUES, None, "requires y"),
        (VALUES, ["a"] * 60, "FunctionalBilinearClassifier"),
        (VALUES, 1j * Y, "real numbers"),
        (1j * VALUES, Y, "real numbers"),
        (FDataGrid(VALUES, (spoiled(2, S[1], S), T)), Y, "repeated grid points"),
        (VALUES[:, :, 0], Y, "Expected surfaces.*curves"),
        (FDataGrid(np.stack([VALUES] * 2, -1), (S, T)), Y, "2 coordinate.*Multilinear"),
        (np.stack([VALUES] * 2, -1), Y, "FunctionalMultilinearRegression"),
        (VALUES[:, :1], Y, "at least 2"),
        ([VALUES[0], VALUES[1, 1:]], Y[:2], "one shape"),
        (irregular(), Y[:2], "PACEImputer"),
        (VALUES[:1], Y[:1], "Too few samples"),
        (VALUES[:0], Y[:0], "0 samples"),
        (pd.DataFrame({"a": Y}), Y, "a column of surfaces"),
    ],
)
def test_bad_data_is_rejected_and_left_alone(X, y, message):
    before = X.copy() if isinstance(X, np.ndarray) else None
    with pytest.raises(ValueError, match=message):
        model().fit(X, y)
    if before is not None:
        np.testing.assert_array_equal(X, before)


def test_sparse_matrices_are_rejected():
    with pytest.raises(TypeError, match="dense"):
        model().fit(scipy.sparse.eye(60), Y)


def test_a_y_in_another_order_than_its_names_is_rejected():
    names = [f"site {i}" for i in range(len(Y))]
    X, y = FDataGrid(VALUES, (S, T), sample_names=names), pd.Series(Y, names)
    assert model("fixed").fit(X, y).score(X, y) > 0.99
    with pytest.raises(ValueError, match="another order"):
        model("fixed").fit(X, y[::-1])


@pytest.mark.parametrize(
    ("X", "message"),
    [
        (FDataGrid(VALUES, (2 * S, T)), "domain"),
        (FDataGrid(VALUES, (S / 2, T), domain_range=[(0, 1)] * 2), "leaves out"),
        (FDataGrid(VALUES, (S, T), argument_names=("hour", "day")), "that order"),
        (VALUES.transpose(0, 2, 1), "fitted on"),
        (VALUES[0], r"X\[None\]"),
        (spoiled((5, 2, 3), np.nan), "PACEImputer"),
        (pd.DataFrame({"X": FDataGrid(VALUES, (S, T)), "age": Y}), "covariates"),
    ],
)
def test_bad_data_at_predict(X, message):
    fitted = model("fixed").fit(*surfaces())
    for return_std in (False, True):
        with pytest.raises(ValueError, match=message):
            fitted.predict(X, return_std=return_std)


def test_zero_penalties_need_enough_samples():
    with pytest.raises(ValueError, match=r"Too few samples.*positive penalties"):
        model(smoothing_parameter=(0, 0)).fit(VALUES[:15], Y[:15])
    fitted = model(smoothing_parameter=(0, 0)).fit(VALUES, Y)
    assert fitted.n_components_ == 1
    assert fitted.score(VALUES, Y) > 0.99


@pytest.mark.parametrize(
    ("name", "value"),
    [
        *(("n_components", value) for value in (0, 1.5, True, "all", None, 10)),
        *(
            ("smoothing_parameter", value)
            for value in ("gcv", -1, (1, np.nan), (1, 2, 3), None, ("auto", 1))
        ),
        ("regularization", "sobolev"),
        ("regularization", (None,) * 3),
        ("regularization", RKHSRegularization),
        ("coef_basis", 10),
        ("coef_basis", BSplineBasis((0, 0.5), n_basis=5)),
        ("covariance", (np.eye(3), np.eye(9))),
        ("covariance", (np.eye(14), None)),
        ("covariance", (-np.eye(14), np.eye(9))),
        ("covariance", (np.tri(14), np.eye(9))),
        ("deflation", "yes"),
        ("fit_intercept", None),
        ("init", "random"),
        ("init", FDataGrid(VALUES[:2], (S, T))),
        ("init", FDataGrid(VALUES[:1], (S + 5, T))),
        ("init", FDataGrid(0 * VALUES[:1], (S, T))),
        ("grid_points", (T, S)),
        ("grid_points", S),
        ("tol", -1),
        ("max_iter", 0),
        ("cv", 1),
        ("n_jobs", 0),
        ("verbose", "loud"),
        ("random_state", "seed"),
    ],
)
def test_a_bad_parameter_is_named(name, value):
    with pytest.raises(ValueError, match=name):
        model(**{name: value}).fit(VALUES, Y)


@pytest.mark.parametrize("level", [0, 1, 95, "high"])
def test_a_bad_level_is_rejected(level):
    fitted = model("fixed").fit(VALUES, Y)
    with pytest.raises(ValueError, match="level"):
        fitted.confidence_bands(level)
    with pytest.raises(ValueError, match="level"):
        fitted.predict_interval(VALUES, level)
