"""The maximum-likelihood stationary kernel, from which the covariance fit starts."""

import numpy as np
from scipy.optimize import minimize

from ..._core.types import FloatArray
from .kernel import RowKernel, distances, matern
from .likelihood import Scatter, deviance, n_values

# The least nugget, as a share of the variance, that keeps the matrices invertible.
NUGGET_FLOOR = 1e-8
# Six parameters are settled well by this many patterns of points.
_MAX_PATTERNS = 300


def mean_square(scatters: list[Scatter]) -> float:
    """Return the mean square of the values, kept clear of zero."""
    total = sum(np.einsum("gii->", part.gram) for part in scatters)
    return max(float(total) / n_values(scatters), 1e-24)


def fit_stationary(
    scatters: list[Scatter], *, guess: float = 0.01, floor: float = 0.0
) -> RowKernel:
    """Fit the Matérn mixture and the nugget.

    Args:
        scatters: The centred rows.
        guess: The nugget's share of the variance at the start.
        floor: The least nugget.
    """
    step = -(-sum(len(part.t) for part in scatters) // _MAX_PATTERNS)
    scatters = [_thinned(part, step) for part in scatters]
    variance = mean_square(scatters)
    least = float(np.clip(floor / variance, NUGGET_FLOOR, 1))
    # The four weights and the nugget, as shares of the variance, then the length.
    start = [0.1, 0.3, 0.3, 0.2, max(guess, least), 0.15]
    bounds = [(1e-10, 1e3)] * 4 + [(least, 10), (1e-3, 10)]
    scaled = [part._replace(gram=part.gram / variance) for part in scatters]
    gaps = [distances(part.t, part.t) for part in scatters]
    result = minimize(
        objective,
        np.log(start),
        args=(scaled, gaps),
        jac=True,
        method="L-BFGS-B",
        bounds=np.log(bounds),
        options={"ftol": 1e-5, "gtol": 1e-3, "maxiter": 100},
    )
    found = np.exp(result.x)
    return RowKernel(variance * found[:4], float(found[5]), float(variance * found[4]))


def _thinned(part: Scatter, step: int) -> Scatter:
    """Keep one pattern in ``step``, and every one that stands for many rows."""
    if step == 1:
        return part
    keep = part.n_rows >= step * part.n_rows.mean()
    keep[::step] = True
    return Scatter._make(column[keep] for column in part)


def objective(
    logs: FloatArray, scatters: list[Scatter], gaps: list[FloatArray]
) -> tuple[float, FloatArray]:
    """Return the deviance per value, and its gradient in the log parameters."""
    parameters = np.exp(logs)
    rough, middle, smooth, _, nugget, length = parameters
    total, gradient = 0.0, np.zeros(6)
    for part, gap in zip(scatters, gaps, strict=True):
        covariance = matern(gap, parameters[:4], length) + nugget * np.eye(gap.shape[1])
        value, expected, seen = deviance(covariance, part)
        slope, x = expected - seen, gap / length
        term = slope * np.exp(-x)
        m0, m1, m2, m3 = term.sum(), *((term := term * x).sum() for _ in range(3))
        total += value
        gradient += [
            rough * m0,
            middle * (m0 + m1),
            smooth * (m0 + m1 + m2 / 3),
            parameters[3] * slope.sum(),
            nugget * np.einsum("gii->", slope),
            rough * m1 + middle * m2 + smooth * (m2 + m3) / 3,
        ]
    return total / n_values(scatters), gradient / n_values(scatters)
