"""A fitted linear predictor in the data's units. Fitted models store these."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np
from scipy import stats
from skfda import FDataBasis
from skfda.representation.basis import TensorBasis

from .._core.posterior import Posterior, mixture_half_width, mixture_variance
from .._core.tensor import flat, inner, transform
from .._core.types import FloatArray
from .._input.reader import Reader
from .._input.surfaces import Domain, read_surfaces
from .._input.table import read_covariates, split_frame
from .axes import Axis
from .dataset import Unpenalised

_NUMBERS_PER_BATCH = 2**21


@dataclass(frozen=True)
class Layout:
    """How samples become a design: projected, less ``origin``, over ``scale``."""

    domain: Domain
    axes: Sequence[Axis]
    unpenalised: Unpenalised
    origin: FloatArray
    scale: float

    @property
    def volume(self) -> float:
        """The measure of the domain."""
        return prod(axis.length for axis in self.axes)

    def read(self, X: Any) -> tuple[Reader, FloatArray]:
        """Return a reader of new samples, and their unpenalised columns."""
        functional, frame = split_frame(X)
        surfaces = read_surfaces(functional, None, len(self.axes))
        covariates, _ = read_covariates(frame, len(surfaces), self.unpenalised.names)
        return Reader(surfaces, self.domain), self.unpenalised.columns(covariates)

    def design(self, reader: Reader) -> FloatArray:
        """Return the design of new samples."""
        design = reader.project([axis.projection for axis in self.axes])
        design -= self.origin
        design /= self.scale
        return design

    def surface(self, coefs: FloatArray, names: Any = None) -> FDataBasis:
        """Return coefficients in coordinates, and in the data's units, as FData."""
        bases = [axis.basis for axis in self.axes]
        return FDataBasis(
            TensorBasis(bases) if len(bases) > 1 else bases[0],
            flat(transform(coefs, [axis.to_basis.T for axis in self.axes])),
            argument_names=self.domain.names,
            sample_names=names,
        )


@dataclass(frozen=True)
class Predictor:
    """``shift + scale * (design . coef + columns . effects)``, and its uncertainty.

    Attributes:
        members: The fits whose average this is.
        dof: The residual degrees of freedom; infinite if the noise is known.
    """

    layout: Layout
    coef: FloatArray
    effects: FloatArray
    shift: float = 0.0
    scale: float = 1.0
    members: Sequence[Posterior] = ()
    dof: float = np.inf

    @property
    def unit(self) -> float:
        """What turns ``coef`` into the data's units."""
        return self.scale / self.layout.scale / self.layout.volume

    @property
    def noise_variance(self) -> float:
        """The variance of a response about its mean."""
        return self.scale**2 * sum(m.weight * m.noise for m in self.members)

    @property
    def intercept(self) -> float:
        """The prediction where the surface and all covariates are zero."""
        unpenalised = self.layout.unpenalised
        at_zero = unpenalised.columns(np.zeros((1, len(unpenalised.names))))
        return float(self._without_surface(at_zero)[0])

    def covariate_effects(self) -> tuple[FloatArray, FloatArray]:
        """Return the covariates' coefficients and their standard errors."""
        unpenalised = self.layout.unpenalised
        rows = np.eye(len(self.effects))[int(unpenalised.has_intercept) :]
        variance = self.variance(np.zeros((len(rows), *self.coef.shape)), rows)
        effects = self.scale * rows @ self.effects
        return effects / unpenalised.scale, np.sqrt(variance) / unpenalised.scale

    def variance(self, design: FloatArray, columns: FloatArray) -> FloatArray:
        """Return the variance of the predictor for rows of the core's design."""
        variance, size = np.empty(len(design)), _NUMBERS_PER_BATCH // self.coef.size + 1
        for start in range(0, len(design), size):
            rows = slice(start, start + size)
            variance[rows] = mixture_variance(self.members, design[rows], columns[rows])
        return self.scale**2 * variance

    def half_width(self, functionals: Sequence[FloatArray], level: float) -> FloatArray:
        """Return limits about ``coef``, under a grid of separable functionals."""
        centre = transform(self.coef, [matrix.T for matrix in functionals])
        return self.unit * mixture_half_width(
            self.members, functionals, centre, level, self.quantile(level)
        )

    def mean_and_std(self, X: Any) -> tuple[FloatArray, FloatArray]:
        """Return the prediction, and the standard deviation of a new response."""
        reader, columns = self.layout.read(X)
        design = self.layout.design(reader)
        mean = inner(design, self.coef) + columns @ self.effects
        variance = self.variance(design, columns) + self.noise_variance
        return self.shift + self.scale * mean, np.sqrt(variance)

    def quantile(self, level: float) -> float:
        """Return the half-width of a central interval, in standard deviations."""
        return float(stats.t.ppf((1 + level) / 2, self.dof))

    def _without_surface(self, columns: FloatArray) -> FloatArray:
        at_origin = np.vdot(self.layout.origin, self.coef) / self.layout.scale
        return self.shift + self.scale * (columns @ self.effects - at_origin)


def predict(predictors: Sequence[Predictor], X: Any) -> FloatArray:
    """Return a column for each predictor, from one pass over X; they share a layout."""
    layout = predictors[0].layout
    reader, columns = layout.read(X)
    coefs = np.array([p.coef * (p.scale / layout.scale) for p in predictors])
    cells = transform(coefs, [axis.projection.T for axis in layout.axes])
    rest = [predictor._without_surface(columns) for predictor in predictors]
    return reader.integrate(cells) + np.transpose(rest)
