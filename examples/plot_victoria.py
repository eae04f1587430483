"""
A curve as the response: a day's electricity demand
===================================================

How does the week's weather shape a day's demand for electricity? For each of 1,089 days
in Victoria we have the demand in every half hour, and Melbourne's temperature on that
day and the six before it. X is a surface, and y is a curve.

The data are from the Australian Energy Market Operator, in the CRAN package tsibbledata
(GPL-3).
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from skfda_fblr import FunctionalBilinearRegression
from skfda_fblr.datasets import fetch_victoria_demand
from skfda_fblr.plotting import plot_summary

# %%
# The fit
# -------
# Weekends and holidays enter as covariates. Both heat and cold raise the demand, so the
# model is nonlinear. We fit the first two years, and keep the last one back. With the
# dates as ``positions``, the fit allows for runs of similar days.
victoria = fetch_victoria_demand()
X = pd.DataFrame({"temperature": victoria.data, **victoria.covariates})
y = victoria.target
dates, hours = victoria.positions, y.grid_points[0]
test = np.asarray(dates.year == dates.year.max())

model = FunctionalBilinearRegression(nonlinear=True)
model.fit(X[~test], y[~test], positions=dates[~test])
print(model.summary())

# %%
# A year that it has not seen
# ---------------------------
# ``predict`` returns curves, and ``predict_interval`` a pair of them. We draw the
# coldest day, a middling one and the hottest.
measured = y[test].data_matrix[..., 0]
predicted = model.predict(X[test]).data_matrix[..., 0]
low, high = (each.data_matrix[..., 0] for each in model.predict_interval(X[test]))
print(f"R² {model.score(X[test], y[test]):.2f}")
print(f"95% intervals cover {np.mean((low <= measured) & (measured <= high)):.0%}")

warmth = victoria.data.data_matrix[test, 0].mean(axis=(1, 2))
days = np.argsort(warmth)[[0, len(warmth) // 2, -1]]
fig, axes = plt.subplots(1, 3, figsize=(10, 3.2), sharey=True, layout="constrained")
for ax, day in zip(axes, days, strict=True):
    ax.fill_between(hours, low[day], high[day], alpha=0.2, label="95% interval")
    ax.plot(hours, predicted[day], label="predicted")
    ax.plot(hours, measured[day], "k", label="measured")
    ax.set(title=f"{dates[test][day]:%a %d %b}, {warmth[day]:.0f} °C", xlabel="hour")
axes[0].set_ylabel("demand (GW)")
axes[0].legend()
plt.show()

# %%
# What the calendar does
# ----------------------
# A covariate's coefficient is a curve too. Each is the difference from a working day.
fig, ax = plt.subplots(figsize=(6, 3.4), layout="constrained")
for name in victoria.covariates:
    coef, error = model.covariates_.loc[name].to_numpy().T
    ax.plot(hours, coef, label=name)
    ax.fill_between(hours, coef - 2 * error, coef + 2 * error, alpha=0.2)
ax.set(xlabel="hour", ylabel="change in demand (GW)")
ax.legend()
plt.show()

# %%
# The fit on one page
# -------------------
# The first row is about whole curves. The rest is about the first component of y.
plot_summary(model, X, y)
plt.show()
