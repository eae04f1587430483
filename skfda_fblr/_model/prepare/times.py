"""Times to an event, as a response."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..._core.cox import Cox
from ..._core.fit import Options
from ..._core.separation import separated
from ..._core.tensor import BoolArray, FloatArray, IntArray
from ..._input.responses import read_events
from ..._input.table import read_offset
from ..._runtime.caller import warn
from ..fitted.hazard import signed
from ..parameters import Spec, bad
from .training import Response, TrainingSet


class Times(Response):
    """A response whose ``values`` are one for an event, and zero if it is censored."""

    @property
    def observed(self) -> FloatArray:
        """The times, negated where they were censored."""
        return signed(super().observed > 0, self.times)


def read_times(data: TrainingSet, y: Any) -> Times:
    """Read a training set's outcomes, and check that they can determine a model."""
    size, weights = len(data.given_weights), data.given_weights[data.kept]
    event, time = read_events(y, size, data.kept)
    if not event.any():
        raise ValueError(
            "y has no events: every sample with weight is censored, so no hazard can "
            "be estimated. Check that event is True where the event was seen."
        )
    if event[time >= time[event].min()].all() and not np.ptp(time[event]):
        raise ValueError(
            f"All of y's events are at the time {time[event][0]:g}, and no sample "
            "outlived them, so there is nothing to compare. Check y's time."
        )
    offset = read_offset(data.arguments["offset"], size, 1, data.kept)[:, 0]
    odds = weights @ event / (weights @ ~event + weights.mean())
    response = data.response(1.0 * event, Cox(odds=float(odds)), offset)
    if data.covariates.encodings:
        used = _ordering(data.columns, response.values > 0, time)
        if used.any():
            warn(
                f"The covariate(s) {list(data.covariates.sources(used))} put some "
                "events in order without exception, so their hazard ratios have no "
                "finite estimate, and their size and p-value mean nothing. Drop them, "
                "or merge their rare levels."
            )
    if data.groups is not None and _are_matched(data.groups, event, time):
        warn(
            "groups look like matched sets of cases and controls. They were given a "
            "frailty, which does not condition on each set, so the hazard ratios can "
            "be far from those within sets. Use conditional logistic regression."
        )
    return Times(**vars(replace(response, times=time)))


def _are_matched(groups: IntArray, event: BoolArray, time: FloatArray) -> bool:
    """Say whether each group has cases and controls: at one time, or with one case."""
    cases, sizes = np.bincount(groups, event), np.bincount(groups)
    has_one_time = len(np.unique(np.c_[groups, time], axis=0)) == len(sizes)
    are_mixed = np.mean((cases > 0) & (cases < sizes)) > 0.9
    return bool(are_mixed and (has_one_time or cases.max() == 1))


def check_folds(spec: Spec, methods: Sequence[Options]) -> None:
    """Reject test folds of one sample, whose partial likelihood is flat."""
    for method in methods:
        if method.criterion == "cv" and all(len(test) == 1 for _, test in method.folds):
            expected = "folds of several samples, since survival is judged within each"
            raise bad("cv", expected, spec.cv)


def _ordering(columns: FloatArray, event: BoolArray, time: FloatArray) -> BoolArray:
    """Find the columns of a mixture that is highest, in each risk set, at its event.

    The partial likelihood rises without bound along such a mixture of the covariates.
    ``columns`` has the shape ``(n, p)``, with the intercept first, and the result has
    a flag for each column.
    """
    order = np.lexsort((~event, time))
    columns, event, time = columns[order], event[order], time[order]
    # It is enough to compare each sample with the last event before it.
    last = np.maximum.accumulate(np.where(event, np.arange(len(time)), -1))[:-1]
    rows = np.flatnonzero(last >= 0) + 1
    before = last[rows - 1]
    is_tie = event[rows] & (time[rows] == time[before])
    differences = (columns[before] - columns[rows])[:, 1:]
    return np.r_[False, separated(differences, 1.0 * ~is_tie)[1]]
