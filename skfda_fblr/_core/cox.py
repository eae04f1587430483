"""Cox's partial likelihood as a family, with a test of its assumption and a score.

Given the baseline hazard, an event is a Poisson count, and that gives the working
response and weights. The baseline is estimated too, and the information that this
costs is a ``Nuisance``. Every sum over the risk sets is a running sum, so that a pass
over the samples costs one sort.

Sample i has the event indicator δ_i, the weight w_i and the log hazard ratio η_i.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import stats
from scipy.special import expit

from .families import LARGEST_LOG, Family, Nuisance, Working
from .observations import run_starts
from .tensor import BoolArray, FloatArray, IntArray

# A sample that left before the first event has no weight, and least squares needs some.
_LEAST_WEIGHT = 1e-9
# Efron's sum has a term for each event that a weight stands for, up to this many.
_MOST_REPEATS = 32
# The information is exact for this many columns. More are replaced by as many random
# mixtures, which find the leading directions (Halko, Martinsson and Tropp, 2011).
_EXACT_COLUMNS = 32
_ROUNDING = 1e-12


def lifetimes(event: Any, time: FloatArray, weight: Any = 1.0) -> np.ndarray:
    """Return the structured response that ``Cox`` takes, of shape ``(n,)``.

    It holds the samples' weights, because they enter the risk sets.
    """
    y = np.empty(len(time), [("event", float), ("time", float), ("weight", float)])
    y["event"], y["time"], y["weight"] = event, time, weight
    return y


class RiskSets:
    """Sums over the samples that are at risk at each event, with Efron's (1977) ties.

    A time with d tied events gives d *terms* of the partial likelihood, which is

        ``Σ_i w_i δ_i η_i - Σ_j s_j log T_j``,  with  ``T_j = Σ_i a_ij w_i exp(η_i)``.

    In term j, ``a_ij`` is one for a sample that outlives that time, and zero for one
    that left before it. For the tied events it is ``1 - f_j``, where the fraction f_j
    takes the values 0, 1 / d, ..., (d - 1) / d. With weights, d is the events' total
    weight: it is rounded to give the number of terms, which share it as their sizes.

    Args:
        y: The result of ``lifetimes``.
        predictor: η, of shape ``(n,)``.

    Attributes:
        times: The distinct times of events, the latest first.
        sizes: s_j, the weight of the events that each term stands for.
        time_index: Each term's index in ``times``.
    """

    def __init__(self, y: np.ndarray, predictor: FloatArray) -> None:
        # The latest come first, and who is censored at an event's time outlived it. So
        # each risk set is the first rows in this order, and its last rows are the ties.
        self._y, self._order = y, np.lexsort((y["event"], -y["time"]))
        event_rows = np.flatnonzero(y["event"][self._order])
        self._events = self._order[event_rows]
        self._first_events = run_starts(y["time"][self._events])
        self.times = y["time"][self._events[self._first_events]]
        n_tied = np.diff(self._first_events, append=len(event_rows))
        self._tie_starts = event_rows[self._first_events]
        self._tie_ends = self._tie_starts + n_tied

        self._event_weights = (y["event"] * y["weight"])[self._events]
        deaths = _sum_runs(self._event_weights, self._first_events)
        n_terms = np.clip(np.rint(deaths), 1, _MOST_REPEATS * n_tied).astype(int)
        self._first_terms = np.cumsum(n_terms) - n_terms
        self.time_index = at = np.repeat(np.arange(len(n_terms)), n_terms)
        self.sizes = (deaths / n_terms)[at]
        midpoints = (np.arange(len(at)) - self._first_terms[at] + 0.5) / n_terms[at]
        self._fractions = np.maximum(midpoints - 0.5 / deaths[at], 0)

        # Risks are relative to the largest, which keeps T_j and its inverse finite.
        self._log_unit = predictor.max()
        self._risks = np.exp(np.maximum(predictor - self._log_unit, -LARGEST_LOG))
        self._totals = self._sums(np.ones((len(predictor), 1)))

    def means(self, columns: FloatArray) -> FloatArray:
        """Return ``m_j = Σ_i a_ij w_i exp(η_i) x_i / T_j``, each term's mean of x.

        ``columns`` has the shape ``(n, p)``, and the result ``(terms, p)``.
        """
        return self._sums(columns) / self._totals

    def integrals(self, values: FloatArray) -> FloatArray:
        """Return ``Σ_j v_j a_ij exp(η_i) s_j / T_j``: v over each sample's hazard.

        ``values`` has the shape ``(terms, p)``, and the result ``(n, p)``.
        """
        rates = values * (self.sizes[:, None] / self._totals)
        spared = rates * self._fractions[:, None]
        # A running sum from the end gives each step to all the rows before it.
        steps = np.zeros((len(self._y) + 1, values.shape[1]))
        steps[self._tie_ends] = self._by_time(rates - spared)
        steps[self._tie_starts] += self._by_time(spared)
        integrals = np.empty(steps[1:].shape)
        integrals[self._order] = np.cumsum(steps[:0:-1], axis=0)[::-1]
        return integrals * self._risks[:, None]

    def expected(self) -> FloatArray:
        """Return E_i, each sample's cumulative hazard over its follow-up."""
        return self.integrals(np.ones((len(self.sizes), 1)))[:, 0]

    def hazards(self) -> tuple[FloatArray, FloatArray]:
        """Return the baseline hazard at each of ``times``, and what its events escape.

        These are the sums of ``s_j / T_j`` and of ``f_j s_j / T_j`` over its terms.
        """
        rates = self.sizes / self._totals[:, 0] * np.exp(-self._log_unit)
        return self._by_time(rates), self._by_time(rates * self._fractions)

    def log_totals(self) -> FloatArray:
        """Return L_i, the mean ``log T_j`` at each sample's event; zero if censored."""
        logs = self.sizes * (np.log(self._totals[:, 0]) + self._log_unit)
        means = self._by_time(logs) / self._by_time(self.sizes)
        by_sample = np.zeros(len(self._y))
        by_sample[self._events] = np.repeat(means, self._tie_ends - self._tie_starts)
        return by_sample

    def information(self, columns: FloatArray, factors: FloatArray) -> FloatArray:
        """Return ``Σ_j g_j s_j Cov_j(x)``, where term j weights x as ``means`` does.

        ``columns`` is x, of shape ``(n, p)``, and ``factors`` is g, of shape
        ``(terms,)``. With g = 1 this is the information about the coefficients of x.
        """
        weights = self._y["weight"] * self.integrals(factors[:, None])[:, 0]
        means = self.means(columns)
        between = (means.T * self.sizes * factors) @ means
        return (columns.T * weights) @ columns - between

    def schoenfeld(self, columns: FloatArray) -> FloatArray:
        """Return the Schoenfeld residuals ``Σ_i w_i δ_i x_i - Σ_j s_j m_j``.

        The sums are over one time's events and terms: the shape is ``(times, p)``.
        """
        observed = self._event_weights[:, None] * columns[self._events]
        expected = self.means(columns) * self.sizes[:, None]
        return _sum_runs(observed, self._first_events) - self._by_time(expected)

    def _sums(self, columns: FloatArray) -> FloatArray:
        """Return ``Σ_i a_ij w_i exp(η_i) x_i``, in units of the largest risk."""
        risks = (self._risks * self._y["weight"])[self._order, None]
        running = np.zeros((len(columns) + 1, columns.shape[1]))
        np.cumsum(risks * columns[self._order], axis=0, out=running[1:])
        with_ties = running[self._tie_ends[self.time_index]]
        without_ties = running[self._tie_starts[self.time_index]]
        return with_ties + self._fractions[:, None] * (without_ties - with_ties)

    def _by_time(self, terms: FloatArray) -> FloatArray:
        """Add up the rows of the terms that share a time."""
        return _sum_runs(terms, self._first_terms)


def _sum_runs(rows: FloatArray, starts: IntArray) -> FloatArray:
    """Add up each run of consecutive rows, given the index at which each starts."""
    return rows if len(rows) == len(starts) else np.add.reduceat(rows, starts)


@dataclass(frozen=True)
class Cox(Family):
    """Times to an event, whose hazards are proportional to ``exp(η)``.

    The response is the result of ``lifetimes``. A constant in η does not change the
    likelihood, so the intercept keeps the mean of η at zero. E and L are the
    ``expected`` and ``log_totals`` of ``RiskSets``.

    Attributes:
        odds: About the odds of an event, against censoring, at η = 0.
    """

    name = "cox"
    has_identity_link = False
    has_free_variance = False
    odds: float = 1.0

    def sides(self, y: FloatArray) -> FloatArray:
        """Return -1 where an event indicator is zero, and else 0."""
        return -1.0 * (y == 0)

    def between_groups(self, variance: float) -> tuple[Any, Any]:
        """Return the attenuation of log hazard ratios by frailties of this variance.

        They add their variance to π² / 6, that of the log of an exponential time.
        """
        return (1 + variance / (np.pi**2 / 6)) ** -0.5, 0.0

    def constant(
        self, y: np.ndarray, offset: FloatArray, weights: FloatArray
    ) -> FloatArray:
        """Return the centred offset."""
        return offset - np.average(offset, weights=weights)

    def working(self, y: np.ndarray, predictor: FloatArray) -> Working:
        """Return the Poisson working response ``η + (δ - E) / E``, and weights E."""
        expected = RiskSets(y, predictor).expected()
        weights = np.maximum(expected, _LEAST_WEIGHT)
        return predictor + (y["event"] - expected) / weights, weights

    def nuisance(
        self,
        y: np.ndarray,
        predictor: FloatArray,
        weights: FloatArray,
        tables: list[FloatArray],
    ) -> Nuisance:
        """Return the information that is lost by estimating the baseline hazard.

        The information about the coefficients of x is the Poisson one, ``x' W x`` with
        ``W = diag(w E)``, less ``Σ_j s_j m_j m_j'``. Let B be an orthonormal basis for
        the terms' means m of η and of the tables, and ``S = integrals(B) / E``. Then
        for those columns, the information about η acts as ``W - W S S' W``.

        With ``S' W S = V Λ V'``, Woodbury's identity gives its inverse as
        ``W⁻¹ + F F'``, where ``F = S V (I - Λ)^(-1/2)``. For the score
        ``u = w (δ - E)``, Newton's step gains ``F F' u``, and the log marginal
        likelihood gains ``(|F' u|² - log det(I - Λ)) / 2``.
        """
        sets = RiskSets(y, predictor)
        columns = np.column_stack([predictor, *map(_sketch, tables)])
        basis = _centred_basis(sets.means(columns), sets.sizes)
        expected = sets.expected()
        floored = np.maximum(expected, _LEAST_WEIGHT)
        slopes = sets.integrals(basis) / floored[:, None]
        lost, vectors = np.linalg.eigh((slopes.T * y["weight"] * floored) @ slopes)
        kept = np.maximum(1 - lost, _LEAST_WEIGHT)
        # The weights of a fold are those in y, times a constant.
        rescaled = kept * weights.sum() / y["weight"].sum()
        features = slopes @ (vectors / np.sqrt(rescaled))
        scores = (weights * (y["event"] - expected)) @ features
        constant = float(scores @ scores - np.log(kept).sum()) / 2
        return Nuisance(features, features @ scores, constant)

    def log_likelihood(self, y: np.ndarray, predictor: FloatArray) -> FloatArray:
        """Return ``δ (η - L)``, whose weighted sum is the log partial likelihood."""
        return y["event"] * (predictor - RiskSets(y, predictor).log_totals())

    def deviance(self, y: np.ndarray, predictor: FloatArray) -> FloatArray:
        """Return ``2 [E - δ (1 + η - L + L₀ + log E₀)]``, with L₀ and E₀ at η = 0.

        Its weighted sum is -2 times the log partial likelihood, plus a constant, but a
        censored sample has a share of it too. At η = 0 it is the Poisson deviance of
        the events. A sample whose η is NaN is in no risk set, and gets NaN.
        """
        deviance, is_predicted = np.full(len(y), np.nan), np.isfinite(predictor)
        y, predictor = y[is_predicted], predictor[is_predicted]
        sets, null = RiskSets(y, predictor), RiskSets(y, 0 * predictor)
        log_mean = predictor - sets.log_totals() + null.log_totals()
        log_mean += np.log(np.maximum(null.expected(), _LEAST_WEIGHT))
        deviance[is_predicted] = 2 * (sets.expected() - y["event"] * (1 + log_mean))
        return deviance

    def information(self, predictor: FloatArray) -> FloatArray:
        """Return the chance of an event, if it and censoring have exponential times."""
        return np.maximum(expit(predictor + np.log(self.odds)), _LEAST_WEIGHT)

    def distribution(self, mean: FloatArray) -> Any:
        """Return the distribution of the cumulative baseline hazard at the event."""
        return stats.expon(scale=np.exp(-mean))

    def reported(self, scale: float) -> dict[str, float]:
        """Return no parameters."""
        return {}


def _sketch(table: FloatArray) -> FloatArray:
    """Return a few random mixtures of a wide table's columns; a narrow one as it is."""
    if table.shape[1] <= _EXACT_COLUMNS:
        return table
    return table @ np.random.default_rng(0).normal(size=(len(table.T), _EXACT_COLUMNS))


def _centred_basis(columns: FloatArray, weights: FloatArray) -> FloatArray:
    """Return a basis B of the centred columns, with ``B' diag(weights) B = I``."""
    columns = columns / np.sqrt(weights @ columns**2 + 1e-300)
    columns -= weights @ columns / (weights.sum() or 1.0)
    values, vectors = np.linalg.eigh((columns.T * weights) @ columns)
    is_positive = values > _ROUNDING
    return columns @ (vectors[:, is_positive] / np.sqrt(values[is_positive]))


def proportionality(
    y: np.ndarray, predictor: FloatArray, parts: list[FloatArray]
) -> FloatArray:
    """Test, for each set of columns, whether its effect is the same at all times.

    This is Grambsch and Therneau's (1994) score test of γ = 0 in the coefficient
    ``β + γ g(t)``, where g is the centred rank of the event's time. Let r(t) be the
    Schoenfeld residuals, and I_k the ``information`` with the factors ``g^k``. The
    efficient score is ``Σ g r - I_1 I_0⁻¹ Σ r``, where a penalised fit does not make
    ``Σ r`` zero. Its covariance is ``I_2 - I_1 I_0⁻¹ I_1``.

    Args:
        y: The result of ``lifetimes``.
        predictor: The fitted η, of shape ``(n,)``.
        parts: The sets of columns, each of shape ``(n, p)``.

    Returns:
        A chi-squared p-value for each set. It is NaN where the data cannot tell.
    """
    sets, columns = RiskSets(y, predictor), np.hstack(parts)
    columns = columns - columns.mean(axis=0)
    columns /= np.abs(columns).max(axis=0) + 1e-300
    deaths = np.bincount(sets.time_index, sets.sizes)
    trend = (np.cumsum(deaths) - deaths / 2) / deaths.sum() - 0.5
    moments = [sets.information(columns, trend[sets.time_index] ** k) for k in range(3)]
    residuals = sets.schoenfeld(columns)
    slopes = moments[1] @ np.linalg.pinv(moments[0], _ROUNDING, hermitian=True)
    scores = trend @ residuals - slopes @ residuals.sum(axis=0)
    covariance = moments[2] - slopes @ moments[1]
    p_values, ends = [], np.cumsum([len(part.T) for part in parts])
    for tested in np.split(np.arange(len(scores)), ends[:-1]):
        values, vectors = np.linalg.eigh(covariance[np.ix_(tested, tested)])
        used = values > _ROUNDING * deaths.sum()
        statistic = np.sum((scores[tested] @ vectors[:, used]) ** 2 / values[used])
        p_values.append(stats.chi2.sf(statistic, used.sum()))
    return np.array(p_values)


def concordance(
    event: BoolArray, time: FloatArray, risk: FloatArray, weights: FloatArray
) -> float:
    """Return Harrell's C: the share of pairs in which the higher risk failed first.

    A pair is an event and a sample that outlived it, and has the product of their
    weights. Equal risks count as half. The result is NaN if there is no pair. Every
    argument has the shape ``(n,)``.

    With the latest first, those who outlived an event are the first m samples. As in a
    Fenwick tree, these split into one aligned block of 2^k samples for each bit k that
    is set in m. One sort for each k orders all such blocks by risk, and a binary search
    then finds the weight of the lower risks. So the cost is O(n log² n).
    """
    order = np.lexsort((event, -time))
    event, time, weights = event[order], time[order], weights[order]
    ranks = np.unique(risk[order], return_inverse=True)[1]
    events = np.flatnonzero(event)
    n_outliving = events[np.searchsorted(-time[events], -time[events])]
    pairs = weights[events] @ np.r_[0, np.cumsum(weights)][n_outliving]
    concordant, n = 0.0, len(ranks)
    for bit in range(n.bit_length()):
        keys = (np.arange(n) >> bit) * n + ranks
        by_key = np.argsort(keys, kind="stable")
        running, keys = np.r_[0, np.cumsum(weights[by_key])], keys[by_key]
        has_bit = (n_outliving >> bit) % 2 == 1
        block, rows = (n_outliving[has_bit] >> bit) - 1, events[has_bit]
        below = running[np.searchsorted(keys, block * n + ranks[rows], "left")]
        up_to = running[np.searchsorted(keys, block * n + ranks[rows], "right")]
        concordant += weights[rows] @ ((below + up_to) / 2 - running[block << bit])
    return float(concordant / pairs) if pairs else np.nan
