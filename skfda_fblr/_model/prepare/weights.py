"""Notice weights that are really numbers of trials, or exposures.

Weights are relative, so their size is lost, and with it what such data can show.
"""

from collections.abc import Sequence
from math import gcd

import numpy as np

from ..._core.families import Family, Poisson
from ..._core.tensor import FloatArray
from ..._input.responses import are_whole
from ..._runtime.caller import warn
from .dependence import FEWEST_DISTINCT
from .training import TrainingSet

# Counts follow their weights if they do so by this many standard errors.
_CLEAR = 3.0
_TRIALS = (
    "sample_weight looks like numbers of trials, but weights are only relative, so "
    "p-values and intervals may be far off. Use FunctionalBilinearRegression("
    "family='binomial') with one row for each sample, the share of successes as y, and "
    "trials=."
)
_EXPOSURES = (
    "sample_weight looks like exposures, but weights are only relative, and do not "
    "scale the mean. Use family='poisson' with the counts as y, and the log of each "
    "exposure as offset=."
)


def warn_of_counted_weights(
    data: TrainingSet,
    columns: FloatArray,
    family: Family,
    replicates: Sequence[Sequence[int]],
) -> None:
    """Warn if a regressor's weights are what a response was counted out of."""
    weights = data.given_weights[data.kept]
    if not np.ptp(weights):
        return
    is_count = family.is_discrete and family.name != "binomial"
    for y in columns:
        is_binary = np.isin(y, (0, 1)).all()
        if is_binary and warn_of_tallies(data, data.given_weights, y, replicates):
            return
        if _is_ratio(y, weights):
            if y.max() <= 1 and are_whole(weights):
                return warn(_TRIALS)
            # A mean of whole scores is rightly weighted by their number.
            if not family.has_identity_link or not are_whole(weights):
                return warn(_EXPOSURES)
        if is_count and not data.has_offset and _is_proportional(y, weights):
            return warn(_EXPOSURES)


def warn_of_tallies(
    data: TrainingSet,
    weights: FloatArray,
    labels: np.ndarray,
    replicates: Sequence[Sequence[int]],
) -> bool:
    """Warn if each sample has a row for each outcome, with its tally as the weight.

    Args:
        data: The samples.
        weights: Those of all the samples given, without any class weights.
        labels: The outcome of each sample that has weight.
        replicates: The positions in X of each set of repeated samples.

    Returns:
        Whether it warned.
    """
    # A bootstrap's counts add up to the number of rows, and boosting's weights to one.
    if not replicates or not are_whole(weights) or weights.sum() <= len(weights):
        return False
    sets = np.arange(len(weights))
    for rows in replicates:
        sets[rows] = rows[0]
    samples = np.column_stack([sets[data.kept], data.columns, *data.groupings])
    sizes = np.unique(samples, axis=0, return_counts=True)[1]
    are_tallies = (
        (sizes > 1).sum() >= min(FEWEST_DISTINCT, len(sizes) / 2)
        and _n_distinct(samples, labels) == len(labels)
        and _n_distinct(labels, weights[data.kept]) > _n_distinct(labels)
    )
    if are_tallies:
        warn(_TRIALS)
    return bool(are_tallies)


def _n_distinct(*columns: np.ndarray) -> int:
    return len(np.unique(np.column_stack(columns), axis=0))


def _is_ratio(y: FloatArray, weights: FloatArray) -> bool:
    """Say whether y is a count over its weight, and not merely a rounded number."""
    common = gcd(*map(round, weights.tolist())) if are_whole(weights) else 1
    return y.min() >= 0 and are_whole(y * weights) and not are_whole(y * float(common))


def _is_proportional(y: FloatArray, weights: FloatArray) -> bool:
    """Say whether the weights, as exposures, fit counts clearly better than none.

    It compares the Poisson deviances of a constant mean and of one proportional to the
    weights, sample by sample, by the z-score of their mean difference.
    """
    if (np.diff(weights[np.lexsort((weights, y))]) >= 0).all():
        # These weights were made from y, to stress its large values.
        return False
    means = np.full(len(y), y.mean()), weights * y.mean() / weights.mean()
    plain, exposed = (Poisson().deviance(y, np.log(mean)) for mean in means)
    gains = plain - exposed
    return bool(gains.mean() > _CLEAR * gains.std() / np.sqrt(len(y)))
