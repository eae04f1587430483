"""
Choosing kernels and bases
==========================

A kernel says which curves are plausible, and a basis which can be expressed at all.
What happens to α and β when we choose them ourselves?
"""

import matplotlib.pyplot as plt
from skfda.misc.operators import LinearDifferentialOperator
from skfda.misc.regularization import L2Regularization
from skfda.representation.basis import BSplineBasis

from skfda_fblr import FunctionalBilinearRegression
from skfda_fblr.datasets import excess_risk, make_bilinear_regression
from skfda_fblr.plotting import TuningPlot
from skfda_fblr.rkhs import CosineKernel, GaussianKernel, PeriodicKernel, SobolevKernel

# %%
# The data
# --------
# These are the paper's simulated surfaces. They integrate to zero along each axis, so
# they say nothing of the level of α, and we centre it before drawing.
X, y, truth = make_bilinear_regression(
    200, setting=3, n_points=(60, 50), noise=0.3, return_truth=True, random_state=0
)
s = X.grid_points[0]


def compare(choices):
    """Fit one term with each choice, and draw its α beside the truth."""
    size = 3.1 * len(choices), 3
    _, axes = plt.subplots(1, len(choices), figsize=size, layout="constrained")
    for ax, (name, options) in zip(axes, choices.items(), strict=True):
        model = FunctionalBilinearRegression(n_components=1, **options).fit(X, y)
        alpha, true = model.alpha_(s).ravel(), truth.alpha(s).ravel()
        alpha -= alpha.mean()
        ax.plot(s, alpha if alpha @ true > 0 else -alpha, label="estimate")
        ax.plot(s, true, "k--", linewidth=1, label="truth")
        risk = excess_risk(model, truth)
        ax.set(title=f"{name}\nexcess risk {risk:.3f}", xlabel="s", ylim=(-10, 14))
    axes[0].set_ylabel(r"$\alpha$")
    axes[0].legend()
    plt.show()


# %%
# Kernels
# -------
# The excess risk is the mean squared error of prediction, less that of the true model.
# The truth is a sum of cosines, so the cosine kernel suits it; the default, a Matérn
# kernel chosen from the data, needs no such knowledge. The periodic kernel is wrong
# here: it makes the two ends meet.
compare(
    {
        "default": {},
        "cosine": {"regularization": CosineKernel()},
        "Gaussian": {"regularization": GaussianKernel(length_scale=0.2)},
        "periodic": {"regularization": PeriodicKernel()},
    }
)

# %%
# Bases
# -----
# Each kernel brings a basis, sized to the data. Any scikit-fda basis and regularization
# can stand in. The penalty does the smoothing, so a generous basis costs only time,
# while one that is too small cannot follow the truth.
curvature = L2Regularization(LinearDifferentialOperator(2))
compare(
    {
        "Sobolev, its own basis": {"regularization": SobolevKernel(order=2)},
        **{
            f"{size} B-splines": {
                "regularization": curvature,
                "coef_basis": BSplineBasis(n_basis=size),
            }
            for size in (30, 5)
        },
    }
)

# %%
# How strong a penalty?
# ---------------------
# That is tuned for any kernel. Here is the paper's iterated GCV along each penalty: it
# climbs steeply with too much smoothing, and only slightly with too little.
model = FunctionalBilinearRegression(
    n_components=1, regularization=CosineKernel(), smoothing_parameter="igcv"
).fit(X, y)
TuningPlot(model).plot()
plt.show()
