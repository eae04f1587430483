"""
What do the paper's baselines find?
===================================

Principal components and tensor kernels also estimate a coefficient surface. How close
do they come when the signal lies in directions in which X varies little?
"""

import matplotlib.pyplot as plt
import numpy as np

from skfda_fblr import FunctionalBilinearRegression, baselines, separability_test
from skfda_fblr.datasets import excess_risk, make_bilinear_regression
from skfda_fblr.plotting import SurfacePlot
from skfda_fblr.rkhs import CosineKernel

# %%
# The assumption
# --------------
# The paper's penalty assumes that the covariance of X is a product of one factor per
# axis. These surfaces are simulated so, and the test finds nothing against it.
X, y, truth = make_bilinear_regression(
    256, setting=3, n_points=50, return_truth=True, random_state=0
)
print(separability_test(X, random_state=0))

# %%
# Five estimates
# --------------
# The true surface lies in the fifth to eighth principal components of each axis.
# Four per axis cannot reach it, and a penalty on the whole surface shrinks it
# hardest. Eight components reach it, but spend a parameter on each of many products.
# The GMRF finds only a level, which its prior leaves free and X hardly constrains. The
# bilinear model estimates just two curves.
models = {
    "bilinear": FunctionalBilinearRegression(),
    "product FPC, up to 4": baselines.ProductFPCRegression(max_components=4),
    "product FPC, up to 8": baselines.ProductFPCRegression(max_components=8),
    "tensor kernel": baselines.TensorKernelRegression(regularization=CosineKernel()),
    "GMRF": baselines.GMRFRegression(),
}

fig, axes = plt.subplots(2, 3, figsize=(10, 6), layout="constrained")
limit = np.abs(truth.coef.data_matrix).max()
SurfacePlot(truth.coef, axes[0, 0], limit=limit).plot()
axes[0, 0].set_title("truth")
for ax, (name, model) in zip(axes.flat[1:], models.items(), strict=True):
    SurfacePlot(model.fit(X, y), ax, limit=limit).plot()
    ax.set_title(f"{name}\nexcess risk {excess_risk(model, truth):.3f}")
