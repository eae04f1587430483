"""
Smoothing and registration in a pipeline
========================================

scikit-fda's transformers can stand before the model. Here each sample is one noisy
curve, whose peak comes a little early or late. Does it help to align the peaks first?
"""

import matplotlib.pyplot as plt
import numpy as np
from skfda import FDataGrid
from skfda.misc.hat_matrix import NadarayaWatsonHatMatrix
from skfda.preprocessing.registration import LeastSquaresShiftRegistration
from skfda.preprocessing.smoothing import KernelSmoother
from sklearn.pipeline import make_pipeline

from skfda_fblr import FunctionalBilinearRegression

# %%
# The data
# --------
# Each curve has a peak, and a shoulder just after it. The response is the shoulder's
# height. The whole curve is shifted in time, which says nothing of the response.
rng = np.random.default_rng(0)
time = np.linspace(0, 10, 80)
since_peak = time - rng.normal(4, 0.6, (150, 1))
height = rng.uniform(0.1, 0.5, 150)
values = np.exp(-(since_peak**2) / 2) * rng.normal(1, 0.1, (150, 1))
values += height[:, None] * np.exp(-((since_peak - 2) ** 2))
X = FDataGrid(values + rng.normal(0, 0.05, values.shape), time, argument_names=["time"])
y = height + rng.normal(0, 0.02, 150)

# %%
# The pipeline
# ------------
# The model is linear in X, so it reads each curve at fixed times. Registration puts
# every shoulder at the same time, and the held-out score rises. It needs derivatives,
# so the curves are smoothed first.
pipeline = make_pipeline(
    KernelSmoother(NadarayaWatsonHatMatrix(bandwidth=0.2)),
    LeastSquaresShiftRegistration(max_iter=20, extrapolation="bounds"),
    FunctionalBilinearRegression(),
)
for name, model in ("raw", FunctionalBilinearRegression()), ("aligned", pipeline):
    model.fit(X[:100], y[:100])
    print(f"{name} curves: held-out R² {model.score(X[100:], y[100:]):.2f}")

# %%
# The pattern shows how the aligned curves differ when the prediction is high. It peaks
# at the shoulder. Its first bump is registration's doing, which moves a curve with a
# high shoulder a little earlier.
fig, axes = plt.subplots(1, 3, figsize=(10, 3), layout="constrained")
X[:12].plot(axes[0])
pipeline[:-1].transform(X[:12]).plot(axes[1])
pipeline[-1].pattern_.plot(axes[2])
for ax, title in zip(axes, ["measured", "aligned", "pattern"], strict=True):
    ax.set(title=title, xlabel="time")
plt.show()
