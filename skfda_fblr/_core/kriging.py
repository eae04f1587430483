"""What the training samples tell of a new sample's group, time or place."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from .families import Family
from .fit import Candidate, Folds
from .posterior import Posterior
from .random_effects import Incidence, MixedEquations, RandomEffect
from .sandwich import ResidualCovariance, loadings_of
from .types import FloatArray

# For each component, the keys of some samples; ``None`` where they are not known.
Labels = Sequence[FloatArray | None]


class Conditional(NamedTuple):
    """Linear predictors, given their samples' groups and positions.

    Attributes:
        known: The share of the components' variance that those explain.
        variance: What the fit and the known effects leave uncertain.
    """

    mean: FloatArray
    variance: FloatArray
    known: FloatArray


@dataclass(frozen=True)
class Kriging:
    """The random effects that the training samples had.

    Where nothing is known, the average of all the candidates predicts best. Where all
    is, the candidate that describes the dependence does. In between they are blended.

    Attributes:
        weights: The training samples' precisions.
        variances: For each component, its variance over the noise, and its range.
        family: That of the describing candidate.
        posterior: Its posterior.
        effects: Each site's effect: a row beside the average, and one beside it.
        loadings: Its whitened coordinates' covariance with its weights.
        on_table: How far each site's effect falls as each coordinate rises.
        shrinkage: How much of a common process's part held-out blocks bore out.
        nearest: The least share of that process that was unknown in those blocks. They
            say nothing of nearer positions, so from there the trust rises to one.
    """

    random_effects: Sequence[RandomEffect]
    weights: FloatArray
    variances: FloatArray
    family: Family
    posterior: Posterior
    effects: FloatArray
    loadings: FloatArray
    on_table: FloatArray
    shrinkage: float = 1.0
    nearest: float = 1.0

    @cached_property
    def _solver(self) -> MixedEquations:
        return MixedEquations(
            Incidence(self.random_effects, self.weights), self.variances
        )

    def given(
        self,
        labels: Labels,
        designs: Sequence[FloatArray],
        columns: FloatArray,
        average: tuple[FloatArray, FloatArray],
    ) -> Conditional:
        """Condition on some keys, given the average's mean and variance without.

        If that variance is NaN, the slow work of finding the new one is skipped.
        """
        found, left = self._given(labels, designs, columns, average)
        if self.shrinkage == 1:
            return found
        rest = _without_process(self.random_effects, labels)
        base = np.array(self._given(rest, designs, columns, average)[0])
        share = 1 - (1 - self.shrinkage) * np.minimum(left / self.nearest, 1)
        return Conditional(*(base + share * (np.array(found) - base)))

    def _given(
        self,
        labels: Labels,
        designs: Sequence[FloatArray],
        columns: FloatArray,
        average: tuple[FloatArray, FloatArray],
    ) -> tuple[Conditional, FloatArray]:
        slopes, known, left = _interpolation(
            self.random_effects, self.variances, labels, len(columns)
        )
        kriged = slopes @ self.effects.T
        own, variance = self.posterior.at(designs, columns)
        mean = average[0] + kriged[:, 0]
        mean += known * (own + kriged[:, 1] - mean)
        if np.isnan(average[1]).all():
            return Conditional(mean, average[1], known), left

        along = self.posterior.along(self.loadings, designs, columns)
        change = np.sum((along - slopes @ self.on_table) ** 2 - along**2, axis=1)
        variance = known * np.maximum(variance + self.posterior.noise * change, 0)
        variance += self.posterior.noise * self._solver.posterior_variance(slopes)
        variance += (1 - known) * average[1]
        return Conditional(mean, variance, known), left

    def intercepts(self, component: int) -> tuple[FloatArray, FloatArray]:
        """Return a component's effects, and their variances given the fixed effects."""
        sizes = [len(each.labels) for each in self.random_effects]
        rows = slice(sum(sizes[:component]), sum(sizes[: component + 1]))
        levels = scipy.sparse.eye_array(sum(sizes), format="csr")[rows]
        variances = self.posterior.noise * self._solver.posterior_variance(levels)
        return self.effects[1, rows], variances


def kriging_of(
    residuals: ResidualCovariance,
    posterior: Posterior,
    members: Sequence[Candidate],
    folds: Folds,
) -> Kriging:
    """Return the effects beside the members' average, and beside the describer."""
    own, (model, directions) = residuals.candidate, residuals.reduced
    solver = MixedEquations(
        Incidence(model.random_effects, model.weights), residuals.variances
    )
    working = own.fits[-1].problem.working - own.samples.offset
    fitted = [sum(each.weight * each.fitted() for each in members), own.fitted()]
    regression = model.regression(residuals.variances)
    table = np.column_stack([(working - np.array(fitted)).T, regression.table])
    sums = solver.incidence.sums @ (table * np.sqrt(model.weights)[:, None])
    effects, on_table = np.split(solver.posterior_mean(sums), [2], axis=1)
    kriging = Kriging(
        model.random_effects,
        model.weights,
        residuals.variances,
        own.family,
        posterior,
        effects.T,
        loadings_of(regression, directions),
        on_table.astype(np.float32),
    )
    if not any(each.is_common for each in model.random_effects):
        return kriging
    average = sum(
        each.weight * each.held_out.by_fold for each in members if each.held_out
    )
    assert own.held_out is not None
    by_fold = np.stack([average, own.held_out.by_fold], axis=2)
    shrinkage, nearest = _shrinkage(kriging, working, by_fold, folds)
    return replace(kriging, shrinkage=shrinkage, nearest=nearest)


def _shrinkage(
    kriging: Kriging, working: FloatArray, by_fold: FloatArray, folds: Folds
) -> tuple[float, float]:
    """Return the slope of held-out residuals on what the process adds, and ``nearest``.

    A process that is fitted mostly to neighbours may say little of a distant block.
    """
    products, squares, nearest = 0.0, 0.0, 1.0
    for (train, test), fitted in zip(folds, by_fold, strict=True):
        random_effects = [each.on_rows(train) for each in kriging.random_effects]
        weights = kriging.weights[train]
        solver = MixedEquations(Incidence(random_effects, weights), kriging.variances)
        errors = (working[:, None] - fitted)[train] * np.sqrt(weights)[:, None]
        effects = solver.posterior_mean(solver.incidence.sums @ errors)
        labels = [each.labels[each.levels[test]] for each in kriging.random_effects]
        means = []
        for where in _without_process(random_effects, labels), labels:
            slopes, known, left = _interpolation(
                random_effects, kriging.variances, where, len(test)
            )
            average, own = (fitted[test] + slopes @ effects).T
            means.append(average + known * (own - average))
        added, nearest = means[1] - means[0], min(nearest, float(left.min()))
        products += (kriging.weights[test] * added) @ (working[test] - means[0])
        squares += kriging.weights[test] @ added**2
    return float(np.clip(products / squares, 0, 1)) if squares else 1.0, nearest


def _without_process(random_effects: Sequence[RandomEffect], labels: Labels) -> Labels:
    pairs = zip(random_effects, labels, strict=True)
    return [None if each.is_common else where for each, where in pairs]


def _interpolation(
    random_effects: Sequence[RandomEffect],
    variances: FloatArray,
    labels: Labels,
    count: int,
) -> tuple[Any, FloatArray, FloatArray]:
    """Return new samples' slopes on all the sites, and two shares of variance.

    The first is what is known of all the components, and the second what is not known
    of a common process.
    """
    slopes, known, of_process = [], np.zeros(count), np.ones(count)
    for each, (ratio, length), where in zip(
        random_effects, variances, labels, strict=True
    ):
        if where is None:
            slopes.append(scipy.sparse.csr_array((count, len(each.labels))))
        else:
            own, left = each.interpolation(where, length)
            slopes.append(own)
            known += ratio * (1 - left)
            of_process = left if each.is_common else of_process
    total = variances[:, 0].sum() or 1.0
    return scipy.sparse.hstack(slopes, "csr"), known / total, of_process
