"""
A climate field from xarray: El Niño, six months ahead
======================================================

Where in the Pacific does today's temperature tell of El Niño in six months? Each sample
is one month's map of the sea surface's temperature anomaly. The response is the Niño
3.4 index, the mean anomaly in a box on the equator, half a year later.

The maps are from the R package STRbook (GPL). This example needs xarray.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from sklearn.metrics import r2_score

from skfda_fblr import FunctionalBilinearRegression
from skfda_fblr.datasets import fetch_enso_sst
from skfda_fblr.plotting import plot_summary

# sphinx_gallery_thumbnail_number = 2

# %%
# The data
# --------
# A ``DataArray`` goes in as it is. Its dimensions name the axes, and its coordinates
# are the grids. Land is NaN in every map, so it is left out of the domain. The maps'
# dates are their ``positions``, which tell the model that neighbours may be alike.
enso = fetch_enso_sst(as_xarray=True)
X, y, dates, blocks = enso.data, enso.targets.iloc[:, 0], enso.dates, enso.groups
print(dict(X.sizes))

# %%
# Forecasts for unseen years
# --------------------------
# One month's map is much like the next, so a random split would flatter the model. We
# hold out each of five blocks of six and a half years in turn. We compare with a
# straight line in today's index.
box = {"latitude": slice(-5, 5), "longitude": slice(190, 240)}
today = X.sel(box).mean(list(box)).to_numpy()
forecasts = pd.DataFrame(np.nan, y.index, ["from the map", "from today's index"])
for block in np.unique(blocks):
    test = blocks == block
    model = FunctionalBilinearRegression()
    model.fit(X[~test], y[~test], positions=dates[~test])
    line = np.polynomial.Polynomial.fit(today[~test], y[~test], 1)
    forecasts[test] = np.column_stack([model.predict(X[test]), line(today[test])])

for name, forecast in forecasts.items():
    print(f"R² {name}: {r2_score(y, forecast):.2f}")

fig, ax = plt.subplots(figsize=(10, 3.2), layout="constrained")
ax.plot(y, color="0.2", label="measured")
ax.plot(forecasts["from the map"], color="C3", label="held-out forecast")
ax.set(xlabel="month of the map", ylabel=y.name)
fig.legend(ncols=2, loc="outside upper center")
plt.show()

# %%
# Where is the signal?
# --------------------
# The pattern is El Niño's own warm tongue: a warm equator tends to stay warm. The
# coefficient shows what adds to the forecast with the rest of the map held fixed. It is
# largest further west, but nowhere clear of zero: 390 months hold only a handful of El
# Niños, and the test and the bands allow for that.
model = FunctionalBilinearRegression().fit(X, y, positions=dates)
plot_summary(model, X, y)
plt.show()

# %%
# ``effect`` gives the change in the forecast, in °C, if a whole region is 1 °C warmer.
# We chose these regions after seeing the map, so the intervals describe it, and are no
# independent test. The estimates are the forecast's. The limits come from a wider
# model, which credits most of a slow rise to time itself, and so they lie near zero.
regions = {
    "west, north of the equator": {"latitude": (0, 10), "longitude": (150, 200)},
    "east, on the equator": {"latitude": (-5, 5), "longitude": (220, 270)},
}
print(model.effect(list(regions.values())).set_axis(list(regions)).round(2))

# %%
# The finding
# -----------
# In these years the whole map forecasts El Niño better than the index does by itself.
# But the record is too short to say which region gives the warning. Warm water in the
# west is a hint, whose interval includes zero.
