"""Scalar covariates as standardised columns: numbers, and indicators of levels."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from numbers import Number
from typing import Any

import numpy as np
import pandas as pd

from .._core.tensor import BoolArray, FloatArray, IntArray
from .._runtime.caller import warn
from .fill_values import check_readings
from .table import read_column, read_numbers
from .text import as_numbers, check_labels, tidy, tidy_labels

# A column's name, its levels (or None for numbers), and how many have no indicator.
Encoding = tuple[Any, tuple[Any, ...] | None, int]
# Fewer samples give no range by which to tell a fill value.
_FEWEST_TO_JUDGE = 10


@dataclass(frozen=True)
class Covariates:
    """Builds the unpenalised columns of a model: the intercept's and the covariates'.

    Attributes:
        centre: The training mean of each encoded column, or zero with no intercept.
        scale: The largest distance of each from its centre.
    """

    has_intercept: bool
    encodings: tuple[Encoding, ...]
    centre: FloatArray
    scale: FloatArray

    @property
    def names(self) -> list[Any]:
        """The columns' names after the intercept's, as ``site_west`` for a level."""
        names = []
        for name, levels, skipped in self.encodings:
            names += [f"{name}_{x}" for x in levels[skipped:]] if levels else [name]
        return names

    def spans(self) -> Iterator[tuple[Any, slice]]:
        """Yield each covariate's name in X, and where it lies among ``columns``."""
        end = int(self.has_intercept)
        for name, levels, skipped in self.encodings:
            start, end = end, end + (len(levels) - skipped if levels else 1)
            yield name, slice(start, end)

    def numbers(self) -> dict[Any, int]:
        """Return where each covariate that is no category lies among ``columns``."""
        pairs = zip(self.encodings, self.spans(), strict=True)
        return {k: span.start for (_, levels, _), (k, span) in pairs if not levels}

    def sources(self, is_used: BoolArray) -> list[Any]:
        """Return the columns of X that some of the encoded columns come from."""
        return [name for name, span in self.spans() if is_used[span].any()]

    def columns(self, values: FloatArray) -> FloatArray:
        """Return a column of ones if there is an intercept, then the scaled values."""
        ones = np.ones((len(values), int(self.has_intercept)))
        return np.hstack([ones, (values - self.centre) / self.scale])

    def read(self, frame: pd.DataFrame | None, n_samples: int) -> FloatArray:
        """Return the ``columns`` of new samples."""
        given = [] if frame is None else list(frame.columns)
        fitted = [name for name, _, _ in self.encodings]
        if set(given) != set(fitted):
            raise ValueError(
                f"X has the covariates {given}, but the model was fitted with "
                f"{fitted}. Pass the same columns."
            )
        return self.columns(_encode(frame, self.encodings, np.arange(n_samples)))


def learn_covariates(
    frame: pd.DataFrame | None, rows: IntArray, has_intercept: bool
) -> tuple[Covariates, FloatArray]:
    """Learn from the samples at some rows how to encode a frame; return their columns.

    A category's first level is the reference, and has no indicator, unless nothing else
    stands for the intercept.
    """
    encodings: list[Encoding] = []
    has_reference = has_intercept
    for name, column in () if frame is None else frame.items():
        levels = _levels(column, rows)
        encodings.append((name, levels, int(has_reference and levels is not None)))
        has_reference |= levels is not None
    values = _encode(frame, encodings, rows) if encodings else np.empty((len(rows), 0))
    centre = values.mean(axis=0) * has_intercept
    scale = np.abs(values - centre).max(axis=0)
    scale[scale == 0] = 1
    covariates = Covariates(has_intercept, tuple(encodings), centre, scale)
    if repeated := [n for n, count in Counter(covariates.names).items() if count > 1]:
        raise ValueError(
            f"Two coefficients would be named {repeated[0]!r}, one of them for a level "
            "of a category. Rename a column."
        )
    return covariates, covariates.columns(values)


def _levels(whole: pd.Series, rows: IntArray) -> tuple[Any, ...] | None:
    """Return the levels that a column has at some rows, or ``None`` for numbers."""
    what, column = f"The covariate {whole.name!r}", whole.iloc[rows].infer_objects()
    if whole.isna().all():
        raise ValueError(f"{what} is empty. Drop that column.")
    if isinstance(column.dtype, pd.CategoricalDtype):
        seen = set(_labels(whole, what, rows))
        order = dict.fromkeys(_labels(column.cat.categories, what))
        levels = tuple(level for level in order if level in seen)
    elif column.dtype.kind in "biuf" or (
        column.dtype == object and all(isinstance(x, Number) for x in column)
    ):
        return None
    elif column.dtype.kind in "OU" and all(map(pd.api.types.is_hashable, column)):
        levels = tuple(sorted(set(_labels(whole, what, rows)), key=str))
        if len(levels) > 1:
            _check_text(column, levels, what)
    else:
        raise ValueError(
            f"{what} has dtype {column.dtype}. Convert it to real numbers, or to a "
            "category."
        )
    if len(levels) < 2:
        raise ValueError(
            f"{what} is constant, so its effect cannot be told apart. Drop it."
        )
    return levels


def _encode(frame: Any, encodings: Sequence[Encoding], rows: IntArray) -> FloatArray:
    """Return the covariates of the samples at some rows, as numbers and indicators."""
    columns = [np.empty((len(rows), 0))]
    for name, levels, skipped in encodings:
        what = f"The covariate {name!r}"
        if levels is None:
            columns.append(_numbers(frame[name], what, rows))
            continue
        labels = pd.Index(_labels(frame[name], what, rows), dtype=object)
        places = pd.Index(levels, dtype=object).get_indexer(labels)
        if (places < 0).any():
            raise ValueError(
                f"{what} has the level {labels[places.argmin()]!r}, which fit did not "
                f"see. Use one of {list(levels)}, or fit again with samples of that "
                "level."
            )
        columns.append(1.0 * (places[:, None] == np.arange(skipped, len(levels))))
    return np.column_stack(columns)


def _labels(values: Any, what: str, rows: IntArray | None = None) -> list[Any]:
    column = read_column(values.astype(object), what, len(values), rows)
    return tidy_labels(column).tolist()


def _numbers(column: pd.Series, what: str, rows: IntArray) -> FloatArray:
    if column.dtype.kind in "cmM":
        raise ValueError(f"{what} has dtype {column.dtype}. Pass numbers.")
    numbers = read_numbers(column, what, len(column), rows)
    if len(rows) >= _FEWEST_TO_JUDGE:
        check_readings(numbers, what, lambda row: f"sample {rows[row]}")
    return numbers


def _check_text(column: pd.Series, levels: tuple[Any, ...], what: str) -> None:
    """Check that text means classes, since one bad cell turns numbers into text."""
    many = f"{what} has {len(levels)} different labels in {len(column)} samples"
    is_too_many = len(levels) > max(len(column) / 2, 2)
    if as_numbers(levels).notna().mean() > 0.5:
        # The cell to look for is a word, or else a number that pandas cannot read.
        cells = pd.Series(list(map(str, column.unique())))
        faults = as_numbers(map(tidy, cells)).isna().astype(int)
        faults += pd.to_numeric(cells, errors="coerce").isna()
        doubt = (
            f"looks like numbers, but holds text such as {cells[faults.argmax()]!r}. "
            "Fix such cells, or read the file with decimal= and thousands=, and "
            "convert the column with pandas.to_numeric."
        )
        if is_too_many:
            raise ValueError(f"{many}. It {doubt} If it names subjects, use groups.")
        warn(
            f"{what} {doubt} Each value was read as a class; if that is meant, use "
            ".astype('category')."
        )
    elif is_too_many:
        raise ValueError(
            f"{many}, such as {levels[0]!r}. If they are numbers, convert them; if "
            "they name samples or subjects, drop the column or pass it as groups."
        )
    else:
        check_labels(levels, what, "class")
