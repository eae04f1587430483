"""A covariate's smooth effect: a cubic smoothing spline, and perhaps a cycle beside it.

The straight part of the effect is an unpenalised covariate like any other. A ``Smooth``
holds the rest, as columns whose coefficients are independent under the prior.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import null_space

from ..._core.ridge import orthonormaliser
from ..._core.tensor import FloatArray
from ..._input.domain import NUMBERS, measured
from ..._input.table import are_dates

YEAR = 365.2425
# A curve that bends needs three knots, and one more leaves something to smooth.
FEWEST_VALUES = 4
_HARMONICS = 8


@dataclass(frozen=True)
class Smooth:
    """The penalised columns of one covariate x.

    With u for x mapped to [0, 1], and knots κ_j, a natural cubic spline is
    ``a + b u + Σ δ_j |u - κ_j|³``, where δ is orthogonal to 1 and κ. The integral of
    its squared second derivative is in proportion to ``Σ δ_j δ_k |κ_j - κ_k|³`` (Wood,
    2017, section 5.5). Beyond the knots it is straight.

    Attributes:
        name: The covariate's column in X.
        knots: In x's own unit, or in days since 1970.
        mixing: Takes 1, u and each ``|u - κ_j|³`` to the spline's columns. Over the
            training samples those are orthogonal to 1 and u, and their squares add up
            to one on average.
        period: That of the cycle, if there is one.
        cycle_means: The training means of the cycle's columns.
        measure: What x holds, such as numbers or dates.
    """

    name: Any
    knots: FloatArray
    mixing: FloatArray
    period: float | None
    cycle_means: FloatArray
    measure: str = NUMBERS

    @classmethod
    def fitted_to(
        cls, name: Any, x: FloatArray, period: float | None, measure: str = NUMBERS
    ) -> "Smooth":
        """Place ``10 + √n / 2`` knots at quantiles of x's n distinct values."""
        distinct = np.unique(x)
        count = min(len(distinct), 10 + int(len(distinct) ** 0.5 / 2))
        knots = np.quantile(distinct, np.linspace(0, 1, count))
        line, cubes = np.split(_radial(knots, knots), [2], axis=1)
        allowed = null_space(line.T)
        deltas = allowed @ orthonormaliser(allowed.T @ cubes @ allowed)
        line, cubes = np.split(_radial(x, knots), [2], axis=1)
        mixing = np.vstack([-np.linalg.lstsq(line, cubes @ deltas, None)[0], deltas])
        mixing *= len(x) ** 0.5 / np.linalg.norm(_radial(x, knots) @ mixing)
        return cls(name, knots, mixing, period, cycle(x, period).mean(axis=0), measure)

    def design(self, x: FloatArray) -> FloatArray:
        """Return the spline's columns at n values, and then the cycle's."""
        spline = _radial(x, self.knots) @ self.mixing
        return np.hstack([spline, cycle(x, self.period) - self.cycle_means])


def _radial(x: FloatArray, knots: FloatArray) -> FloatArray:
    """Return the columns 1, u and each ``|u - κ_j|³``."""
    u, sites = (x - knots[0]) / np.ptp(knots), (knots - knots[0]) / np.ptp(knots)
    return np.column_stack([np.ones(len(u)), u, np.abs(u[:, None] - sites) ** 3])


def cycle(x: FloatArray, period: float | None) -> FloatArray:
    """Return the cosine and sine of each harmonic h, over h²; none with no period.

    With standard normal coefficients that is the prior of a periodic cubic spline.
    """
    if period is None:
        return np.empty((len(x), 0))
    orders = np.arange(1, _HARMONICS + 1)
    angles = 2 * np.pi * np.outer(x / period % 1, orders)
    waves = np.stack([np.cos(angles), np.sin(angles)], axis=2) / orders[:, None] ** 2
    return waves.reshape(len(x), -1)


def yearly_period(days: FloatArray) -> float | None:
    """Return the length of a year if dates cover two, less their usual step."""
    step = np.median(np.diff(np.unique(days)))
    return YEAR if np.ptp(days) + step >= 2 * int(YEAR) else None


def as_numbers(column: pd.Series) -> tuple[pd.Series, str]:
    """Return a column with any dates or time spans in days, and what it measures."""
    present = column.notna().to_numpy()
    times = pd.Index(column[present]).infer_objects()
    if not (are_dates(times) or isinstance(times, pd.TimedeltaIndex)):
        return column, NUMBERS
    days = np.full(len(column), np.nan)
    days[present], measure = measured(times)
    return pd.Series(days, column.index, name=column.name), measure


def with_smoothed_columns(
    frame: Any, X: Any, measures: Mapping[Any, str | None]
) -> tuple[Any, dict[Any, str]]:
    """Put the smoothed columns of X among the covariates, as numbers.

    A column that ``positions`` names is no covariate otherwise.

    Args:
        frame: The covariates.
        X: The whole table.
        measures: What each smoothed column measured in training; ``None`` in training.

    Returns:
        The covariates, and what each smoothed column measures.
    """
    frame, seen = frame.copy() if measures else frame, {}
    for name, expected in measures.items():
        frame[name], seen[name] = as_numbers(X[name])
        if expected not in (None, seen[name]):
            raise ValueError(
                f"The covariate {name!r} holds {seen[name]}, but fit had {expected}. "
                "Pass the same kind."
            )
    return frame, seen
