"""The paper's estimator against solutions written straight from the paper."""

import numpy as np
import pytest
from scipy.optimize import minimize
from skfda import FDataGrid
from skfda.misc.covariances import Exponential
from skfda.misc.operators import LinearDifferentialOperator
from skfda.misc.regularization import L2Regularization
from skfda.representation.basis import BSplineBasis, FourierBasis
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import KFold, cross_val_predict

from skfda_fblr.baselines import MarginalFPCRegression, ProductFPCRegression
from skfda_fblr.datasets import (
    excess_risk,
    make_bilinear_regression,
    simulation_covariance,
)
from skfda_fblr.rkhs import (
    CosineBasis,
    CosineKernel,
    GaussianKernel,
    PeriodicKernel,
    RKHSRegularization,
)
from tests.helpers import arrays, assert_close, model, on_grid, surfaces, weights

COSINE = RKHSRegularization(CosineKernel())


def representer_fit(values, y, grids, kernels, covariances, penalties):
    """Alternate one-way fits, each by the representer theorem with its own kernel."""
    X, y = values - values.mean(axis=0), y - y.mean()
    W = [np.diag(weights(grid)) for grid in grids]
    zero = [w @ c @ w for w, c in zip(W, covariances, strict=True)]
    dual = [np.ones(len(grid)) + grid for grid in grids]  # a factor is kernel @ dual
    for step in range(1000):
        a, b = step % 2, 1 - step % 2
        other = kernels[b] @ dual[b]
        rough = penalties[b] * dual[b] @ kernels[b] @ dual[b]
        plain = other @ zero[b] @ other
        curves = np.tensordot(X, W[b] @ other, (b + 1, 0)) @ W[a]
        # The kernel of rough * |f|_0^2 + penalty * (plain + rough) * |f|_K^2.
        eye = np.eye(len(grids[a]))
        solve = np.linalg.inv(
            rough * zero[a] @ kernels[a] + penalties[a] * (plain + rough) * eye
        )
        gram = curves @ kernels[a] @ solve @ curves.T
        c = np.linalg.solve(gram + len(y) * np.eye(len(y)), y)
        dual[a] = solve @ curves.T @ c
    return np.outer(kernels[0] @ dual[0], kernels[1] @ dual[1])


@pytest.mark.parametrize("penalties", [(1e-5, 1e-4), (1e-2, 1e-3)])
@pytest.mark.parametrize(
    ("kernel", "basis", "tolerance"),
    [
        (CosineKernel(), CosineBasis(n_basis=300), 1e-5),
        (CosineKernel(), None, 2e-3),
        (GaussianKernel(0.15), None, 1e-6),
        (Exponential(length_scale=0.5), None, 1e-6),
    ],
)
@pytest.mark.parametrize("stretch", [1, 7])
def test_equals_the_representer_solution(kernel, basis, tolerance, penalties, stretch):
    values, y, unit = arrays(40)
    grids = [stretch * grid for grid in unit]
    covariances = [
        3 * simulation_covariance(unit[0]),
        simulation_covariance(unit[1], 2),
    ]
    kernels = [kernel(grid[:, None], grid[:, None]) for grid in unit]
    fitted = model(
        "fixed",
        regularization=RKHSRegularization(kernel),
        coef_basis=basis,
        smoothing_parameter=penalties,
        covariance=covariances,
        grid_points=grids,
        tol=1e-10,
    ).fit(values, y)
    surface = fitted.alpha_(grids[0])[..., 0].T @ fitted.beta_(grids[1])[..., 0]
    expected = representer_fit(values, y, grids, kernels, covariances, penalties)
    assert_close(surface, expected, tolerance)


class Objective:
    """The paper's objective for a coefficient matrix on small bases."""

    def __init__(self, n, penalties=(1e-4, 1e-3), sizes=(6, 5)):
        self.values, self.y, self.grids = arrays(n, setting=5)
        self.bases = [BSplineBasis(n_basis=size) for size in sizes]
        covariances = [simulation_covariance(grid) for grid in self.grids]
        curvature = L2Regularization(LinearDifferentialOperator(2))
        maps = [
            b(g)[..., 0] * weights(g)
            for b, g in zip(self.bases, self.grids, strict=True)
        ]
        c1, c2 = (m @ c @ m.T for m, c in zip(maps, covariances, strict=True))
        k1, k2 = (
            p * curvature.penalty_matrix(b)
            for p, b in zip(penalties, self.bases, strict=True)
        )
        self.penalty = np.kron(k1, c2) + np.kron(c1, k2) + np.kron(k1, k2)
        design = (maps[0] @ self.values @ maps[1].T).reshape(n, -1)
        self.design, self.response = design - design.mean(0), self.y - self.y.mean()
        self.options = {
            "smoothing_parameter": penalties,
            "coef_basis": self.bases,
            "covariance": covariances,
            "tol": 1e-10,
        }

    def __call__(self, coef):
        coef = np.ravel(coef)
        residual = self.response - self.design @ coef
        return np.mean(residual**2) + coef @ self.penalty @ coef

    def fit(self, **options):
        options = self.options | options
        if options.get("n_components") == "full":
            del options["tol"]
        return model("fixed", **options).fit(self.values, self.y)


@pytest.mark.parametrize("n", [20, 80])
def test_full_is_one_ridge_regression_with_its_posterior(n):
    objective = Objective(n)
    design, response = objective.design, objective.response
    inverse = np.linalg.inv(design.T @ design + n * objective.penalty)
    fitted = objective.fit(n_components="full")
    coef = inverse @ design.T @ response
    assert_close(fitted.coef_.coefficients[0], coef, 1e-5)

    leverage = np.diag(design @ inverse @ design.T)
    noise = np.sum((response - design @ coef) ** 2) / (n - 1 - leverage.sum())
    std = fitted.predict(objective.values, return_std=True)[1]
    assert_close(std, np.sqrt(noise * (1 + 1 / n + leverage)), 1e-5)


def test_joint_terms_minimise_the_objective():
    objective = Objective(80)
    fitted = objective.fit(n_components=2)
    reached = objective(fitted.coef_.coefficients)

    def of_factors(x):
        return objective(x[:12].reshape(6, 2) @ x[12:].reshape(2, 5))

    start = np.r_[
        fitted.alpha_.coefficients.T.ravel(), fitted.beta_.coefficients.ravel()
    ]
    assert minimize(of_factors, start + 0.01).fun > reached * (1 - 1e-9)
    assert fitted.objective_path_[-1] == pytest.approx(reached, rel=1e-8)
    assert reached < objective(objective.fit().coef_.coefficients)


def test_terms_up_to_the_full_rank_give_the_full_fit():
    objective = Objective(80, sizes=(6, 4))
    full, joint = objective.fit(n_components="full"), objective.fit(n_components=4)
    assert_close(joint.coef_.coefficients, full.coef_.coefficients, 1e-5)
    stds = [
        each.predict(objective.values, return_std=True)[1] for each in (joint, full)
    ]
    assert_close(*stds, 1e-4)


def test_a_scikit_fda_regularization_equals_the_sobolev_kernel():
    objective = Objective(40)
    curvature = L2Regularization(LinearDifferentialOperator(2))
    assert_close(
        objective.fit(regularization=curvature).coef_.coefficients,
        objective.fit().coef_.coefficients,
    )


def test_zero_penalties_are_least_squares():
    objective = Objective(80, penalties=(0, 0))
    fitted = objective.fit()
    design = objective.design.reshape(-1, 6, 5)
    alpha = np.linalg.lstsq(design @ fitted.beta_.coefficients[0], objective.response)[
        0
    ]
    assert_close(fitted.alpha_.coefficients[0], alpha)


@pytest.mark.parametrize("seed", range(6))
def test_the_objective_never_rises(seed):
    rng = np.random.default_rng(seed)
    fitted = model(
        "fixed",
        n_components=1 + seed % 3,
        smoothing_parameter=10 ** rng.uniform(-8, -2, 2),
        tol=1e-8,
    ).fit(*surfaces(50, seed=seed, setting=1 + seed))
    path = fitted.objective_path_
    assert len(path) >= 4
    assert np.diff(path).max() <= 1e-10 * path[0]


@pytest.mark.parametrize("factor", [1e-6, -3.0, 1e6])
def test_the_scale_of_the_start_does_not_matter(factor):
    X, y = surfaces()
    fits = [model("fixed", init=c * X[0]).fit(X, y) for c in (1, factor)]
    assert_close(fits[1].objective_path_, fits[0].objective_path_)


def test_deflation_refits_the_residuals():
    X, y = surfaces(setting=5)
    first = model("paper").fit(X, y)
    second = model("paper").fit(X, y - first.predict(X))
    both = model("deflation").fit(X, y)
    assert_close(both.predict(X), first.predict(X) + second.predict(X))
    assert both.smoothing_parameter_[0] == pytest.approx(first.smoothing_parameter_)


@pytest.mark.parametrize(
    ("rank", "tuning"),
    [(1, "igcv"), (1, "cv"), ("full", "igcv"), ("full", "cv"), ("full", "auto")],
)
def test_tuned_penalties_reproduce_the_fit(rank, tuning):
    X, y = surfaces()
    tuned = model("paper", n_components=rank, smoothing_parameter=tuning).fit(X, y)
    chosen = tuned.smoothing_parameter_
    again = model("paper", n_components=rank, smoothing_parameter=chosen).fit(X, y)
    assert_close(again.predict(X), tuned.predict(X), 1e-5)
    for path, penalty in zip(tuned.tuning_path_, chosen, strict=True):
        at_choice = path.iloc[np.abs(np.log(path.index / penalty)).argmin()]
        assert at_choice <= path.min() + (0.1 if tuning == "auto" else 1e-8)


def test_the_cv_criterion_is_the_held_out_error():
    values, y, grids = arrays()
    known = {"covariance": [simulation_covariance(grid) for grid in grids]}
    tuned = model("paper", smoothing_parameter="cv", cv=4, n_jobs=2, **known)
    tuned.fit(values, y)
    fixed = model("paper", smoothing_parameter=tuned.smoothing_parameter_, **known)
    error = np.mean((cross_val_predict(fixed, values, y, cv=KFold(4)) - y) ** 2)
    assert tuned.tuning_path_[0].min() == pytest.approx(error, rel=0.01)


@pytest.mark.parametrize("mode", ["paper", "default"])
@pytest.mark.parametrize(
    "init", ["ridge", ProductFPCRegression(), MarginalFPCRegression(), "truth"]
)
def test_every_start_finds_a_strong_signal(init, mode):
    X, y, truth = make_bilinear_regression(
        80, n_points=(20, 15), return_truth=True, random_state=1
    )
    fitted = model(mode, init=truth.coef if init == "truth" else init).fit(X, y)
    assert excess_risk(fitted, truth) < 0.12
    assert not hasattr(init, "coef_")


def test_a_start_that_found_no_signal_falls_back_to_the_usual_one():
    X, y = surfaces()
    nothing = ProductFPCRegression().fit(X, 0 * y)
    fitted = model("paper", init=nothing).fit(X, y)
    assert_close(fitted.predict(X), model("paper").fit(X, y).predict(X))


def test_a_given_start_is_used():
    X, y = surfaces()
    best = model("fixed", tol=1e-9).fit(X, y)
    assert model("fixed", init=best).fit(X, y).n_iter_ <= 2 < best.n_iter_


def test_finds_a_signal_in_weak_modes():
    X, y, truth = make_bilinear_regression(
        200, setting=3, n_points=40, return_truth=True, random_state=0
    )
    assert excess_risk(model("paper", regularization=COSINE).fit(X, y), truth) < 0.05


def test_estimates_the_covariance_in_the_datas_units():
    values, y, grids = arrays(1500)
    fitted = model("fixed", grid_points=(9 * grids[0], grids[1])).fit(100 * values, y)
    expected = 1e4 * np.kron(*map(simulation_covariance, grids))
    assert_close(np.kron(*fitted.covariance_), expected, 0.08)


def test_a_known_covariance_may_be_a_callable_or_follow_an_unsorted_grid():
    values, y, (s, t) = arrays()
    brownian = [1 + np.minimum.outer(grid, grid) for grid in (s, t)]
    expected = model("fixed", covariance=brownian).fit(values, y)
    functions = (lambda a, b: 1 + np.minimum(a, b), lambda a, b: 1 + min(a, b))
    by_callable = model("fixed", covariance=functions).fit(values, y)
    flipped = model(
        "fixed",
        covariance=(brownian[0][::-1, ::-1], brownian[1]),
        grid_points=(s[::-1], t),
    ).fit(values[:, ::-1], y)
    assert_close(by_callable.predict(values), expected.predict(values))
    assert_close(flipped.predict(values[:, ::-1]), expected.predict(values))
    assert_close(flipped.covariance_[0], brownian[0])


def test_a_periodic_axis_has_equal_weights_and_no_seam():
    rng = np.random.default_rng(0)
    grids = np.linspace(0, 1, 6), np.arange(1.0, 25)
    values = rng.normal(size=(150, 6, 24))
    y = values.mean(axis=1) @ np.cos(2 * np.pi * grids[1] / 24)
    fitted = model("paper", regularization=(None, PeriodicKernel()))
    fitted.fit(FDataGrid(values, grids), y)
    sums = (values * on_grid(fitted.coef_, grids)).sum(axis=2) @ weights(grids[0])
    assert_close(fitted.predict(values), fitted.intercept_ + sums)
    assert_close(fitted.beta_(25), fitted.beta_(1))
    # Rolling the hours rolls the coefficient.
    rolled = model("paper", regularization=(None, PeriodicKernel()))
    rolled.fit(FDataGrid(np.roll(values, 7, axis=2), grids), y)
    assert_close(
        rolled.predict(np.roll(values, 7, axis=2)), fitted.predict(values), 1e-3
    )


def test_each_axis_has_its_own_kernel_and_basis():
    X, y = surfaces()
    bases = FourierBasis(n_basis=7), BSplineBasis(n_basis=6)
    for kernels in [(PeriodicKernel(), GaussianKernel()), None]:
        fitted = model("paper", regularization=kernels, coef_basis=bases).fit(X, y)
        assert (fitted.alpha_.basis, fitted.beta_.basis) == bases
        assert fitted.score(X, y) > 0.9


@pytest.mark.parametrize("mode", ["default", "paper", "fixed", "deflation"])
def test_warns_when_it_does_not_converge(mode):
    with pytest.warns(ConvergenceWarning, match="max_iter"):
        model(mode, max_iter=1).fit(*surfaces())
