"""The training samples of one predictor, as far as telling a novel one needs them."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from ..._core.inference.novelty import Reference
from ..._core.linalg.linear import positive_part
from ..._core.linalg.tensor import flat, transform
from ..._core.types import FloatArray
from ..._input.reader import Reader
from .predictor import Predictor


@dataclass(frozen=True)
class Population:
    """The mean of X on its grid, and some samples on a linear predictor's axes."""

    predictor: Predictor
    mean: FloatArray
    reference: Reference | None

    def scores(
        self, reader: Reader, design: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """Return scores on orthonormal functions, and the squared norm beyond them."""
        predictor, roots, areas = self.predictor, [], np.ones(())
        for axis in predictor.axes:
            if (
                axis.is_channels
                and axis.spreads is not None
                and len(axis.spreads) == len(axis.weights)
            ):
                roots.append(np.diag(axis.weights**-0.5 / axis.spreads))
                areas = np.multiply.outer(areas, axis.weights / axis.spreads**2)
            else:
                values, vectors = positive_part(axis.gram)
                roots.append(vectors / np.sqrt(values))
                areas = np.multiply.outer(areas, axis.weights)
        centre = transform(self.mean, [axis.projection for axis in predictor.axes])
        scores = flat(
            transform(design - (centre - predictor.origin) / predictor.scale, roots)
        )
        if scores.shape[1] >= areas.size:
            return scores, np.zeros(len(scores))
        squares = reader.collect(
            partial(_squared_norms, self.mean, predictor.scale, areas)
        )
        return scores, np.maximum(squares - np.einsum("ij,ij->i", scores, scores), 0)

    def distances(self, reader: Reader) -> tuple[FloatArray, FloatArray]:
        """Return new samples' T² and Q as two rows, and the limit of each."""
        assert self.reference is not None
        return self.reference.distances(
            *self.scores(reader, self.predictor.design(reader))
        )


def _squared_norms(
    mean: FloatArray, scale: float, areas: FloatArray, chunk: FloatArray
) -> FloatArray:
    chunk = chunk - mean
    chunk *= 1 / scale
    chunk *= chunk
    return flat(chunk) @ areas.ravel()
