"""
An RKHS penalty in scikit-fda's estimators
==========================================

Can the kernels serve for ordinary curves too?
:class:`~skfda_fblr.rkhs.RKHSRegularization` is a scikit-fda regularization, so its
smoothers and regressors take it as it is.
"""

import matplotlib.pyplot as plt
import numpy as np
from skfda import FDataBasis, FDataGrid
from skfda.ml.regression import LinearRegression
from skfda.preprocessing.smoothing import BasisSmoother
from skfda.representation.basis import BSplineBasis, FourierBasis

from skfda_fblr.rkhs import MaternKernel, PeriodicKernel, RKHSRegularization

rng = np.random.default_rng(0)
t = np.linspace(0, 1, 80)
truth = np.sin(2 * np.pi * t) + 0.5 * np.cos(4 * np.pi * t)


def draw(ax, curves):
    """Draw each curve beside the truth, with its distance from it."""
    for name, curve in curves.items():
        values = curve(t).ravel()
        error = np.sqrt(np.mean((values - truth) ** 2))
        ax.plot(t, values, label=f"{name}: RMSE {error:.2f}")
    ax.plot(t, truth, "k--", linewidth=1, label="truth")
    ax.set_xlabel("t")
    ax.legend()


# %%
# Smoothing a curve
# -----------------
# Thirty B-splines follow the noise. The norm of a Matérn kernel holds them back.
noisy = FDataGrid(truth + rng.normal(scale=0.4, size=len(t)), t)
basis = BSplineBasis(n_basis=30)
penalty = RKHSRegularization(MaternKernel(length_scale=0.25, nu=2.5))
smoother = BasisSmoother(basis, regularization=penalty, smoothing_parameter=0.16)

fig, ax = plt.subplots(figsize=(6.4, 4), layout="constrained")
ax.plot(t, noisy.data_matrix.ravel(), ".", color="0.6")
draw(
    ax,
    {
        "no penalty": BasisSmoother(basis).fit_transform(noisy),
        "Matérn penalty": smoother.fit_transform(noisy),
    },
)
plt.show()

# %%
# Regression on curves
# --------------------
# Now the same function is the coefficient of a linear model. The curves vary little at
# high frequencies, so without a penalty the estimate swings there.
basis = FourierBasis(n_basis=21)
X = FDataBasis(basis, rng.normal(size=(80, 21)) / np.arange(1, 22) ** 0.75)
y = np.mean(X(t)[..., 0] * truth, axis=1) + rng.normal(scale=0.15, size=80)
penalty = RKHSRegularization(PeriodicKernel(period=1), regularization_parameter=2e-5)

fig, ax = plt.subplots(figsize=(6.4, 4), layout="constrained")
draw(
    ax,
    {
        name: LinearRegression(regularization=choice).fit(X, y).coef_[0]
        for name, choice in [("no penalty", None), ("periodic penalty", penalty)]
    },
)
plt.show()
