"""
A first fit
===========

Each sample is a surface with one number. How do we predict that number, and see which
parts of the surface it depends on?
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy.integrate import trapezoid
from scipy.ndimage import gaussian_filter
from skfda import FDataGrid
from sklearn.model_selection import train_test_split

from skfda_fblr import FunctionalBilinearRegression
from skfda_fblr.plotting import ResidualPlot, SurfacePlot, plot_coefficients

# sphinx_gallery_thumbnail_number = 2

# %%
# The data
# --------
# We simulate 500 random surfaces on a 60 × 40 grid. The response is each one's integral
# against a true weight, plus noise. Your own data go into an ``FDataGrid`` the same
# way.
rng = np.random.default_rng(0)
s, t = np.linspace(0, 1, 60), np.linspace(0, 1, 40)
values = 10 * gaussian_filter(rng.normal(size=(500, 60, 40)), sigma=(0, 3, 2))
weight = 100 * np.outer(np.exp(-(((s - 0.4) / 0.2) ** 2)), np.sin(2 * np.pi * t))
y = trapezoid(trapezoid(values * weight, t), s) + rng.normal(size=500)

X = FDataGrid(values, (s, t), argument_names=("s", "t"))
X_train, X_test, y_train, y_test = train_test_split(
    X, y, train_size=200, random_state=0
)

fig, axes = plt.subplots(1, 3, figsize=(10, 2.8), layout="constrained")
for i, ax in enumerate(axes):
    SurfacePlot(X_train[i], ax).plot()
    ax.set_title(f"y = {y_train[i]:.1f}")
plt.show()

# %%
# The fit
# -------
# The model chooses its own rank, kernels and penalties.
model = FunctionalBilinearRegression().fit(X_train, y_train)
print(f"terms: {model.n_components_}")
print(f"held-out R²: {model.score(X_test, y_test):.3f}")

# %%
# What it found
# -------------
# A prediction is the intercept plus :math:`\iint \alpha(s) X(s, t) \beta(t)\,ds\,dt`,
# summed over the terms. :func:`~skfda_fblr.plotting.plot_coefficients` draws the two
# curves and returns them as FData. Turning both upside down would give the same model.
alpha, beta = plot_coefficients(model)
plt.show()

# %%
# Their product is the weight that each point of a surface gets. It is close to the
# weight that made the data.
fig, axes = plt.subplots(1, 2, figsize=(9, 3.5), layout="constrained")
truth = FDataGrid(weight[np.newaxis], (s, t))
for ax, surface, title in zip(axes, [model, truth], ["estimate", "truth"], strict=True):
    SurfacePlot(surface, ax, limit=110).plot()
    ax.set_title(title)
plt.show()

# %%
# Checking it
# -----------
# The held-out residuals show no pattern and are close to normal, which is what the
# prediction intervals assume.
ResidualPlot(model, X_test, y_test).plot()
plt.show()

low, high = model.predict_interval(X_test, level=0.95).T
print(f"95% intervals cover {np.mean((low < y_test) & (y_test < high)):.0%}")
