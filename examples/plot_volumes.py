"""
Volumes: three axes or more
===========================

Each sample now varies by month, by depth and by hour. With 200 samples of 4,320 cells,
can we still learn which of them matter?
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy.integrate import trapezoid
from scipy.ndimage import gaussian_filter
from skfda import FDataGrid

from skfda_fblr import FunctionalMultilinearRegression
from skfda_fblr.plotting import CoefficientPlot, SurfacePlot

# sphinx_gallery_thumbnail_number = 2

# %%
# The data
# --------
# The simulated response follows the summer months, near the top, by day against night.
rng = np.random.default_rng(0)
month, depth, hour = grids = np.arange(1, 13), np.linspace(0, 28, 15), np.arange(24)
true_factors = [
    np.exp(-(((month - 7) / 2.5) ** 2)),
    np.exp(-depth / 10),
    -np.cos(2 * np.pi * (hour - 2) / 24),
]
values = gaussian_filter(rng.normal(size=(300, 12, 15, 24)), sigma=(0, 1, 1, 1))
weight = np.einsum("i,j,k->ijk", *true_factors)
signal = trapezoid(trapezoid(trapezoid(values * weight, hour), depth), month)
y = signal + rng.normal(scale=0.3 * signal.std(), size=len(signal))
X = FDataGrid(values, grids, argument_names=("month", "depth (m)", "hour"))

# %%
# The fit
# -------
# A term is a product of one smooth curve per axis, so this one has 12 + 15 + 24 values
# to learn rather than 4,320. The noise keeps even the true model from an R² of 1.
model = FunctionalMultilinearRegression(n_components=1).fit(X[:200], y[:200])
best = 1 - np.mean((y - signal)[200:] ** 2) / y[200:].var()
print(f"held-out R²: {model.score(X[200:], y[200:]):.2f}, the true model's: {best:.2f}")

# %%
# There is a panel for each axis. Only the product of the curves is identified, so each
# dashed truth is scaled to match.
plot = CoefficientPlot(model)
axes = plot.plot().axes
for ax, grid, true, factor in zip(axes, grids, true_factors, plot.factors, strict=True):
    scale = factor(grid).ravel() @ true / (true @ true)
    ax.plot(grid, scale * true, "k--", linewidth=1)
plt.show()

# %%
# Slices
# ------
# ``at`` fixes all but two axes. On a common scale, the effect fades with depth.
fig, axes = plt.subplots(1, 2, figsize=(8.4, 3.8), layout="constrained")
limit = np.abs(model.coef_(grids, grid=True)).max()
for ax, metres in zip(axes, [2, 14], strict=True):
    SurfacePlot(model, ax, at={"depth (m)": metres}, limit=limit).plot()
plt.show()
