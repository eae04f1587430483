"""Replicates, groups and outliers in simulation, beside the clean sample."""

import numpy as np
import pandas as pd
from scipy.special import expit
from sklearn.metrics import log_loss

from skfda_fblr import FunctionalBilinearClassifier, FunctionalBilinearRegression
from skfda_fblr.datasets import make_bilinear_regression

from .common import parser, report, run_all

N_TEST, NOISE, GRID = 600, 0.5, (30, 24)
# A scan's own noise, as a share of the spread of X.
SCAN = 0.1


def draw(n: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Return surfaces, and a signal that is four times the noise."""
    X, signal = make_bilinear_regression(n, n_points=GRID, noise=0, random_state=seed)
    return X.data_matrix[..., 0], signal / 8


def judge(
    model: FunctionalBilinearRegression,
    X: np.ndarray,
    signal: np.ndarray,
    y: np.ndarray,
) -> tuple[float, float]:
    """Return the excess risk, and the coverage of 95% intervals."""
    low, high = model.predict_interval(X).T
    return np.mean((model.predict(X) - signal) ** 2), np.mean((low <= y) & (y <= high))


def spoiled(case: str, seed: int) -> dict:
    """Fit a clean sample, and the same sample spoiled in one way."""
    n, rng = 120 if case == "6% outliers" else 60, np.random.default_rng(seed)
    X, signal = draw(n + N_TEST, seed)
    y = signal + NOISE * rng.normal(size=len(X))
    rows, bad, family, scan = np.arange(n), y[:n].copy(), "gaussian", 0.0
    if case == "five repeated rows":
        rows = np.r_[rows, :5]
    elif case == "bootstrap sample":
        rows = rng.integers(n, size=n)
    elif case == "unlabelled triplicates":
        rows, scan = rows.repeat(3), SCAN * X.std()
    else:
        bad[:7] += rng.choice([-1, 1], 7) * rng.uniform(10, 60, 7) * NOISE
        family = "student"
    scans, new = (x + scan * rng.normal(size=x.shape) for x in (X[rows], X[n:]))
    first = np.unique(rows, return_index=True)[1]
    clean = FunctionalBilinearRegression().fit(scans[first], y[rows[first]])
    model = FunctionalBilinearRegression(family=family).fit(scans, bad[rows])
    risk, coverage = judge(model, new, signal[n:], y[n:])
    reference = judge(clean, new, signal[n:], y[n:])[0]
    return {"case": case, "risk": risk, "reference": reference, "coverage": coverage}


def subjects(strength: float, seed: int) -> dict:
    """Fit 40 subjects seen 5 times, beside a fit that is told the group variance."""
    rng, groups = np.random.default_rng(seed), np.arange(200) // 5
    X, signal = draw(240 + 2 * N_TEST, seed)
    # A visit's surface is the subject's own, plus a smaller one of its own.
    index = np.r_[groups, 240 : 240 + N_TEST], np.r_[40:240, 240 + N_TEST : len(X)]
    X, signal = (0.9 * x[index[0]] + 0.44 * x[index[1]] for x in (X, strength * signal))
    effects = rng.normal(size=240 + N_TEST)[index[0]]
    y = signal + effects + NOISE * rng.normal(size=len(X))
    model = FunctionalBilinearRegression().fit(X[:200], y[:200], groups=groups)
    risk, coverage = judge(model, X[200:], signal[200:], y[200:])

    # Told the variance, one can whiten the samples by hand.
    share = 1 - (1 + 5 / NOISE**2) ** -0.5
    white = [
        x - share * x.reshape(40, 5, *x.shape[1:]).mean(1)[groups]
        for x in (X[:200], y[:200])
    ]
    told = FunctionalBilinearRegression().fit(*white)
    predicted = told.predict(X[200:]) - told.predict(X[:200]).mean() + y[:200].mean()
    return {
        "case": "subjects" if strength else "subjects, no signal",
        "risk": risk,
        "reference": np.mean((predicted - signal[200:]) ** 2),
        "coverage": coverage,
    }


def classes(seed: int) -> dict:
    """Return the log loss with unlabelled triplicates, and with one scan each."""
    rng, (X, signal) = np.random.default_rng(seed), draw(60 + N_TEST, seed)
    y, rows = rng.random(len(X)) < expit(signal), np.arange(60).repeat(3)
    scans, new = (
        x + SCAN * X.std() * rng.normal(size=x.shape) for x in (X[rows], X[60:])
    )
    losses = [
        log_loss(y[60:], FunctionalBilinearClassifier().fit(*each).predict_proba(new))
        for each in ((scans, y[rows]), (scans[::3], y[:60]))
    ]
    return {"case": "triplicates, log loss", "risk": losses[0], "reference": losses[1]}


def main() -> None:
    """Print the mean over seeds of each case."""
    options = parser(__doc__).parse_args()
    seeds = range(1000, 1001 if options.quick else 1030)
    names = (
        "five repeated rows",
        "bootstrap sample",
        "unlabelled triplicates",
        "6% outliers",
    )
    rows = run_all(spoiled, [(name, s) for name in names for s in seeds], options.jobs)
    rows += run_all(subjects, [(k, s) for k in (1, 0) for s in seeds], options.jobs)
    rows += run_all(classes, [(seed,) for seed in seeds], options.jobs)
    table = pd.DataFrame(rows).groupby("case", sort=False).mean()
    table.insert(2, "ratio", table.risk / table.reference)
    report("dependence", table.reset_index(), options)


if __name__ == "__main__":
    main()
