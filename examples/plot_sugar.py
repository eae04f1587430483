"""
Sugar fluorescence, with bands
==============================

Which wavelengths tell how much ash there is in sugar, and how sure can we be? Each of
268 samples was lit at 7 wavelengths, and its emission measured at 571.

The data are from Bro (1999), in the CRAN package JOPS (GPL-2 or GPL-3).
"""

import matplotlib.pyplot as plt
import numpy as np
from sklearn.dummy import DummyRegressor
from sklearn.metrics import root_mean_squared_error
from sklearn.model_selection import PredefinedSplit, cross_val_predict

from skfda_fblr import FunctionalBilinearRegression
from skfda_fblr.datasets import fetch_sugar
from skfda_fblr.plotting import SurfacePlot, plot_coefficients

# sphinx_gallery_thumbnail_number = 2

# %%
# The data
# --------
# The excitation wavelengths are unevenly spaced, which the model's integrals allow for.
X, y = fetch_sugar(return_X_y=True)
emission, excitation = X.grid_points

fig, ax = plt.subplots(figsize=(7, 3.6), layout="constrained")
ax.plot(emission, X.data_matrix[..., 0].mean(axis=0))
ax.legend([f"{nm:.0f} nm" for nm in excitation], title="excitation")
ax.set(xlabel="emission (nm)", ylabel="mean fluorescence")
plt.show()

# %%
# How well does it predict?
# -------------------------
# Every fifth sample is held out in turn. A single term halves the error of the mean,
# and is easy to read. The default, which is free to use more, does better still.
one_term = FunctionalBilinearRegression(n_components=1)
default = FunctionalBilinearRegression()
folds = PredefinedSplit(np.arange(len(y)) % 5)
for name, model in {
    "the mean": DummyRegressor(),
    "one term": one_term,
    "default": default,
}.items():
    error = root_mean_squared_error(y, cross_val_predict(model, X, y, cv=folds))
    print(f"{name:>8}: RMSE {error:.2f} in ash × 1000")

# %%
# One term, with bands
# --------------------
# α weighs the emission and β the excitation. The bands are pointwise: where one
# excludes zero, the sign at that wavelength is well determined, given one term.
alpha, beta = plot_coefficients(one_term.fit(X, y))
plt.show()

# %%
# The whole surface
# -----------------
# On the left is that term's product, with an outline where its 95% band excludes zero.
# On the right is the default fit. Neighbouring wavelengths rise and fall together, so
# quite different surfaces predict alike: the outlines on the left rest on the
# assumption of a single term. Compare the two before naming a wavelength.
fig, axes = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
for ax, (name, model) in zip(
    axes, {"one term": one_term, "default": default.fit(X, y)}.items(), strict=True
):
    plot = SurfacePlot(model, ax, level=0.95)
    plot.plot()
    ax.set_title(f"{name}: {plot.outlined.mean():.1%} of cells outlined")
plt.show()
