"""What a fitted model knows of X, by which it turns new samples into designs."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import zip_longest
from typing import Any

import numpy as np
import pandas as pd

from ..._core.tensor import FloatArray
from ..._input.covariates import Covariates
from ..._input.frames import as_pandas
from ..._input.labelled import is_table
from ..._input.reader import Reader
from ..._input.surfaces import read_surfaces
from ..._input.table import Names, as_frame, naming_column, read_inputs
from ..._runtime.caller import warn
from .imputation import Sparse, takes_imputer
from .novelty import Population
from .predictor import Predictor
from .sampling import Sampling
from .smooth import Smooth, with_smoothed_columns

_OFFSET_ERRORS = {
    True: "The model was fitted with an offset, so it needs one here too. Pass "
    "offset=, or offset=0 to predict without it.",
    False: "The model was fitted without an offset. Leave it out, or give fit one too.",
}


@dataclass(frozen=True)
class NewSamples:
    """Samples to predict.

    Attributes:
        readers: One for each functional predictor.
        columns: The intercept and the standardised covariates.
        splines: The penalised columns of each smoothed covariate.
        index: The samples' labels.
        sparse: The predictors that were imputed, as they were observed.
        arguments: What came with X, with named columns looked up.
        dates: Those that label the samples, if any do.
    """

    readers: list[Reader]
    columns: FloatArray
    splines: list[FloatArray]
    index: pd.Index
    sparse: dict[Any, Sparse]
    arguments: dict[str, Any]
    dates: pd.Index | None


@dataclass(frozen=True)
class Schema:
    """Everything that a model takes from X. It is stored as the kind ``"layout"``.

    Attributes:
        column_names: Those of the DataFrame that it was fitted on, in their order.
        populations: Each predictor's training samples, if they were kept.
        imputers: Each predictor's fitted imputer or ``None``, if any has one.
        regressions: That of the covariates on each predictor, or ``None``.
        named: The columns of X that arguments of ``fit`` named.
        smooths: The covariates that have a spline. Their coefficients follow the
            predictors' in a result.
    """

    predictors: Sequence[Predictor]
    covariates: Covariates
    has_offset: bool = False
    column_names: tuple[Any, ...] = ()
    populations: Sequence[Population] = ()
    imputers: Sequence[Any] = ()
    sampling: Sampling = field(default_factory=Sampling)
    named: Names = field(default_factory=dict)
    smooths: Sequence[Smooth] = ()
    regressions: Sequence[Any] = ()

    def read(self, X: Any, **arguments: Any) -> NewSamples:
        """Check new samples, and the order of whatever else comes with them."""
        X = self.with_column_names(X) if self.column_names and not is_table(X) else X
        axes = [name for part in self.predictors for name in part.domain.names]
        inputs = read_inputs(X, self.named, axes, **arguments)
        if "offset" in arguments and inputs.has_offset != self.has_offset:
            raise ValueError(_OFFSET_ERRORS[self.has_offset])
        functional, names = inputs.functional, [p.name for p in self.predictors]
        if len(names) == len(functional) == 1:
            if self.column_names and inputs.column_names and names[0] not in X:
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
        fitted = zip_longest(self.predictors, self.imputers, self.regressions)
        for predictor, imputer, regression in fitted:
            name, domain = predictor.name, predictor.domain
            values, n_axes = functional[name], len(domain.shape)
            with naming_column(name, len(names)):
                if imputer is not None and takes_imputer(values):
                    sparse[name] = Sparse(imputer, values, regression)
                    values = imputer.transform(values)
                surfaces[name] = read_surfaces(values, None, n_axes, fitted=domain)
                readers.append(Reader(surfaces[name], domain))
        index, dates = inputs.sample_labels(surfaces)
        present = [s for s in self.smooths if s.name in inputs.column_names]
        measures = {smooth.name: smooth.measure for smooth in present}
        frame = with_smoothed_columns(inputs.frame, inputs.X, measures)[0]
        columns = self.covariates.read(frame, len(index))
        splines = [s.design(frame[s.name].to_numpy(float)) for s in self.smooths]
        z = columns[:, self.covariates.has_intercept :]
        for name, observed in sparse.items():
            # These values are the imputer's output, which the reader has yet to read.
            filled = surfaces[name].values
            filled[:] = observed.given(filled, z)
        arguments = inputs.arguments
        return NewSamples(readers, columns, splines, index, sparse, arguments, dates)

    def with_column_names(self, X: Any) -> Any:
        """Return X in pandas, with the names back where a table has lost them.

        That is one row of a frame, as ``iloc`` gives it, or a frame that
        scikit-learn has made an array.
        """
        X, names = as_pandas(X), list(self.column_names)
        if isinstance(X, pd.Series) and len(X) > 1 and set(X.index) == set(names):
            return X.to_frame().T.infer_objects()
        if isinstance(X, np.ndarray) and X.shape[1:] == (len(names),):
            table = as_frame(X)
            return X if table is X else table.set_axis(names, axis=1)
        return X

    def designs(self, new: NewSamples) -> list[FloatArray]:
        """Return each predictor's design, and then each spline's."""
        return [*map(Predictor.design, self.predictors, new.readers), *new.splines]

    def plain_covariates(self) -> dict[Any, int]:
        """Return the name and column of each coefficient that no spline takes in."""
        first, smoothed = self.covariates.has_intercept, [s.name for s in self.smooths]
        pairs = enumerate(self.covariates.names, first)
        return {name: column for column, name in pairs if name not in smoothed}
