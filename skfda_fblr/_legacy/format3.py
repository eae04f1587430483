"""Open a model of format 3, or one of format 2 with that format's kinds.

Those formats kept what the test of no effect needs, in place of its p-value. They
also kept reference samples as scores on eigenvectors that they did not keep.
Another processor finds other signs, and another basis of each tied eigenspace. The
pattern, though, is a known sum of the training samples and was kept on X's grid. Where
all the samples are references, that sum is known in both bases, which tells the one
from the other.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.sparse.csgraph import connected_components

from .. import _storage
from .._core.least_squares import Samples
from .._core.significance import p_value
from .._core.tensor import FloatArray, flat, transform
from .._model.fit.inspection import slope_weights
from .._model.fitted.novelty import Population, orthonormal_bases, principal_components
from .._model.fitted.predictor import Predictor
from .._model.fitted.results import Coefficient, Result
from .._model.fitted.schema import Schema
from .._model.prepare.axes import is_labelled_as_channels
from .._runtime.deferred import deferred

# The scores are in single precision. They agree to this share of their size, and can
# tell apart eigenvalues that differ by this share.
_AGREEMENT = 1e-4
# The stored reference samples were standardised along every axis this short.
_STANDARDISED = 16


def _coefficient(test: float | None, **fields: Any) -> Coefficient:
    return Coefficient(p_value=np.nan if test is None else test, **fields)


# What builds each stored kind. A population's reference samples stand in for its
# components, until their basis is known.
KINDS: dict[str, Any] = _storage.KINDS | {
    "coefficient": _coefficient,
    "flip test": lambda **fields: deferred(lambda: p_value(**fields)),
    # A model of format 2 that was opened, and stored again in format 3, has this.
    "known test": lambda p_value: p_value,
    "population": lambda reference, **rest: Population(components=reference, **rest),
    "reference": lambda rows, outside, units: (rows, outside, units),
    "samples": lambda components, others, **fields: Samples(
        random_effects=components, other_terms=others, **fields
    ),
}


def migrate(stored: dict[str, Any], kinds: dict[str, Any]) -> dict[str, Any]:
    """Return today's attributes, given what builds each kind of the stored format."""
    state = _storage.rebuilt(stored, kinds)
    if "_schema" not in state:
        return state
    schema, old = state["_schema"], state["_results"]
    if "is_channels" not in stored["_layout"]["predictors"][0]["axes"][0]:
        schema = with_channels(schema)
    state["_results"] = results = list(map(_with_whole_offset, old))
    moves = [new.shift - was.shift for new, was in zip(results, old, strict=True)]
    if any(moves):
        state["intercept_"] += np.reshape(moves, np.shape(state["intercept_"]))[()]
    populations = [
        _with_components(population, results[0], index)
        for index, population in enumerate(schema.populations)
    ]
    return state | {"_schema": replace(schema, populations=populations)}


def _with_whole_offset(result: Result) -> Result:
    """Attenuate all of a logit's offset. Its mean once stood apart, as ``shift``."""
    slope, validation = result.attenuation(), result.validation
    if slope == 1 or validation is None:
        return result
    fitted = validation.fitted + (slope - 1) * result.shift
    validation = replace(validation, fitted=fitted)
    return result.updated(shift=slope * result.shift, validation=validation)


def _with_components(old: Any, result: Result, index: int) -> Population:
    (rows, outside, clusters), bases = old.components, orthonormal_bases(old.predictor)
    components = principal_components(rows.astype(float), outside, clusters)
    validation, recovered = result.validation, None
    if validation is not None and len(rows) == len(validation.fitted):
        slopes = slope_weights(
            validation.fitted, validation.weights / validation.weights.sum(), 0
        )
        pattern: Any = result.coefficients[index].pattern
        design = transform(pattern, old.predictor.projections) / old.predictor.scale
        recovered = _recovered(bases, transform(design, bases), slopes @ rows)
    return Population(
        old.predictor, old.mean, components, recovered or bases, bool(recovered)
    )


def _recovered(
    bases: list[FloatArray], here: FloatArray, there: FloatArray
) -> list[FloatArray] | None:
    """Return the bases on which an array has the scores ``there``, if that tells."""
    if here.size != there.size or not here.any():
        return None
    if _agree(here, there := there.reshape(here.shape)):
        return bases
    turns = []
    for axis, basis in enumerate(bases):
        new, stored = (_root(flat(np.moveaxis(x, axis, 0))) for x in (here, there))
        turn = _rotation(new, stored, np.sum(basis**2, axis=0))
        if turn is None:
            return None
        turns.append(turn)
    turns[0] *= np.sign(np.vdot(transform(here, turns), there))
    is_found = _agree(transform(here, turns), there)
    return list(map(np.matmul, bases, turns)) if is_found else None


def _agree(here: FloatArray, there: FloatArray) -> bool:
    return bool(np.linalg.norm(here - there) < _AGREEMENT * np.linalg.norm(here))


def _root(rows: FloatArray) -> FloatArray:
    """Return the root of ``rows @ rows.T``, which no turn of the columns changes."""
    vectors, values, _ = np.linalg.svd(rows, full_matrices=False)
    return (vectors * values) @ vectors.T


def _rotation(
    here: FloatArray, there: FloatArray, spectrum: FloatArray
) -> FloatArray | None:
    """Return the one Q, up to its sign, with ``Q' here Q = there``; or ``None``.

    Q is orthogonal, and commutes with ``diag(spectrum)``. So it takes the eigenvectors
    of one matrix plus that diagonal to those of the other, and only signs are left.
    """
    diagonal = np.diag(spectrum) * (np.trace(here) / np.sum(spectrum))
    (values, left), (_, right) = (np.linalg.eigh(m + diagonal) for m in (here, there))
    if np.diff(values).min(initial=np.inf) < _AGREEMENT * values[-1]:
        return None
    # But for those signs this matrix is positive, and so is its leading eigenvector. An
    # eigenvector that it does not link with the others could have either sign.
    products = (left.T @ here @ left) * (right.T @ there @ right)
    products *= np.abs(products) > (_AGREEMENT * values[-1]) ** 2
    if connected_components(products != 0)[0] > 1:
        return None
    signs = np.sign(np.linalg.eigh(np.cbrt(products))[1][:, -1])
    return (left * signs) @ right.T


def with_channels(schema: Schema) -> Schema:
    """Return the layout, with what its labels and curves say of channels."""
    return replace(
        schema,
        predictors=list(map(_predictor, schema.predictors)),
        populations=list(map(_population, schema.populations)),
    )


def _predictor(old: Predictor) -> Predictor:
    axes = range(len(old.domain.shape))
    flags = [is_labelled_as_channels(old.domain, axis) for axis in axes]
    if old.value_basis is not None:
        flags = [flag or a == old.value_basis.channel for a, flag in enumerate(flags)]
    return _marked(old, flags + [False] * (len(old.axes) - len(flags)))


def _population(old: Population) -> Population:
    flags = [len(axis.weights) <= _STANDARDISED for axis in old.predictor.axes]
    return replace(old, predictor=_marked(old.predictor, flags))


def _marked(old: Predictor, flags: Sequence[bool]) -> Predictor:
    axes = zip(old.axes, flags, strict=True)
    return replace(old, axes=[replace(axis, is_channels=flag) for axis, flag in axes])
