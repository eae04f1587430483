"""A score test of whether a block has any effect.

Nothing in it is tuned on y, so its level does not suffer from the search for a fit.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse
from scipy.optimize import brentq
from scipy.special import ndtr

from ..design.axis import Axis
from ..design.sizes import share_budget
from ..families import Family, Gaussian
from ..linalg.linear import positive_part
from ..linalg.tensor import flat, transform
from ..solvers.evidence.priors import prior_of
from ..solvers.problem import Estimate, Samples, least_squares
from ..solvers.reweighting import null_estimate
from ..types import FloatArray, IntArray

# A Matérn kernel that is rough enough to leave no direction out.
_SHAPE = np.array([np.log(0.1), np.log(1.0), 0.5])
# How many directions deep each statistic looks: the first are strong and smooth.
_DEPTHS = 1, 4, 16, 64, 256
_DRAWS = 10_000
_CELLS_PER_BATCH = 2**18


@dataclass(frozen=True)
class ScoreTest:
    """A block's features, and the residuals of the model without it, both whitened.

    Attributes:
        residuals: A row for each independent response.
        dof: The dimension of the space that each row lies in.
    """

    features: FloatArray
    residuals: FloatArray
    dof: float

    def p_value(self) -> float:
        """Return the chance of residuals that follow the features this closely.

        With no effect their direction is uniform. Each depth gives a variance-component
        score statistic, and simulation allows for taking the most striking of them.
        """
        features = self.features.astype(float)
        variances, vectors = positive_part(features @ features.T, 1e-12)
        variances, vectors = variances[: round(self.dof)], vectors[:, : round(self.dof)]
        total, count = np.vdot(self.residuals, self.residuals), len(self.residuals)
        if not total or not len(variances):
            return 1.0
        cuts = [
            variances[d - 1]
            for d in _DEPTHS
            if d == 1 or d <= min(len(variances), self.dof / 2)
        ]
        weights = variances / (variances + np.array(cuts)[:, None])
        observed = weights @ np.sum((self.residuals @ vectors) ** 2, axis=0) / total

        rng, spare = (
            np.random.default_rng(0),
            count * max(self.dof - len(variances), 1e-9),
        )
        squares = rng.chisquare(count, (_DRAWS, len(variances)))
        draws = (
            squares
            @ weights.T
            / (squares.sum(axis=1) + rng.chisquare(spare, _DRAWS))[:, None]
        )
        table = np.vstack([observed, draws])
        best = (table.argsort(axis=0).argsort(axis=0)).max(axis=1)
        beyond = np.count_nonzero(best >= best[0])
        if beyond > 2 * len(cuts):
            return beyond / len(best)
        # Too rare to simulate, so Bonferroni's bound takes over.
        counts = np.append(np.full(len(variances), count), spare)
        tails = [
            _positive_tail(np.append(w, 0) - r, counts)
            for w, r in zip(weights, observed, strict=True)
        ]
        return min(beyond / len(best), len(tails) * min(tails))


def score_test(
    samples: Samples, axes: Sequence[Axis], family: Family, copies: IntArray
) -> ScoreTest:
    """Prepare the test of the samples' design, beside everything else that they hold.

    Args:
        samples: With a row of responses for each class, if there are more than two.
        axes: The design's axes.
        family: That of the response.
        copies: Labels that are shared by the copies of one measurement.
    """
    budget = np.clip(2**20 / len(samples.design), 144, 1024)
    sizes = share_budget(samples.design.shape[1:], budget)
    functions = list(map(_leading_functions, axes, sizes))
    parts = np.array_split(samples.design, samples.design.size // _CELLS_PER_BATCH + 1)
    design = np.vstack([flat(transform(part, functions)) for part in parts])
    samples = _averaged(replace(samples, design=design), copies)
    bare = replace(samples, design=samples.design[:, :0])
    if samples.response.ndim == 1:
        null = null_estimate(bare, family)
        family, fitted = null.family, null.predictor
        working, weights = family.working(samples.response, fitted)
        # Unlike a working weight, the information does not depend on the residual.
        information = family.information(fitted)
        response = fitted + (working - fitted) * weights / information
        ratio = null.group_ratio
    else:
        information = np.full(len(samples.design), samples.response.var(axis=1).mean())
        response, bare = (
            samples.response / information,
            replace(bare, weights=bare.weights * information),
        )
        nulls = (null_estimate(replace(bare, response=y), Gaussian()) for y in response)
        ratio = (
            0.0
            if samples.groups is None
            else float(np.mean([n.group_ratio for n in nulls]))
        )
    samples = replace(samples, response=response, weights=samples.weights * information)
    problem = least_squares(samples, Estimate(Gaussian(), samples.offset, ratio))
    rows = np.atleast_2d(problem.response)
    variances, vectors = positive_part(rows @ rows.T, 1e-10)
    features = problem.design / (np.abs(problem.design).max(initial=0) or 1.0)
    dof = len(samples.design) - samples.unpenalised.shape[1]
    return ScoreTest(
        features.astype(np.float32), (vectors / np.sqrt(variances)).T @ rows, dof
    )


def _leading_functions(axis: Axis, size: int) -> FloatArray:
    prior = prior_of(axis)
    root = prior.at(prior.probe if axis.sites is None else _SHAPE[: len(prior.probe)])[
        0
    ]
    return (
        root @ positive_part(root.T @ axis.gram @ root)[1][:, :size]
        if size < len(root)
        else root
    )


def _averaged(samples: Samples, copies: IntArray) -> Samples:
    """Return one sample for each measurement."""
    _, first, labels = np.unique(copies, return_index=True, return_inverse=True)
    if len(first) == len(copies):
        return samples
    totals = np.bincount(labels, samples.weights)
    mean = scipy.sparse.csr_array(
        (samples.weights / totals[labels], (labels, np.arange(len(labels))))
    )
    return Samples(
        mean @ samples.design,
        samples.response[..., first],
        mean @ samples.unpenalised,
        totals,
        mean @ samples.offset,
        None if samples.groups is None else samples.groups[first],
        None if samples.others is None else mean @ samples.others,
    )


def _positive_tail(weights: FloatArray, dofs: FloatArray) -> float:
    """Return the chance that a weighted sum of chi-squares is positive, if it is small.

    This is the saddlepoint approximation, in the form of Kuonen (1999).
    """
    if weights.max() <= 0:
        return 0.0
    if weights @ dofs >= -1e-6 * np.abs(weights).max():
        return 1.0
    point = brentq(
        lambda x: dofs @ (weights / (1 - 2 * x * weights)),
        0,
        (1 - 1e-14) / (2 * weights.max()),
    )
    root = np.sqrt(dofs @ np.log1p(-2 * point * weights))
    slope = point * np.sqrt(2 * dofs @ (weights / (1 - 2 * point * weights)) ** 2)
    return float(ndtr(-root - np.log(slope / root) / root))
