"""The first example. Run it in docs/_static to redraw the front page's picture."""

from skfda_fblr import FunctionalBilinearRegression
from skfda_fblr.datasets import fetch_enso_sst
from skfda_fblr.plotting import plot_summary

enso = fetch_enso_sst()  # 390 monthly maps of the Pacific's temperature
X, y = enso.data, enso.targets["Niño 3.4 in 3 months (°C)"]
model = FunctionalBilinearRegression(n_components=1)
model.fit(X, y, positions=enso.dates)  # one month is much like the next
plot_summary(model, X, y).savefig("summary.png")
