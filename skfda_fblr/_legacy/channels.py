"""Mark the channels of a model that was stored before its axes knew of them."""

from collections.abc import Sequence
from dataclasses import replace

from .._model.fitted.novelty import Population
from .._model.fitted.predictor import Predictor
from .._model.fitted.schema import Schema
from .._model.prepare.axes import is_labelled_as_channels

# The stored reference samples were standardised along every axis this short.
_STANDARDISED = 16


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
