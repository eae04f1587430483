"""Held-out predictions, and the joint fit of several blocks, against dense algebra."""

import numpy as np
import pytest

from skfda_fblr._core.backfitting import given_others
from skfda_fblr._core.families import Gaussian, Poisson
from skfda_fblr._core.fit import Block, Candidate, Options, fit_linear
from skfda_fblr._core.jacobians import Product
from skfda_fblr._core.least_squares import Estimate, Samples, least_squares
from skfda_fblr._core.random_effects import Intercepts
from skfda_fblr._core.validation import held_out
from tests.helpers import assert_close

N = 30


@pytest.mark.parametrize("family", [Gaussian(), Poisson()], ids=repr)
@pytest.mark.parametrize("shapes", [[(2, 3)], [(8, 6)], [(3, 3), (40,)]], ids=str)
@pytest.mark.parametrize("ratio", [None, 0.0, 0.8])
@pytest.mark.parametrize("way", ["shortcut", "folds"])
def test_equals_refitting_without_each_group(family, shapes, ratio, way):
    rng = np.random.default_rng(0)
    units = np.arange(N) if ratio is None else rng.permutation(np.arange(N) ** 2 // 120)
    blocks = [Block(rng.normal(size=(N, *shape)), [], Options()) for shape in shapes]
    columns = np.column_stack([np.ones(N), rng.normal(size=N)])
    weights = rng.uniform(0.5, 1.5, N) if way == "shortcut" else np.ones(N)
    y, offset = 1.0 + rng.poisson(3, N), rng.normal(size=N) / 5
    groups = [] if ratio is None else [Intercepts.at(1.0 * units[:, None])]
    samples = Samples(blocks[0].design, y, columns, weights, offset, groups)
    estimate = Estimate(
        family,
        1 + rng.normal(size=N) / 5,
        np.tile([ratio or 0.0, 1.0], (len(groups), 1)),
    )
    fits = [None] * len(blocks)
    for index in list(range(len(blocks))) * 2:
        problem = least_squares(given_others(samples, blocks, fits, index), estimate)
        prior = Product([np.eye(size) for size in shapes[index]], 0.4)
        fits[index] = fit_linear(problem, prior)
    folds = [
        (np.flatnonzero(units != unit), np.flatnonzero(units == unit))
        for unit in np.unique(units)
    ]
    found = held_out(Candidate(samples, blocks, fits), units, folds * (way == "folds"))

    working, precisions = family.working(y, estimate.predictor)
    design = np.hstack([columns, *(0.4 * b.design.reshape(N, -1) for b in blocks)])
    penalty = np.diag(1.0 * (np.arange(design.shape[1]) >= 2))
    noise = np.diag(1 / precisions / weights) + (ratio or 0) * (units[:, None] == units)
    means, variances = np.empty((2, N))
    for train, test in folds:
        pulled = np.linalg.solve(noise[np.ix_(train, train)], design[train]).T
        covariance = np.linalg.inv(pulled @ design[train] + penalty)
        means[test] = design[test] @ covariance @ pulled @ (working - offset)[train]
        variances[test] = np.diag(design[test] @ covariance @ design[test].T)
    assert_close(found.predictor, means)
    assert_close(found.variance, fits[-1].noise * variances)
