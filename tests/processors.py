"""Imitate another processor: ``python -m pytest -p tests.processors``.

Eigenvectors and singular vectors get random signs, and the matrices that they come
from are perturbed at the level of rounding, as are the projected samples. A test that
then fails depends on something that is not determined. ``SEED`` picks other changes.
"""

import os
import zlib

import numpy as np

from skfda_fblr._model.prepare import projection

SEED = int(os.environ.get("SEED", "0"))
eigh, svd, project = np.linalg.eigh, np.linalg.svd, projection.project


def generator(array):
    """Return random numbers that depend on the input alone, as rounding does."""
    return np.random.default_rng([SEED, zlib.crc32(np.ascontiguousarray(array))])


def rounded(array):
    array = np.asarray(array)
    if array.dtype != float:
        return array
    return array * (1 + 2e-16 * generator(array).normal(size=array.shape))


def signs_for(values):
    return generator(values).choice([-1, 1], values.shape).astype(values.dtype)


def other_eigh(matrix, *args, **options):
    found = eigh(rounded(matrix), *args, **options)
    found.eigenvectors[:] *= signs_for(found.eigenvalues)[..., None, :]
    return found


def other_svd(matrix, *args, **options):
    found = svd(rounded(matrix), *args, **options)
    if isinstance(found, tuple):
        signs, rank = signs_for(found.S), found.S.shape[-1]
        found.U[..., :rank] *= signs[..., None, :]
        found.Vh[..., :rank, :] *= signs[..., None]
    return found


def other_project(*args, **options):
    predictor, design = project(*args, **options)
    return predictor, rounded(design)


np.linalg.eigh, np.linalg.svd, projection.project = other_eigh, other_svd, other_project
