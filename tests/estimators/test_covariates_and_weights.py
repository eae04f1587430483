import numpy as np
import pandas as pd
import pytest
from skfda.representation.basis import BSplineBasis
from sklearn.model_selection import cross_val_score

from tests.helpers import FIXED, MODES, arrays, assert_close, model, surfaces, weights


def with_covariates(n=100):
    X, y = surfaces(n)
    rng = np.random.default_rng(1)
    age = 50 + 10 * rng.normal(size=n) + y / 4
    smoker = rng.random(n) < 0.4
    return pd.DataFrame(
        {"age": age, "X": X, "smoker": smoker}
    ), y + 0.3 * age - 2 * smoker


@pytest.mark.parametrize("mode", MODES)
def test_recovers_known_effects(mode):
    frame, y = with_covariates()
    fitted = model(mode).fit(frame, y)
    table = fitted.covariates_
    assert list(table.index) == ["age", "smoker"]
    assert (np.abs(table.coef - [0.3, -2]) < 3.5 * table.std_error).all()
    assert (table.std_error < [0.0125, 0.25]).all()
    assert_close(fitted.predict(frame[["smoker", "X", "age"]]), fitted.predict(frame))
    zeros = frame.assign(age=0.0, smoker=False, X=pd.Series(0 * frame.X.array))
    assert_close(fitted.predict(zeros), fitted.intercept_)


def test_without_penalties_it_is_weighted_least_squares():
    frame, y = with_covariates()
    X, basis, w = frame.X.array, BSplineBasis(n_basis=4), np.linspace(0.2, 1, 100)
    maps = [basis(grid)[..., 0] * weights(grid) for grid in X.grid_points]
    scores = (maps[0] @ X.data_matrix[..., 0] @ maps[1].T).reshape(100, -1)
    design = np.c_[frame.age, frame.smoker, np.ones(100), scores]
    inverse = np.linalg.inv(design.T * w @ design)
    coef = inverse @ design.T * w @ y
    noise = w @ (y - design @ coef) ** 2 / (100 - 19)

    fitted = model(n_components="full", smoothing_parameter=0, coef_basis=basis)
    table = fitted.fit(frame, y, sample_weight=w).covariates_
    np.testing.assert_allclose(table.coef, coef[:2], rtol=1e-5)
    np.testing.assert_allclose(
        table.std_error, np.sqrt(noise * inverse.diagonal()[:2]), rtol=1e-5
    )


def test_the_units_of_a_covariate_do_not_matter():
    frame, y = with_covariates()
    other = frame.assign(age=1e9 * frame.age + 1e12)
    assert_close(
        model().fit(other, y).predict(other), model().fit(frame, y).predict(frame)
    )


def test_frames_cross_validate():
    assert cross_val_score(model(), *with_covariates(), cv=3).min() > 0.99


@pytest.mark.parametrize(
    ("column", "message"),
    [
        (lambda f: 1.0, "'extra' is constant"),
        (lambda f: 2 * f.age - f.smoker, "'extra' is constant, or a linear"),
        (lambda f: pd.date_range("2020", periods=len(f)), "'extra' has dtype"),
        (lambda f: "text", "'extra' is constant"),
        (lambda f: f.age.astype(str), "'extra' has 100 different labels"),
        (lambda f: f.age.where(f.smoker), "'extra' contains NaN"),
    ],
)
def test_bad_covariates(column, message):
    frame, y = with_covariates()
    with pytest.raises(ValueError, match=message):
        model().fit(frame.assign(extra=column), y)


def test_covariates_are_needed_at_predict():
    frame, y = with_covariates()
    with pytest.raises(ValueError, match="same columns"):
        model("fixed").fit(frame, y).predict(frame.X.array)


@pytest.mark.parametrize("rank", [1, 2, "full", "auto"])
@pytest.mark.parametrize("regularization", [FIXED["regularization"], None])
@pytest.mark.filterwarnings("ignore:tol has no effect")
def test_whole_weights_are_repeated_rows(rank, regularization):
    values, y, _ = arrays(70, setting=5)
    counts = np.random.default_rng(0).integers(0, 5, 70)
    options = {"n_components": rank, "regularization": regularization, "tol": 1e-9}
    weighted = model("fixed", **options).fit(values, y, sample_weight=counts)
    repeated = model("fixed", **options).fit(values.repeat(counts, 0), y.repeat(counts))
    for mine, theirs in zip(
        weighted.predict(values, return_std=True),
        repeated.predict(values, return_std=True),
        strict=True,
    ):
        assert_close(mine, theirs)


@pytest.mark.parametrize("mode", ["default", "paper", "full"])
def test_zero_weights_drop_samples_and_only_ratios_matter(mode):
    values, y, _ = arrays()
    keep = np.arange(60) % 4 > 0
    junk = np.where(keep[:, None, None], values, 1e3), np.where(keep, y, 1e30)
    weighted = model(mode).fit(*junk, sample_weight=1e-3 * keep)
    assert_close(
        weighted.predict(values), model(mode).fit(values[keep], y[keep]).predict(values)
    )


@pytest.mark.parametrize(
    "bad", [np.zeros(60), -np.ones(60), np.ones(59), np.full(60, np.nan)]
)
def test_bad_weights(bad):
    with pytest.raises(ValueError, match="sample_weight"):
        model().fit(*surfaces(), sample_weight=bad)
