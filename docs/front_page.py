"""The front page's real example. Run it in docs/_static to redraw the pictures."""

from skfda_fblr import FunctionalBilinearRegression
from skfda_fblr.datasets import fetch_victoria_demand
from skfda_fblr.plotting import CoefficientPlot, plot_summary

days = fetch_victoria_demand()
X = days.covariates  # Saturdays, Sundays and holidays
X["temperature"] = days.data  # 7 lags, in days, by 48 half hours
peak = days.target.data_matrix.max(axis=(1, 2))  # in gigawatts
summer = days.positions.month.isin([12, 1, 2])

X, y, dates = X[summer], peak[summer], days.positions[summer]
model = FunctionalBilinearRegression(n_components=1).fit(X, y, positions=dates)
CoefficientPlot(model).plot().savefig("factors.png")
plot_summary(model, X, y).savefig("summary.png")
