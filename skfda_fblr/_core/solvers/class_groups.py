"""The variance of a group's intercepts, where it has one for each of several classes.

One class's intercept can stand in for the others', so they are estimated together.
"""

import numpy as np
import scipy.sparse
from scipy.special import log_softmax

from ..families import Binomial
from ..types import FloatArray
from .problem import Samples

# Variances to try, in order.
_VARIANCES = np.r_[0, np.geomspace(0.03, 12, 18)]
_MOST_STEPS, _SMALL_STEP, _LONGEST_STEP = 20, 1e-3, 1.0
# A smaller rise in log likelihood is no reason to leave zero.
_SMALL_GAIN = 0.5


def class_group_variance(samples: Samples, logits: FloatArray) -> float:
    """Return the variance of the greatest likelihood, by Laplace's approximation.

    Args:
        samples: With groups, and a row of zeros and ones for each class.
        logits: Rows alike, from a model without groups; NaN leaves a sample out.
    """
    assert samples.groups is not None
    known = np.isfinite(logits).all(axis=0)
    groups, y, logits = (
        samples.groups[known],
        samples.response.T[known],
        logits.T[known],
    )
    sums = scipy.sparse.csr_array(
        (samples.weights[known], (groups, np.arange(len(groups))))
    )
    effects, identity = np.zeros((sums.shape[0], y.shape[1])), np.eye(y.shape[1])
    scores: list[float] = []
    for variance in _VARIANCES:
        # Averaging over groups flattened the logits.
        given = logits / Binomial().marginal(2 * variance)[0]
        for _ in range(_MOST_STEPS):
            logs = log_softmax(given + effects[groups], axis=1)
            chances = np.exp(logs)
            products = np.stack([sums @ (chances * p[:, None]) for p in chances.T], 1)
            spread = (sums @ chances)[..., None] * identity - products
            curvature = identity + variance * spread
            pull = variance * (sums @ (y - chances)) - effects
            step = np.linalg.solve(curvature, pull[..., None])[..., 0]
            sizes = np.abs(step).max(axis=1, keepdims=True)
            if sizes.max() < _SMALL_STEP:
                break
            effects += step / np.maximum(sizes / _LONGEST_STEP, 1)
        cost = np.vdot(effects, effects) / (variance or 1.0)
        cost += np.linalg.slogdet(curvature)[1].sum()
        scores.append((sums @ (y * logs)).sum() - cost / 2)
        if scores[-1] < max(scores) - _SMALL_GAIN:
            break
    best = int(np.argmax(scores))
    return float(_VARIANCES[best]) if scores[best] > scores[0] + _SMALL_GAIN else 0.0
