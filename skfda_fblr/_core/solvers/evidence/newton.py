"""Newton steps on the log evidence, with the average information as curvature.

SciPy's optimisers do not serve: a sum of terms needs single steps between sweeps of
block descent, and the same curvature gives the Occam factor and the wider bands.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol, TypeVar

import numpy as np

from ...linalg.linear import Ridge
from ...types import FloatArray
from ..problem import LeastSquares
from ..reweighting import OPTIMISM, negligible
from .priors import Hyperprior

# A search ends once a step promises less log evidence than this.
SMALL_GAIN = 0.05
# The Occam factor counts a flat prior on a log scale as one of this spread.
_WIDEST_SPREAD = 4.0
# The evidence is near quadratic while a log length or smoothness moves this far, and
# over a longer stretch of a log scale.
_REACH, _SCALE_REACH = 1.5, 2.5
# Levenberg's dampings, from none to enough for any gradient; the least that keeps a
# step within reach is taken.
_DAMPINGS = 0.1 * (2.0 ** np.arange(60) - 1)[:, None]
# Shares of a step to try. If a tenth does not rise, rounding has taken over.
_BACKTRACKING = 1.0, 0.4, 0.1
_PATH_FACTORS = np.logspace(-4, 4, 49)


class Step(NamedTuple):
    """A proposed move of the hyperparameters.

    Attributes:
        gain: The rise in log evidence that it promises.
        occam: What integrating the hyperparameters out adds to the log evidence.
        shifts: The hyperparameters' uncertainty, as ``Ridge.covariance`` takes it
            (Kass and Steffey's first-order correction).
    """

    move: FloatArray
    gain: float
    occam: float
    information: FloatArray
    shifts: FloatArray


def newton_step(
    problem: LeastSquares,
    ridge: Ridge,
    slopes: tuple[FloatArray, FloatArray, FloatArray],
    values: FloatArray,
    hyperprior: Hyperprior,
    reach: float,
) -> Step:
    """Propose a step inside a trust region.

    Args:
        problem: Says whether the noise is known or profiled out.
        ridge: The fit at the current hyperparameters.
        slopes: With ``H`` the derivative of the weights' prior covariance by each
            hyperparameter, and ``T`` the explained covariance: the rows ``H @ mean``,
            the traces of ``H @ T``, and the matrix of those rows' products under
            ``T``.
        values: The current hyperparameters.
        hyperprior: Their prior.
        reach: The largest move of a shape; a scale may move further.
    """
    moved, traces, products = slopes
    noise = problem.noise(ridge.minimum)
    fit = moved @ ridge.mean.ravel() / noise
    information = products / noise / 2
    if not problem.known_noise:
        information = information - np.outer(fit, fit) / (2 * problem.dof)
    centre, spread, lower, upper = hyperprior
    gradient = (fit - traces) / 2 - (values - centre) / spread**2

    pinned = np.where(gradient < 0, values <= lower, values >= upper)
    limit = np.where(spread > _WIDEST_SPREAD, _SCALE_REACH, 1.0) * reach * ~pinned
    curvature = (information + np.diag(spread**-2.0)) * np.outer(limit, limit)
    bends, directions = np.linalg.eigh(curvature)
    along = (gradient * limit) @ directions
    moves = (along / (np.maximum(bends, 1e-12) + _DAMPINGS)) @ directions.T
    move = limit * moves[np.argmax(np.abs(moves).max(axis=1) <= 1)]
    move = np.clip(values + move, lower, upper) - values

    width = np.minimum(spread, _WIDEST_SPREAD)
    learnt, directions = np.linalg.eigh(information * np.outer(width, width))
    precisions = 1 + np.maximum(learnt, 0)
    occam = -float(np.log(precisions).sum()) / 2
    shifts = (directions / np.sqrt(precisions * noise)).T * width @ moved
    return Step(move, abs(float(gradient @ move)) / 2, occam, information, shifts)


class Point(Protocol):
    """A linear model at some hyperparameters."""

    ridge: Ridge

    def slopes(self) -> tuple[FloatArray, FloatArray]:
        """Return the rows ``H @ mean`` and the traces of ``H @ T``."""


P = TypeVar("P", bound=Point)


class Optimum(NamedTuple):
    """Where a climb ended."""

    values: FloatArray
    log_evidence: float
    shifts: FloatArray
    n_iter: int
    converged: bool


def climb(
    problem: LeastSquares,
    evaluate: Callable[[FloatArray], P],
    start: FloatArray,
    hyperprior: Hyperprior,
    max_iter: int,
    hopeless: float = -np.inf,
) -> tuple[P, Optimum]:
    """Maximise the evidence of a linear model, unless it stays ``hopeless``."""

    def height(point: P, values: FloatArray) -> float:
        evidence = problem.log_evidence(point.ridge.minimum, point.ridge.log_det)
        return evidence + hyperprior.log_density(values)

    values, point = start, evaluate(start)
    n_iter, rise = 0, np.inf
    while True:
        n_iter += 1
        moved, traces = point.slopes()
        slopes = moved, traces, point.ridge.explained_products(moved)
        step = newton_step(problem, point.ridge, slopes, values, hyperprior, _REACH)
        # Near a white kernel steps zigzag, and promise more than they bring.
        small = negligible(SMALL_GAIN, point.ridge.degrees_of_freedom)
        converged = max(step.gain / OPTIMISM, min(step.gain, rise)) < small
        converged |= (
            height(point, values) + step.occam + OPTIMISM * step.gain < hopeless
        )
        if converged or n_iter >= max_iter:
            break
        for length in _BACKTRACKING:
            trial_values = values + length * step.move
            trial = evaluate(trial_values)
            rise = height(trial, trial_values) - height(point, values)
            if rise > 0:
                values, point = trial_values, trial
                break
        else:
            converged = True
            break
    evidence = height(point, values) + step.occam
    return point, Optimum(values, evidence, step.shifts, n_iter, converged)


def evidence_path(problem: LeastSquares, ridge: Ridge) -> tuple[FloatArray, FloatArray]:
    """Return factors on the whole penalty, and minus the log evidence at each."""
    minima, log_dets = ridge.path(_PATH_FACTORS)
    return _PATH_FACTORS, -np.array(list(map(problem.log_evidence, minima, log_dets)))
