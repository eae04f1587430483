"""Read what ``fit`` was given into a training set."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..._core.types import FloatArray, IntArray
from ..._input.covariates import encode, learn_encodings
from ..._input.named import named_columns, take_named
from ..._input.sampling import position_names, read_groupings, read_positions
from ..._input.surfaces import read_surfaces
from ..._input.table import (
    as_frame,
    is_curve,
    read_weights,
    split_frame,
)
from ..._runtime.caller import warn
from ..fitted.imputation import fit_imputer, takes_imputer
from ..fitted.layout import (
    Covariates,
    check_sample_order,
    dates_of,
    naming_column,
    sample_index,
)
from ..fitted.sampling import Grouping, Sampling
from ..parameters import Spec
from .training import Dependence, TrainingSet


def read_training_set(
    spec: Spec,
    X: Any,
    y: Any,
    sample_weight: Any,
    reweigh: Callable[[FloatArray], FloatArray] = lambda weights: weights,
    **arguments: Any,
) -> TrainingSet:
    """Read what a model's ``fit`` was given; ``reweigh`` may change the weights."""
    named = named_columns(X := as_frame(X), arguments)
    table, arguments = take_named(X, {}, arguments)
    functional, frame = split_frame(table)
    surfaces, sparse = {}, {}
    if spec.imputer is not None:
        rows = None
        if np.ndim(sample_weight):
            rows = np.flatnonzero(read_weights(sample_weight, len(sample_weight)))
            rows = rows if len(rows) < len(sample_weight) else None
        for name in filter(lambda name: takes_imputer(functional[name]), functional):
            with naming_column(name, len(functional)):
                sparse[name], functional[name] = fit_imputer(
                    spec, functional[name], y, rows
                )
    for name, values in functional.items():
        n_axes = spec.n_axes
        if frame is not None and spec.takes_curves and is_curve(values[0]):
            n_axes = 1
        with naming_column(name, len(functional)):
            surfaces[name] = found = read_surfaces(
                values, spec.grid_points, n_axes, y=y
            )
    surfaces |= {name: each.labelled(surfaces[name]) for name, each in sparse.items()}
    indexed = {"y": y, "sample_weight": sample_weight, **arguments}
    check_sample_order(surfaces, frame, indexed, is_fit=True)
    weights = reweigh(read_weights(sample_weight, len(found)))
    kept = np.flatnonzero(weights)
    if len(kept) < len(found):
        surfaces = {name: each.select(kept) for name, each in surfaces.items()}

    if sparse and len(kept) < len(found):
        # A class of no weight leaves out more samples than the imputer knew of.
        among = kept if rows is None else np.searchsorted(rows, kept)
        sparse = {name: replace(each, rows=among) for name, each in sparse.items()}

    has_intercept = bool(spec.fit_intercept)
    encodings = learn_encodings(frame, kept, has_intercept)
    values = encode(frame, encodings, kept)
    centre = values.mean(axis=0) * has_intercept
    scale = np.abs(values - centre).max(axis=0)
    covariates = Covariates(
        has_intercept, encodings, centre, np.where(scale > 0, scale, 1)
    )
    alone, index = np.arange(len(kept)), sample_index(found, frame)
    groupings, numbers = _groupings(arguments.get("groups"), len(found), kept)
    sampling, positions = Sampling(groupings), arguments.get("positions")
    is_given = positions is not None
    if not is_given and "positions" in arguments:
        positions = dates_of(index, surfaces.values())
    if positions is not None:
        names = position_names(positions)
        kind, positions = read_positions(positions, len(found), kept)
        sampling = Sampling(groupings, kind, names)
        if not np.ptp(positions, axis=0).any():
            positions = None
            if is_given:
                warn(
                    "positions is the same for every sample, so it is ignored. Give "
                    "each sample its own time or place."
                )
    return TrainingSet(
        spec,
        functional,
        surfaces,
        weights,
        index,
        covariates,
        covariates.columns(values),
        () if frame is None else tuple(X.columns),
        sampling,
        numbers,
        positions,
        arguments,
        named,
        Dependence(np.ones(len(kept)), (), alone, alone, alone),
        sparse,
        np.ones(len(kept)),
    )


def _groupings(
    groups: Any, n_samples: int, rows: IntArray
) -> tuple[list[Grouping], list[IntArray]]:
    """Number each grouping's labels in sorted order, as splitters do."""
    groupings, numbers = [], []
    given = {} if groups is None else read_groupings(groups, n_samples, rows)
    for name, column in given.items():
        try:
            own, labels = pd.factorize(column, sort=True)
        except TypeError:
            own, labels = pd.factorize(column)
        if len(labels) < 2:
            # A search that holds out one of two groups passes the other on.
            which = f"groups[{name!r}]" if len(given) > 1 else "groups"
            warn(
                f"{which} has one label, so it is ignored, and intervals hold for that "
                "group alone. Give each subject, site or batch its own label."
            )
        groupings.append(Grouping(name, np.asarray(labels)))
        numbers.append(own)
    return groupings, numbers
