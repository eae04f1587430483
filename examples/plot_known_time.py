"""
Predicting with a known time: between laboratory tests
======================================================

A sugar factory takes a spectrum in every shift. Suppose that its laboratory measures
the ash in only one shift of three. How well can we fill in the others? A calibration's
errors drift, so the tests just before and after a shift tell us something too.

The data are from Bro (1999), in the CRAN package JOPS (GPL-2 or GPL-3).
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from sklearn.metrics import root_mean_squared_error

from skfda_fblr import FunctionalBilinearRegression
from skfda_fblr.datasets import fetch_sugar
from skfda_fblr.plotting import PositionPlot

# sphinx_gallery_thumbnail_number = 2

# %%
# The errors drift
# ----------------
# The spectrum alone leaves runs of errors with one sign. The summary gives the variance
# of that drift, and its range: the days over which its correlation falls to 0.37.
sugar = fetch_sugar()
X, y, days = sugar.data, sugar.target, pd.Series(sugar.positions, name="day")
tested = np.arange(len(y)) % 3 == 0

model = FunctionalBilinearRegression()
model.fit(X[tested], y[tested], positions=days[tested])
print(model.summary().variances.round(1))

PositionPlot(model, X, y, positions=days).plot()
plt.show()

# %%
# Tell ``predict`` the time
# -------------------------
# With ``positions``, a prediction gains the drift that the nearby tests show, and its
# interval narrows. ``groups`` does the same for a known subject or batch. For
# comparison, we also join the tests by straight lines, with no spectrum at all.
X_new, y_new, when = X[~tested], y[~tested], days[~tested]
joined = np.interp(when, days[tested], y[tested])
print(f"       tests alone: RMSE {root_mean_squared_error(y_new, joined):.2f}")

for name, positions in {"spectrum alone": None, "spectrum and time": when}.items():
    error = root_mean_squared_error(y_new, model.predict(X_new, positions=positions))
    low, high = model.predict_interval(X_new, positions=positions).T
    print(
        f"{name:>18}: RMSE {error:.2f}; 95% intervals are {np.mean(high - low):.1f} "
        f"wide, and cover {np.mean((low <= y_new) & (y_new <= high)):.0%}"
    )

# %%
# ``predict_terms`` shows what the time adds, in its column ``known``. It follows the
# errors of the spectrum, and fades to nothing after the last test.
later = np.linspace(days.min(), days.max() + 30, 400)
added = model.predict_terms(X[np.zeros(400, int)], positions=later)["known"]

fig, ax = plt.subplots(figsize=(8, 3.4), layout="constrained")
ax.scatter(when, y_new - model.predict(X_new), s=10, color="0.6", label="untested")
ax.plot(later, added, label="what the time adds")
ax.set(xlabel="day", ylabel="error of the spectrum alone")
ax.legend()
plt.show()

# %%
# The finding
# -----------
# Spectrum and time together fill in the untested shifts better than either alone. The
# gain needs a test nearby: weeks after the last one, only the spectrum is left.
