"""Impute inside a model, and carry what was not observed through to its predictions."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from skfda import FDataGrid
from skfda.representation import FData
from sklearn.base import clone

from ..._core.tensor import FloatArray, IntArray
from ..._impute.imputer import PACEImputer, completer_of
from ..._impute.regression import Regression, correction, regress, sum_covariance
from ..._impute.sparse import holds_volumes
from ..._input.containers import as_array
from ..._input.domain import Domain
from ..._input.labelled import is_labelled, stack_labelled
from ..._input.surfaces import Surfaces, join_samples, read_surfaces
from ..parameters import Spec
from .predictor import Predictor


@dataclass(frozen=True)
class Sparse:
    """One predictor's samples as observed, and the imputer that fills them.

    Attributes:
        regression: That of the covariates on the surfaces, if they are related.
        domain: That of xarray's samples, whose coordinates FData cannot carry.
        rows: The samples that have weight.
    """

    imputer: PACEImputer
    observed: Any
    regression: Regression | None = None
    domain: Domain | None = None
    rows: IntArray | slice = field(default_factory=lambda: slice(None))

    def with_regression(self, filled: FloatArray, z: FloatArray) -> "Sparse":
        """Regress covariates on the filled samples that have weight."""
        part = completer_of(self.imputer, self.observed)
        return replace(self, regression=regress(*part, self.rows, filled, z))

    def given(self, filled: FloatArray, z: FloatArray) -> FloatArray:
        """Return the filled samples that have weight, conditioned on covariates too."""
        if self.regression is None:
            return filled
        part = completer_of(self.imputer, self.observed)
        return filled + correction(*part, self.rows, filled, z, self.regression)

    def labelled(self, filled: Surfaces) -> Surfaces:
        """Give filled samples their coordinates back, if they kept their grid."""
        if self.domain is None or self.domain.shape != filled.domain.shape:
            return filled
        # The imputer's grids ascend.
        pairs = zip(self.domain.coordinates, self.domain.given_grids, strict=True)
        coordinates: Any = tuple(
            labels and tuple(labels[place] for place in np.argsort(grid))
            for labels, grid in pairs
        )
        labels = {"coordinates": coordinates, "measures": self.domain.measures}
        return replace(filled, domain=replace(filled.domain, **labels))

    def covariance(self, predictor: Predictor, coefs: FloatArray) -> FloatArray:
        """Return, by sample, the covariance that gaps leave in ``design . coefs``."""
        weights, shares = predictor.slopes(coefs)
        weights = np.where(predictor.domain.outside, 0, weights)
        # Longitudes across a seam ascend in another order than the imputer's.
        for axis, grid in enumerate(predictor.domain.given_grids, start=2):
            weights = weights.take(np.argsort(np.argsort(grid)), axis)
        surfaces = weights.reshape(-1, *weights.shape[2:])
        part = completer_of(self.imputer, self.observed)
        joint = sum_covariance(*part, surfaces, self.regression)
        joint = joint.reshape(len(joint), *weights.shape[:2], *weights.shape[:2])
        return np.einsum("j,njajb->nab", shares, joint[self.rows])


def takes_imputer(values: Any) -> bool:
    """Say whether a functional predictor may have gaps that the imputer can fill."""
    values = values[0] if isinstance(values, list) and values else values
    return not (holds_volumes(values) or hasattr(values, "basis"))


def fit_imputer(
    spec: Spec, values: Any, y: Any, kept: IntArray | None
) -> tuple[Sparse, FDataGrid]:
    """Fit a clone of the model's imputer to the samples with weight, and fill them."""
    imputer = clone(spec.imputer).set_output(transform="default")
    if imputer.grid_points is None:
        imputer.set_params(grid_points=spec.grid_points)
    values = stack_labelled(values if kept is None else join_samples(values))
    names, domain = getattr(values, "sample_names", None), None
    if is_labelled(values):
        surfaces = read_surfaces(values, imputer.grid_points, 2, y=y)
        names, domain = surfaces.sample_names or None, surfaces.domain
        values = values.transpose(..., *domain.names)
    if kept is None:
        filled = imputer.fit(values).transform(values)
        return Sparse(imputer, values, domain=domain), filled
    values = values if domain or isinstance(values, FData) else as_array(values)
    filled = imputer.fit(some := values[kept]).transform(some)
    matrix = np.zeros((len(values), *filled.data_matrix.shape[1:]))
    matrix[kept] = filled.data_matrix
    names = names or (None,) * len(matrix)
    filled = filled.copy(data_matrix=matrix, sample_names=names)
    return Sparse(imputer, some, domain=domain), filled


def unobserved_variance(
    predictors: Sequence[Predictor],
    sparse: Mapping[Any, Sparse],
    coefs: Sequence[FloatArray],
) -> FloatArray:
    """Return a row for each response: the variance that gaps leave in each sample.

    Args:
        predictors: A model's.
        sparse: Those that have an imputer, by name.
        coefs: For each predictor, every response's coefficient of the design.
    """
    total: Any = np.zeros((len(coefs[0]), 1))
    for predictor, stack in zip(predictors, coefs, strict=False):
        if predictor.name in sparse:
            covariance = sparse[predictor.name].covariance(predictor, stack)
            total = total + np.maximum(np.einsum("naa->an", covariance), 0)
    return total
