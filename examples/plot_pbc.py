"""
Survival from two years of blood tests
======================================

Six blood markers of 260 patients with primary biliary cirrhosis were measured at four
visits. What do they tell of the time to death afterwards, beside age and treatment?

The data are from Murtaugh et al. (1994), in the CRAN package survival (LGPL-2 or
later).
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from skfda import FDataGrid
from sklearn.model_selection import PredefinedSplit, cross_val_score

from skfda_fblr import FunctionalBilinearSurvival, PACEImputer
from skfda_fblr.datasets import fetch_pbc_visits
from skfda_fblr.plotting import plot_summary

pbc = fetch_pbc_visits()
# As vector-valued curves, the markers keep their names in the plots.
markers = FDataGrid(
    pbc.data.data_matrix[..., 0].swapaxes(1, 2),
    pbc.data.grid_points[1],
    argument_names=["year"],
    coordinate_names=pbc.marker_names,
)
X, y = pd.DataFrame({"markers": markers, **pbc.covariates}), pbc.target

# %%
# The fit
# -------
# y holds each patient's ``time`` in years, and whether it ended in the ``event`` or was
# censored. Some visits were missed, so the model gets an imputer. The summary's notes
# include a check that no effect changes with time.
model = FunctionalBilinearSurvival(imputer=PACEImputer()).fit(X, y)
print(model.summary())

# %%
# The summary's concordance pools five folds. Here is how much it varies between them.
# Chance would give 0.5.
scores = cross_val_score(model, X, y, cv=PredefinedSplit(np.arange(len(y)) % 5))
print(f"concordance {scores.mean():.2f}, from {scores.min():.2f} to {scores.max():.2f}")

# %%
# Hazard ratios
# -------------
# Effects are log hazard ratios. The markers are logarithms, so we ask what a quarter
# more of one marker, at every visit, does to the hazard while the others stay the same.
changes = np.log(1.25) * np.eye(6)[:, :, None] * np.ones(4)
ratios = np.exp(model.effect(changes)[["estimate", "lower", "upper"]])
print(ratios.set_axis(pbc.marker_names).round(2))

# %%
# The first panel sorts the patients into thirds by their held-out risk, and shows how
# long each third really lived.
plot_summary(model, X, y)
plt.show()

# %%
# Survival curves
# ---------------
# The curves are an ``FDataGrid``. Here are those of three patients, from low risk to
# high.
order = np.argsort(model.predict(X))
shares = [0.1, 0.5, 0.9]
curves = model.predict_survival_function(X.iloc[[order[int(s * 260)] for s in shares]])
fig, ax = plt.subplots(figsize=(6, 3.8), layout="constrained")
for share, curve in zip(shares, curves.data_matrix, strict=True):
    ax.step(curves.grid_points[0], curve, where="post", label=f"{share:.0%}")
ax.set(
    xlabel="years after the landmark", ylabel="chance of being alive", ylim=(0, 1.03)
)
ax.legend(title="patients with less risk")
plt.show()
