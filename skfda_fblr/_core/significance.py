"""A score test of whether a block has any effect.

Nothing in it is tuned on y, so its level does not suffer from the search for a fit. The
scores are compared with those of residuals whose innovations have had their signs
flipped at random, which keeps their sizes and their dependence.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import scipy.sparse

from .axis import Axis, share_budget
from .families import Family
from .least_squares import Samples, subset
from .mixed_model import MixedModel, Regression
from .priors import prior_of
from .reweighting import best_variances, null_estimate
from .ridge import leading_directions, positive_part
from .tensor import flat, transform
from .types import FloatArray, IntArray

# A Matérn kernel that is rough enough to leave no direction out.
# X is divided by the root of its spread, halfway to standardising it.
_SHAPE, _POWER = np.log([0.1, 1.0]), 0.5
# How many directions deep each statistic looks: the first are strong and smooth.
_DEPTHS = 1, 4, 16, 64, 256
# Flips of each posterior draw of the residuals. The smallest p-value is one in 2,000.
_POSTERIOR_DRAWS, _FLIPS = 16, 125
SMALLEST_P = 1 / (_POSTERIOR_DRAWS * _FLIPS)
# A sample counts for at most this many typical ones, or its one sign would decide.
_FURTHEST = 3.0
# Five signs have 32 patterns, which are the fewest that can give a p-value near 0.05.
FEWEST_DOF = 4
_MOST_DIRECTIONS = 256
_CELLS_PER_BATCH = 2**18


def p_value(samples: Samples, family: Family) -> float:
    """Return the chance of residuals that follow the samples' design this closely.

    The design has principal directions u_j with variances e_j, beside the rest of the
    model. At depth d the statistic is ``Σ_j (u_j' r)² e_j / (e_j + e_d)``.

    Args:
        samples: One for each measurement, with a design of shape ``(n, p)``.
        family: That of the response.
    """
    model, variances = _without_the_block(samples, family)
    if not model.noise:
        return 1.0
    null = model.regression(_without_processes(model, variances))
    directions, strengths = _directions(null, samples.design)
    if not len(strengths):
        return 1.0
    dof = len(samples.weights) - samples.unpenalised.shape[1]
    cuts = [strengths[d - 1] for d in _DEPTHS if d <= min(len(strengths), dof / 2)]
    weights = strengths / (strengths + np.array(cuts)[:, None])
    statistics = _flipped_squares(model, variances, null, directions) @ weights.T
    # The most striking depth counts, and all of them break its ties.
    ranks = np.array([np.searchsorted(np.sort(s), s) for s in statistics.T])
    extremes = ranks.max(axis=0) + ranks.mean(axis=0) / len(statistics)
    return float(np.mean(extremes >= extremes[0]))


def flip_test(
    samples: Samples, axes: Sequence[Axis], family: Family, copies: IntArray
) -> float:
    """Return the p-value of the samples' design, beside everything else that they hold.

    Args:
        samples: With a row of responses for each class, if there are more than two.
        axes: The design's axes.
        family: That of the response.
        copies: Labels that are shared by the copies of one measurement.
    """
    budget = np.clip(2**19 / len(samples.design), 144, 1024)
    sizes = share_budget(samples.design.shape[1:], budget)
    functions = list(map(_leading_functions, axes, sizes))
    parts = np.array_split(samples.design, samples.design.size // _CELLS_PER_BATCH + 1)
    design = np.vstack([flat(transform(part, functions)) for part in parts])
    design /= np.abs(design).max(initial=0) or 1.0
    samples = _averaged(replace(samples, design=design), copies)
    # In an order of their own, so that the order of the rows changes no p-value.
    sizes = np.einsum("ij,ij->i", samples.design, samples.design)
    samples = subset(samples, np.argsort(sizes.astype(np.float32), kind="stable"))
    other_terms = samples.other_terms
    if other_terms is not None and other_terms.shape[1] > _MOST_DIRECTIONS:
        other_terms = other_terms @ leading_directions(other_terms, _MOST_DIRECTIONS)
    return p_value(replace(samples, other_terms=other_terms), family)


def _without_the_block(
    samples: Samples, family: Family
) -> tuple[MixedModel, FloatArray]:
    """Return a linear model of the Pearson residuals, and its components' variances."""
    bare = replace(
        samples, design=np.empty((len(samples.weights), 0)), random_effects=()
    )
    rows, information = [], []
    for y in np.atleast_2d(samples.response):
        null = null_estimate(replace(bare, response=y), family)
        working, weights = null.family.working(y, null.predictor)
        # Unlike a working weight, the information does not depend on the residual.
        information.append(null.family.information(null.predictor))
        rows.append(((working - null.predictor) * weights, null.predictor))
    shared = np.mean(information, axis=0)
    response = np.array([score / shared + fitted for score, fitted in rows])
    if len(rows) > 1:
        # The classes' residuals add up to zero, and their fitted logits need not.
        response = np.array([score / shared for score, _ in rows])
        values, vectors = positive_part(response @ response.T, 1e-3)
        response = (vectors / np.sqrt(values)).T @ response
    other_terms = bare.design if samples.other_terms is None else samples.other_terms
    model = MixedModel(
        samples.random_effects,
        shared * samples.weights,
        other_terms,
        samples.unpenalised,
        response - samples.offset * (len(rows) == 1),
        len(shared) - samples.unpenalised.shape[1],
    )
    variances = np.empty((0, 2))
    if samples.random_effects:
        variances = best_variances(model, variances)[0]
    scores = model.regression(variances).scores(model.response.T)
    squares = float(np.vdot(scores, model.response.T))
    if squares <= 1e-12 * np.sum(model.weights * model.response**2):
        squares = 0.0
    return replace(model, noise=squares / model.dof / scores.shape[1]), variances


def _without_processes(model: MixedModel, variances: FloatArray) -> FloatArray:
    """Return the variances that the scores allow for: those of the groups.

    To whiten a process would leave the scores only the differences between neighbours.
    """
    is_process = np.array([each.has_range for each in model.random_effects], bool)
    groups = variances.copy()
    groups[:, 0] *= ~is_process / (1 + variances[is_process, 0].sum())
    return groups


def _directions(null: Regression, design: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return the columns that the response is scored on, and the strength of each."""
    root = null.whitening.root
    design = design - np.median(design, axis=0).astype(float)
    sizes = np.linalg.norm(design, axis=1) * root
    if limit := _FURTHEST * np.median(sizes):
        design *= (limit / np.maximum(sizes, limit))[:, None]
    total = np.vdot(design.T * root**2, design.T)
    if len(design) < design.shape[1]:
        # The same directions, from fewer columns.
        values, vectors = positive_part(design @ design.T)
        design = vectors * np.sqrt(values)
    scores = null.scores(design)
    strengths, vectors = positive_part(design.T @ scores, 1e-10)
    keep = strengths > 1e-12 * total
    return scores @ (vectors[:, keep] / np.sqrt(strengths[keep])), strengths[keep]


def _flipped_squares(
    model: MixedModel, variances: FloatArray, null: Regression, directions: FloatArray
) -> FloatArray:
    """Return each direction's squared score: first as observed, then for each flip.

    Flips change how large a process happens to be, so then the squares are taken as
    shares of the residuals' own.
    """
    rng, root = np.random.default_rng(0), np.sqrt(model.weights)[:, None]
    filters, drawn, weights = model.innovations(variances, _POSTERIOR_DRAWS, rng)
    parts = [filters.influence(directions / root), model.features.T @ directions]
    moves = np.vstack(parts, dtype=np.float32)
    drawn = np.vstack([drawn, weights], dtype=np.float32).T
    has_process = any(each.has_range for each in model.random_effects)

    def size(residuals: FloatArray) -> FloatArray:
        return np.sum(residuals * null.scores(residuals), axis=0)

    def size_from(innovations: FloatArray) -> FloatArray:
        own, other_terms = np.split(innovations.T.astype(float), [filters.size])
        return size(filters.colour(own) / root + model.features @ other_terms)

    observed = model.response.T / np.sqrt(model.noise)
    # A flip of no sign, or of all, must tie with this in spite of rounding.
    squares = [np.sum((observed.T @ directions) ** 2, axis=0) * (1 - 1e-4)]
    sizes = [size(observed).sum()]
    for draw in drawn.reshape(_POSTERIOR_DRAWS, len(model.response), -1):
        signs = 2 * rng.integers(2, size=(_FLIPS, len(moves)), dtype=np.int8) - 1
        squares.append(sum(((signs * each) @ moves) ** 2 for each in draw))
        if has_process:
            sizes.append(sum(size_from(signs * each) for each in draw))
    return (np.vstack(squares) / np.hstack(sizes)[:, None])[:-1]


def _leading_functions(axis: Axis, size: int) -> FloatArray:
    prior = prior_of(axis, _POWER)
    root = prior.at(prior.initial if axis.sites is None else _SHAPE)[0]
    if size >= len(root):
        return root
    return root @ positive_part(root.T @ axis.gram @ root)[1][:, :size]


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
        [each.on_rows(first) for each in samples.random_effects],
        None if samples.other_terms is None else mean @ samples.other_terms,
    )
