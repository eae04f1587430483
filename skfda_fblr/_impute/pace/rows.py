"""The covariance between rows, which lets a row borrow from the others."""

import numpy as np
from scipy.optimize import isotonic_regression

from ..._core.design.observations import Blocks, run_starts
from ..._core.types import FloatArray
from .kernel import RowKernel
from .knots import interpolate

# A block with this share of all rows shows the covariance between rows directly.
_TALL = 0.8


def tall_blocks(batches: list[Blocks], knots: FloatArray) -> tuple[list[Blocks], float]:
    """Return the blocks that hold most rows, completed, and their share of true rows.

    Nothing is returned unless half of the samples, and two or more, have such a block.
    """
    tall = [b for b in batches if b.s.shape[1] >= max(_TALL * len(knots), 2)]
    n_tall = sum(len(b.sample) for b in tall)
    n_samples = len(np.unique(np.concatenate([b.sample for b in batches])))
    if n_tall < max(n_samples / 2, 2):
        return [], 0.0
    share = sum(np.isin(b.s, knots).sum() for b in tall) / (n_tall * len(knots))
    if share < _TALL:
        return [], 0.0
    for i, blocks in enumerate(tall):
        if blocks.s.shape[1] != len(knots) or (blocks.s != knots).any():
            pairs = zip(blocks.s, blocks.values, strict=True)
            tall[i] = blocks._replace(
                s=np.tile(knots, (len(blocks.s), 1)),
                values=np.array([interpolate(s, rows, knots) for s, rows in pairs]),
            )
    return tall, float(share)


def completed_rows(
    batches: list[Blocks],
    kernel: RowKernel,
    noise: float,
    grids: tuple[FloatArray, FloatArray],
) -> list[FloatArray]:
    """Return each sample on a grid, its rows completed one by one and then joined."""
    parts, noisy = [], kernel._replace(nugget=kernel.nugget + noise)
    for batch in batches:
        height, length = batch.values.shape[1:]
        for blocks in batch.chunks(length * (length + height + len(grids[1]))):
            inverse = noisy.inverse(blocks.t)
            points, index = np.unique(blocks.t, return_inverse=True)
            cross = kernel(points, grids[1])[index.reshape(blocks.t.shape)]
            rows = (blocks.values @ inverse @ cross).reshape(blocks.s.size, -1)
            parts.append((np.repeat(blocks.sample, height), blocks.s.ravel(), rows))
    sample, s, rows = map(np.concatenate, zip(*parts, strict=True))
    order = np.lexsort((s, sample))
    groups = np.split(order, run_starts(sample[order]))[1:]
    return [interpolate(s[index], rows[index], grids[0]) for index in groups]


def row_spectrum(columns: list[FloatArray]) -> tuple[FloatArray, FloatArray]:
    """Return the variances, ascending, and the modes of the covariance between rows.

    Sample eigenvalues are too spread out, and zero beyond the number of columns. So
    each half of the samples measures the variance along the modes of the other half.

    Args:
        columns: For each of two or more samples, centred values as (rows, columns).
    """
    halves = [np.hstack(columns[start::2]) for start in (0, 1)]
    grams = [half @ half.T for half in halves]
    variances = np.zeros(len(grams[0]))
    for own, other in (grams, grams[::-1]):
        modes = np.linalg.eigh(own)[1]
        variances += np.sum(modes * (other @ modes), axis=0)
    variances = isotonic_regression(variances).x.clip(0)
    n_columns = sum(half.shape[1] for half in halves)
    return variances / n_columns, np.linalg.eigh(sum(grams))[1]


def quiet_rows(tall: list[Blocks]) -> list[Blocks]:
    """Replace the rows by their weakest quarter of modes, where noise stands out.

    Each half of the samples uses the modes of the other, lest they fit its noise.
    """
    order = np.sort(np.concatenate([b.sample for b in tall]))
    halves = [
        [b.select(np.isin(b.sample, order[start::2])) for b in tall] for start in (0, 1)
    ]
    quiet = []
    for own, other in (halves, halves[::-1]):
        columns = np.hstack([values for b in other for values in b.values])
        modes = np.linalg.eigh(columns @ columns.T)[1][:, : max(len(columns) // 4, 1)]
        quiet += [
            b._replace(s=b.s[:, : modes.shape[1]], values=modes.T @ b.values)
            for b in own
        ]
    return quiet


def row_covariance(
    variances: FloatArray, modes: FloatArray, noise: float
) -> FloatArray:
    """Return the covariance between rows without the noise, with mean diagonal one."""
    # A mode that looks like pure noise may hide a signal too weak to measure.
    signal = np.maximum(variances - noise, 0.02 * noise + 1e-10 * variances[-1])
    if not signal.any():
        return np.eye(len(signal))
    return (modes * (signal / signal.mean())) @ modes.T
