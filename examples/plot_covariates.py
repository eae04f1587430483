"""
Scalar covariates and weights
=============================

Besides its surface, each sample has an age and a treatment, and some responses are
measured more precisely than others. What is the effect of the treatment?
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from skfda_fblr import FunctionalBilinearRegression
from skfda_fblr.datasets import make_bilinear_regression

# %%
# The data
# --------
# The treatment adds 2 to the response, and each year of age adds 0.1. Half of the
# responses are six times noisier than the rest.
n, rng = 200, np.random.default_rng(0)
surfaces, signal = make_bilinear_regression(
    n, n_points=(40, 30), noise=0, random_state=0
)
age, treated = rng.uniform(20, 70, size=n), rng.random(n) < 0.5
noise = rng.choice([1.0, 6.0], size=n)
y = signal + 0.1 * age + 2 * treated + rng.normal(scale=noise)

# %%
# Covariates
# ----------
# As in scikit-fda, X is a DataFrame with a column of surfaces. Its numeric, boolean and
# text columns enter without a penalty, and get coefficients and standard errors. For
# several functional columns, see :doc:`../frames`.
X = pd.DataFrame({"surface": surfaces, "age": age, "treated": treated})
unweighted = FunctionalBilinearRegression().fit(X, y)
print(unweighted.covariates_.round(3))

# %%
# Weights
# -------
# ``sample_weight`` takes relative precisions: one over each response's variance.
# Leaning on the precise responses shrinks the standard errors.
weighted = FunctionalBilinearRegression().fit(X, y, sample_weight=1 / noise**2)
print(weighted.covariates_.round(3))

# %%
# The bars reach two standard errors each way, and the dashed line is the true effect.
fig, axes = plt.subplots(1, 2, figsize=(7, 3.6), layout="constrained")
for ax, (name, true) in zip(axes, {"treated": 2, "age": 0.1}.items(), strict=True):
    for label, model in {"unweighted": unweighted, "weighted": weighted}.items():
        coef, std_error = model.covariates_.loc[name]
        ax.errorbar([label], coef, 2 * std_error, fmt="o", capsize=5)
    ax.axhline(true, color="k", linestyle="--", linewidth=1)
    ax.set(title=name, ylabel="effect", xlim=(-0.6, 1.6))
plt.show()
