"""The variance of a random intercept for each group."""

import numpy as np

from ..linalg.tensor import inner
from .fit import Fit
from .posterior import features_of

# Variances of a group's intercept to try, over the noise variance of its mean.
_RATIOS = np.r_[0, np.logspace(-2, 7, 181)]
# On a log or logit scale, larger variances only let groups run off to infinity.
_LARGEST_UNITLESS = 25.0
# A smaller rise in log evidence does not move the estimate, so that it settles.
_SMALL_GAIN = 0.01


def next_group_ratio(fit: Fit) -> tuple[float, float]:
    """Return a better variance of the intercepts over the noise's, and its gain.

    Each group's mean is compared with its prediction from everything else. The
    variance that makes those errors most likely is, once it stops moving, the one of
    restricted maximum likelihood.
    """
    problem, rows = fit.problem, fit.problem.group_means
    now = problem.estimate.group_ratio
    if rows is None:
        return now, 0.0
    features = features_of([fit.expansion], [rows.design])
    precisions = rows.precisions - fit.covariance.given_tuning().of(features)
    precisions = np.maximum(precisions, 1e-9)
    squares = (rows.response - inner(rows.design, fit.coef)) ** 2 / precisions

    ratios = _RATIOS / rows.totals.mean()
    if not problem.estimate.family.has_units:
        ratios = ratios[ratios * fit.noise <= _LARGEST_UNITLESS]
    shares = precisions * rows.totals / (1 + now * rows.totals)
    growth = np.maximum(1 + (ratios[:, None] - now) * shares, 1e-9)
    change = (1 / growth - 1) @ squares / (fit.noise or 1.0)
    if not problem.known_noise:
        # Groups are not quite independent, so their falls may add up to too much.
        change = problem.dof * np.log(np.maximum(1 + change / problem.dof, 0.02))
    gains = -(change + np.log(growth).sum(axis=1)) / 2
    best = gains.argmax()
    return (ratios[best], gains[best]) if gains[best] > _SMALL_GAIN else (now, 0.0)
