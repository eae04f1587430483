"""
A U-shaped effect: Adelaide's demand for electricity
====================================================

How does a week's temperature, by day and by hour, set its demand for electricity?
People heat when it is cold and cool when it is hot, and no model that is linear in
temperature can say both. With ``nonlinear=True`` the model also learns a curve, γ, in
the temperature itself.

The data are from Magnano, Boland and Hyndman, in the CRAN package fds (GPL-2 or later).
"""

import matplotlib.pyplot as plt
import numpy as np
from sklearn.metrics import root_mean_squared_error

from skfda_fblr import FunctionalBilinearRegression
from skfda_fblr.datasets import fetch_adelaide
from skfda_fblr.plotting import plot_coefficients

# sphinx_gallery_thumbnail_number = 2

# %%
# Does a curve help?
# ------------------
# One week is much like the next, so ``fit`` gets their dates as ``positions``. We cut
# the 508 weeks into ten blocks of about a year, and keep three of those back.
adelaide = fetch_adelaide()
X, y, dates = adelaide.data, adelaide.target, adelaide.positions
blocks = np.arange(len(y)) * 10 // len(y)
test = blocks % 3 == 1

print(f"standard deviation of y: {y[test].std():.0f} MW")
for nonlinear in False, True:
    model = FunctionalBilinearRegression(nonlinear=nonlinear)
    model.fit(X[~test], y[~test], positions=dates[~test])
    error = root_mean_squared_error(y[test], model.predict(X[test]))
    print(f"RMSE with {nonlinear=}: {error:.0f} MW")

# %%
# The three curves
# ----------------
# A single term is the easiest to read: α weighs the days, β the hours and γ the
# temperature. The ticks under γ show where the temperatures lie. ``width`` smooths α
# and β, since neighbouring half hours are too alike to be told apart.
one_term = FunctionalBilinearRegression(nonlinear=True, n_components=1)
one_term.fit(X[~test], y[~test], positions=dates[~test])
alpha, beta, gamma = plot_coefficients(one_term, width=0.1)
days, hours, degrees = plt.gcf().axes
days.set_xticks(range(1, 8), ["Sun", "Mon", "Tue", "Wed", "Thu", "Fri", "Sat"])
degrees.set_xlabel("temperature (°C)")
plt.show()

# %%
# The U, in megawatts
# -------------------
# The default has several terms, which can trade parts of the curve among themselves.
# Their sum is better known than any one of them. To see it, we make the average week
# colder or warmer, and predict its demand.
values = X.data_matrix[..., 0]
weekly = values.mean(axis=(1, 2))
means = np.linspace(weekly.min(), weekly.max(), 60)
weeks = values.mean(axis=0) - values.mean() + means[:, None, None]
demand = model.predict(weeks)
print(f"demand is least in a week that averages {means[demand.argmin()]:.0f} °C")

fig, ax = plt.subplots(figsize=(6.5, 4), layout="constrained")
ax.scatter(weekly, y, s=8, color="0.6", label="measured weeks")
ax.plot(means, demand, label="the average week, shifted")
ax.fill_between(means, *model.predict_interval(weeks, of="mean").T, alpha=0.3)
ax.set(xlabel="mean temperature (°C)", ylabel="mean demand (MW)")
ax.legend()
plt.show()

# %%
# The finding
# -----------
# Demand is lowest in mild weeks, and rises in both cold and heat. It rises furthest in
# heat. Learning that curve clearly lowers the error in unseen years.
