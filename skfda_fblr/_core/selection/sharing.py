"""Several responses under one prior: the components of a curve."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..linalg.linear import positive_part
from ..linalg.tensor import flat
from ..solvers.backfitting import fit_pilots
from ..solvers.candidate import Block, Candidate, linearised
from ..solvers.fit import Fit
from ..solvers.problem import Estimate, Samples, least_squares
from ..types import FloatArray

_SCALES = np.logspace(-6, 10, 33)


def component_errors(first: Sequence[Candidate], scores: FloatArray) -> FloatArray:
    """Return about the mean squared error with which each component is predicted.

    It is that of predicting each sample from those before it, which the marginal
    likelihood gives. The prior is the first component's, at the best scale for each, so
    one eigendecomposition serves them all.

    Args:
        first: The candidates of the first component.
        scores: A row for each component.
    """
    own, blocks = first[0], first[0].blocks
    pilots = [own.pilot(block) for block in range(len(blocks))]
    if any(fit.factors is not None for fit in pilots):
        pilots = fit_pilots(least_squares(own.samples, own.estimate), blocks)
    samples = linearised(replace(own.samples, response=scores), blocks, pilots)
    problem = least_squares(samples, own.estimate)
    values, vectors = positive_part(problem.design @ problem.design.T)
    along = (problem.response @ vectors) ** 2
    outside = np.maximum(np.sum(problem.response**2, axis=1) - along.sum(axis=1), 0)
    left = 1 / (1 + np.outer(_SCALES, values / values.max(initial=1e-300)))
    dof = problem.dof / len(along)
    # Akaike's rule charges one for the scale.
    log_dets = problem.whitening.log_det - np.log(left).sum(axis=1) / 2 + 1
    costs = np.exp(np.minimum(2 * log_dets / dof, 100))
    return np.min(costs[:, None] * (outside + left @ along.T), axis=0) / dof


def fit_strongest(samples: Samples, block: Block, estimate: Estimate) -> Fit:
    """Fit the mixture of stacked responses that a block predicts best.

    That is their first canonical variate. Its prior is wide enough for any mixture.
    """
    samples = replace(samples, design=block.design)
    problem = least_squares(samples, estimate)
    mixture, together = np.eye(len(samples.response))[0], None
    if not problem.is_trivial:
        values, vectors = positive_part(problem.response @ problem.response.T, 1e-9)
        whitening = (vectors / np.sqrt(values)).T
        white = replace(samples, response=whitening @ samples.response)
        (together,) = fit_pilots(least_squares(white, estimate), [block])
        fitted = flat(together.coef) @ flat(together.problem.design).T
        mixture = (
            np.linalg.eigh(fitted @ together.problem.response.T)[1][:, -1] @ whitening
        )
    variate = replace(samples, response=mixture @ samples.response)
    return fit_pilots(least_squares(variate, estimate), [block], [together])[0]
