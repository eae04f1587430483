"""The posterior of a model: a mixture of normal distributions."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import chdtri, ndtr, ndtri

from .jacobians import Jacobian, entry_variances, features_of
from .ridge import Covariance
from .tensor import FloatArray, inner, transform

_BISECTIONS = 24
# The level at which groups are taken to have slopes of their own. It is generous, since
# to miss them costs more than to suspect them.
_SLOPES_LEVEL = 0.25


@dataclass(frozen=True)
class Sandwich:
    """What the residuals' true covariance changes in a posterior.

    It acts on a few whitened coordinates of the weights and fixed effects, and is in
    units of the noise.

    Attributes:
        loadings: A row for each coordinate, with its covariance with each of those.
        excess: A root of the covariance that the coordinates gain.
        slopes: How their covariance moves with each independent error, of one standard
            deviation, in the estimated variances.
        clustered: A root of their cluster-robust sampling covariance, if that is used.
        modelled: Their sampling covariance under the model, excess included.
        n_groups: How many groups ``clustered`` rests on.
    """

    loadings: FloatArray
    excess: FloatArray
    slopes: FloatArray
    clustered: FloatArray | None = None
    modelled: FloatArray | None = None
    n_groups: int = 0

    def between_groups(self, along: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return what groups' own slopes add to each row's variance, and its error.

        Without such slopes, the cluster-robust variance over the modelled one is about
        ``χ²_ν / ν``, with ν one less than the number of groups. Where it is clearly
        larger it takes over, and brings the standard error of such a variance.
        """
        if self.clustered is None:
            return np.zeros(len(along)), np.zeros(len(along))
        robust, dof = np.sum((along @ self.clustered.T) ** 2, axis=1), self.n_groups - 1
        modelled = np.sum(along @ self.modelled * along, axis=1)
        differ = robust > modelled * chdtri(dof, _SLOPES_LEVEL) / dof
        return differ * (robust - modelled), differ * robust * np.sqrt(2 / dof)


@dataclass(frozen=True)
class Posterior:
    """One member of the mixture, with a coefficient and a Jacobian for each block.

    Given the weights w, the fixed effects have the mean ``effects - G (w - ŵ)`` and the
    covariance ``σ² R' R``. So a sample with the features f and the columns c has the
    variance ``σ² ((f - c G) Σ (f - c G)' + |R c'|²)``.

    Attributes:
        weight: Its share of the mixture.
        effects: The coefficients of the intercept and covariates.
        covariance: Σ, that of all the blocks' weights in units of the noise.
        on_features: G, the regression of each feature on the fixed effects.
        fixed_root: R.
        noise: σ².
    """

    weight: float
    coefs: Sequence[FloatArray]
    effects: FloatArray
    jacobians: Sequence[Jacobian | None]
    covariance: Covariance
    on_features: FloatArray
    fixed_root: FloatArray
    noise: float
    sandwich: Sandwich | None = None

    def at(
        self, designs: Sequence[FloatArray], unpenalised: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """Return the mean and variance of each row's linear predictor."""
        mean = sum(map(inner, designs, self.coefs)) + unpenalised @ self.effects
        rows = features_of(self.jacobians, designs) - unpenalised @ self.on_features
        variance = np.sum((unpenalised @ self.fixed_root.T) ** 2, axis=1)
        if self.sandwich is not None:
            along = self.along(self.sandwich.loadings, designs, unpenalised)
            variance += np.sum((along @ self.sandwich.excess.T) ** 2, axis=1)
            variance += self.sandwich.between_groups(along)[0]
        return mean, self.noise * (variance + self.covariance.of(rows))

    def covariance_between(
        self, designs: Sequence[FloatArray], unpenalised: FloatArray
    ) -> FloatArray:
        """Return the covariance between rows, with nothing for groups' own slopes."""
        rows = features_of(self.jacobians, designs) - unpenalised @ self.on_features
        parts = [unpenalised @ self.fixed_root.T, self.covariance.spread(rows)]
        if self.sandwich is not None:
            along = self.along(self.sandwich.loadings, designs, unpenalised)
            parts.append(along @ self.sandwich.excess.T)
        return self.noise * np.sum([part @ part.T for part in parts], axis=0)

    def along(
        self, loadings: FloatArray, designs: Sequence[FloatArray], columns: FloatArray
    ) -> FloatArray:
        """Return each row's covariance with some whitened coordinates."""
        return np.hstack([features_of(self.jacobians, designs), columns]) @ loadings.T

    def variance_error(
        self, designs: Sequence[FloatArray], unpenalised: FloatArray
    ) -> FloatArray:
        """Return the standard error of ``at``'s variance, which REML estimated."""
        if self.sandwich is None:
            return np.zeros(len(unpenalised))
        along = self.along(self.sandwich.loadings, designs, unpenalised)
        moves = np.sum((along @ self.sandwich.slopes) * along, axis=2)
        of_slopes = self.sandwich.between_groups(along)[1]
        return self.noise * np.maximum(np.linalg.norm(moves, axis=0), of_slopes)

    def on_grid(
        self, block: int, functionals: Sequence[FloatArray]
    ) -> tuple[FloatArray, FloatArray]:
        """Return a coefficient's mean and variance under a grid of functionals."""
        mean = transform(self.coefs[block], [matrix.T for matrix in functionals])
        if (jacobian := self.jacobians[block]) is None:
            return mean, np.zeros(mean.shape)
        jacobian = jacobian.mapped(functionals)
        return mean, self.noise * entry_variances(jacobian, self.covariance_of(block))

    def draws(
        self, block: int, count: int, rng: np.random.Generator, dof: float = np.inf
    ) -> FloatArray:
        """Return random coefficients from the posterior.

        A prior variance that was estimated on ``dof`` degrees of freedom may be too
        small. Then the error that the prior's shrinkage causes is larger by as much.
        """
        coefs = np.repeat(self.coefs[block][None], count, axis=0)
        if (jacobian := self.jacobians[block]) is None or not count:
            return coefs
        weights = self.covariance_of(block).draws(count, rng)
        if np.isfinite(dof):
            extra = np.maximum(dof / rng.chisquare(dof, (count, 1)) - 1, 0)
            truths = np.sqrt(extra) * rng.normal(size=weights.shape)
            part = self.covariance.part(self._index_of(block))
            weights += part.given_tuning().times(truths)
        return coefs + np.sqrt(self.noise) * jacobian.expand(weights)

    def covariance_of(self, block: int) -> Covariance:
        """Return the covariance of one block's weights."""
        index = self._index_of(block)
        part = self.covariance.part(index)
        if self.sandwich is None:
            return part
        excess = self.sandwich.excess @ self.sandwich.loadings[:, index]
        return replace(part, root=np.vstack([excess, part.root]))

    def _index_of(self, block: int) -> slice:
        sizes = [jacobian.size if jacobian else 0 for jacobian in self.jacobians]
        return slice(sum(sizes[:block]), sum(sizes[: block + 1]))


def mixture_variance(
    members: Sequence[Posterior], designs: Sequence[FloatArray], unpenalised: FloatArray
) -> FloatArray:
    """Return the variance within the members plus that between their means."""
    weights = np.array([member.weight for member in members])
    means, within = np.swapaxes([m.at(designs, unpenalised) for m in members], 0, 1)
    return weights @ (within + (means - weights @ means) ** 2)


def mixture_half_width(
    weights: FloatArray,
    means: FloatArray,
    variances: FloatArray,
    centre: FloatArray,
    level: float,
    quantile: float,
) -> FloatArray:
    """Return how far from a centre the mixture's interval about its own mean reaches.

    A variance would not do: one vague member of little weight would dominate it.
    Each member is widened so that, alone, it would give ``quantile`` deviations.
    """
    mean = np.tensordot(weights, means, 1)
    offsets = np.abs(means - mean)
    high = np.max(offsets + quantile * np.sqrt(variances), axis=0)
    stds = np.sqrt(variances) * quantile / ndtri((1 + level) / 2)
    stds += 1e-30 * high + 1e-150
    low = np.zeros_like(high)
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        inside = ndtr((middle - offsets) / stds) - ndtr((-middle - offsets) / stds)
        is_enough = np.tensordot(weights, inside, 1) >= level
        low, high = np.where(is_enough, low, middle), np.where(is_enough, middle, high)
    return high + np.abs(mean - centre)
