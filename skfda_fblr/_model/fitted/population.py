"""The training samples of one predictor, as far as telling a novel one needs them."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import prod

import numpy as np

from ..._core.design.axis import Axis
from ..._core.inference.novelty import PrincipalComponents
from ..._core.linalg.linear import positive_part
from ..._core.linalg.tensor import flat, transform
from ..._core.types import FloatArray
from ..._input.reader import Reader
from ..._runtime.caller import warn
from ..._runtime.deferred import HasDeferred
from .predictor import Predictor


@dataclass(frozen=True)
class Population(HasDeferred):
    """The mean of X on its grid, and its components on a linear predictor's axes.

    Attributes:
        bases: For each axis, the coordinates of orthonormal functions, as columns.
            They are stored, since eigenvectors differ between processors.
        is_basis_certain: Whether they are known to be those of the components.
    """

    predictor: Predictor
    mean: FloatArray
    components: PrincipalComponents | None
    bases: Sequence[FloatArray] = ()
    is_basis_certain: bool = True

    def squared_norms(self, reader: Reader) -> FloatArray:
        """Return those of samples less the mean; zeros if their scores hold it all."""
        predictor, areas = self.predictor, np.ones(())
        for axis in predictor.axes:
            areas = np.multiply.outer(areas, axis.weights / _units(axis) ** 2)
        if prod(basis.shape[1] for basis in self.bases) >= areas.size:
            return np.zeros(len(reader))
        return reader.squared_distances(self.mean, np.sqrt(areas) / predictor.scale)

    def scores(
        self, design: FloatArray, squares: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """Return scores on the bases, and what they leave of the squared norms."""
        predictor = self.predictor
        centre = transform(self.mean, [axis.projection for axis in predictor.axes])
        centred = design - (centre - predictor.origin) / predictor.scale
        scores = flat(transform(centred, self.bases))
        return scores, np.maximum(squares - np.einsum("ij,ij->i", scores, scores), 0)

    def distances(self, reader: Reader) -> FloatArray:
        """Return new samples' T² and Q as two rows, each over its limit."""
        assert self.components is not None
        if not self.is_basis_certain:
            warn(
                "This model was stored by a release that did not keep the basis of t2 "
                "and q. They and is_novel are right only on the kind of processor that "
                "fitted it. Fit it again to be sure of them."
            )
        scores = self.scores(self.predictor.design(reader), self.squared_norms(reader))
        limits = np.maximum(self.components.limits, 1e-30)
        return self.components.distances(*scores) / limits[:, None]


def orthonormal_bases(predictor: Predictor) -> list[FloatArray]:
    """Return a ``Population``'s bases; each channel is measured in its own unit."""
    bases = []
    for axis in predictor.axes:
        if np.ndim(units := _units(axis)):
            bases.append(np.diag(axis.weights**-0.5 / units))
        else:
            values, vectors = positive_part(axis.gram)
            bases.append(vectors / np.sqrt(values))
    return bases


def _units(axis: Axis) -> FloatArray | float:
    if not axis.is_channels or axis.spreads is None:
        return 1.0
    return axis.spreads if len(axis.spreads) == len(axis.weights) else 1.0
