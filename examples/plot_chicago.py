"""
A count with lagged exposures: deaths in Chicago
================================================

How do heat and cold change the number of deaths, and after how long? For each of 5,000
days we have the count, and the temperature, dew point and ozone on that day and the 27
days before it. The model has two functional predictors and several covariates.

The data are from the National Morbidity, Mortality and Air Pollution Study, in the CRAN
package dlnm (GPL-2 or later).
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from skfda import FDataGrid
from sklearn.linear_model import PoissonRegressor
from sklearn.metrics import mean_poisson_deviance

from skfda_fblr import FunctionalBilinearRegression
from skfda_fblr.datasets import fetch_chicago_deaths
from skfda_fblr.plotting import ResidualPlot

# %%
# The data
# --------
# Deaths follow the seasons for many reasons, so the calendar enters as covariates. Heat
# and cold both kill, which one straight line in temperature cannot say. So the degrees
# above 25 °C get a predictor of their own, a curve over the lags. (``nonlinear=True``
# would learn such a bend: see :doc:`plot_adelaide`.)
chicago = fetch_chicago_deaths()
weather, y, years, dates = chicago.data, chicago.target, chicago.groups, chicago.dates
temperature, lags = weather.data_matrix[:, 0, :, 0], weather.grid_points[1]
angle = 2 * np.pi * dates.day_of_year / 365.25
calendar = pd.DataFrame(
    {"sine": np.sin(angle), "cosine": np.cos(angle), "weekend": dates.day_of_week > 4}
)
heat = FDataGrid(np.maximum(temperature - 25, 0), lags, argument_names=("lag",))
X = pd.DataFrame({"weather": weather, "heat": heat, **calendar})

# %%
# The fit, and years that it has not seen
# ---------------------------------------
# The Poisson family has a log link. With the dates as ``positions``, it allows for runs
# of bad days that the weather does not explain, such as an epidemic. We keep every
# third year back, and compare with the calendar alone. A lower deviance is better.
test = years % 3 == 1
model = FunctionalBilinearRegression(family="poisson")
model.fit(X[~test], y[~test], positions=dates[~test])
seasonal = PoissonRegressor(alpha=0).fit(calendar[~test], y[~test])

for name, predicted in {
    "the calendar": seasonal.predict(calendar[test]),
    "with the weather": model.predict(X[test]),
}.items():
    print(f"deviance, {name}: {mean_poisson_deviance(y[test], predicted):.3f}")
low, high = model.predict_interval(X[test], 0.95).T
print(f"95% intervals cover {np.mean((low <= y[test]) & (y[test] <= high)):.0%}")

# %%
print(model.summary())

# %%
# After how long?
# ---------------
# ``effect`` takes a box, on which X rises by 1, and gives the change in the log of the
# expected count. Temperature is exposure 0; a degree of cold is the opposite of its
# effect, at the same dew point and ozone. A degree of heat raises both predictors, and
# we draw the part that ``heat`` adds. Each point is for the whole of its window.
windows = [(0, 1), (2, 3), (4, 7), (8, 14), (15, 27)]
warmer = [{"exposure": 0, "lag": window} for window in windows]
effects = {
    "1 °C colder": -model.effect(warmer, predictor="weather"),
    "1 °C further above 25 °C": model.effect(
        [{"lag": window} for window in windows], predictor="heat"
    ),
}

fig, axes = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
labels = [f"{first}–{last}" for first, last in windows]
for ax, (title, effect) in zip(axes, effects.items(), strict=True):
    percent = 100 * np.expm1(effect)
    ax.plot(labels, percent["estimate"], "o")
    ax.vlines(labels, percent["lower"], percent["upper"])
    ax.axhline(0, color="0.5", linewidth=0.8)
    ax.set(title=title, xlabel="days before", ylabel="change in deaths (%)")
plt.show()

# %%
# What the model misses
# ---------------------
# Quantile residuals are standard normal if the family is right. Here they are, but for
# a few days with far more deaths than even their heat explains.
ResidualPlot(model, X, y).plot()
plt.show()

checks = model.diagnose(X, y).set_axis(dates).assign(deaths=y)
print(checks.nlargest(4, "residual")[["deaths", "residual", "is_outlier"]].round())

# %%
# The finding
# -----------
# Heat goes with more deaths on the same day, and for three days after. Cold may act
# some days later, but each of its intervals includes zero. On ordinary days the weather
# adds little to a forecast from the calendar, and the model still falls far short of
# the heat wave of July 1995. These are associations, adjusted only for the calendar.
