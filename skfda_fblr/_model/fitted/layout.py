"""How samples become the designs and columns that the core works on."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import chain, zip_longest
from typing import Any

import numpy as np
import pandas as pd

from ..._core.types import BoolArray, FloatArray
from ..._input.covariates import Encoding, encode, encoded_names
from ..._input.named import Names, take_named
from ..._input.order import check_orders
from ..._input.reader import Reader
from ..._input.sampling import are_dates
from ..._input.surfaces import Surfaces, read_surfaces
from ..._input.table import as_frame, split_frame
from ..._runtime.caller import warn
from .imputation import Sparse, takes_imputer
from .novelty import Population
from .predictor import Predictor
from .sampling import Sampling

_OFFSET_ERRORS = {
    True: "The model was fitted with an offset, so it needs one here too. Pass "
    "offset=, or offset=0 to predict without it.",
    False: "The model was fitted without an offset. Leave it out, or give fit one too.",
}


@dataclass(frozen=True)
class Covariates:
    """Builds the standardised columns of the intercept and covariates."""

    has_intercept: bool
    encodings: tuple[Encoding, ...]
    centre: FloatArray
    scale: FloatArray

    @property
    def names(self) -> list[Any]:
        """The name of each column after the intercept's."""
        return list(encoded_names(self.encodings))

    def spans(self) -> Iterator[tuple[Any, slice]]:
        """Yield each covariate's name in X, and where it lies among ``columns``."""
        end = int(self.has_intercept)
        for name, levels, skipped in self.encodings:
            start, end = end, end + (len(levels) - skipped if levels else 1)
            yield name, slice(start, end)

    def sources(self, is_used: BoolArray) -> list[Any]:
        """Return the columns of X that some of the encoded columns come from."""
        return [name for name, span in self.spans() if is_used[span].any()]

    def columns(self, values: FloatArray) -> FloatArray:
        """Return the intercept's column, if there is one, then the covariates'."""
        ones = np.ones((len(values), int(self.has_intercept)))
        return np.hstack([ones, (values - self.centre) / self.scale])


@dataclass(frozen=True)
class NewSamples:
    """Samples to predict: a reader for each predictor, and the other columns.

    Attributes:
        arguments: What came with X, with named columns looked up.
        dates: Those that label the samples, if any do.
    """

    readers: list[Reader]
    columns: FloatArray
    index: pd.Index
    sparse: dict[Any, Sparse]
    arguments: dict[str, Any]
    dates: pd.Index | None = None


@dataclass(frozen=True)
class Layout:
    """Everything that a model takes from X.

    Attributes:
        column_names: Those of the DataFrame that it was fitted on, in their order.
        populations: Each predictor's training samples, if they were kept.
        imputers: Each predictor's fitted imputer or ``None``, if any has one.
        named: The columns of X that arguments of ``fit`` named.
    """

    predictors: Sequence[Predictor]
    covariates: Covariates
    has_offset: bool = False
    column_names: tuple[Any, ...] = ()
    populations: Sequence[Population] = ()
    imputers: Sequence[Any] = ()
    sampling: Sampling = field(default_factory=Sampling)
    named: Names = field(default_factory=dict)

    def read(self, X: Any, **indexed: Any) -> NewSamples:
        """Check new samples, and the order of whatever else comes with them."""
        if isinstance(X, pd.Series) and set(X.index) == set(self.column_names):
            # One row of a frame, as iloc gives it.
            X = X.to_frame().T.infer_objects() if len(X) > 1 else X
        table = as_frame(X)
        if (
            isinstance(X, np.ndarray)
            and table is not X
            and X.shape[1] == len(self.column_names)
        ):
            table = table.set_axis(list(self.column_names), axis=1)
        table, indexed = take_named(table, self.named, indexed)
        if "offset" in indexed and (indexed["offset"] is not None) != self.has_offset:
            raise ValueError(_OFFSET_ERRORS[self.has_offset])
        functional, frame = split_frame(table)
        names = [each.name for each in self.predictors]
        if len(names) == len(functional) == 1:
            if self.column_names and isinstance(X, pd.DataFrame) and names[0] not in X:
                warn(
                    f"X has the functional column {next(iter(functional))!r}, which is "
                    f"taken for the model's {names[0]!r}. Rename it if that is right."
                )
            functional = dict(zip(names, functional.values(), strict=True))
        if set(functional) != set(names):
            raise ValueError(
                f"X has the functional columns {list(functional)}, but the model was "
                f"fitted with {names}. Pass a DataFrame with the same columns."
            )
        surfaces, readers, sparse = {}, [], {}
        for each, imputer in zip_longest(self.predictors, self.imputers):
            with naming_column(each.name, len(names)):
                if imputer is not None and takes_imputer(
                    values := functional[each.name]
                ):
                    sparse[each.name] = Sparse(imputer, values)
                    functional[each.name] = imputer.transform(values)
                n_axes = len(each.domain.shape)
                found = read_surfaces(
                    functional[each.name], None, n_axes, fitted=each.domain
                )
                readers.append(Reader(found, each.domain))
            surfaces[each.name] = found
        check_sample_order(surfaces, frame, indexed)
        values = encode(frame, self.covariates.encodings, np.arange(len(found)))
        columns, index = self.covariates.columns(values), sample_index(found, frame)
        dates = dates_of(index, surfaces.values())
        return NewSamples(readers, columns, index, sparse, indexed, dates)

    def designs(self, new: NewSamples) -> list[FloatArray]:
        """Return each predictor's design."""
        return list(map(Predictor.design, self.predictors, new.readers))


@contextmanager
def naming_column(name: Any, n_columns: int) -> Iterator[None]:
    """Say which of several columns an error is about."""
    try:
        yield
    except ValueError as error:
        if n_columns == 1:
            raise
        raise ValueError(f"Column {name!r}: {error}") from error


def check_sample_order(
    surfaces: Mapping[Any, Surfaces],
    frame: pd.DataFrame | None,
    indexed: Mapping[str, Any],
    *,
    is_fit: bool = False,
) -> None:
    """Refuse labels that put the same samples in different orders."""
    names = {
        "X" if frame is None else f"the column {name!r}": each.sample_names
        for name, each in surfaces.items()
    }
    check_orders(names, {"X": frame, **indexed}, is_fit=is_fit)


def sample_index(surfaces: Surfaces, frame: pd.DataFrame | None) -> pd.Index:
    """Return the samples' labels, or else their positions."""
    if frame is not None:
        return frame.index
    if any(name is not None for name in surfaces.sample_names):
        return pd.Index(surfaces.sample_names)
    return pd.RangeIndex(len(surfaces))


def dates_of(index: pd.Index, surfaces: Iterable[Surfaces]) -> pd.Index | None:
    """Return the dates that label the samples: a frame's, or else a predictor's."""
    own = (pd.Index(each.sample_names, tupleize_cols=False) for each in surfaces)
    return next(filter(are_dates, chain([index], own)), None)
