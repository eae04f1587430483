"""A score test of whether a functional predictor has any effect, by sign flips.

The statistic is a score test of the variance of the coefficient's prior, as in Goeman,
van de Geer and van Houwelingen (2006). Nothing in it is tuned on y, so its level does
not suffer from the search for a fit. Its null distribution comes from flipping the
signs of the residuals' innovations at random, which keeps their sizes and their
dependence.

The *null model* holds everything but the tested predictor. P is the matrix that takes a
response to that model's scores: its residuals, times the inverse of their covariance.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from .axis import Axis, share_budget
from .families import Family
from .least_squares import Samples, subset
from .mixed_model import MixedModel, Regression
from .priors import prior_of
from .reweighting import ROUGH, best_variances, null_estimate
from .ridge import orthonormaliser, positive_part
from .tensor import FloatArray, IntArray, flat, transform

# The log length and log smoothness of a Matérn kernel that is rough enough to leave no
# direction out.
_MATERN = np.log([0.1, 1.0])
# X is divided by this power of its spread, which is halfway to standardising it.
_POWER = 0.5
# How many directions deep each statistic looks: the first are strong and smooth.
_DEPTHS = 1, 4, 16, 64, 256
_UNDERSMOOTHING = 10.0
# Flips of each posterior draw of the residuals. The smallest p-value is one in 2,000.
_DRAWS, _FLIPS = 16, 125
SMALLEST_P = 1 / (_DRAWS * _FLIPS)
# A sample's norm is cut to this many medians, or its one sign would decide the test.
_LARGEST_NORM = 3.0
# Five signs have 32 patterns, which are the fewest that can give a p-value near 0.05.
FEWEST_DOF = 4
# Six are the fewest that can give one under 0.05.
_FEWEST_GROUPS = 6
_CELLS_PER_BATCH = 2**18


def tested_features(design: FloatArray, axes: Sequence[Axis]) -> FloatArray:
    """Reduce a design to features whose coefficients are independent, by a fixed prior.

    The more samples, the fewer features.
    """
    budget = np.clip(2**19 / len(design), 144, 1024)
    sizes = share_budget(design.shape[1:], budget)
    functions = list(map(_leading_functions, axes, sizes))
    parts = np.array_split(design, design.size // _CELLS_PER_BATCH + 1)
    features = np.vstack([flat(transform(part, functions)) for part in parts])
    return features / (np.abs(features).max(initial=0) or 1.0)


def flip_test(samples: Samples, family: Family, copies: IntArray) -> float:
    """Return the p-value of the samples' design, beside everything else that they hold.

    Args:
        samples: With ``tested_features`` as their design, and a row of responses for
            each class if there are more than two.
        family: That of the response.
        copies: A label for each sample, which the copies of one measurement share.
    """
    if samples.trials is not None:
        # Overdispersion sets the weights. It is what the whole null model leaves.
        weights = samples.precisions(null_estimate(samples, family, ROUGH).family)
        samples = replace(samples, weights=weights, trials=None)
    samples = _averaged(samples, copies)
    # Sorted by their norms, so that the order of the rows changes no p-value.
    norms = np.einsum("ij,ij->i", samples.design, samples.design)
    samples = subset(samples, np.argsort(norms.astype(np.float32), kind="stable"))
    return p_value(samples, family, groups_of(samples), _UNDERSMOOTHING)


def groups_of(samples: Samples) -> IntArray | None:
    """Return each sample's group, where the groups could have slopes of their own.

    They are those of the first random intercepts, if there are enough to flip.
    """
    groupings = [effect for effect in samples.random_effects if not effect.has_range]
    if groupings and len(groupings[0].labels) >= _FEWEST_GROUPS:
        return groupings[0].levels
    return None


def p_value(
    samples: Samples,
    family: Family,
    groups: IntArray | None = None,
    undersmoothing: float = 1.0,
) -> float:
    """Return the chance of residuals that follow the samples' design this closely.

    Beside the null model, the design has principal directions u_j with variances e_j.
    At depth d the statistic is ``T_d = Σ_j (u_j' y)² e_j / (e_j + e_d)``. Each T_d is
    ranked among its flips, and the p-value is that of the highest of these ranks.

    Args:
        samples: One for each measurement, with a design of shape ``(n, p)``.
        family: That of the response.
        groups: Each sample's group. Groups may have slopes of their own, so the
            p-value is at least that from flipping them as wholes.
        undersmoothing: A factor on the other terms' prior variance in P, which keeps
            their effects out of the statistic. The flips keep the variance as it is.
    """
    model, variances = _null_model(samples, family)
    if not model.noise:
        return 1.0
    # P allows for the groups, and counts a process as noise: to whiten that would leave
    # the scores only the differences between neighbours. The flips allow for both.
    of_groups = variances.copy()
    of_groups[:, 0] *= ~model.has_range / (1 + variances[model.has_range, 0].sum())
    wider = replace(model, features=undersmoothing**0.5 * model.features)
    null = wider.regression(of_groups)
    directions, strengths = _directions(null, samples.design)
    if not len(strengths):
        return 1.0
    deepest = min(len(strengths), model.dof / 2)
    cuts = np.array([strengths[depth - 1] for depth in _DEPTHS if depth <= deepest])
    weights = strengths / (strengths + cuts[:, None])
    flips = _Flips(model, variances, null, directions)
    least = _rank_test(flips.statistics(weights, None))
    if groups is None:
        return least
    return max(least, _rank_test(flips.statistics(weights, groups)))


def _rank_test(statistics: FloatArray) -> float:
    """Return the share of rows that rank as high in some column as the first."""
    ranks = np.array([np.searchsorted(np.sort(row), row) for row in statistics.T])
    # The mean rank breaks ties.
    extremes = ranks.max(axis=0) + ranks.mean(axis=0) / len(statistics)
    return float(np.mean(extremes >= extremes[0]))


def _null_model(samples: Samples, family: Family) -> tuple[MixedModel, FloatArray]:
    """Return the null model as a linear mixed model, and its REML variances.

    The fixed effects alone are fitted first. That gives each sample a linear predictor
    η, a score s and an information i. The linear model has the response ``η + s / i``
    and the weight i, which unlike a working weight does not depend on the residual. Its
    noise variance is ``y' P y / dof``, or zero if it fits exactly.
    """
    no_columns = np.empty((len(samples.weights), 0))
    fixed_only = replace(samples, design=no_columns, random_effects=())
    scores, informations = [], []
    for y in np.atleast_2d(samples.response):
        null = null_estimate(replace(fixed_only, response=y), family)
        working, weights = null.family.working(y, null.predictor)
        scores.append((working - null.predictor) * weights)
        informations.append(null.family.information(null.predictor))
    information = np.mean(informations, axis=0)
    response = np.array(scores) / information
    if len(response) == 1:
        response = response + null.predictor - samples.offset
    else:
        # Several classes share their mean information. Their residuals add up to zero,
        # which their η need not, so they leave η out and are made orthonormal.
        response = orthonormaliser(response @ response.T, 1e-3).T @ response
    effects, columns = samples.random_effects, samples.unpenalised
    features = no_columns if samples.other_terms is None else samples.other_terms
    weights, dof = information * samples.weights, len(columns) - columns.shape[1]
    model = MixedModel(effects, weights, features, columns, response, dof)
    variances = np.empty((0, 2))
    if effects:
        variances = best_variances(model, variances)[0]
    squares = float(np.vdot(model.regression(variances).scores(response.T), response.T))
    is_exact = squares <= 1e-12 * np.sum(weights * response**2)
    noise = 0.0 if is_exact else squares / dof / len(response)
    if noise and len(response) == 1 and not family.has_free_variance:
        # Labels that are all but certain pull the estimate far under the others' one.
        noise = max(noise, 1.0)
    return replace(model, noise=noise), variances


def _directions(null: Regression, design: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return the design's principal directions beside the null model, and variances.

    The design X, of shape ``(n, p)``, is centred at its median, and its outlying rows
    are scaled down. With ``X' P X = V diag(e) V'``, the directions are the columns of
    ``P X V / √e``, so that each ``u_j' y`` has the variance of the noise.
    """
    root = null.whitening.root
    design = design - np.median(design, axis=0).astype(float)
    norms = np.linalg.norm(design, axis=1) * root
    if limit := _LARGEST_NORM * np.median(norms):
        design *= (limit / np.maximum(norms, limit))[:, None]
    total = np.vdot(design.T * root**2, design.T)
    if len(design) < design.shape[1]:
        # The same directions, from fewer columns.
        values, vectors = positive_part(design @ design.T)
        design = vectors * np.sqrt(values)
    scores = null.scores(design)
    strengths, vectors = positive_part(design.T @ scores, 1e-10)
    keep = strengths > 1e-12 * total
    return scores @ (vectors[:, keep] / np.sqrt(strengths[keep])), strengths[keep]


class _Flips:
    """The scores ``u_j' y``, as observed and with their innovations' signs flipped.

    Apart from its fixed effects, y is linear in independent innovations: those of the
    samples and the levels, and the other terms' coefficients. They are drawn from their
    posterior a few times, and each draw has its signs flipped many times. Several
    responses share their signs, and add up their squares.

    The draws take every sample to be equally noisy. Where sample i has the variance
    v_i, that leaves ``(u_j' y)²`` above its flips by about ``2 h Σ_i u_ij² (v_i - v̄)``,
    for the null model's mean leverage h. This bias is estimated from the draws.
    """

    def __init__(
        self,
        model: MixedModel,
        variances: FloatArray,
        null: Regression,
        directions: FloatArray,
    ) -> None:
        self._model, self._null, self._rng = model, null, np.random.default_rng(0)
        self._root = np.sqrt(model.weights)[:, None]
        self._filters, *parts = model.innovations(variances, _DRAWS, self._rng)
        draws = np.vstack(parts, dtype=np.float32).T
        self._draws = draws.reshape(_DRAWS, len(model.response), -1)
        on_innovations = self._filters.influence(directions / self._root)
        parts = [on_innovations, model.features.T @ directions]
        self._slopes = np.vstack(parts, dtype=np.float32)
        self._observed = model.response.T / np.sqrt(model.noise)
        self._scores, n_samples = self._observed.T @ directions, len(directions)
        noises = np.sum(draws[:, :n_samples] ** 2, axis=0) / _DRAWS
        fitted, shared = model.regression(variances), self._filters.shared
        dof = np.vdot(fitted.table, fitted.influence) + (shared.dof if shared else 0)
        excess = 2 * dof / n_samples * (noises - noises.mean())
        self._bias = excess @ on_innovations[:n_samples] ** 2

    def statistics(self, weights: FloatArray, groups: IntArray | None) -> FloatArray:
        """Return each ``T_d``: as observed, less its bias; and then for each flip.

        Flips change how large a process happens to be. So if there is one, each row is
        divided by its own ``y' P y``.

        Args:
            weights: Those of each ``(u_j' y)²``, of shape ``(depths, directions)``.
            groups: The samples of a group share their sign.

        Returns:
            An array of shape ``(1 / SMALLEST_P, depths)``.
        """
        # A flip of no sign, or of all, must tie with this in spite of rounding.
        squares = [np.sum(self._scores**2, axis=0) * (1 - 1e-4)]
        totals, shape = [self._total(self._observed).sum()], (_FLIPS, len(self._slopes))
        for draw in self._draws:
            signs = 2 * self._rng.integers(2, size=shape, dtype=np.int8) - 1
            if groups is not None:
                signs[:, : len(groups)] = signs[:, groups]
            squares.append(sum(((signs * row) @ self._slopes) ** 2 for row in draw))
            if self._model.has_range.any():
                totals.append(sum(self._total(self._colour(signs * r)) for r in draw))
        statistics = np.vstack(squares) @ weights.T
        # To raise the observed one would break that tie.
        statistics[0] -= np.maximum(weights @ self._bias, 0)
        return (statistics / np.hstack(totals)[:, None])[:-1]

    def _colour(self, rows: FloatArray) -> FloatArray:
        """Return the response that each row of innovations gives, as a column."""
        innovations, coefs = np.split(rows.T.astype(float), [self._filters.size])
        shared = self._model.features @ coefs
        return self._filters.colour(innovations) / self._root + shared

    def _total(self, responses: FloatArray) -> FloatArray:
        """Return ``y' P y`` for each column."""
        return np.sum(responses * self._null.scores(responses), axis=0)


def _leading_functions(axis: Axis, size: int) -> FloatArray:
    """Return a root of an axis's fixed prior covariance, of at most so many columns.

    It keeps the directions in which X and the prior together have the most variance.
    """
    prior = prior_of(axis, _POWER)
    # The axis of X's value has no basis, and γ is never taken to be rough.
    is_rough = axis.sites is not None and axis.basis is not None
    root = prior.at(_MATERN if is_rough else prior.initial)[0]
    if size >= len(root):
        return root
    return root @ positive_part(root.T @ axis.gram @ root)[1][:, :size]


def _averaged(samples: Samples, copies: IntArray) -> Samples:
    """Replace the copies of each measurement by their mean, with their total weight."""
    _, first, labels = np.unique(copies, return_index=True, return_inverse=True)
    if len(first) == len(copies):
        return samples
    totals = np.bincount(labels, samples.weights)
    shares = samples.weights / totals[labels]
    mean = sparse.csr_array((shares, (labels, np.arange(len(labels)))))
    return Samples(
        mean @ samples.design,
        samples.response[..., first],
        mean @ samples.unpenalised,
        totals,
        mean @ samples.offset,
        [effect.on_rows(first) for effect in samples.random_effects],
        None if samples.other_terms is None else mean @ samples.other_terms,
    )
