"""Each row's own scale, and the wild values that would distort it."""

import numpy as np

from ..._core.design.observations import Blocks, Observations, run_starts
from ..._core.types import BoolArray, FloatArray, IntArray
from .kernel import RowKernel
from .knots import nearest

# A row needs this many samples that vary to have a scale of its own.
_MIN_SAMPLES = 5
# A wild value lies this many times as far out as is usual.
_WILD = 8.0
# It is left out only if it would also inflate its row's variance by this share.
_INFLUENCE = 0.1


def far_out(observations: Observations, knots: FloatArray) -> BoolArray:
    """Mark values far beyond the range that nine samples in ten keep to in that row."""
    sample, s, _, values = observations
    starts = run_starts(sample, s)
    row = nearest(knots, s[starts])
    high, low = (ends.reduceat(values, starts) for ends in (np.maximum, np.minimum))
    counts = np.bincount(row, minlength=len(knots))
    top = _by_row(high, row, counts, np.floor(0.9 * (counts - 1)))
    bottom = _by_row(low, row, counts, np.ceil(0.1 * (counts - 1)))
    reach = _WILD * (top - bottom)
    # A row that is usually constant shows no range: there, only a lone sample is wild.
    departing = np.bincount(row, (high > top[row]) | (low < bottom[row]), len(knots))
    reach[((reach == 0) & (departing > 1)) | (counts < _MIN_SAMPLES)] = np.inf
    row = np.repeat(row, np.diff(starts, append=len(values)))
    return (values > (top + reach)[row]) | (values < (bottom - reach)[row])


def _by_row(
    values: FloatArray, row: IntArray, counts: IntArray, rank: FloatArray
) -> FloatArray:
    """Return the value of the given rank in each row."""
    index = np.cumsum(counts) - counts + rank.astype(int)
    return values[np.lexsort((values, row))][index.clip(0, len(values) - 1)]


def row_spreads(residuals: list[Blocks], knots: FloatArray) -> FloatArray:
    """Return the root mean square of each row.

    A row that is constant, or rarely seen, takes at least that of its neighbours.
    """
    squares, counts, visits = np.zeros((3, len(knots)))
    for blocks in residuals:
        row = nearest(knots, blocks.s).ravel()
        sums = np.sum(blocks.values**2, axis=2).ravel()
        squares += np.bincount(row, sums, len(knots))
        counts += np.bincount(row, minlength=len(knots)) * blocks.t.shape[1]
        visits += np.bincount(row, minlength=len(knots))
    spreads = np.sqrt(squares / counts.clip(1))
    known = (visits >= min(_MIN_SAMPLES, visits.max())) & (spreads > 1e-13)
    if not known.any():
        return np.ones(len(knots))
    borrowed = np.exp(np.interp(knots, knots[known], np.log(spreads[known])))
    return np.maximum(spreads, borrowed)


def divided(batches: list[Blocks], knots: FloatArray, by: FloatArray) -> list[Blocks]:
    """Divide each row by its own number."""
    return [
        b._replace(values=b.values / by[nearest(knots, b.s)][..., None])
        for b in batches
    ]


def surprises(residuals: list[Blocks], kernel: RowKernel) -> list[Blocks]:
    """Return each value's standardised error when the rest of its row predicts it."""
    found = []
    for batch in residuals:
        height, length = batch.values.shape[1:]
        for blocks in batch.chunks(length * (length + height)):
            inverse = kernel.inverse(blocks.t)
            sizes = np.sqrt(np.einsum("gii->gi", inverse))[:, None]
            found.append(blocks._replace(values=blocks.values @ inverse / sizes))
    return found


def wild_cells(errors: list[Blocks], knots: FloatArray) -> FloatArray:
    """Return the sample, s and t of values whose surprise distorts a row's scale."""
    rows = [nearest(knots, b.s) for b in errors]
    sums = [np.sum(b.values**2, axis=2) for b in errors]
    totals, counts = np.zeros((2, len(knots)))
    for blocks, row, own in zip(errors, rows, sums, strict=True):
        totals += np.bincount(row.ravel(), own.ravel(), len(knots))
        counts += np.bincount(row.ravel(), minlength=len(knots)) * blocks.t.shape[1]
    found = []
    for blocks, row, own in zip(errors, rows, sums, strict=True):
        others, rest = totals[row] - own, counts[row] - blocks.t.shape[1]
        limit = others * np.maximum(_WILD**2 / rest.clip(1), _INFLUENCE)
        enough = rest >= _MIN_SAMPLES * blocks.t.shape[1]
        i, j = np.nonzero((np.max(blocks.values**2, axis=2) > limit) & enough)
        k = np.abs(blocks.values[i, j]).argmax(axis=1)
        found.append(
            np.column_stack([blocks.sample[i], blocks.s[i, j], blocks.t[i, k]])
        )
    return np.concatenate(found)
