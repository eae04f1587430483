"""The methods of the study, by name."""

from typing import Any

import numpy as np
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.pipeline import make_pipeline
from sklearn.utils import Bunch

from skfda_fblr import FunctionalBilinearRegression
from skfda_fblr.baselines import (
    GMRFRegression,
    MarginalFPCRegression,
    ProductFPCRegression,
    RKHSLinearRegression,
    SurfaceAverager,
    SurfaceVectorizer,
    TensorKernelRegression,
)
from skfda_fblr.datasets import excess_risk
from skfda_fblr.rkhs import CosineKernel, GaussianKernel, PeriodicKernel

from ..common import FlatRidge, paper_model

WIDTHS = (0.05, 0.1, 0.2, 0.4)


class GaussianFBLR(RegressorMixin, BaseEstimator):
    """The paper's fit with a Gaussian kernel, whose width has the least GCV."""

    def __init__(self, n_components: int = 1) -> None:
        self.n_components = n_components

    def fit(self, X: Any, y: np.ndarray) -> "GaussianFBLR":
        """Fit at each width, and keep the best terms."""
        options = {"n_components": self.n_components, "deflation": True}
        fits = [paper_model(GaussianKernel(w), **options).fit(X, y) for w in WIDTHS]
        best = max(fits, key=lambda fit: fit.candidates_.score.max())
        self.alpha_, self.beta_ = best.alpha_, best.beta_
        return self


def flr(curves: Any, kernel: Any) -> Any:
    """Return one-way regression on the curves that a transformer makes."""
    return make_pipeline(curves, RKHSLinearRegression(regularization=kernel))


def simulation_methods(truth: Bunch) -> dict[str, Any]:
    """Return every method of the simulations."""
    cosine, known = CosineKernel(), {"covariance": truth.covariance}
    return {
        "default": FunctionalBilinearRegression(),
        "FBLR": paper_model(),
        "FBLR, 2 by deflation": paper_model(n_components=2, deflation=True),
        "FBLR, 2 jointly": paper_model(n_components=2),
        "FBLR, Gaussian": GaussianFBLR(),
        "FBLR, Gaussian, 2": GaussianFBLR(2),
        "PFPCR 4": ProductFPCRegression(max_components=4),
        "PFPCR 8": ProductFPCRegression(max_components=8),
        "MFPCR 4": MarginalFPCRegression(max_components=4),
        "MFPCR 8": MarginalFPCRegression(max_components=8),
        "FLR+TPK": TensorKernelRegression(regularization=cosine),
        "GMRF": GMRFRegression(),
        "FLR+vec*": flr(SurfaceVectorizer(snake=True), cosine),
        "ridge": FlatRidge(),
        "BLR": paper_model(smoothing_parameter=(0, 0)),
        "FLR+vec": flr(SurfaceVectorizer(), cosine),
        "iGCV, true covariance": paper_model(**known),
        "CV": paper_model(smoothing_parameter="cv"),
        "CV, true covariance": paper_model(smoothing_parameter="cv", **known),
        "ridge start": paper_model(init="ridge"),
        "PFPCR start": paper_model(init=ProductFPCRegression(max_components=8)),
        "MFPCR start": paper_model(init=MarginalFPCRegression(max_components=8)),
    }


def weather_methods() -> dict[str, Any]:
    """Return the methods of the weather analysis."""
    periodic = PeriodicKernel()
    return {
        "FBLR": paper_model(periodic),
        "default": FunctionalBilinearRegression(),
        "PFPCR": ProductFPCRegression(),
        "MFPCR": MarginalFPCRegression(),
        "GMRF": GMRFRegression(),
        "FLR+TPK": TensorKernelRegression(regularization=periodic),
        "ridge": FlatRidge(),
        "FLR+vec": flr(SurfaceVectorizer(stack="rows"), periodic),
        "FLR+ave": flr(SurfaceAverager(), periodic),
    }


def risk_of(model: Any, truth: Bunch) -> float:
    """Return the exact excess risk of any of the simulation's fitted methods."""
    shape = truth.coef.data_matrix.shape[1:3]
    if isinstance(model, FlatRidge):
        per_cell = model.ridge_.coef_.reshape(shape)
    elif hasattr(model, "steps"):
        curve = model[-1].coef_
        order = model[0].transform(np.arange(np.prod(shape)).reshape(1, *shape))
        masses = curve.data_matrix.ravel() * _weights(curve.grid_points[0])
        per_cell = masses[np.argsort(order.data_matrix.ravel())].reshape(shape)
    elif hasattr(model, "alpha_"):
        # The terms are far quicker to evaluate than their tensor basis.
        s, t = truth.coef.grid_points
        return excess_risk(model.alpha_(s)[..., 0].T @ model.beta_(t)[..., 0], truth)
    else:
        return excess_risk(model, truth)
    return excess_risk(
        per_cell / np.outer(*map(_weights, truth.coef.grid_points)), truth
    )


def _weights(grid: np.ndarray) -> np.ndarray:
    return np.convolve(np.diff(grid), [0.5, 0.5])
