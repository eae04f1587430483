"""Kriging: predict a new sample's random effects from those of the training samples.

Two fits take part. Where nothing is known of a sample's groups and position, the *model
average* predicts best. Where all is, the *covariance model* does, which is the
candidate that was fitted with the random effects. In between they are blended.

There are n training samples, m new ones, and q levels of all the random effects.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from .families import Family
from .fit import Candidate, Folds
from .mixture import Posterior
from .random_effects import Incidence, MixedEquations, RandomEffect
from .sandwich import ResidualCovariance, loadings_of
from .tensor import FloatArray

# For each random effect, the labels of some samples; ``None`` where they are not known.
Labels = Sequence[FloatArray | None]


class Conditional(NamedTuple):
    """Linear predictors given their samples' groups and positions, of shape ``(m,)``.

    Attributes:
        mean: The conditional mean.
        variance: What the fit and the known random effects leave uncertain.
        known: The share of the random effects' variance that the labels explain.
    """

    mean: FloatArray
    variance: FloatArray
    known: FloatArray


@dataclass(frozen=True)
class _Prior:
    """The distribution of some training samples' random effects and noise.

    Attributes:
        random_effects: The samples' levels.
        weights: The samples' precisions, of shape ``(n,)``.
        variances: A row for each random effect: its variance over the noise's, and its
            range.
    """

    random_effects: Sequence[RandomEffect]
    weights: FloatArray
    variances: FloatArray

    @cached_property
    def equations(self) -> MixedEquations:
        """The mixed-model equations."""
        incidence = Incidence(self.random_effects, self.weights)
        return MixedEquations(incidence, self.variances)

    def effects_in(self, residuals: FloatArray) -> FloatArray:
        """Return the effects' posterior means, ``(q, k)``, for residuals ``(n, k)``."""
        weighted = residuals * np.sqrt(self.weights)[:, None]
        return self.equations.posterior_mean(self.equations.incidence.sums @ weighted)

    def interpolation(self, labels: Labels, m: int) -> tuple[Any, Any, FloatArray]:
        """Regress the random effects of m new samples on those at the levels.

        Returns:
            The sparse slopes, of shape ``(m, q)``. The share of all the random effects'
            variance that they explain. And the share of the common process's variance
            that they do not, which is one if there is no such process.
        """
        slopes, explained, of_process = [], np.zeros(m), np.ones(m)
        triples = zip(self.random_effects, self.variances, labels, strict=True)
        for effect, (ratio, length), new_labels in triples:
            block = sparse.csr_array((m, len(effect.labels)))
            if new_labels is not None:
                block, unexplained = effect.interpolation(new_labels, length)
                explained += ratio * (1 - unexplained)
                of_process = unexplained if effect.is_common else of_process
            slopes.append(block)
        total = self.variances[:, 0].sum() or 1.0
        return sparse.hstack(slopes, "csr"), explained / total, of_process

    def without_process(self, labels: Labels) -> Labels:
        """Return the labels, with those of the common process taken as unknown."""
        pairs = zip(self.random_effects, labels, strict=True)
        return [None if effect.is_common else rows for effect, rows in pairs]


@dataclass(frozen=True)
class Kriging(_Prior):
    """The random effects that the training samples had.

    The covariance model's coefficients have k *whitened coordinates*, whose posterior
    covariance is the identity in units of the noise; see ``Regression``.

    Attributes:
        family: The covariance model's family.
        posterior: Its posterior.
        effects: The posterior mean at each level, of shape ``(2, q)``: from the model
            average's residuals, and from the covariance model's.
        loadings: The coordinates' covariance with the coefficients (``loadings_of``).
        on_table: How far each level's effect falls as each coordinate rises by one, of
            shape ``(q, k)``.
        shrinkage: The factor on what a common process adds to a prediction, as held-out
            blocks estimate it.
        nearest: The least share of that process's variance that was unexplained in
            those blocks. They say nothing of nearer positions, so from there the factor
            rises linearly to one, at a training position.
    """

    family: Family
    posterior: Posterior
    effects: FloatArray
    loadings: FloatArray
    on_table: FloatArray
    shrinkage: float = 1.0
    nearest: float = 1.0

    def given(
        self,
        labels: Labels,
        designs: Sequence[FloatArray],
        columns: FloatArray,
        average: tuple[FloatArray, FloatArray],
    ) -> Conditional:
        """Condition the linear predictors of m samples on their labels.

        Let a sample have the slopes a on the levels, which explain the share κ of the
        random effects' variance. Each fit predicts ``η + a' effects``, and the mean is
        ``1 - κ`` times the model average's prediction plus κ times the covariance
        model's. The variances are blended alike, and the posterior variance of the
        effects along a is added. The covariance model's variance allows for an error in
        its coefficients being partly made up by the effects: the sample's row x of
        whitened coordinates becomes ``x - a' on_table``.

        Args:
            labels: The samples' groups and positions.
            designs: Each predictor's design.
            columns: The intercept and covariates, of shape ``(m, p)``.
            average: The model average's mean and variance, without the labels. If that
                variance is NaN, the slow work of finding the new one is skipped.
        """
        posterior, (average_mean, average_variance) = self.posterior, average
        model_mean, model_variance = posterior.at(designs, columns)
        means = np.array([average_mean, model_mean])

        def condition(labels: Labels) -> tuple[Conditional, FloatArray]:
            slopes, known, unexplained = self.interpolation(labels, len(columns))
            mean = _blend(means + (slopes @ self.effects.T).T, known)
            if np.isnan(average_variance).all():
                return Conditional(mean, average_variance, known), unexplained
            rows = posterior.along(self.loadings, designs, columns)
            change = np.sum((rows - slopes @ self.on_table) ** 2 - rows**2, axis=1)
            corrected = np.maximum(model_variance + posterior.noise * change, 0)
            variance = _blend([average_variance, corrected], known)
            variance += posterior.noise * self.equations.posterior_variance(slopes)
            return Conditional(mean, variance, known), unexplained

        full, unexplained = condition(labels)
        if self.shrinkage == 1:
            return full
        without, _ = condition(self.without_process(labels))
        factor = 1 - (1 - self.shrinkage) * np.minimum(unexplained / self.nearest, 1)
        return Conditional(*_blend(np.array([without, full]), factor))

    def intercepts(self, index: int) -> tuple[FloatArray, FloatArray]:
        """Return one random effect's means, and variances given the fixed effects."""
        starts = np.cumsum([0, *self.equations.incidence.sizes])
        levels = slice(starts[index], starts[index + 1])
        rows = sparse.eye_array(starts[-1], format="csr")[levels]
        variances = self.posterior.noise * self.equations.posterior_variance(rows)
        return self.effects[1, levels], variances


def _blend(pair: Any, share: FloatArray) -> FloatArray:
    """Return the point that is this share of the way from one value to another."""
    return (1 - share) * pair[0] + share * pair[1]


def kriging_of(
    residuals: ResidualCovariance,
    posterior: Posterior,
    members: Sequence[Candidate],
    folds: Folds,
) -> Kriging:
    """Estimate the random effects from the residuals of both fits.

    Args:
        residuals: The covariance model, and its variances.
        posterior: Its posterior.
        members: The candidates of the model average.
        folds: The training and test rows of their held-out predictions.
    """
    candidate, (model, directions) = residuals.candidate, residuals.reduced
    prior = _Prior(model.random_effects, model.weights, residuals.variances)
    regression = model.regression(prior.variances)
    working = candidate.working
    average = sum(member.weight * member.fitted() for member in members)
    effects = prior.effects_in(np.c_[working - average, working - candidate.fitted()])
    kriging = Kriging(
        prior.random_effects,
        prior.weights,
        prior.variances,
        candidate.family,
        posterior,
        effects.T,
        loadings_of(regression, directions),
        prior.effects_in(regression.table).astype(np.float32),
    )
    if not any(effect.is_common for effect in prior.random_effects):
        return kriging
    average = sum(m.weight * m.held_out.by_fold for m in members if m.held_out)
    assert candidate.held_out is not None
    by_fold = np.stack([average, candidate.held_out.by_fold], axis=2)
    shrinkage, nearest = _shrinkage(prior, working, by_fold, folds)
    return replace(kriging, shrinkage=shrinkage, nearest=nearest)


def _shrinkage(
    prior: _Prior, working: FloatArray, by_fold: FloatArray, folds: Folds
) -> tuple[float, float]:
    """Return the ``shrinkage`` and ``nearest`` of ``Kriging``, by cross-validation.

    A process that is fitted mostly to neighbours may say little of a distant block. So
    each test block is kriged from its training rows, with and without the process. If
    the process adds d to predictions that leave the residuals r, the shrinkage is the
    slope ``Σ w d r / Σ w d²``, clipped to [0, 1].

    Args:
        prior: That of all the training samples.
        working: Their working response less the offset, of shape ``(n,)``.
        by_fold: What each fold's model average and covariance model predict for every
            sample, of shape ``(folds, n, 2)``.
        folds: The training and test rows.
    """
    products, squares, nearest = 0.0, 0.0, 1.0
    for (train, test), fitted in zip(folds, by_fold, strict=True):
        random_effects = [effect.on_rows(train) for effect in prior.random_effects]
        fold = _Prior(random_effects, prior.weights[train], prior.variances)
        effects = fold.effects_in((working[:, None] - fitted)[train])
        labels = [effect.labels[effect.levels[test]] for effect in prior.random_effects]
        means = []
        for given in fold.without_process(labels), labels:
            slopes, known, unexplained = fold.interpolation(given, len(test))
            means.append(_blend((fitted[test] + slopes @ effects).T, known))
        added = means[1] - means[0]
        products += (prior.weights[test] * added) @ (working[test] - means[0])
        squares += prior.weights[test] @ added**2
        nearest = min(nearest, float(unexplained.min()))
    return float(np.clip(products / squares, 0, 1)) if squares else 1.0, nearest
