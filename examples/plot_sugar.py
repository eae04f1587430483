"""
A calibration: ash in sugar, from its fluorescence
==================================================

Can fluorescence replace a slow laboratory test of the ash in sugar? Each of 268 samples
was lit at 7 wavelengths, and its emission was measured at 571. We build the
calibration, test it on production runs that it has not seen, and ask what it relies on.

The data are from Bro (1999), in the CRAN package JOPS (GPL-2 or GPL-3).
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from sklearn.metrics import root_mean_squared_error

from skfda_fblr import FunctionalBilinearRegression
from skfda_fblr.datasets import fetch_sugar
from skfda_fblr.plotting import plot_summary

# sphinx_gallery_thumbnail_number = 2

# %%
# The data
# --------
# The narrow peaks are scattered light, where the emission has the wavelength of the
# lamp. The broad humps are fluorescence.
sugar = fetch_sugar()
X, y, days = sugar.data, pd.Series(sugar.target, name="ash × 1000"), sugar.positions
emission, excitation = X.grid_points

fig, ax = plt.subplots(figsize=(7, 3.6), layout="constrained")
ax.plot(emission, X.data_matrix[..., 0].mean(axis=0))
ax.legend([f"{nm:.0f} nm" for nm in excitation], title="excitation")
ax.set(xlabel="emission (nm)", ylabel="mean intensity")
plt.show()

# %%
# How well does it predict?
# -------------------------
# The samples are in the order of production, and neighbours are alike. So ``fit`` gets
# their times as ``positions``. We cut them into ten runs, and test each of five fits on
# two runs that it never saw.
runs = np.arange(len(y)) * 10 // len(y)
predicted, limits = np.empty(len(y)), np.empty((len(y), 2))
for fold in range(5):
    test = runs % 5 == fold
    model = FunctionalBilinearRegression()
    model.fit(X[~test], y[~test], positions=days[~test])
    predicted[test] = model.predict(X[test])
    limits[test] = model.predict_interval(X[test], 0.95)

print(f"standard deviation of y: {y.std():.2f}")
print(f"RMSE on unseen runs:     {root_mean_squared_error(y, predicted):.2f}")
print(f"95% intervals cover:     {y.between(*limits.T).mean():.0%}")

# %%
# What does it rely on?
# ---------------------
# We now fit all the runs. The pattern shows what goes with much ash: more light almost
# everywhere. It is in the units of X, so the scatter peaks, which vary most, stand out.
# The coefficient asks more of the data: what would one wavelength do with all the
# others held fixed? Wavelengths rise and fall together, so very different coefficients
# predict alike, and the bands are wide.
model = FunctionalBilinearRegression().fit(X, y, positions=days)
plot_summary(model, X, y)
plt.show()

# %%
print(model.summary())

# %%
# A whole region is better known than a point. ``effect`` gives the change in ash when
# the intensity rises by 1 on a box. We chose this one after seeing the fit, so its
# interval is a description, and no independent test.
box = {"emission (nm)": (350, 400), "excitation (nm)": (290, 305)}
print(model.effect(box).round(2))

# %%
# When not to trust it
# --------------------
# A calibration returns a number for any spectrum, even an empty cuvette's. ``diagnose``
# flags a sample that is unlike those of the training set: ``t2`` or ``q`` is above 1.
usual = X.data_matrix[100, ..., 0]
spectra = np.array([usual, 0 * usual, 10 * usual])
checks = model.diagnose(spectra).assign(prediction=model.predict(spectra))
print(checks.set_axis(["usual", "blank", "ten times too bright"]).round(2))

# %%
# The finding
# -----------
# The spectrum predicts the ash of a new run with an error well below the spread of the
# ash itself. Sugar with more ash glows more brightly. But the data single out no
# wavelength, nor even the box that we chose, so the whole spectrum should be measured.
# Recent laboratory tests lower the error further: see :doc:`plot_known_time`.
