"""Freeing a stationary kernel by EM, for as long as held-out samples gain."""

from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np

from ..._core.design.observations import Blocks
from ..._core.types import FloatArray
from .kernel import RowKernel, leading_modes
from .likelihood import NUGGET_FLOOR, Scatter, deviance, mean_square, summarise

_N_MODES = 48
_N_ANCHORS = 128
_HOLD_OUT_ONE_IN = 4
_MAX_STEPS = 200
_PATIENCE = 4
# The gain in held-out deviance, per row, that is worth another step.
_TOL = 1e-3


class _State(NamedTuple):
    scores: FloatArray  # the covariance of the modes' scores
    tail: float  # the weight of the rest of the stationary kernel
    nugget: float


class _Design(NamedTuple):
    part: Scatter
    modes: FloatArray
    tail: FloatArray

    def covariance(self, state: _State) -> FloatArray:
        scaled = self.modes.reshape(-1, len(state.scores)) @ state.scores
        free = scaled.reshape(self.modes.shape) @ self.modes.swapaxes(1, 2)
        return free + state.tail * self.tail + state.nugget * np.eye(free.shape[1])


def refine(kernel: RowKernel, batches: list[Blocks], floor: float) -> RowKernel:
    """Learn the covariance of the kernel's leading modes from centred blocks.

    EM moves first in the directions that the data settle best, so stopping it early
    shrinks the others towards the stationary kernel. A quarter of the samples choose
    the number of steps, which are then taken on all of them.

    The nugget stays above ``floor``.
    """
    samples = np.unique(np.concatenate([b.sample for b in batches]))
    held = samples[_HOLD_OUT_ONE_IN - 1 :: _HOLD_OUT_ONE_IN]
    kernel, start = _with_modes(kernel, batches)
    if not len(held):
        return kernel.freed(*start)

    train = _designs(kernel, [b.select(~np.isin(b.sample, held)) for b in batches])
    test = _designs(kernel, [b.select(np.isin(b.sample, held)) for b in batches])
    n_steps = _best_step(_steps(start, train, floor), test)[1]
    states = _steps(start, _designs(kernel, batches), floor)
    return kernel.freed(*next(islice(states, n_steps, None)))


def sketch(kernel: RowKernel, batches: list[Blocks]) -> RowKernel:
    """Take the first EM step alone: enough to weight an estimate of the mean."""
    kernel, start = _with_modes(kernel, batches)
    return kernel.freed(
        *next(islice(_steps(start, _designs(kernel, batches)), 1, None))
    )


def _with_modes(kernel: RowKernel, batches: list[Blocks]) -> tuple[RowKernel, _State]:
    anchors = np.unique(np.concatenate([b.t.ravel() for b in batches]))
    if len(anchors) > _N_ANCHORS:
        anchors = np.linspace(anchors[0], anchors[-1], _N_ANCHORS)
    values, vectors = leading_modes(kernel.stationary(anchors, anchors))
    loadings = (vectors / np.sqrt(values))[:, :_N_MODES]
    start = _State(np.eye(loadings.shape[1]), 1.0, kernel.nugget)
    return kernel._replace(anchors=anchors, loadings=loadings), start


def _designs(kernel: RowKernel, batches: list[Blocks]) -> list[_Design]:
    designs = []
    for part in summarise(batches):
        modes = kernel.modes(part.t)
        plain = RowKernel(kernel.weights, kernel.length, 0.0)(part.t)
        tail = plain - modes @ modes.swapaxes(1, 2)
        designs.append(_Design(part, modes, tail))
    return designs


def _best_step(path: Iterator[_State], test: list[_Design]) -> tuple[float, int]:
    """Return the least held-out deviance along a path, and the step that has it."""
    n_rows = sum(design.part.n_rows.sum() for design in test)
    best, least = 0, np.inf
    for step, state in enumerate(islice(path, _MAX_STEPS)):
        loss = sum(deviance(d.covariance(state), d.part)[0] for d in test) / n_rows
        if loss < least - _TOL:
            best, least = step, loss
        elif step - best >= _PATIENCE:
            break
    return least, best


def _steps(
    state: _State, designs: list[_Design], floor: float = 0.0
) -> Iterator[_State]:
    """Yield the start, then each EM iterate."""
    n_rows = sum(design.part.n_rows.sum() for design in designs)
    floor = max(floor, NUGGET_FLOOR * mean_square([design.part for design in designs]))
    while True:
        yield state
        pull = np.zeros_like(state.scores)
        sums = np.zeros((2, 2))
        for design in designs:
            _, expected, seen = deviance(design.covariance(state), design.part)
            pulled = ((seen - expected) @ design.modes).reshape(-1, len(pull))
            pull += design.modes.reshape(-1, len(pull)).T @ pulled
            sums += [
                [np.vdot(side, design.tail), np.einsum("gii->", side)]
                for side in (seen, expected)
            ]
        scores = state.scores + state.scores @ pull @ state.scores / n_rows
        # On data of exactly low rank, rounding can push a variance below zero.
        variances, axes = np.linalg.eigh((scores + scores.T) / 2)
        scores = (axes * variances.clip(0)) @ axes.T
        # EM crawls on a variance near zero; this majorisation step does not. The tail
        # is rounding error where the modes span all the points, and then stays put.
        usable = sums[1] * [state.tail, state.nugget] > 1e-4 * n_rows
        ratio = np.divide(sums[0], sums[1], out=np.ones(2), where=usable)
        tail, nugget = np.sqrt(ratio.clip(0.25, 4)) * [state.tail, state.nugget]
        state = _State(scores, max(tail, 1e-6), max(nugget, floor))
