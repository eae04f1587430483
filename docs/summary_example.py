"""The summary that the manual explains. Its output is summary_example.txt."""

import numpy as np
import pandas as pd

from skfda_fblr import FunctionalBilinearRegression
from skfda_fblr.datasets import make_bilinear_regression

rng = np.random.default_rng(0)
X, y = make_bilinear_regression(80, n_points=12, random_state=0)
subject, age = np.arange(80) // 4, rng.uniform(20, 70, 80)
y = y + 0.05 * age + rng.normal(size=20)[subject]
frame = pd.DataFrame({"scan": X, "age": age})

model = FunctionalBilinearRegression(n_components=1).fit(frame, y, groups=subject)
print(model.summary())
