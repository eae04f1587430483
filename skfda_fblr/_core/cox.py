"""Cox's partial likelihood, with Efron's ties, as a family.

Given the baseline hazard, an event is a Poisson count, and that gives the working
response and weights. The baseline is not given, and what that costs is a ``Nuisance``.
Every sum over the risk sets is a running sum, so a pass costs one sort.
"""

from copy import copy
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import stats
from scipy.special import expit

from .design.observations import run_starts
from .families import Family, Nuisance, Working
from .types import BoolArray, FloatArray

# A sample that left before the first event has no weight, and least squares needs some.
_LEAST_WEIGHT = 1e-9
# Keeps every risk set's total, and its inverse, finite.
_WIDEST_LOG = 300.0
# Efron's sum has a term for each event that a weight stands for, up to this many.
_MOST_REPEATS = 32
# The baseline's cost is exact for this many columns. Of more it is taken along as many
# random mixtures, which find the costly directions (Halko, Martinsson and Tropp, 2011).
_EXACT_COLUMNS = 32
_ROUNDING = 1e-12


def lifetimes(event: Any, time: FloatArray, weight: Any = 1.0) -> np.ndarray:
    """Return the response that ``Cox`` takes. Risk sets need the samples' weights."""
    y = np.empty(len(time), [("event", float), ("time", float), ("weight", float)])
    y["event"], y["time"], y["weight"] = event, time, weight
    return y


class RiskSets:
    """Who was at risk at each event, and with what share of the hazard.

    Events at one time give a *term* each. In successive terms the tied samples are at
    risk less and less (Efron, 1977).

    Attributes:
        times: The distinct times of events, the latest first.
        sizes: The weight of the events that each term stands for.
        at: Each term's place in ``times``.
    """

    def __init__(self, y: np.ndarray, predictor: FloatArray) -> None:
        # The latest come first, and who is censored at an event's time outlived it.
        self._y, self._order = y, np.lexsort((y["event"], -y["time"]))
        rows = np.flatnonzero(y["event"][self._order])
        self._events = self._order[rows]
        self._firsts = run_starts(times := y["time"][self._events])
        counts = np.diff(self._firsts, append=len(rows))
        self._starts = rows[self._firsts]
        self._ends, self.times = self._starts + counts, times[self._firsts]

        deaths = self._by_event((y["event"] * y["weight"])[self._events])
        terms = np.clip(np.rint(deaths), 1, _MOST_REPEATS * counts).astype(int)
        self._first_terms = np.cumsum(terms) - terms
        self.at = at = np.repeat(np.arange(len(terms)), terms)
        self.sizes = (deaths / terms)[at]
        middles = (np.arange(len(at)) - self._first_terms[at] + 0.5) / terms[at]
        self._gone = np.maximum(middles - 0.5 / deaths[at], 0)

        self._weigh(predictor)

    def at_predictor(self, predictor: FloatArray) -> "RiskSets":
        """Return the same sets with other risks."""
        (sets := copy(self))._weigh(predictor)
        return sets

    def _weigh(self, predictor: FloatArray) -> None:
        self._top = predictor.max()
        self._risks = np.exp(np.maximum(predictor - self._top, -_WIDEST_LOG))
        self._totals = self._sums(np.ones((len(predictor), 1)))

    def means(self, columns: FloatArray) -> FloatArray:
        """Return each term's mean of some columns, over those at risk."""
        return self._sums(columns) / self._totals

    def shared_out(self, columns: FloatArray) -> FloatArray:
        """Share each term's row, times its size, among the units of weight at risk."""
        rates = columns * (self.sizes[:, None] / self._totals)
        gone = rates * self._gone[:, None]
        steps = np.zeros((len(self._y) + 1, columns.shape[1]))
        steps[self._ends] = self._by_time(rates - gone)
        steps[self._starts] += self._by_time(gone)
        found = np.empty(steps[1:].shape)
        found[self._order] = np.cumsum(steps[:0:-1], axis=0)[::-1]
        found *= self._risks[:, None]
        return found

    def expected(self) -> FloatArray:
        """Return how many events each sample was expected to have while followed."""
        return self.shared_out(np.ones((len(self.at), 1)))[:, 0]

    def hazards(self) -> tuple[FloatArray, FloatArray]:
        """Return the baseline at each of ``times``, and what its events are spared."""
        rates = self.sizes / self._totals[:, 0] * np.exp(-self._top)
        return self._by_time(rates), self._by_time(rates * self._gone)

    def log_totals(self) -> FloatArray:
        """Return, for each sample with an event, its terms' mean log total of risk."""
        logs = self.sizes * (np.log(self._totals[:, 0]) + self._top)
        means, found = self._by_time(logs) / self._by_time(self.sizes), 0 * self._risks
        found[self._events] = np.repeat(means, self._ends - self._starts)
        return found

    def information(self, columns: FloatArray, factors: FloatArray) -> FloatArray:
        """Add up the columns' covariances in the terms, times a factor for each."""
        weights = self._y["weight"] * self.shared_out(factors[:, None])[:, 0]
        means = self.means(columns)
        between = (means.T * self.sizes * factors) @ means
        return (columns.T * weights) @ columns - between

    def schoenfeld(self, columns: FloatArray) -> FloatArray:
        """Return, at each of ``times``, the events' sums less what was expected."""
        weights = (self._y["event"] * self._y["weight"])[self._events, None]
        expected = self._by_time(self.means(columns) * self.sizes[:, None])
        return self._by_event(weights * columns[self._events]) - expected

    def _sums(self, columns: FloatArray) -> FloatArray:
        risks = (self._risks * self._y["weight"])[self._order, None]
        running = np.zeros((len(columns) + 1, columns.shape[1]))
        np.cumsum(risks * columns[self._order], axis=0, out=running[1:])
        sums = running[self._ends[self.at]]
        return sums + self._gone[:, None] * (running[self._starts[self.at]] - sums)

    def _by_time(self, terms: FloatArray) -> FloatArray:
        if len(terms) == len(self.times):
            return terms
        return np.add.reduceat(terms, self._first_terms)

    def _by_event(self, events: FloatArray) -> FloatArray:
        return np.add.reduceat(events, self._firsts) if len(events) else events


@dataclass(frozen=True)
class Cox(Family):
    """Times to an event, whose hazards are in the ratio of ``exp(predictor)``.

    The likelihood has no level, so the intercept keeps the predictors' mean at zero.

    Attributes:
        odds: About those of an event, against censoring, at a predictor of zero.
    """

    name = "cox"
    has_units = False
    has_free_variance = False
    odds: float = 1.0

    def sides(self, y: FloatArray) -> FloatArray:
        return -1.0 * (y == 0)

    def between_groups(self, variance: float) -> tuple[Any, Any]:
        # Hazard ratios are reported within a group, and are flatter across groups: the
        # frailty adds its variance to that of an exponential time's logarithm.
        return (1 + variance / (np.pi**2 / 6)) ** -0.5, 0.0

    def constant(
        self, y: np.ndarray, offset: FloatArray, weights: FloatArray
    ) -> FloatArray:
        return offset - np.average(offset, weights=weights)

    def working(self, y: np.ndarray, predictor: FloatArray) -> Working:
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
        sets, own = RiskSets(y, predictor), y["weight"]
        # The information is the Poisson one, less the spread of the risk sets' means.
        # Only the part of it that the columns could meet is needed.
        probes = np.column_stack([predictor, *map(_narrowed, tables)])
        basis = _centred_basis(sets.means(probes), sets.sizes)
        expected = sets.expected()
        floored = np.maximum(expected, _LEAST_WEIGHT)
        slopes = sets.shared_out(basis) / floored[:, None]
        lost, vectors = np.linalg.eigh((slopes.T * own * floored) @ slopes)
        kept = np.maximum(1 - lost, _LEAST_WEIGHT)
        features = slopes @ (vectors / np.sqrt(kept * weights.sum() / own.sum()))
        effects = (weights * (y["event"] - expected)) @ features
        return Nuisance(
            features,
            features @ effects,
            float(effects @ effects - np.log(kept).sum()) / 2,
        )

    def log_likelihood(self, y: np.ndarray, predictor: FloatArray) -> FloatArray:
        return y["event"] * (predictor - RiskSets(y, predictor).log_totals())

    def deviance(self, y: np.ndarray, predictor: FloatArray) -> FloatArray:
        """Share the partial likelihood out, so that a censored sample has a part too.

        With no predictor this is the Poisson deviance of the events. A sample whose
        predictor is NaN is in no risk set.
        """
        found, rows = np.full(len(y), np.nan), np.isfinite(predictor)
        y, predictor = y[rows], predictor[rows]
        sets = RiskSets(y, predictor)
        null = sets.at_predictor(0 * predictor)
        gain = predictor - sets.log_totals() + null.log_totals()
        gain += np.log(np.maximum(null.expected(), _LEAST_WEIGHT))
        found[rows] = 2 * (sets.expected() - y["event"] * (1 + gain))
        return found

    def information(self, predictor: FloatArray) -> FloatArray:
        # The chance of an event, if it and censoring have exponential times.
        return np.maximum(expit(predictor + np.log(self.odds)), _LEAST_WEIGHT)

    def distribution(self, mean: FloatArray) -> Any:
        """Return that of the baseline's cumulative hazard at the time of the event."""
        return stats.expon(scale=np.exp(-mean))

    def reported(self, scale: float) -> dict[str, float]:
        return {}


def events_expected(predictor: FloatArray, baseline: FloatArray) -> FloatArray:
    """Return the cumulative hazard, given the baseline's."""
    return np.exp(np.minimum(predictor, _WIDEST_LOG)) * baseline


def _narrowed(table: FloatArray) -> FloatArray:
    if table.shape[1] <= _EXACT_COLUMNS:
        return table
    return table @ np.random.default_rng(0).normal(size=(len(table.T), _EXACT_COLUMNS))


def _centred_basis(columns: FloatArray, weights: FloatArray) -> FloatArray:
    """Return columns that are orthonormal under weights, and orthogonal to ones."""
    columns = columns / np.sqrt(weights @ columns**2 + 1e-300)
    columns -= weights @ columns / (weights.sum() or 1.0)
    values, vectors = np.linalg.eigh((columns.T * weights) @ columns)
    return columns @ (
        vectors[:, values > _ROUNDING] / values[values > _ROUNDING] ** 0.5
    )


def proportionality(
    y: np.ndarray, predictor: FloatArray, parts: list[FloatArray]
) -> FloatArray:
    """Test, for each table of columns, whether its effect is the same at all times.

    This is Grambsch and Therneau's (1994) score test of a coefficient that is linear in
    the rank of the event's time. It is NaN where the data cannot tell.
    """
    sets, columns = RiskSets(y, predictor), np.hstack(parts)
    columns = columns - columns.mean(axis=0)
    columns /= np.abs(columns).max(axis=0) + 1e-300
    deaths = np.bincount(sets.at, sets.sizes)
    trend = (np.cumsum(deaths) - deaths / 2) / deaths.sum() - 0.5
    plain, mixed, squared = (
        sets.information(columns, trend[sets.at] ** power) for power in range(3)
    )
    residuals = sets.schoenfeld(columns)
    # A penalised effect leaves a score of its own, which is taken out.
    slopes = mixed @ np.linalg.pinv(plain, _ROUNDING, hermitian=True)
    scores = trend @ residuals - slopes @ residuals.sum(axis=0)
    covariance, found = squared - slopes @ mixed, []
    ends = np.cumsum([len(part.T) for part in parts])
    for rows in np.split(np.arange(len(scores)), ends[:-1]):
        values, vectors = np.linalg.eigh(covariance[np.ix_(rows, rows)])
        used = values > _ROUNDING * deaths.sum()
        statistic = np.sum((scores[rows] @ vectors[:, used]) ** 2 / values[used])
        found.append(stats.chi2.sf(statistic, used.sum()))
    return np.array(found)


def concordance(
    event: BoolArray, time: FloatArray, risk: FloatArray, weights: FloatArray
) -> float:
    """Return Harrell's share of pairs in which the higher risk had the earlier event.

    Equal risks count as half. It is NaN if nobody outlived an event.
    """
    order = np.lexsort((event, -time))
    event, time, weights = event[order], time[order], weights[order]
    ranks, rows = np.unique(risk[order], return_inverse=True)[1], np.flatnonzero(event)
    # How many samples outlived each event; they are the first so many.
    counts = rows[np.searchsorted(-time[rows], -time[rows])]
    pairs = weights[rows] @ np.r_[0, np.cumsum(weights)][counts]
    agreeing, size = 0.0, len(ranks)
    # Those samples fall into one block of each power of two that their count holds.
    for power in range(size.bit_length()):
        keys = (np.arange(size) >> power) * size + ranks
        by_key = np.argsort(keys, kind="stable")
        running, keys = np.r_[0, np.cumsum(weights[by_key])], keys[by_key]
        asks = (counts >> power) % 2 == 1
        block, own = (counts[asks] >> power) - 1, rows[asks]
        below, up_to = (
            running[np.searchsorted(keys, block * size + ranks[own] + step)]
            for step in (0, 1)
        )
        agreeing += weights[own] @ ((below + up_to) / 2 - running[block << power])
    return float(agreeing / pairs) if pairs else np.nan
