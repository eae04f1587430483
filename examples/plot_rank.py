"""
How many terms?
===============

A single term says that the effect has the same shape along one axis at every point of
the other. How do we tell when that is too few?
"""

import matplotlib.pyplot as plt
import numpy as np

from skfda_fblr import FunctionalBilinearRegression
from skfda_fblr.datasets import excess_risk, make_bilinear_regression
from skfda_fblr.plotting import CoefficientPlot, SurfacePlot
from skfda_fblr.rkhs import CosineKernel

# %%
# Fitting each rank
# -----------------
# We use one of the paper's simulations, with its kernel. The true surface has two
# terms. The excess risk is the mean squared error of prediction, less that of the true
# model. One term misses the fine pattern. ``"full"`` puts no limit on the rank, and
# pays for that freedom. ``"auto"``, the default, does about as well as knowing the
# rank.
X, y, truth = make_bilinear_regression(
    200, setting=5, n_points=(50, 40), noise=0.2, return_truth=True, random_state=0
)
options = {"regularization": CosineKernel()}
models = {
    rank: FunctionalBilinearRegression(n_components=rank, **options).fit(X, y)
    for rank in (1, 2, 3, "full", "auto")
}

fig, axes = plt.subplots(2, 3, figsize=(10, 6), layout="constrained")
limit = 1.2 * np.abs(truth.coef.data_matrix).max()
SurfacePlot(truth.coef, axes[0, 0], limit=limit).plot()
axes[0, 0].set_title("truth")
for ax, (rank, model) in zip(axes.flat[1:], models.items(), strict=True):
    SurfacePlot(model, ax, limit=limit).plot()
    ax.set_title(f"n_components={rank!r}\nexcess risk {excess_risk(model, truth):.3f}")
plt.show()

# %%
# What the default did
# --------------------
# It fits several candidates and weighs them by marginal likelihood. The weights are the
# data's verdict on the rank. Two candidates with about the same degrees of freedom
# (``dof``) are in effect one fit, and share its weight. ``X decorrelated`` is one term
# under a prior like the paper's penalty.
print(models["auto"].candidates_.round(2))

# %%
# Reading several terms
# ---------------------
# The terms come largest first. A term's share of the coefficient is not its share of
# the predictions: the second one here is fine-grained, where the surfaces vary little.
plot = CoefficientPlot(models["auto"], n_terms=2)
plot.plot()
plt.show()

first = CoefficientPlot(models["auto"], n_terms=1, level=None)
print(f"the first term gives {first.share:.1%} of the coefficient's squared norm")
print(f"R² with one term: {models[1].score(X, y):.4f}")
print(f"R² with two:      {models[2].score(X, y):.4f}")

# %%
# Jointly, or one by one
# ----------------------
# The paper fits each further term to the residuals of those before, which
# ``deflation=True`` repeats. The first term is then never revised.
deflated = FunctionalBilinearRegression(n_components=2, deflation=True, **options)
deflated.fit(X, y)
print(f"jointly:    excess risk {excess_risk(models[2], truth):.3f}")
print(f"one by one: excess risk {excess_risk(deflated, truth):.3f}")
