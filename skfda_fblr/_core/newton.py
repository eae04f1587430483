"""The one optimiser of variances: Newton's method on the log marginal likelihood.

The curvature is the average information of Gilmour, Thompson and Cullis (1995).
SciPy's optimisers do not serve: a sum of terms needs single steps between sweeps of
block descent, and the same curvature gives the Occam factor and the wider bands.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from .tensor import FloatArray

# A search ends once a step promises less log likelihood than this.
SMALL_GAIN = 0.05
# A search may rise this many times further than its next step promises.
OPTIMISM = 4.0
# The Occam factor counts a flat prior on a log scale as one of this spread.
_WIDEST_SPREAD = 4.0
# The likelihood is near quadratic while a log length or smoothness moves this far, and
# over a longer stretch of a log variance.
_REACH, _SCALE_REACH = 1.5, 2.5
# Levenberg's dampings, from none to enough for any gradient; the least that keeps a
# step within reach is taken.
_DAMPINGS = 0.1 * (2.0 ** np.arange(60) - 1)[:, None]
# Shares of a step to try. If a tenth does not rise, rounding has taken over.
_BACKTRACKING = 1.0, 0.4, 0.1


class Hyperprior(NamedTuple):
    """Independent normal priors with bounds, on log hyperparameters."""

    centre: FloatArray
    spread: FloatArray
    lower: FloatArray
    upper: FloatArray

    @classmethod
    def of(cls, rows: Sequence[Sequence[float]]) -> "Hyperprior":
        """Build one from a ``(centre, spread, lower, upper)`` row per parameter."""
        return cls(*np.array(rows, dtype=float).reshape(-1, 4).T)

    def log_density(self, values: FloatArray) -> float:
        """Return the log density, less its maximum."""
        return -float(np.sum(((values - self.centre) / self.spread) ** 2)) / 2


class Derivatives(NamedTuple):
    """The gradient ``(m,)`` of a log likelihood, and its information ``(m, m)``."""

    gradient: FloatArray
    information: FloatArray

    @classmethod
    def of(
        cls, fits: FloatArray, traces: FloatArray, products: FloatArray, dof: float
    ) -> "Derivatives":
        """Differentiate the restricted likelihood of y, whose covariance is σ² V.

        The gradient is ``(fits - traces) / 2``, and the average information is
        ``(products - fits fits' / dof) / 2``.

        P is the inverse of V with the fixed effects projected out, and V_j is the
        derivative of V by the j-th hyperparameter.

        Args:
            fits: ``y' P V_j P y / σ²``.
            traces: ``tr(P V_j)``.
            products: ``y' P V_j P V_k P y / σ²``.
            dof: Those on which σ² is profiled out; infinite if it is known.
        """
        return cls((fits - traces) / 2, (products - np.outer(fits, fits) / dof) / 2)


def newton_step(
    slopes: Derivatives, values: FloatArray, hyperprior: Hyperprior, reach: float
) -> tuple[FloatArray, float]:
    """Return a damped Newton step, and the rise in log likelihood that it promises.

    The step is ``(information + damping)⁻¹ gradient``, with the least damping that
    keeps it in a trust region. A parameter that presses on a bound does not move.

    Args:
        slopes: Those of the likelihood; the hyperprior's are added here.
        values: The log hyperparameters, of shape ``(m,)``.
        hyperprior: Their prior and bounds.
        reach: The largest move of a kernel's length or smoothness. A variance may move
            further.
    """
    centre, spread, lower, upper = hyperprior
    gradient = slopes.gradient - (values - centre) / spread**2
    pinned = np.where(gradient < 0, values <= lower, values >= upper)
    limit = np.where(spread > _WIDEST_SPREAD, _SCALE_REACH, 1.0) * reach * ~pinned
    curvature = (slopes.information + np.diag(spread**-2.0)) * np.outer(limit, limit)
    bends, directions = np.linalg.eigh(curvature)
    along = (gradient * limit) @ directions
    moves = (along / (np.maximum(bends, 1e-12) + _DAMPINGS)) @ directions.T
    move = limit * moves[np.argmax(np.abs(moves).max(axis=1) <= 1)]
    move = np.clip(values + move, lower, upper) - values
    return move, abs(float(gradient @ move)) / 2


def laplace(information: FloatArray, spread: FloatArray) -> tuple[float, FloatArray]:
    """Integrate hyperparameters out by Laplace's method, under normal priors.

    Returns:
        The log Occam factor, ``-log det(I + diag(spread²) information) / 2``; and rows
        whose Gram matrix is the hyperparameters' posterior covariance.
    """
    width = np.minimum(spread, _WIDEST_SPREAD)
    learnt, directions = np.linalg.eigh(information * np.outer(width, width))
    precisions = 1 + np.maximum(learnt, 0)
    errors = (directions / precisions**0.5).T * width
    return -float(np.log(precisions).sum()) / 2, errors


class Point(Protocol):
    """A model at some hyperparameters."""

    @property
    def log_likelihood(self) -> float:
        """The log marginal likelihood."""

    def derivatives(self) -> Derivatives:
        """Return those of the log likelihood, by the hyperparameters."""


class Optimum(NamedTuple):
    """Where a search ended, and the information from which it took its last step."""

    values: FloatArray
    information: FloatArray
    n_iter: int
    converged: bool


def maximise(
    evaluate: Callable[[FloatArray], Point],
    starts: Iterable[FloatArray],
    hyperprior: Hyperprior,
    max_iter: int,
    tolerance: float = SMALL_GAIN,
) -> Optimum:
    """Go on from the best start, until a step promises a rise under ``tolerance``.

    That step is the last, and is taken without a check. Any other is shortened until
    the likelihood, with the hyperprior, rises.
    """

    def at(values: FloatArray) -> tuple[float, FloatArray, Point]:
        values = np.clip(values, hyperprior.lower, hyperprior.upper)
        point = evaluate(values)
        return point.log_likelihood + hyperprior.log_density(values), values, point

    height, values, point = max(map(at, starts), key=lambda trial: trial[0])
    for n_iter in range(1, max_iter + 1):
        slopes = point.derivatives()
        move, gain = newton_step(slopes, values, hyperprior, _REACH)
        if gain < tolerance:
            return Optimum(values + move, slopes.information, n_iter, True)
        trials = (at(values + length * move) for length in _BACKTRACKING)
        better = next((trial for trial in trials if trial[0] > height), None)
        # Along a flat ridge steps zigzag, and promise more than they bring.
        if better is None or OPTIMISM * (better[0] - height) < tolerance:
            return Optimum(values, slopes.information, n_iter, True)
        height, values, point = better
    return Optimum(values, slopes.information, max_iter, False)
