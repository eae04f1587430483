"""A fitted Cox model: its linear predictor, and the baseline that gives survival."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.special import softmax

from ..._core.cox import Cox, concordance, lifetimes
from ..._core.families import LARGEST_LOG
from ..._core.predictive import Predictive, normal_quantile
from ..._core.tensor import BoolArray, FloatArray
from ..._input.responses import TIED
from .results import Result

# A trapezoid rule on the standard normal, to average over frailties and gaps.
_NODES = np.linspace(-4.5, 4.5, 37)


def signed(event: BoolArray, time: FloatArray) -> FloatArray:
    """Return one number for each outcome: its time, negated if it was censored."""
    return np.where(event, time, -np.maximum(time, np.finfo(float).tiny))


def unsigned(y: FloatArray) -> tuple[BoolArray, FloatArray]:
    """Undo ``signed``: return the event indicators and the times."""
    return y >= 0, np.abs(y)


def _hazard_ratio(predictor: FloatArray) -> FloatArray:
    """Return the exponential of a linear predictor, kept finite."""
    return np.exp(np.minimum(predictor, LARGEST_LOG))


@dataclass(frozen=True)
class Baseline:
    """H₀(t), the cumulative hazard at a linear predictor of zero: a step function.

    It is Breslow's estimate, with Efron's correction for ties; see ``RiskSets``.

    Attributes:
        times: The distinct times of the training samples' events, ascending.
        steps: The rise at each.
        spared: The part of each rise that the tied events themselves escape.
        end: The longest follow-up.
    """

    times: FloatArray = field(default_factory=lambda: np.empty(0))
    steps: FloatArray = field(default_factory=lambda: np.empty(0))
    spared: FloatArray = field(default_factory=lambda: np.empty(0))
    end: float = 0.0

    def at(self, times: FloatArray, side: Any = "right") -> FloatArray:
        """Return H₀ at some times; on the ``"left"`` side, just before them."""
        times = times * (1 + TIED if side == "right" else 1 - TIED)
        return np.r_[0, np.cumsum(self.steps)][np.searchsorted(self.times, times, side)]


@dataclass(frozen=True)
class Lifetimes(Predictive):
    """Times to an event, at normal log hazard ratios η. Outcomes are ``signed``."""

    baseline: Baseline = field(default_factory=Baseline)

    def survival(self, hazard: FloatArray) -> FloatArray:
        """Return ``S = E exp(-H₀ exp(η))``, the chance to survive, by quadrature in η.

        ``hazard`` holds values of H₀. Its last axis broadcasts against the samples.
        """
        nodes = _NODES if np.any(self.variance) else np.zeros(1)
        total: Any = 0.0
        for node, weight in zip(nodes, softmax(-(nodes**2) / 2), strict=True):
            ratios = _hazard_ratio(self.predictor + node * np.sqrt(self.variance))
            total += weight * np.exp(-ratios * hazard)
        return np.minimum(total, 1)

    def quantile_residuals(self, y: FloatArray, draws: Any) -> FloatArray:
        """Return ``Φ⁻¹(S(T))``, which is positive where the event time T came early.

        After an event at t, S(T) lies between S(t) and S just before t. After censoring
        at t, it lies between 0 and S(t). ``draws``, from 0 to 1, say where. If they are
        uniform, the residuals are standard normal (Dunn and Smyth, 1996).
        """
        event, time = unsigned(y)
        # Before the first step no hazard was seen, which is not to say there is none.
        time = np.where(event, np.maximum(time, self.baseline.times[0]), time)
        after = self.survival(self.baseline.at(time))
        before = self.survival(self.baseline.at(time, "left"))
        chance = np.where(event, after + draws * (before - after), draws * after)
        return normal_quantile(chance)


@dataclass
class CoxResult(Result):
    """The results of a Cox model. η is the log hazard ratio to the mean sample.

    Attributes:
        baseline: The cumulative hazard of that sample.
        proportionality: The name of each predictor and covariate, and the p-value of a
            test that its effect is the same at all times.
    """

    baseline: Baseline = field(default_factory=Baseline)
    proportionality: tuple[tuple[Any, float], ...] = ()

    def predictive(
        self, mean: FloatArray, variance: FloatArray, gaps: FloatArray, known: Any = 0.0
    ) -> Lifetimes:
        """Return the distribution of the samples' times to an event."""
        total_variance = super().predictive(mean, variance, gaps, known).variance
        return Lifetimes(self.family, mean, total_variance, baseline=self.baseline)

    def residuals(self, y: FloatArray, linear: FloatArray) -> FloatArray:
        """Return the martingale residuals ``δ - H₀(t) exp(η)``, with Efron's ties."""
        event, time = unsigned(y)
        times = self.baseline.times
        step = np.minimum(np.searchsorted(times, time), len(times) - 1)
        is_tied = event & (times[step] == time)
        hazard = self.baseline.at(time) - is_tied * self.baseline.spared[step]
        return event - _hazard_ratio(linear) * hazard

    def errors(self) -> dict[str, float]:
        """Return the concordance of the held-out predictions, and their R².

        That is Cox and Snell's ``1 - exp(-G / d)``, where G is the fall in deviance
        from η = 0, and d counts the events in place of the samples.
        """
        validation = self.validation
        assert validation is not None
        tested = np.isfinite(validation.reported)
        event, time = unsigned(validation.y[tested])
        risk, weights = validation.reported[tested], validation.weights[tested]
        y = lifetimes(event, time, weights)
        gain = weights @ (Cox().deviance(y, 0 * risk) - Cox().deviance(y, risk))
        r2 = -np.expm1(-gain / (weights @ event or np.nan))
        return {"concordance": concordance(event, time, risk, weights), "r2": r2}
