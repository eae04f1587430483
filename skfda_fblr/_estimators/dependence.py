"""Which samples depend on one another: the groups given, and the replicates found."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .._core.replicates import find_replicates, shares_of_copies
from .._core.tensor import flat
from .._core.types import FloatArray, IntArray
from .training import Dependence, Response, TrainingSet

# Fewer distinct samples than this could not tell signal from noise by themselves.
FEWEST_DISTINCT = 10


def with_dependence(
    data: TrainingSet,
    designs: Sequence[FloatArray],
    responses: Sequence[Response],
    is_tuned: bool,
) -> TrainingSet:
    """Settle how much each sample counts, and which share an intercept or a fold.

    Fixed penalties leave the weights alone, since nothing can be misled.
    """
    groups, shares = data.groups, np.ones(len(data))
    units: IntArray
    replicates: IntArray
    replicates = units = np.arange(len(data))
    if not is_tuned:
        dependence = Dependence(
            shares, groups, units if groups is None else groups, replicates
        )
        return replace(data, dependence=dependence)

    rows = [flat(design) for design in designs]
    if len(rows) > 1:
        rows = [
            np.hstack(
                [each / (each.std() * np.sqrt(each.shape[1]) or 1.0) for each in rows]
            )
        ]
    exact, replicates = find_replicates(rows[0])
    y = np.vstack([response.values for response in responses])
    for labels in exact, replicates, groups:
        if labels is not None and labels.max() + 1 >= FEWEST_DISTINCT:
            units, shares = (
                labels,
                shares_of_copies(labels, y, shares, is_exact=labels is exact),
            )
    units = units if groups is None else groups
    # An intercept can be told from the noise only where a unit has two measurements.
    has_intercepts = bool(
        (y != y[:, np.unique(units, return_index=True)[1][units]]).any()
    )
    return replace(
        data,
        dependence=Dependence(
            shares, units if has_intercepts else None, units, replicates
        ),
    )


def sets_of(data: TrainingSet) -> list[list[int]]:
    """Return the positions in X of each set of replicates."""
    labels = data.dependence.replicates
    repeated = np.flatnonzero(np.bincount(labels)[labels] > 1)
    sets: dict[int, list[int]] = {}
    for label, position in zip(
        labels[repeated].tolist(), data.kept[repeated].tolist(), strict=True
    ):
        sets.setdefault(label, []).append(position)
    return list(sets.values())
