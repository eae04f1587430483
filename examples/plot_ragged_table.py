"""
From a ragged table to a prediction
===================================

Loggers in 150 buildings record the temperature at a few hours of the day, each at its
own hours, and some readings are lost. We fold the timestamps into weekday × hour,
complete the surfaces, and predict each building's heating bill. The data are simulated.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from sklearn.model_selection import cross_val_predict
from sklearn.pipeline import make_pipeline

from skfda_fblr import FunctionalBilinearRegression, PACEImputer, surfaces_from_frame

# %%
# The table
# ---------
# Each building departs smoothly from a common daily cycle. Its bill follows its
# temperature on working-day mornings.
rng = np.random.default_rng(0)
n, days, hours = 150, np.arange(7), np.arange(24)


def smoother(points, width):
    weights = np.exp(-(((points[:, None] - points) / width) ** 2))
    return weights / np.linalg.norm(weights, axis=1, keepdims=True)


cycle = 19 + np.outer(np.where(days < 5, 3, 1), np.exp(-(((hours - 13) / 5) ** 2)))
truth = cycle + smoother(days, 3) @ rng.normal(size=(n, 7, 24)) @ smoother(hours, 5).T
weights = np.outer(days < 5, np.exp(-(((hours - 8) / 4) ** 2)))
bills = 2 * np.tensordot(truth, weights) + rng.normal(scale=10, size=n)

logs = []
for i in range(n):
    logged = rng.choice(hours, size=rng.integers(3, 9), replace=False)
    day, hour = np.repeat(np.arange(14), len(logged)), np.tile(logged, 14)
    log = {
        "building": f"B{i:03}",
        "time": pd.Timestamp("2024-01-01") + pd.to_timedelta(24 * day + hour, "h"),
        "temperature": truth[i, day % 7, hour] + rng.normal(scale=0.4, size=len(day)),
        "bill": bills[i],
    }
    logs.append(pd.DataFrame(log))
table = pd.concat(logs).sample(frac=0.9, random_state=0)
table.head()

# %%
# Surfaces with gaps
# ------------------
# The two weeks are averaged. Asking for ``y`` in the same call returns the bills in the
# order of the surfaces.
X, y = surfaces_from_frame(
    table, sample="building", time="time", fold="week", value="temperature", y="bill"
)
print(f"{np.isfinite(X.data_matrix).mean():.0%} of the cells are observed")

# %%
# Completing them
# ---------------
# The imputer learns from the other buildings, and completes one that it has not seen.
# Each day is filled from its own readings and from those of the other days. The band is
# two standard deviations wide on each side, and narrows near the readings.
imputer = PACEImputer().fit(X[1:])
dense, std = imputer.transform(X[0], return_std=True)
seen, mean, spread = (surface.data_matrix[0, ..., 0] for surface in (X, dense, std))

fig, axes = plt.subplots(1, 2, figsize=(9, 3.4), sharey=True, layout="constrained")
for ax, day, name in zip(axes, [1, 6], ["Tuesday", "Sunday"], strict=True):
    low, high = mean[day] - 2 * spread[day], mean[day] + 2 * spread[day]
    ax.fill_between(hours, low, high, alpha=0.2)
    ax.plot(hours, mean[day], label="imputed")
    ax.plot(hours, truth[0, day], "--", color="0.3", label="truth")
    ax.plot(hours, seen[day], "o", color="C1", label="observed")
    ax.set(title=f"{X.sample_names[0]}, {name}", xlabel="hour", xticks=hours[::3])
axes[0].set_ylabel("temperature, °C")
axes[1].legend()
plt.show()

# %%
# Predicting the bill
# -------------------
# In a pipeline, each fold's imputer learns from that fold's training buildings alone.
pipeline = make_pipeline(PACEImputer(), FunctionalBilinearRegression())
predicted = cross_val_predict(pipeline, X, y)
error = np.sqrt(np.mean((predicted - y) ** 2))

fig, ax = plt.subplots(figsize=(5, 4.4), layout="constrained")
ax.axline((y.mean(), y.mean()), slope=1, color="0.6")
ax.plot(y, predicted, ".")
ax.set(xlabel="bill", ylabel="held-out prediction")
ax.set_title(f"RMSE {error:.0f}, against {y.std():.0f} for the mean")
plt.show()
