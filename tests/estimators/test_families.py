"""With no penalty and a small basis, each family is an ordinary regression."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import optimize, stats
from skfda.representation.basis import MonomialBasis
from sklearn.linear_model import LogisticRegression

from skfda_fblr import FunctionalBilinearRegression
from tests.estimators.studies import estimator, study
from tests.helpers import assert_close, integral


def lines(grids):
    return tuple(MonomialBasis(n_basis=2, domain_range=g[[0, -1]]) for g in grids)


def moments(X):
    """Integrate each function against 1 and its argument, on each axis."""
    grids, columns = X.grid_points, []
    for powers in np.ndindex(*[2] * len(grids)):
        coef = np.ones(())
        for grid, power in zip(grids, powers, strict=True):
            coef = np.multiply.outer(coef, (grid - grid.mean()) ** power)
        columns.append(integral(X.data_matrix[..., 0], coef, grids))
    return np.transpose(columns)


def unpenalised(data):
    """Fit with straight lines on each axis; return that model, and its design."""
    frame = data.X if isinstance(data.X, pd.DataFrame) else pd.DataFrame({"X": data.X})
    functional = {n: frame[n].array for n in frame if n not in ("age", "site")}
    bases = {name: lines(X.grid_points) for name, X in functional.items()}
    model = data.fit(n_components="full", smoothing_parameter=0, coef_basis=bases)
    columns = [np.ones(len(frame)), *map(moments, functional.values())]
    if "age" in frame:
        columns += [frame["age"], frame["site"] == "south", frame["site"] == "west"]
    return model, np.column_stack(columns)


@pytest.mark.parametrize("features", ["covariates offset", "several covariates offset"])
@pytest.mark.parametrize("kind", ["gaussian", "poisson", "gamma", "binary"])
def test_equals_a_generalised_linear_model(kind, features):
    data = study(kind, features, n=200)
    model, design = unpenalised(data)
    family = {
        "gaussian": sm.families.Gaussian(),
        "poisson": sm.families.Poisson(),
        "gamma": sm.families.Gamma(sm.families.links.Log()),
        "binary": sm.families.Binomial(),
    }[kind]
    y = 1.0 * (data.y == "b") if kind == "binary" else data.y
    other = sm.GLM(y, design, family, **data.offset).fit(tol=1e-12)
    if kind == "gamma":
        shape = stats.gamma.fit(y / other.mu, floc=0)[0]
        assert model.dispersion_ == pytest.approx(1 / shape, rel=0.05)
        other = other.model.fit(scale=float(model.dispersion_))
    assert_close(np.atleast_2d(data.means(model).T)[-1], other.mu, 1e-4)
    assert_close(model.covariates_["coef"], other.params[-3:], 1e-4)
    assert_close(model.covariates_["std_error"], other.bse[-3:], 1e-3)
    # Only the Gaussian family's limits use Student's t.
    other = other.model.fit(scale=float(other.scale), use_t=kind == "gaussian")
    table = model.summary().covariates
    assert_close(table[["lower", "upper"]], other.conf_int()[-3:], 1e-3)
    assert_close(table["p_value"], other.pvalues[-3:], 1e-2)
    limits = model.predict_interval(data.X, 0.9, of="mean", **data.offset)
    expected = other.get_prediction(design, **data.offset).conf_int(alpha=0.1)
    assert_close(limits, expected, 5e-3)
    leverage = model.diagnose(data.X, **data.offset)["leverage"]
    assert_close(leverage, other.get_hat_matrix_diag(observed=False), 1e-3)


def test_gaussian_intervals_and_residuals_are_those_of_least_squares():
    data = study("gaussian", "several covariates", n=80)
    model, design = unpenalised(data)
    other = sm.OLS(data.y, design).fit()
    assert model.noise_variance_ == pytest.approx(other.scale)
    expected = other.get_prediction(design).conf_int(obs=True)
    assert_close(model.predict_interval(data.X), expected)
    influence, table = other.get_influence(), model.diagnose(data.X, data.y)
    assert_close(table["residual"], other.resid, 1e-5)
    assert_close(table["studentised"], influence.resid_studentized_internal, 1e-5)
    rmse = np.sqrt(np.mean(influence.resid_press**2))
    assert model.summary().held_out["rmse"].item() == pytest.approx(rmse, 1e-5)


def test_unpenalised_predictors_that_together_interpolate_are_refused():
    with pytest.raises(ValueError, match=r"Too few samples.*together"):
        unpenalised(study("gaussian", "several", n=10))


def test_the_negative_binomial_is_at_its_maximum_likelihood():
    data = study("negative_binomial", "covariates offset", n=200)
    model, design = unpenalised(data)
    design[:, 1:] /= design[:, 1:].std(axis=0)
    other = sm.NegativeBinomial(data.y, design, **data.offset).fit(
        maxiter=500, gtol=1e-8, disp=False
    )
    assert_close(data.means(model), other.predict(design, **data.offset), 5e-3)
    assert model.dispersion_ == pytest.approx(other.params[-1], rel=0.01)
    family = sm.families.NegativeBinomial(alpha=model.dispersion_)
    given = sm.GLM(data.y, design, family, **data.offset).fit(tol=1e-12)
    assert_close(data.means(model), given.mu, 1e-4)
    assert_close(
        model.covariates_["std_error"][1:] / model.covariates_["coef"][1:],
        (given.bse / given.params)[-2:],
        1e-3,
    )


def test_students_t_is_at_its_maximum_likelihood():
    data = study("student", n=300)
    model, design = unpenalised(data)

    def loss(x):
        scale, dof = np.exp(x[-2:])
        return -stats.t.logpdf(data.y, dof, design @ x[:-2], scale).sum()

    start = np.r_[np.linalg.lstsq(design, data.y, rcond=None)[0], -1, 1]
    best = optimize.minimize(loss, start).x
    assert_close(data.means(model), design @ best[:-2], 1e-3)
    scale, dof = np.exp(best[-2:])
    assert model.dispersion_ == pytest.approx(scale**2, rel=0.03)
    assert model.degrees_of_freedom_ == pytest.approx(dof, rel=0.03)
    law = stats.t(model.degrees_of_freedom_, scale=model.dispersion_**0.5)
    assert model.noise_variance_ == pytest.approx(law.var())


@pytest.mark.parametrize("features", ["covariates", "several"])
def test_three_classes_are_a_multinomial_regression(features):
    data = study("classes", features, n=250)
    model, design = unpenalised(data)
    design = design[:, 1:] / design[:, 1:].std(axis=0)
    other = LogisticRegression(C=1e12, solver="newton-cg", tol=1e-10)
    expected = other.fit(design, data.y).predict_proba(design)
    assert_close(data.means(model), expected, 1e-3)

    # The delta method gives each class's log odds against the rest an error.
    design = sm.add_constant(design)
    covariance = sm.MNLogit(data.y, design).fit(disp=False).cov_params()
    errors = np.empty(expected.shape)
    for k in range(3):
        slopes = (np.eye(3)[k] - expected) / (1 - expected[:, [k]])
        rows = (slopes[:, 1:, None] * design[:, None]).reshape(len(design), -1)
        errors[:, k] = np.sqrt(np.sum(rows @ np.asarray(covariance) * rows, axis=1))
    odds = stats.logistic.ppf(model.predict_interval(data.X))
    ratios = np.diff(odds)[..., 0] / 2 / 1.96 / errors
    assert np.median(ratios, axis=0) == pytest.approx(1, abs=0.2)
    leverage = np.max(errors**2 * expected * (1 - expected), axis=1)
    ratios = model.diagnose(data.X)["leverage"] / leverage
    assert ratios.median() == pytest.approx(1, abs=0.35)


def test_errors_are_those_of_a_logit_less_the_classes_mean():
    data = replace(study("classes", "covariates", n=150), y=np.arange(150) // 50)
    model, design = unpenalised(data)
    covariance = np.asarray(sm.MNLogit(data.y, design).fit(disp=False).cov_params())
    size = design.shape[1]
    for table, contrast in zip(model.covariates_, np.eye(3) - 1 / 3, strict=True):
        rows = np.kron(contrast[1:], np.eye(size)[-3:])
        assert_close(
            table["std_error"], np.diag(rows @ covariance @ rows.T) ** 0.5, 0.03
        )


@pytest.mark.parametrize("features", ["", "several"])
def test_a_random_intercept_is_that_of_a_mixed_model(features):
    data = study("gaussian", f"{features} groups covariates", n=160)
    data = data.rows(np.flatnonzero(np.random.default_rng(0).random(160) < 0.8))
    model, design = unpenalised(data)
    design[:, 1:-3] /= design[:, 1:-3].std(axis=0)
    other = sm.MixedLM(data.y, design, data.extras["groups"]).fit(reml=True)
    assert model.group_variance_ == pytest.approx(other.cov_re.item(), rel=0.1)
    assert model.noise_variance_ == pytest.approx(other.scale, rel=0.05)
    assert_close(data.means(model), design @ other.fe_params, 3e-3)
    assert_close(model.covariates_["std_error"], other.bse_fe[-3:], 0.03)
    variance = np.sum(design @ other.cov_params()[:-1, :-1] * design, axis=1)
    std = np.sqrt(variance + other.scale + other.cov_re.item())
    assert_close(model.predict(data.X, return_std=True)[1], std, 0.15)


@pytest.mark.parametrize("kind", ["gaussian", "poisson"])
def test_several_responses_are_each_fitted_alone(kind):
    data = study(kind, "responses offset groups")
    options = {"n_components": "full", "smoothing_parameter": 1e-3}
    model = replace(data, y=pd.DataFrame(data.y, columns=["u", "v"])).fit(**options)
    assert list(model.summary().held_out.index) == ["u", "v"]
    for index in range(2):
        alone = replace(data, y=data.y[:, [index]]).fit(**options)
        assert_close(data.means(model)[:, index], data.means(alone))
        assert_close(model.coef_[index].coefficients, alone.coef_.coefficients)
        assert_close(model.group_variance_[index], alone.group_variance_)
        assert_close(
            model.predict_interval(data.X, **data.offset)[:, index],
            alone.predict_interval(data.X, **data.offset),
        )


def test_a_constant_offset_only_moves_the_intercept():
    data = study("poisson")
    plain = data.fit()
    moved = estimator("poisson").fit(data.X, data.y, offset=np.log(1000))
    assert_close(moved.predict(data.X, offset=np.log(1000)), data.means(plain), 1e-3)
    assert_close(1000 * moved.predict(data.X, offset=0), data.means(plain), 1e-3)


def test_overdispersed_counts_are_reported():
    data = study("poisson", n=120)
    assert data.fit().dispersion_ == 1
    assert replace(data, y=10 * data.y).fit().dispersion_ == pytest.approx(10, rel=0.3)


def test_students_t_discounts_outliers():
    clean, new = study(n=80), study(n=80, seed=1)
    y = clean.y + 30 * np.isin(np.arange(80), [5, 41, 62])
    with pytest.warns(UserWarning, match=r'sample\(s\) 5, 41, 62.*family="student"'):
        FunctionalBilinearRegression().fit(clean.X, y)
    model = estimator("student").fit(clean.X, y)
    assert model.score(new.X, new.y) > clean.fit().score(new.X, new.y) - 0.03
    flagged = np.flatnonzero(model.diagnose(clean.X, y)["is_outlier"])
    assert list(flagged) == [5, 41, 62]
    assert any("5, 41, 62" in note for note in model.summary().notes)


@pytest.mark.parametrize("seed", [0, 9, 10])
def test_students_scale_does_not_collapse_in_a_small_sample(seed):
    model = study("student", "covariates", n=24, seed=seed).fit()
    assert model.dispersion_ > 0.05 * 0.3**2
