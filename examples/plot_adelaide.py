"""
Adelaide's temperature, with a periodic axis
============================================

How does a week's temperature, by day and by hour, relate to its demand for electricity?
The hours go round in a circle, and we can tell the model so.

The data are from Magnano, Boland and Hyndman, in the CRAN package fds (GPL-2 or later).
"""

import matplotlib.pyplot as plt
import numpy as np
from sklearn.dummy import DummyRegressor
from sklearn.metrics import root_mean_squared_error
from sklearn.model_selection import PredefinedSplit, cross_val_predict

from skfda_fblr import FunctionalBilinearRegression
from skfda_fblr.datasets import fetch_adelaide
from skfda_fblr.plotting import CoefficientPlot, ResidualPlot
from skfda_fblr.rkhs import PeriodicKernel

X, y = fetch_adelaide(return_X_y=True)


def name_ticks(days, hours):
    days.set_xticks(range(1, 8), ["Sun", "Mon", "Tue", "Wed", "Thu", "Fri", "Sat"])
    hours.set_xticks(range(0, 25, 6))


# %%
# A periodic axis
# ---------------
# ``regularization`` takes one choice per axis. We leave the days to the model, and give
# the hours a periodic kernel, so that β joins up smoothly at midnight.
options = {"n_components": 1, "regularization": (None, PeriodicKernel(period=24))}
periodic = FunctionalBilinearRegression(**options).fit(X, y)

name_ticks(*CoefficientPlot(periodic).plot().axes)
plt.show()

# %%
# Does it help?
# -------------
# Every fifth week is held out in turn. Periodicity buys no accuracy here: all three
# fits gain about as much over the mean. And the swings of β hint that something is
# amiss.
folds = PredefinedSplit(np.arange(len(y)) % 5)


def report(name, model, X):
    error = root_mean_squared_error(y, cross_val_predict(model, X, y, cv=folds))
    print(f"{name:>27}: RMSE {error:.0f} MW")


report("the mean", DummyRegressor(), X)
report("one term, periodic", periodic, X)
report("one term, not periodic", FunctionalBilinearRegression(n_components=1), X)
report("default", FunctionalBilinearRegression(), X)

# %%
# A better question
# -----------------
# Demand rises with both heating and cooling, which no model that is linear in
# temperature can follow. The distance from a mild 18 °C is a better surface. The error
# falls, and β turns smooth and positive, with its peak in the afternoon. The residuals
# still have a long lower tail: weeks of low demand that temperature does not explain.
discomfort = X.copy(data_matrix=np.abs(X.data_matrix - 18))
report("periodic, distance from 18°", periodic, discomfort)

model = FunctionalBilinearRegression(**options).fit(discomfort, y)
fig, axes = plt.subplots(2, 2, figsize=(8.4, 6), layout="constrained")
CoefficientPlot(model, axes[0]).plot()
name_ticks(*axes[0])
ResidualPlot(model, discomfort, y, axes[1]).plot()
plt.show()
