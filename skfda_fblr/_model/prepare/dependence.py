"""Which samples depend on one another: the groups given, and the replicates found."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..._core.design.replicates import find_replicates, one_measurement
from ..._core.linalg.tensor import flat
from .projection import Projection
from .training import Dependence, Response, TrainingSet

# Fewer distinct samples than this could not tell signal from noise by themselves.
FEWEST_DISTINCT = 10


def with_dependence(
    data: TrainingSet, projections: Sequence[Projection], responses: Sequence[Response]
) -> TrainingSet:
    """Settle how much each sample counts, and which share an intercept or a fold.

    Fixed penalties leave the weights alone, since nothing can be misled.
    """
    groups, alone = data.groups, data.dependence
    if not any(isinstance(each.plan.options.tuning, str) for each in projections):
        units = alone.units if groups is None else groups
        return replace(
            data,
            dependence=replace(alone, intercepts=groups, units=units, is_tuned=False),
        )

    rows = [flat(each.block.design) for each in projections]
    if len(rows) > 1:
        rows = [np.hstack([each / (np.linalg.norm(each) or 1.0) for each in rows])]
    exact, replicates = find_replicates(rows[0])
    y = np.vstack([response.values for response in responses])
    units, shares, copies = alone.units, alone.shares, alone.copies
    for labels in exact, replicates, groups:
        if labels is not None and labels.max() + 1 >= FEWEST_DISTINCT:
            units, are_copies = (
                labels,
                one_measurement(labels, y, is_exact=labels is exact),
            )
            shares = np.where(
                are_copies, shares / np.bincount(labels, shares)[labels], shares
            )
            copies = np.where(are_copies, copies.max() + 1 + labels, copies)
    units = units if groups is None else groups
    # An intercept can be told from the noise only where a unit has two measurements.
    first = np.unique(units, return_index=True)[1]
    intercepts = units if (y != y[:, first[units]]).any() else None
    return replace(
        data, dependence=Dependence(shares, intercepts, units, replicates, copies)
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
