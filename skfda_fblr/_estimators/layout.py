"""How samples become the designs and columns that the core works on."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np
from skfda import FDataBasis
from skfda.representation.basis import TensorBasis

from .._core.axis import Axis
from .._core.tensor import flat, transform
from .._core.types import FloatArray
from .._input.reader import Reader
from .._input.surfaces import Domain, read_surfaces
from .._input.table import read_covariates, split_frame


@dataclass(frozen=True)
class Predictor:
    """A functional column, whose design is its projection less origin, over scale."""

    name: Any
    domain: Domain
    axes: Sequence[Axis]
    origin: FloatArray
    scale: float

    @property
    def unit(self) -> float:
        """What turns a coefficient of the design into one of X."""
        return 1 / self.scale / prod(axis.length for axis in self.axes)

    def design(self, reader: Reader) -> FloatArray:
        """Return the design of new samples."""
        design = reader.project([axis.projection for axis in self.axes])
        design -= self.origin
        design /= self.scale
        return design

    def cell_weights(self, coefs: FloatArray) -> FloatArray:
        """Return what a unit in each cell of X adds, for a stack of coefficients."""
        return transform(coefs / self.scale, [axis.projection.T for axis in self.axes])

    def surface(self, coefs: FloatArray) -> FDataBasis:
        """Return a stack of coefficients of the design as FData, in X's units."""
        bases = [axis.basis for axis in self.axes]
        return FDataBasis(
            TensorBasis(bases) if len(bases) > 1 else bases[0],
            flat(transform(coefs * self.unit, [a.to_basis.T for a in self.axes])),
            argument_names=self.domain.names,
        )


def project(name: Any, reader: Reader, axes: Sequence[Axis], centred: bool) -> Any:
    """Make one pass over X; return the predictor and its design."""
    matrices = [axis.projection for axis in axes]
    design = reader.project(matrices, from_first=centred)
    origin = transform(reader.first * centred, matrices)
    scale = float(max(design.max(), -design.min())) or 1.0
    design /= scale
    return Predictor(name, reader.domain, axes, origin, scale), design


@dataclass(frozen=True)
class Covariates:
    """Builds the standardised columns of the intercept and covariates."""

    has_intercept: bool
    names: tuple[Any, ...]
    centre: FloatArray
    scale: FloatArray

    def columns(self, values: FloatArray) -> FloatArray:
        """Return the intercept's column, if there is one, then the covariates'."""
        ones = np.ones((len(values), int(self.has_intercept)))
        return np.hstack([ones, (values - self.centre) / self.scale])


@dataclass(frozen=True)
class Layout:
    """Everything that a model takes from X."""

    predictors: Sequence[Predictor]
    covariates: Covariates

    def read(self, X: Any) -> tuple[list[Reader], FloatArray]:
        """Return a reader of each predictor's new samples, and their other columns."""
        functional, frame = split_frame(X)
        (predictor,) = self.predictors
        surfaces = read_surfaces(functional, None, len(predictor.axes))
        values, _ = read_covariates(frame, len(surfaces), self.covariates.names)
        return [Reader(surfaces, predictor.domain)], self.covariates.columns(values)
