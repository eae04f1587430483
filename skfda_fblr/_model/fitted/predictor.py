"""How one functional column becomes a design, and a coefficient becomes FData."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from math import prod
from typing import Any

import numpy as np
from skfda import FDataBasis, FDataGrid
from skfda.representation.basis import TensorBasis

from ..._core.axis import Axis
from ..._core.tensor import FloatArray, flat, transform
from ..._core.value_basis import ValueBasis
from ..._input.domain import Domain
from ..._input.reader import Reader
from ...rkhs import SplineBasis

_VALUE = "value of X"


@dataclass(frozen=True)
class Predictor:
    """A functional column, whose design is its projection less origin, over scale.

    Attributes:
        value_basis: In a nonlinear model, the knots that make X's value a last axis.
    """

    name: Any
    domain: Domain
    axes: Sequence[Axis]
    origin: FloatArray
    scale: float
    value_basis: ValueBasis | None = None

    @property
    def unit(self) -> float:
        """What turns a coefficient of the design into one of X."""
        return 1 / self.scale / prod(axis.length for axis in self.axes)

    @property
    def projections(self) -> list[FloatArray]:
        """The projection of each of X's own axes."""
        return [axis.projection for axis in self.axes[: len(self.domain.shape)]]

    def is_thinned(self, index: int) -> bool:
        """Say whether an axis is a spline through fewer sites than it has points."""
        axis = self.axes[index]
        size = len(axis.to_basis)
        return axis.sites is not None and len(axis.sites) == size < len(axis.weights)

    def design(self, reader: Reader) -> FloatArray:
        """Return the design of new samples."""
        if self.value_basis is None:
            design = reader.project(self.projections)
        else:
            design = reader.collect(self._expand, cells=2 * self.origin.size)
        design -= self.origin
        design /= self.scale
        return design

    def moved(self, changes: FloatArray, reference: FloatArray) -> FloatArray:
        """Return the design at ``reference`` plus each change, less that at it."""
        if self.value_basis is None:
            return transform(changes, self.projections) / self.scale
        ends = self._expand(reference + changes)
        return (ends - self._expand(reference)) / self.scale

    def products(self, reader: Reader, coefs: FloatArray) -> FloatArray:
        """Return the design's product with each of a stack of coefficients."""
        at_origin = flat(coefs) @ self.origin.ravel() / self.scale
        if self.value_basis is None:
            return reader.integrate(self.slopes(coefs)[0][0]) - at_origin
        work = partial(_times, self._expand, flat(coefs).T / self.scale)
        return reader.collect(work, cells=2 * self.origin.size) - at_origin

    def slopes(self, coefs: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return what a unit in each cell of X adds, for a stack of coefficients.

        There is a stack for each stretch between knots, which comes with the share of
        X's values that lie there. A linear model has one stretch.
        """
        coefs, shares, per_unit = coefs[None], np.ones(1), np.array(1 / self.scale)
        if (basis := self.value_basis) is not None:
            coefs = np.moveaxis(np.diff(coefs[0]) / np.diff(basis.knots), -1, 0)
            masses = self.axes[-1].weights
            shares = np.minimum(masses[1:], masses[:-1])
            shares, per_unit = shares / shares.sum(), per_unit / basis.spreads
        return transform(coefs, [p.T for p in self.projections]) * per_unit, shares

    def surface(self, coefs: FloatArray) -> FDataBasis:
        """Return a stack of coefficients of the design as FData, in X's units."""
        axes, names = self.axes[: len(self.domain.shape)], self.domain.names
        bases, coefs = [axis.basis for axis in axes], coefs * self.unit
        matrices: list[FloatArray | None] = [axis.to_basis.T for axis in axes]
        if self.value_basis is not None:
            coefs, names = self.value_basis.in_units(coefs), (*names, _VALUE)
            bases.append(SplineBasis(order=2, knots=self.value_basis.points.tolist()))
            matrices.append(None)
        basis = TensorBasis(bases) if len(bases) > 1 else bases[0]
        return FDataBasis(
            basis,
            flat(transform(coefs, matrices)),
            argument_names=names,
            extrapolation=self.domain.extrapolation(),
        )

    def factor(self, index: int, factor: FloatArray) -> Any:
        """Return one axis's factors, given in coordinates, as FData."""
        if index == len(self.domain.shape):
            return self.on_axis(index, factor)
        axis, name = self.axes[index], self.domain.names[index]
        return FDataBasis(
            axis.basis,
            factor @ axis.to_basis.T,
            argument_names=(name,),
            extrapolation=self.domain.extrapolation(index),
        )

    def on_axis(self, index: int, values: FloatArray) -> FDataGrid:
        """Return rows of values on one axis's grid, or at the knots, as FData."""
        domain = self.domain
        if index < len(domain.shape):
            return FDataGrid(
                values,
                domain.grids[index],
                domain_range=domain.ranges[index],
                argument_names=[domain.names[index]],
                extrapolation=domain.extrapolation(index),
            )
        assert self.value_basis is not None
        names = None
        if (channel := self.value_basis.channel) is not None:
            name = domain.names[channel] or "channel"
            names = [f"{name} {label}" for label in domain.labels(channel)]
        return FDataGrid(
            np.moveaxis(values @ self.value_basis.interpolation, 0, -1),
            self.value_basis.points,
            argument_names=(_VALUE,),
            coordinate_names=names,
            extrapolation="bounds",
        )

    def on_grid(self, values: FloatArray) -> FDataGrid:
        """Return a stack of arrays on X's grid, and perhaps the knots too, as FData."""
        grids, ranges, names = self.domain.grids, self.domain.ranges, self.domain.names
        if self.value_basis is not None and values.ndim > len(grids) + 1:
            values, points = self.value_basis.in_units(values), self.value_basis.points
            grids, names = (*grids, points), (*names, _VALUE)
            ranges = (*ranges, (points[0], points[-1]))
        return FDataGrid(
            values,
            grids,
            domain_range=ranges,
            argument_names=names,
            extrapolation=self.domain.extrapolation(),
        )

    @property
    def _expand(self) -> Any:
        """What projects a chunk of samples in a nonlinear model."""
        assert self.value_basis is not None
        return partial(self.value_basis.project, self.projections, self.domain.mask)


def project(
    name: Any, reader: Reader, axes: Sequence[Axis], weights: FloatArray | None
) -> tuple[Predictor, FloatArray]:
    """Read X once; return the predictor, and its design, centred if weighted."""
    matrices = [axis.projection for axis in axes]
    design = reader.project(matrices, from_first=weights is not None)
    origin = np.zeros(design.shape[1:])
    if weights is not None:
        design -= (mean := np.tensordot(weights / weights.sum(), design, 1))
        origin = transform(reader.first, matrices) + mean
    scale = float(max(design.max(), -design.min())) or 1.0
    design /= scale
    return Predictor(name, reader.domain, axes, origin, scale), design


def _times(expand: Any, columns: FloatArray, values: FloatArray) -> FloatArray:
    return flat(expand(values)) @ columns
