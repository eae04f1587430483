"""Read what ``fit`` was given into a training set, and check it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..._core.families import Binomial, Family
from ..._core.fit import Folds
from ..._core.least_squares import Samples
from ..._core.random_effects import RandomEffect
from ..._core.separation import separated
from ..._core.types import BoolArray, FloatArray, IntArray
from ..._input.covariates import Covariates, learn_covariates
from ..._input.reader import Reader
from ..._input.responses import check_successes
from ..._input.sampling import position_names, read_groupings, read_positions
from ..._input.surfaces import Surfaces, read_surfaces
from ..._input.table import (
    Names,
    check_link_offset,
    naming_column,
    read_inputs,
    read_weights,
)
from ..._runtime.caller import warn
from ..fitted.imputation import Sparse, fit_imputer, takes_imputer
from ..fitted.sampling import Grouping, Sampling
from ..parameters import Spec

_FEWEST_SPARE_SAMPLES = 2


@dataclass(frozen=True)
class Response:
    """A response as the core sees it: ``values = (y - known - shift) / scale``.

    The classes of a multinomial model are one response, with a row for each.

    Attributes:
        added: What ``values`` gained where covariates separate the outcomes.
        separating: Those covariates' names.
        trials: What each value is a share of.
        is_score: Whether it is the score of a curve on one of its components.
    """

    values: FloatArray
    family: Family
    offset: FloatArray
    shift: float = 0.0
    scale: float = 1.0
    known: FloatArray | float = 0.0
    added: FloatArray | float = 0.0
    separating: Sequence[Any] = ()
    trials: FloatArray | None = None
    is_score: bool = False

    @property
    def observed(self) -> FloatArray:
        """The values with nothing added."""
        if not self.separating:
            return self.values
        return np.where(self.added, np.round(self.values - self.added, 9), self.values)

    @property
    def is_separated(self) -> BoolArray:
        """Whether the covariates tell each sample's outcome for certain."""
        added = np.atleast_2d(np.broadcast_to(self.added, self.values.shape))
        return np.asarray(added.all(axis=0))

    def for_family(self, weights: FloatArray) -> np.ndarray:
        """Return the values as the family takes them, for samples of these weights."""
        return self.values

    def parts(self) -> list["Response"]:
        """Return a response for each equation."""
        if self.values.ndim == 1:
            return [self]
        rows = zip(
            self.values, np.broadcast_to(self.added, self.values.shape), strict=True
        )
        one = replace(self, family=Binomial())
        return [replace(one, values=values, added=added) for values, added in rows]


@dataclass(frozen=True)
class Dependence:
    """How the samples depend on one another. Labels are numbered from zero.

    Attributes:
        shares: How much each sample counts; copies of one measurement add up to one.
        components: The random effects that samples share.
        units: The labels of what is left out together.
        replicates: The labels of the samples whose X was found to be repeated.
        copies: Labels that the copies of one measurement share.
        folds: If there are none, each unit is left out in turn.
        is_tuned: Whether anything is tuned. If not, weights are read as repeats.
    """

    shares: FloatArray
    components: Sequence[RandomEffect]
    units: IntArray
    replicates: IntArray
    copies: IntArray
    folds: Folds = ()
    is_tuned: bool = True


@dataclass(frozen=True, kw_only=True)
class TrainingSet:
    """The samples that have weight, with everything checked but X's values.

    Attributes:
        spec: The parameters by which they were read, and will be fitted.
        X: All of X, in pandas if it is a table.
        functional: Each functional predictor as it was given, or as it was imputed.
        surfaces: Each of those once read, with all the samples given.
        given_weights: The weights of all the samples given.
        index: Their labels.
        kept: The positions among them of the samples that have weight.
        columns: The intercept and the standardised covariates.
        column_names: Those of X, if it is a table.
        groupings: Each sample's number in each column of ``groups``.
        groups: The first grouping, which is held out; ``None`` if it has one group.
        positions: Each sample's coordinates.
        arguments: The other arguments of ``fit``, with named columns looked up.
        named: The columns that they named.
        sparse: The predictors that were imputed, as they were observed.
        precisions: Factors on the weights, by which sparser samples count for less.
    """

    spec: Spec
    X: Any
    functional: dict[Any, Any]
    surfaces: dict[Any, Surfaces]
    given_weights: FloatArray
    index: pd.Index
    kept: IntArray
    covariates: Covariates
    columns: FloatArray
    column_names: tuple[Any, ...]
    sampling: Sampling
    groupings: Sequence[IntArray]
    groups: IntArray | None
    positions: FloatArray | None
    has_offset: bool
    arguments: dict[str, Any]
    named: Names
    dependence: Dependence
    sparse: dict[Any, Sparse]
    precisions: FloatArray

    def __len__(self) -> int:
        return len(self.columns)

    @property
    def folds(self) -> Folds:
        """The folds that candidates are tested on."""
        return self.dependence.folds

    def open(
        self, name: Any, progress: Callable[[int], Any] = lambda done: None
    ) -> Reader:
        """Check that the samples can determine a model, and read a predictor."""
        n_columns = self.columns.shape[1]
        if len(self) < (fewest := max(n_columns, 1) + _FEWEST_SPARE_SAMPLES):
            raise ValueError(
                f"Too few samples: X has {len(self)} sample(s) with weight, and at "
                f"least {fewest} are needed. Add samples, and check that they run "
                "along the first axis of X."
            )
        for count in range(1 + self.covariates.has_intercept, n_columns + 1):
            if np.linalg.matrix_rank(self.columns[:, :count], tol=1e-8) < count:
                column = self.covariates.names[count - 1 - n_columns]
                raise ValueError(
                    f"The covariate {column!r} is constant, or a linear combination of "
                    "the others, so its effect cannot be told apart. Drop it."
                )
        return Reader(self.surfaces[name], progress=progress, rows=self.kept)

    def response(
        self,
        y: FloatArray,
        family: Family,
        offset: FloatArray | None = None,
        trials: FloatArray | None = None,
    ) -> Response:
        """Check a response, and bring it to a scale near one if it has units."""
        if refusal := family.refusal(y):
            raise ValueError(f"With family={family.name!r}, {refusal}")
        offset = np.zeros(len(self)) if offset is None else offset
        if not family.has_units:
            check_link_offset(offset)
            if trials is not None:
                check_successes(y, trials, self.arguments["trials"] is not None)
                family = family.out_of(
                    float(np.average(trials, weights=self.given_weights[self.kept]))
                )
            elif family.is_discrete and not np.allclose(y, np.round(y), 0, 1e-6):
                warn(
                    f"With family={family.name!r}, y should hold whole counts, whose "
                    "size tells how precise they are. For a rate, pass the count as y "
                    "and the log of its exposure as offset."
                )
            response = Response(y.copy(), family, offset.copy(), trials=trials)
            return self._with_finite_estimates(response)
        y = y - offset
        shift = float(np.median(y)) * self.covariates.has_intercept
        scale = float(np.abs(y - shift).max()) or 1.0
        return Response((y - shift) / scale, family, 0 * offset, shift, scale, offset)

    def _with_finite_estimates(self, response: Response) -> Response:
        """Let the samples that covariates separate share half a contrary event.

        For one level with no events, that is Firth's (1993) correction.
        """
        if not self.covariates.encodings:
            return response
        y, weights = np.atleast_2d(response.values), self.given_weights[self.kept]
        events = weights if response.trials is None else weights * response.trials
        added, used = np.zeros(y.shape), np.zeros(self.columns.shape[1], bool)
        for row, sides in zip(added, response.family.sides(y), strict=True):
            found, columns = separated(self.columns, sides)
            if found.any():
                count = max(events[found].sum() / weights.min(), 2)
                row[found], used = -sides[found] / count / 2, used | columns
        if not used.any():
            return response
        if len(y) > 1:
            added -= y * added.sum(axis=0)
        added = added.reshape(response.values.shape)
        names = self.covariates.sources(used)
        return replace(
            response, values=response.values + added, added=added, separating=names
        )

    def samples(self, design: FloatArray, response: Response) -> Samples:
        """Return the input of the core."""
        given, shares = self.given_weights[self.kept], self.dependence.shares
        total = (
            shares.sum() if self.dependence.is_tuned else max(given.sum(), len(self))
        )
        weights = given * shares * self.precisions
        if response.trials is not None:
            weights *= response.trials
        weights *= total / weights.sum()
        return Samples(
            design,
            response.for_family(weights),
            self.columns,
            weights,
            response.offset,
            self.dependence.components,
        )


def read_training_set(
    spec: Spec,
    X: Any,
    y: Any,
    sample_weight: Any,
    reweigh: Callable[[FloatArray], FloatArray] = lambda weights: weights,
    **arguments: Any,
) -> TrainingSet:
    """Read what a model's ``fit`` was given; ``reweigh`` may change the weights.

    Samples that are labelled with dates have those as their positions, if
    ``positions=None`` is among the arguments.
    """
    inputs = read_inputs(X, y=y, sample_weight=sample_weight, **arguments)
    arguments, frame = inputs.arguments, inputs.covariates
    y, sample_weight = arguments["y"], arguments["sample_weight"]
    functional, surfaces, sparse, weighted = inputs.functional, {}, {}, None
    if spec.imputer is not None and np.ndim(sample_weight):
        weights = read_weights(sample_weight, len(sample_weight))
        weighted = None if weights.all() else np.flatnonzero(weights)
    for name, values in functional.items():
        with naming_column(name, len(functional)):
            if spec.imputer is not None and takes_imputer(values):
                sparse[name], values = fit_imputer(spec, values, y, weighted)
                functional[name] = values
            is_curve = frame is not None and spec.takes_curves and _is_curve(values[0])
            n_axes = 1 if is_curve else spec.n_axes
            surfaces[name] = read_surfaces(values, spec.grid_points, n_axes, y=y)
    index, dates = inputs.sample_labels(surfaces, is_fit=True)

    weights = reweigh(read_weights(sample_weight, len(index)))
    kept = np.flatnonzero(weights)
    for name, observed in sparse.items():
        surfaces[name] = observed.labelled(surfaces[name])
        # A class of no weight leaves out more samples than the imputer knew of.
        rows = kept if weighted is None else np.searchsorted(weighted, kept)
        sparse[name] = replace(observed, rows=rows)

    covariates, columns = learn_covariates(frame, kept, bool(spec.fit_intercept))
    sampling, positions = Sampling(), arguments.get("positions")
    numbers: list[IntArray] = []
    if arguments.get("groups") is not None:
        groupings, numbers = _read_groups(arguments["groups"], len(index), kept)
        sampling = Sampling(groupings)
    if positions is None and "positions" in arguments:
        positions = dates
    if positions is not None:
        names = position_names(positions)
        kind, positions = read_positions(positions, len(index), kept)
        sampling = replace(sampling, position_kind=kind, position_names=names)
        positions = positions if np.ptp(positions, axis=0).any() else None
    if positions is None and arguments.get("positions") is not None:
        warn(
            "positions is the same for every sample, so it is ignored. Give each "
            "sample its own time or place."
        )
    alone = np.arange(len(kept))
    return TrainingSet(
        spec=spec,
        X=inputs.X,
        functional=functional,
        surfaces=surfaces,
        given_weights=weights,
        index=index,
        kept=kept,
        covariates=covariates,
        columns=columns,
        column_names=() if frame is None else tuple(inputs.X.columns),
        sampling=sampling,
        groupings=numbers,
        groups=numbers[0] if numbers and numbers[0].any() else None,
        positions=positions,
        has_offset=arguments.get("offset") is not None,
        arguments=arguments,
        named=inputs.named,
        dependence=Dependence(np.ones(len(kept)), (), alone, alone, alone),
        sparse=sparse,
        precisions=np.ones(len(kept)),
    )


def _is_curve(sample: Any) -> bool:
    """Say whether one cell of a functional column has a single argument."""
    return (getattr(sample, "dim_domain", None) or np.ndim(sample)) == 1


def _read_groups(
    groups: Any, n_samples: int, rows: IntArray
) -> tuple[list[Grouping], list[IntArray]]:
    """Number each grouping's labels in sorted order, as splitters do."""
    groupings, numbers = [], []
    given = read_groupings(groups, n_samples, rows)
    for name, column in given.items():
        try:
            codes, labels = pd.factorize(column, sort=True)
        except TypeError:
            codes, labels = pd.factorize(column)
        if len(labels) < 2:
            # A search that holds out one of two groups passes the other on.
            which = f"groups[{name!r}]" if len(given) > 1 else "groups"
            warn(
                f"{which} has one label, so it is ignored, and intervals hold for that "
                "group alone. Give each subject, site or batch its own label."
            )
        groupings.append(Grouping(name, np.asarray(labels)))
        numbers.append(codes)
    return groupings, numbers
