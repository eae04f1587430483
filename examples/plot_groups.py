"""
Groups, replicates and outliers
===============================

Real samples are seldom independent and clean. One subject is measured several times, a
specimen is scanned twice, or a response is mistyped. What does each do to a fit?
"""

import warnings

import matplotlib.pyplot as plt
import numpy as np
from scipy.ndimage import gaussian_filter

from skfda_fblr import FunctionalBilinearRegression

rng = np.random.default_rng(0)


def surfaces(n):
    return 8 * gaussian_filter(rng.normal(size=(n, 20, 15)), sigma=(0, 1.5, 1.5))


def signal(X):
    return X[:, 5:12, 4:10].mean(axis=(1, 2))


# %%
# Groups
# ------
# Thirty subjects are each seen six times. A subject has a typical surface and a typical
# response, but the two are unrelated. A fit that is not told the subjects can learn to
# recognise them, and take that for an effect. With ``groups``, each subject gets a
# random intercept, and whole subjects are held out. The first fit warns, because it
# sees that neighbouring rows have like residuals.
subjects = np.repeat(np.arange(30), 6)
X = surfaces(30)[subjects] + surfaces(180)
y = rng.normal(size=30)[subjects] + rng.normal(scale=0.3, size=180)
X_new, y_new = surfaces(500) + surfaces(500), rng.normal(scale=1.04, size=500)

for name, groups in {"without groups": None, "with groups": subjects}.items():
    model = FunctionalBilinearRegression().fit(X, y, groups=groups)
    summary = model.summary()
    print(
        f"{name:>14}: p = {summary.predictors['p_value'].item():.3f}, "
        f"own held-out R² {summary.held_out['r2'].item():.2f}, "
        f"R² on new subjects {model.score(X_new, y_new):.2f}"
    )

# %%
# Replicates
# ----------
# Here each of 60 specimens is scanned three times, and has one response. Scans that are
# nearly the same are found without any labels, and the summary says so.
specimens = surfaces(60)
X = np.repeat(specimens, 3, axis=0) + 0.02 * surfaces(180)
y = np.repeat(signal(specimens) + rng.normal(scale=0.3, size=60), 3)
model = FunctionalBilinearRegression().fit(X, y)
print(f"{len(model.replicates_)} sets, such as {model.replicates_[0]}")
print(model.summary().notes[0])

# %%
# Outliers
# --------
# Three of 150 responses are badly wrong. The default fit warns, and names them.
X = surfaces(150)
y = signal(X) + rng.normal(scale=0.3, size=150)
y[[10, 70, 120]] += [15, -12, 20]

with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    gaussian = FunctionalBilinearRegression().fit(X, y)
print(*(warning.message for warning in caught), sep="\n")

# %%
# ``family="student"`` discounts such values, and so stays close to the truth on new
# surfaces. ``diagnose`` lists the samples to check.
student = FunctionalBilinearRegression(family="student").fit(X, y)
checks = student.diagnose(X, y)
print(checks.loc[checks["is_outlier"], ["residual", "studentised"]].round(1))

X_new = surfaces(200)
fig, axes = plt.subplots(1, 2, figsize=(8, 3.6), sharey=True, layout="constrained")
for ax, model in zip(axes, [gaussian, student], strict=True):
    ax.scatter(signal(X_new), model.predict(X_new), s=10)
    ax.axline((0, 0), slope=1, color="0.5", linewidth=0.8)
    ax.set(title=f"family={model.family!r}", xlabel="true mean of y")
axes[0].set_ylabel("prediction")
plt.show()
