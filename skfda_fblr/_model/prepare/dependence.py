"""Which samples depend on one another, and so which are held out together."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from sklearn import model_selection
from sklearn.model_selection import GroupKFold, PredefinedSplit, check_cv

from ..._core.fit import Folds
from ..._core.random_effects import Field, Intercepts, RandomEffect, Series
from ..._core.replicates import find_replicates, one_measurement
from ..._core.tensor import FloatArray, IntArray, flat
from ..._runtime.caller import warn
from ..parameters import DEFAULT_CV, bad, is_count, is_one_of
from .projection import Projection
from .training import Dependence, Response, TrainingSet

# Fewer distinct samples than this could not tell signal from noise by themselves.
FEWEST_DISTINCT = 10
# The blocks of time, or regions, that are left out; and the folds that they make up.
_N_BLOCKS, N_FOLDS = 10, 5
# A fold extrapolates to a sample if it multiplies its covariates' leverage by this.
_EXTRAPOLATED = 100.0
# Finding each place's neighbours takes a time that grows as the square of their number.
_MOST_PLACES = 5000


def check_places(positions: FloatArray) -> None:
    """Refuse more places than can be fitted."""
    count = len(np.unique(positions, axis=0))
    if positions.shape[1] > 1 and count > _MOST_PLACES:
        raise ValueError(
            f"positions has {count:,} distinct places, and the limit is "
            f"{_MOST_PLACES:,}. Round the coordinates so that near samples share a "
            "place, or pass regions as groups."
        )


def with_dependence(
    data: TrainingSet,
    projections: Sequence[Projection],
    responses: Sequence[Response],
    folds: Folds,
) -> TrainingSet:
    """Settle how much each sample counts, what it shares, and what it is left out with.

    Fixed penalties leave the weights alone, since no tuning can be misled. With no
    ``folds`` of the user's, a cluster is left out at a time if a formula allows that.
    """
    is_tuned = any(projection.plan.options.criterion for projection in projections)
    y = np.vstack([response.observed for response in responses])
    groupings = [labels for labels in data.groupings if labels.any()]
    alone = replace(data.dependence, is_tuned=is_tuned)
    is_discrete = responses[0].family.is_discrete
    merged = _with_copies(alone, projections, y, groupings, is_discrete)
    if not is_tuned:
        merged = replace(merged, shares=alone.shares)
        if any(2 * g.max() < len(g) and not _varies_within(g, y) for g in groupings):
            warn(
                "y never varies within a group, but with fixed penalties every sample "
                "counts in full, so bands and the covariates' limits are too narrow. "
                "Let smoothing_parameter be tuned, or average X over each group."
            )

    labelled: dict[int | str, IntArray] = dict(enumerate(data.groupings))
    # An intercept that most samples hold alone could not be told from their noise.
    if not labelled and np.median(np.bincount(merged.clusters)[merged.clusters]) > 1:
        labelled["replicates"] = merged.clusters
    effects: dict[int | str, RandomEffect] = {
        source: Intercepts.at(labels[:, None].astype(float))
        for source, labels in labelled.items()
        if labels.any() and _varies_within(labels, y)
    }
    clusters = merged.clusters if data.groups is None else data.groups
    if data.positions is not None:
        effects |= _processes(data.positions, data.groups)
        if "visits" in effects and not _varies_within(clusters, y):
            del effects["visits"]
        if data.groups is None:
            clusters = _blocks(data.positions, clusters)
    has_formula = set(effects) <= {"replicates" if data.groups is None else 0}
    has_formula &= data.positions is None or data.groups is not None
    if not folds and not has_formula:
        folds = dealt_folds(clusters, data.columns)
    merged = replace(merged, random_effects=[*effects.values()], clusters=clusters)
    sampling = replace(data.sampling, sources=list(effects))
    return replace(data, dependence=replace(merged, folds=folds), sampling=sampling)


def _with_copies(
    alone: Dependence,
    projections: Sequence[Projection],
    y: FloatArray,
    groupings: Sequence[IntArray],
    is_discrete: bool,
) -> Dependence:
    """Find the replicates, and let the copies of one measurement count as one."""
    exact, replicates, sets = None, alone.replicates, []
    if alone.is_tuned:
        rows = [flat(projection.block.design) for projection in projections]
        if len(rows) > 1:
            rows = [np.hstack([part / (np.linalg.norm(part) or 1.0) for part in rows])]
        exact, replicates = find_replicates(rows[0])
        sets = [s for s in (exact, replicates) if s.max() + 1 >= FEWEST_DISTINCT]
    shares, copies = alone.shares, alone.copies
    # Nested groups are merged from the smallest up.
    for labels in [*sets, *sorted(groupings, key=lambda labels: -labels.max())]:
        are_copies = one_measurement(
            labels, y, is_exact=labels is exact, is_discrete=is_discrete
        )
        shared = shares / np.bincount(labels, shares)[labels]
        shares = np.where(are_copies, shared, shares)
        copies = np.where(are_copies, copies.max() + 1 + labels, copies)
    clusters = sets[-1] if sets else alone.clusters
    return Dependence(shares, (), clusters, replicates, copies, (), alone.is_tuned)


def _varies_within(labels: IntArray, y: FloatArray) -> bool:
    """Say whether y does in some group. If not, an intercept is only more noise."""
    first = np.unique(labels, return_index=True)[1]
    return bool((y != y[:, first[labels]]).any())


def _processes(
    positions: FloatArray, groups: IntArray | None
) -> dict[int | str, RandomEffect]:
    """Return a process that all samples share, and one within each group.

    Either is left out if no two of its levels are correlated.
    """
    kind = Series if positions.shape[1] == 1 else Field
    labels = {"process": np.zeros(len(positions), int), "visits": groups}
    processes: dict[int | str, RandomEffect] = {}
    for source, owners in labels.items():
        if owners is not None and (source == "process" or owners.any()):
            process = kind.at(np.column_stack([owners, positions]))
            if len(process.labels) > owners.max() + 1:
                processes[source] = process
    return processes


def _blocks(positions: FloatArray, sets: IntArray) -> IntArray:
    """Cut time, or the map, into blocks of about equal size that keep sets whole."""
    sizes = np.bincount(sets)
    centres = np.column_stack([np.bincount(sets, x) / sizes for x in positions.T])
    blocks = np.zeros(len(centres), int)

    def cut(rows: IntArray, first: int, count: int) -> None:
        if count == 1 or len(rows) < 2:
            blocks[rows] = first
            return
        along = centres[rows, np.ptp(centres[rows], axis=0).argmax()]
        fewer = count // 2
        is_low = along < np.sort(along)[max(len(rows) * fewer // count, 1)]
        is_low = is_low if is_low.any() else along == along.min()
        cut(rows[is_low], first, fewer)
        cut(rows[~is_low], first + fewer, count - fewer)

    cut(np.arange(len(centres)), 0, _N_BLOCKS)
    blocks = np.unique(blocks, return_inverse=True)[1]
    return blocks[sets] if blocks.any() else sets


def dealt_folds(clusters: IntArray, columns: FloatArray) -> Folds:
    """Deal clusters into folds, which test no sample that they would extrapolate to.

    A spline in time, say, is all but free within a block of time that is left out.
    """
    fold, basis = clusters % N_FOLDS, np.linalg.qr(columns)[0]
    folds, near = [], []
    for k in np.unique(fold):
        train, test = np.flatnonzero(fold != k), np.flatnonzero(fold == k)
        gram = basis[train].T @ basis[train] * len(fold) / len(train)
        inverse = np.linalg.inv(gram + 1e-10 * np.eye(len(gram)))
        leverages = np.sum(basis[test] @ inverse * basis[test], axis=1)
        is_near = leverages <= _EXTRAPOLATED * np.sum(basis[test] ** 2, axis=1)
        folds.append((train, test))
        near += [(train, test[is_near])] if is_near.any() else []
    return near or folds


def folds_of(data: TrainingSet, y: FloatArray, labels: Any) -> Folds:
    """Return the folds that were asked for, as rows of the samples that have weight."""
    spec, tunings = data.spec, data.spec.smoothing_parameter
    tunings = tunings.values() if isinstance(tunings, Mapping) else [tunings]
    if spec.cv is None and not any(is_one_of(tuning, "cv") for tuning in tunings):
        return ()
    has_weight, cv = data.given_weights > 0, DEFAULT_CV if spec.cv is None else spec.cv
    rows, target = np.cumsum(has_weight) - 1, y if labels is None else labels
    if data.groups is not None and is_count(cv):
        cv = GroupKFold(min(cv, data.groups.max() + 1))
    splitter = check_cv(cv, target, classifier=labels is not None)
    is_sklearns = type(splitter) in vars(model_selection).values()
    if is_sklearns and not isinstance(splitter, PredefinedSplit):
        # These know no positions, so a sample of zero weight need not move their folds.
        target, rows = target[has_weight], np.arange(len(data))
        has_weight = has_weight[has_weight]
    groups = None
    if _takes_groups(splitter):
        if data.groups is not None:
            groups = data.groups[rows]
        elif is_sklearns:
            raise ValueError(
                f"cv={type(splitter).__name__}() needs each sample's group. Pass "
                "groups= to fit."
            )
    folds = [
        (rows[train][has_weight[train]], rows[test][has_weight[test]])
        for train, test in splitter.split(np.zeros(len(target)), target, groups)
        if has_weight[test].any()
    ]
    if not folds or any(len(train) <= data.columns.shape[1] for train, _ in folds):
        raise bad("cv", "folds that each leave samples to train and test on", spec.cv)
    return folds


def _takes_groups(splitter: Any) -> bool:
    """Say whether it reads groups; scikit-learn's other splitters warn of them."""
    if not hasattr(splitter, "get_metadata_routing"):
        return True
    return bool(splitter.get_metadata_routing().consumes("split", ["groups"]))
