"""
Pipelines and model selection
=============================

How do we choose among the options of several steps at once, without fooling ourselves?
The estimators work in scikit-learn's pipelines and searches, on FData as it is.
"""

import matplotlib.pyplot as plt
import pandas as pd
from sklearn.model_selection import GridSearchCV, train_test_split
from sklearn.pipeline import Pipeline

from skfda_fblr import FunctionalBilinearRegression, PACEImputer
from skfda_fblr.datasets import make_bilinear_regression, make_sparse
from skfda_fblr.plotting import ImputationPlot, plot_coefficients
from skfda_fblr.rkhs import CosineKernel, PeriodicKernel

# %%
# A pipeline
# ----------
# Each surface is seen, with noise, at 8 of the 30 points of its second axis. The first
# step completes it.
X, y = make_bilinear_regression(300, n_points=(20, 30), random_state=0)
X = make_sparse(X, 8, noise=0.3, random_state=0)
X_train, X_test, y_train, y_test = train_test_split(
    X, y, train_size=120, random_state=0
)
pipeline = Pipeline(
    [("impute", PACEImputer()), ("model", FunctionalBilinearRegression(n_components=1))]
)

# %%
# A search
# --------
# The penalties tune themselves inside each fit, so the search needs only the choices
# that remain. Every fold learns its own imputer.
components = [1, 2, None]
kernels = {"cosine": CosineKernel(), "periodic": PeriodicKernel()}
search = GridSearchCV(
    pipeline,
    {"impute__n_components": components, "model__regularization": [*kernels.values()]},
    scoring="neg_root_mean_squared_error",
    cv=3,
).fit(X_train, y_train)

errors = pd.DataFrame(
    -search.cv_results_["mean_test_score"].reshape(len(components), -1),
    index=[str(each or "all") for each in components],
    columns=list(kernels),
)
fig, ax = plt.subplots(figsize=(6, 3.8), layout="constrained")
errors.plot(ax=ax, marker="o", xticks=range(len(errors)))
ax.set(xlabel="components kept by the imputer", ylabel="cross-validated RMSE")
ax.legend(title="kernel")
plt.show()

# %%
# The winner's own score was picked for being good, so we judge it on samples that the
# search never saw.
print(search.best_params_)
print(f"RMSE in the search: {-search.best_score_:.2f}")
print(f"RMSE held out:      {-search.score(X_test, y_test):.2f}")
print(f"spread of y:        {y_test.std():.2f}")

# %%
# Looking inside
# --------------
# The plots take a pipeline or a search, and find the step that they need.
ImputationPlot(search, X_test, sample=0).plot()
plt.show()

# %%
alpha, beta = plot_coefficients(search)
plt.show()
