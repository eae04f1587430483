"""The front page's first example, which needs no network."""

import numpy as np
from skfda import FDataGrid

from skfda_fblr import FunctionalBilinearRegression

rng = np.random.default_rng(0)
s, t = np.linspace(0, 1, 20), np.linspace(0, 1, 15)
values = rng.normal(size=(200, 20, 15))  # 200 surfaces, on a grid of s by t
y = np.sin(np.pi * s) @ values @ np.sin(2 * np.pi * t) + rng.normal(size=200)

X = FDataGrid(values, (s, t))
model = FunctionalBilinearRegression(n_components=1).fit(X, y)
alpha, beta = model.alpha_, model.beta_  # FData: alpha(0.5), beta.plot()
