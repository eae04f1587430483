"""Read the ``cv`` parameter."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from sklearn import model_selection
from sklearn.model_selection import GroupKFold, PredefinedSplit, check_cv

from ..._core.design.options import Folds
from ..._core.types import FloatArray
from ..parameters import DEFAULT_CV, Spec, bad, is_count, is_one_of
from .training import TrainingSet


def folds_of(spec: Spec, data: TrainingSet, y: FloatArray, labels: Any) -> Folds:
    """Return the folds that were asked for, as rows of the samples that have weight."""
    tunings = spec.smoothing_parameter
    tunings = tunings.values() if isinstance(tunings, Mapping) else [tunings]
    if spec.cv is None and not any(is_one_of(each, "cv") for each in tunings):
        return ()
    has_weight, cv = (
        data.given_weights > 0,
        DEFAULT_CV if spec.cv is None else spec.cv,
    )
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
