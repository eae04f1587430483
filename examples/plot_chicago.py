"""
An exposure–lag–response study: temperature and deaths in Chicago
=================================================================

How do heat and cold change the number of deaths, and after how long? For each of 5,000
days we have the count, and the temperature on that day and the 21 days before it. This
is the study that R's dlnm is used for, and the data come from that package (GPL-2 or
later). They are from the National Morbidity, Mortality and Air Pollution Study.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from skfda import FDataGrid

from skfda_fblr import FunctionalBilinearRegression
from skfda_fblr.datasets import fetch_chicago_deaths

# %%
# The model
# ---------
# Each day's temperatures are a curve over the lags. Since the axis is named "lag", the
# model sums over it. Heat and cold both kill, so the effect is ``nonlinear``. Deaths
# follow the seasons for many other reasons: ``smooth`` gives the date a trend and a
# yearly cycle. As ``positions``, the date also allows for runs of bad days that nothing
# here explains, such as an epidemic.
chicago = fetch_chicago_deaths()
lags, dates, deaths = np.arange(22), chicago.dates, chicago.target
degrees = chicago.data.data_matrix[:, 0, lags, 0]
X = pd.DataFrame(
    {
        "temperature": FDataGrid(degrees, lags, argument_names=["lag"]),
        "date": dates,
        "weekday": dates.day_name(),
    }
)
model = FunctionalBilinearRegression(family="poisson", nonlinear=True, smooth=["date"])
model = model.fit(X, deaths, positions="date")

# %%
# The temperature of least mortality
# ----------------------------------
# ``coef_`` has the arguments lag and temperature. Its sum over the lags is the log
# risk of three weeks at one temperature. The least point of that curve has no formula
# for its error, so we find it again in each of 1,000 draws. As is usual, the search
# leaves out the coldest quarter of the days.
searched = np.linspace(*np.percentile(degrees, [25, 99.9]), 100)


def least(coef):
    """Return the temperature of least cumulative risk, for each sample of coef."""
    return searched[coef((lags, searched), grid=True).sum(axis=(1, 3)).argmin(axis=1)]


best = least(model.coef_).item()
low, high = np.percentile(least(model.sample_coef(1000, random_state=0)), [2.5, 97.5])
print(f"Least mortality at {best:.1f} °C (95% interval {low:.1f} to {high:.1f})")

# %%
# The cumulative curve, and the lag curves
# ----------------------------------------
# ``effect`` compares ``reference + size * change`` with ``reference``. The empty box
# ``{}`` changes every lag, and ``{"lag": 3}`` changes one. Under the log link, the
# exponential of an effect is a relative risk, here against a mild 21 °C.
# ``plot_summary`` draws the first panel too.
mild, cold, heat, every = 21, -15, 31, np.linspace(-21, 31.5, 100)
by_lag = [{"lag": lag} for lag in lags]
panels = {
    "All lags together": (every, "temperature (°C)", {}, every),
    f"Cold: one day at {cold} °C": (lags, "days later", by_lag, cold),
    f"Heat: one day at {heat} °C": (lags, "days later", by_lag, heat),
}

fig, axes = plt.subplots(1, 3, figsize=(11, 3.4), layout="constrained")
for ax, (title, (x, label, change, value)) in zip(axes, panels.items(), strict=True):
    risk = np.exp(model.effect(change, size=value - mild, reference=mild))
    ax.plot(x, risk["estimate"])
    ax.fill_between(x, risk["lower"], risk["upper"], alpha=0.2)
    ax.axhline(1, color="0.5", linewidth=0.8)
    ax.set(title=title, xlabel=label, ylabel=f"relative risk, against {mild} °C")
plt.show()

risks = np.exp(model.effect({}, size=[cold - mild, heat - mild], reference=mild))
print(risks.set_axis(["cold", "heat"])[["estimate", "lower", "upper"]].round(2))

# %%
# The finding
# -----------
# Risk is least, and nearly level, between about 20 and 29 °C, so the best temperature
# is poorly known. It rises slowly with cold, and steeply beyond 30 °C, where the heat
# wave of July 1995 is much of the evidence. Heat acts at once, and cold after a day or
# two. These are associations, adjusted only for the calendar.
