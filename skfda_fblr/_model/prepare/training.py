"""Read what ``fit`` was given into a training set, and check it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from skfda import FData

from ..._core.cox import lifetimes
from ..._core.families import Binomial, Family
from ..._core.fit import Block, Folds
from ..._core.least_squares import Samples
from ..._core.random_effects import RandomEffect
from ..._core.ridge import triangular_root
from ..._core.separation import separated
from ..._core.tensor import BoolArray, FloatArray, IntArray
from ..._input import table
from ..._input.covariates import Covariates, learn_covariates
from ..._input.reader import Reader
from ..._input.responses import check_successes
from ..._input.sampling import position_names, read_groupings, read_positions
from ..._input.surfaces import Surfaces, count_axes, read_surfaces
from ..._input.table import Inputs
from ..._runtime.caller import warn
from ..fitted.imputation import Sparse, fit_imputer, takes_imputer
from ..fitted.sampling import Grouping, Sampling
from ..fitted.smooth import Smooth
from ..parameters import Spec
from .smooths import block_of, fit_smooth, read_smooth

FEWEST_SPARE_SAMPLES = 2


@dataclass(frozen=True)
class Response:
    """A response as the core sees it: ``values = (y - known - shift) / scale``.

    The classes of a multinomial model are one response, with a row for each.

    Attributes:
        offset: The known part of the linear predictor.
        is_separated: Whether the covariates tell each sample's outcome for certain.
        known: The offset, where it was taken out of y, as it is with an identity link.
        added: What ``values`` gained where covariates separate the outcomes.
        separating: Those covariates' names.
        trials: What each value is a share of.
        is_score: Whether it is the score of a curve on one of its components.
        times: How long each sample was followed, if the values say whether it had an
            event.
    """

    values: FloatArray
    family: Family
    offset: FloatArray
    is_separated: BoolArray
    shift: float = 0.0
    scale: float = 1.0
    known: FloatArray | float = 0.0
    added: FloatArray | float = 0.0
    separating: Sequence[Any] = ()
    trials: FloatArray | None = None
    is_score: bool = False
    times: Any = None

    @property
    def observed(self) -> FloatArray:
        """The values with nothing added."""
        if not self.separating:
            return self.values
        return np.where(self.added, np.round(self.values - self.added, 9), self.values)

    def parts(self) -> list["Response"]:
        """Return itself, or a response for each class."""
        if self.values.ndim == 1:
            return [self]
        rows = zip(*np.broadcast_arrays(self.values, self.added), strict=True)
        one = replace(self, family=Binomial())
        return [replace(one, values=values, added=added) for values, added in rows]


@dataclass(frozen=True)
class Dependence:
    """How the samples depend on one another. Labels are numbered from zero.

    Attributes:
        shares: How much each sample counts; copies of one measurement add up to one.
        random_effects: The random effects that samples share.
        clusters: The labels of what is left out together.
        replicates: The labels of the samples whose X was found to be repeated.
        copies: Labels that the copies of one measurement share.
        folds: If there are none, each unit is left out in turn.
        is_tuned: Whether anything is tuned. If not, weights are read as repeats.
    """

    shares: FloatArray
    random_effects: Sequence[RandomEffect]
    clusters: IntArray
    replicates: IntArray
    copies: IntArray
    folds: Folds = ()
    is_tuned: bool = True


@dataclass(frozen=True, kw_only=True)
class TrainingSet(Inputs):
    """The samples that have weight, with everything checked but X's values.

    A predictor that was imputed is in ``functional`` as it was filled.

    Attributes:
        spec: The parameters by which they were read, and will be fitted.
        surfaces: Each functional predictor once read, with all the samples given.
        given_weights: The weights of all the samples given.
        index: Their labels.
        kept: The positions among them of the samples that have weight.
        columns: The intercept and the standardised covariates.
        smooths: The covariates that ``smooth`` names.
        splines: Their penalised columns, as blocks that follow the predictors'.
        groupings: Each sample's number in each column of ``groups``.
        groups: The first grouping, which is held out; ``None`` if it has one group.
        positions: Each sample's coordinates.
        sparse: The predictors that were imputed, as they were observed.
        precisions: Factors on the weights, by which sparser samples count for less.
        n_response_points: The size of y's grid, if y is a curve.
    """

    spec: Spec
    surfaces: dict[Any, Surfaces]
    given_weights: FloatArray
    index: pd.Index
    kept: IntArray
    covariates: Covariates
    columns: FloatArray
    smooths: Sequence[Smooth]
    splines: Sequence[Block]
    sampling: Sampling
    groupings: Sequence[IntArray]
    groups: IntArray | None
    positions: FloatArray | None
    dependence: Dependence
    sparse: dict[Any, Sparse]
    precisions: FloatArray
    n_response_points: int = 0

    def __len__(self) -> int:
        return len(self.columns)

    def blocks(self, projections: Sequence[Any]) -> list[Block]:
        """Return the blocks of some projected predictors, and then the splines."""
        return [*(projection.block for projection in projections), *self.splines]

    def open(
        self, name: Any, progress: Callable[[int], Any] = lambda done: None
    ) -> Reader:
        """Check that the samples can determine a model, and read a predictor."""
        n_columns = self.columns.shape[1]
        if len(self) < (fewest := max(n_columns, 1) + FEWEST_SPARE_SAMPLES):
            raise ValueError(
                f"Too few samples: X has {len(self)} sample(s) with weight, and at "
                f"least {fewest} are needed. Add samples, and check that they run "
                "along the first axis of X."
            )
        if n_columns > self.covariates.has_intercept:
            # Each pivot is the size of what the columns before leave of a column.
            is_spanned = np.abs(triangular_root(self.columns).diagonal()) < 1e-8
            if is_spanned.any():
                column = self.covariates.names[is_spanned.argmax() - n_columns]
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
        if error := family.response_error(y):
            raise ValueError(f"With family={family.name!r}, {error}")
        offset = np.zeros(len(self)) if offset is None else offset
        none = np.zeros(len(self), bool)
        if not family.has_identity_link:
            table.check_link_offset(offset)
            if trials is not None:
                check_successes(y, trials, self.arguments["trials"] is not None)
                if np.isin(y, [0, 1]).all() and np.any(y * trials > 1):
                    warn(
                        "y holds only 0 and 1, which were read as shares: none or all "
                        "of the trials. If y counts successes, pass y / trials."
                    )
                typical = np.average(trials, weights=self.given_weights[self.kept])
                family = family.out_of(float(typical))
            elif family.is_discrete and not np.allclose(y, np.round(y), 0, 1e-6):
                warn(
                    f"With family={family.name!r}, y should hold whole counts, whose "
                    "size tells how precise they are. For a rate, pass the count as y "
                    "and the log of its exposure as offset."
                )
            response = Response(y.copy(), family, offset.copy(), none, trials=trials)
            return self._with_finite_estimates(response)
        y = y - offset
        shift = float(np.median(y)) * self.covariates.has_intercept
        scale = float(np.abs(y - shift).max()) or 1.0
        values = (y - shift) / scale
        return Response(values, family, 0 * offset, none, shift, scale, offset)

    def _with_finite_estimates(self, response: Response) -> Response:
        """Let the samples that covariates separate share half a contrary event.

        Where the covariates alone tell an outcome for certain, the likelihood has no
        finite maximum. Each such response then moves by ``1 / (2 m)`` towards the other
        outcome, where ``m`` is their total weight over the least weight of a sample,
        and at least 2. For one level with no events, that is Firth's (1993) correction.
        """
        if not self.covariates.encodings:
            return response
        y, weights = np.atleast_2d(response.values), self.given_weights[self.kept]
        events = weights if response.trials is None else weights * response.trials
        added, used = np.zeros(y.shape), np.zeros(self.columns.shape[1], bool)
        for row, sides in zip(added, response.family.sides(y), strict=True):
            is_certain, columns = separated(self.columns, sides)
            if is_certain.any():
                count = max(events[is_certain].sum() / weights.min(), 2)
                row[is_certain] = -sides[is_certain] / count / 2
                used |= columns
        if not used.any():
            return response
        if len(y) > 1:
            added -= y * added.sum(axis=0)
        return replace(
            response,
            values=(y + added).reshape(response.values.shape),
            added=added.reshape(response.values.shape),
            is_separated=np.asarray(added.all(axis=0)),
            separating=self.covariates.sources(used),
        )

    def samples(self, design: FloatArray, response: Response) -> Samples:
        """Return the input of the core.

        The weights add up to the number of distinct measurements. If nothing is tuned,
        they count as repeats, and keep their sum if that is the larger.
        """
        given, shares = self.given_weights[self.kept], self.dependence.shares
        repeats = max(given.sum(), len(self))
        total = shares.sum() if self.dependence.is_tuned else repeats
        weights = given * shares * self.precisions
        if response.trials is not None:
            weights *= response.trials
        weights *= total / weights.sum()
        y = response.values
        if response.times is not None:
            y = lifetimes(y, response.times, weights)
        effects, offset = self.dependence.random_effects, response.offset
        trials = response.trials if response.family.has_free_variance else None
        return Samples(design, y, self.columns, weights, offset, effects, None, trials)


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
    inputs = table.read_inputs(X, y=y, sample_weight=sample_weight, **arguments)
    frame, y = inputs.frame, inputs.arguments["y"]
    sample_weight = inputs.arguments["sample_weight"]
    functional, surfaces, sparse, weighted = inputs.functional, {}, {}, None
    if spec.imputer is not None and np.ndim(sample_weight):
        weights = table.read_weights(sample_weight, len(sample_weight))
        weighted = None if weights.all() else np.flatnonzero(weights)
    for name, values in functional.items():
        with table.naming_column(name, len(functional)):
            if spec.imputer is not None and takes_imputer(values):
                sparse[name], values = fit_imputer(spec, values, y, weighted)
                functional[name] = values
            is_curve = spec.takes_curves and _holds_curves(values, frame is not None)
            n_axes = 1 if is_curve else spec.n_axes
            surfaces[name] = read_surfaces(values, spec.grid_points, n_axes, y=y)
    index, dates = inputs.sample_labels(surfaces, is_fit=True)

    weights = reweigh(table.read_weights(sample_weight, len(index)))
    kept = np.flatnonzero(weights)
    for name, observed in sparse.items():
        surfaces[name] = observed.labelled(surfaces[name])
        # A class of no weight leaves out more samples than the imputer knew of.
        rows = kept if weighted is None else np.searchsorted(weighted, kept)
        sparse[name] = replace(observed, rows=rows)

    asked: list[Any] = []
    if spec.smooth is not None:
        frame, asked = read_smooth(spec.smooth, inputs)
    covariates, columns = learn_covariates(frame, kept, bool(spec.fit_intercept))
    smooths, splines = [], []
    for name, period, measure, column in asked:
        smooths.append(fit_smooth(name, period, measure, covariates, column.iloc[kept]))
        splines.append(block_of(smooths[-1], column.iloc[kept], spec.max_iter))
    groups, positions = map(inputs.arguments.get, ("groups", "positions"))
    numbers: list[IntArray] = []
    sampling = Sampling()
    if groups is not None:
        sampling, numbers = _read_groups(groups, len(index), kept)
    if "positions" in arguments and not (positions is None and dates is None):
        sampling, positions = _with_positions(sampling, positions, dates, weights)
    for name in sparse if covariates.encodings else ():
        # These values are the imputer's output, which ``functional`` shares.
        filled, z = surfaces[name].values, columns[:, covariates.has_intercept :]
        sparse[name] = sparse[name].with_regression(filled[kept], z)
        filled[kept] = sparse[name].given(filled[kept], z)
    alone = np.arange(len(kept))
    return TrainingSet(
        **vars(inputs),
        spec=spec,
        surfaces=surfaces,
        given_weights=weights,
        index=index,
        kept=kept,
        covariates=covariates,
        columns=columns,
        smooths=smooths,
        splines=splines,
        sampling=sampling,
        groupings=numbers,
        groups=numbers[0] if numbers and numbers[0].any() else None,
        positions=positions,
        dependence=Dependence(np.ones(len(kept)), (), alone, alone, alone),
        sparse=sparse,
        precisions=np.ones(len(kept)),
    )


def _with_positions(
    sampling: Sampling, given: Any, dates: Any, weights: FloatArray
) -> tuple[Sampling, FloatArray | None]:
    """Read the positions given, or else the dates; ``None`` if all are the same."""
    positions = dates if given is None else given
    kind, points = read_positions(positions, len(weights), np.flatnonzero(weights))
    sampling = Sampling(sampling.groupings, kind, position_names(positions))
    if np.ptp(points, axis=0).any():
        return sampling, points
    if given is not None:
        warn(
            "positions is the same for every sample, so it is ignored. Give each "
            "sample its own time or place."
        )
    return sampling, None


def _holds_curves(values: Any, is_column: bool) -> bool:
    """Say whether samples have one axis. Outside a table, an array may be a surface."""
    first = values[0] if isinstance(values, list | tuple) and values else values
    if isinstance(first, FData):
        return count_axes(first) == 1
    return is_column and np.ndim(values[0]) == 1


def _read_groups(
    groups: Any, n_samples: int, rows: IntArray
) -> tuple[Sampling, list[IntArray]]:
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
    return Sampling(groupings), numbers
