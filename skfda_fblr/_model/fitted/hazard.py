"""A fitted Cox model: its equation, with the baseline that turns it into survival."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.special import ndtri, softmax

from ..._core.cox import Cox, concordance, events_expected, lifetimes
from ..._core.predictive import Predictive
from ..._core.types import BoolArray, FloatArray
from .results import Equation

# A trapezoid rule on the standard normal, to average over frailties and gaps.
_NODES = np.linspace(-4.5, 4.5, 37)
_SMALLEST_TAIL = 1e-15


def signed(event: BoolArray, time: FloatArray) -> FloatArray:
    """Return one number for each outcome: its time, negated if it was censored."""
    return np.where(event, time, -np.maximum(time, np.finfo(float).tiny))


def unsigned(y: FloatArray) -> tuple[BoolArray, FloatArray]:
    """Return the events and the times."""
    return y >= 0, np.abs(y)


@dataclass(frozen=True)
class Baseline:
    """The cumulative hazard at a linear predictor of zero, which rises in steps.

    Attributes:
        times: Those of the training samples' events, ascending.
        steps: The rise at each.
        spared: The part of it that tied events escape, by Efron's rule.
        end: The longest follow-up.
    """

    times: FloatArray = field(default_factory=lambda: np.empty(0))
    steps: FloatArray = field(default_factory=lambda: np.empty(0))
    spared: FloatArray = field(default_factory=lambda: np.empty(0))
    end: float = 0.0

    def at(self, times: FloatArray, side: Any = "right") -> FloatArray:
        """Return it at some times; on the ``"left"`` side, just before them."""
        return np.r_[0, np.cumsum(self.steps)][np.searchsorted(self.times, times, side)]


@dataclass(frozen=True)
class Lifetimes(Predictive):
    """Times to an event, at normal log hazard ratios. Outcomes are ``signed``."""

    baseline: Baseline = field(default_factory=Baseline)

    def survival(self, hazard: FloatArray) -> FloatArray:
        """Return the chance to outlast a baseline hazard; samples are its last axis."""
        nodes = _NODES if np.any(self.variance) else np.zeros(1)
        total: Any = 0.0
        for node, weight in zip(nodes, softmax(-(nodes**2) / 2), strict=True):
            logs = self.predictor + node * np.sqrt(self.variance)
            total += weight * np.exp(-events_expected(logs, hazard))
        return np.minimum(total, 1)

    def quantile_residuals(self, y: FloatArray, draws: Any) -> FloatArray:
        """Return normal scores that are positive where an event came early.

        An event lies somewhere in its step of the curve, and that of a censored sample
        somewhere in the rest of the curve. ``draws``, from 0 to 1, say where.
        """
        event, time = unsigned(y)
        # Before the first step no hazard was seen, which is not to say there is none.
        time = np.where(event, np.maximum(time, self.baseline.times[0]), time)
        after, before = (
            self.survival(self.baseline.at(time, side)) for side in ("right", "left")
        )
        chance = np.where(event, after + draws * (before - after), draws * after)
        return ndtri(np.clip(chance, _SMALLEST_TAIL, 1 - _SMALLEST_TAIL))

    def normal_scores(self, y: FloatArray) -> FloatArray:
        return self.quantile_residuals(y, 0.5)


@dataclass(frozen=True)
class Hazard(Equation):
    """An equation for the log hazard ratio to the mean training sample.

    Attributes:
        proportionality: The name of each predictor and covariate, and the p-value of a
            test that its effect is the same at all times.
    """

    baseline: Baseline = field(default_factory=Baseline)
    proportionality: tuple[tuple[Any, float], ...] = ()

    def predictive(
        self, mean: FloatArray, variance: FloatArray, gaps: FloatArray, known: Any = 0.0
    ) -> Lifetimes:
        law = super().predictive(mean, variance, gaps, known)
        return Lifetimes(self.family, mean, law.variance, baseline=self.baseline)

    def residuals(self, y: FloatArray, linear: FloatArray) -> FloatArray:
        """Return martingale residuals: each event less the hazard that it ran."""
        (event, time), baseline = unsigned(y), self.baseline
        step = np.minimum(
            np.searchsorted(baseline.times, time), len(baseline.times) - 1
        )
        is_tied = event & (baseline.times[step] == time)
        hazard = baseline.at(time) - is_tied * baseline.spared[step]
        return event - events_expected(linear, hazard)

    def errors(self) -> dict[str, float]:
        """Return the held-out concordance, and Cox and Snell's R² for each event."""
        review = self.review
        assert review is not None
        tested = np.isfinite(review.held_out)
        (event, time), weights = unsigned(review.y[tested]), review.weights[tested]
        y, risk = lifetimes(event, time, weights), review.held_out[tested]
        gain = weights @ (Cox().deviance(y, 0 * risk) - Cox().deviance(y, risk))
        return {
            "concordance": concordance(event, time, risk, weights),
            "r2": -np.expm1(-gain / (weights @ event or np.nan)),
        }
