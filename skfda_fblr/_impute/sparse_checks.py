"""Whether scattered observations can be used."""

import warnings

import numpy as np

from .._core.design.observations import Observations, run_starts
from .._core.types import FloatArray


def check_learnable(observations: Observations, axis: int) -> None:
    """Refuse observations that cannot show a mean and a covariance."""
    sample, s, t, _ = observations
    if len(run_starts(sample)) == len(sample):
        raise ValueError(
            "No sample has two observed points, so the covariance cannot be known. "
            "Observe some samples at two or more points."
        )
    if len(run_starts(sample, s)) == len(t):
        raise ValueError(
            f"No sample has two points along axis {axis} at the same place on axis "
            f"{1 - axis}, so the covariance cannot be known. Check the axis argument, "
            f"or round the points of axis {1 - axis} so that they form rows."
        )
    if sample[0] == sample[-1]:
        raise ValueError(
            "Only 1 sample has observations, so the mean cannot be told from the "
            "variation about it. Fit on two or more samples."
        )


def inside_domain(
    observations: Observations, domain: FloatArray, axis: int
) -> Observations:
    """Drop the points at which the mean is not known."""
    inside = np.ones(len(observations.t), dtype=bool)
    for i, x in (1 - axis, observations.s), (axis, observations.t):
        low, high = domain[i]
        inside &= np.abs(x - (low + high) / 2) <= (high - low) * (0.5 + 1e-6)
    if inside.all():
        return observations
    where = f"outside the domain that fit saw, {domain.tolist()}"
    mend = "Check their units, or widen the domain_range of the training data."
    if not inside.any():
        raise ValueError(f"All points of X lie {where}. {mend}")
    warnings.warn(
        f"{np.count_nonzero(~inside)} point(s) {where} are ignored. {mend}",
        stacklevel=4,
    )
    return observations.select(inside)
