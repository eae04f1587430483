"""A candidate: one complete model of a response, with a fit for each block."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..design.axis import Axis
from ..design.expansions import Product
from ..design.kernels import AdditivePrior
from ..design.options import Options
from ..families import FAMILIES, Family
from ..linalg.tensor import inner
from ..types import FloatArray
from .fit import Fit, fit_linear, fit_nothing
from .posterior import Posterior, features_of
from .problem import Estimate, LeastSquares, Samples, least_squares


@dataclass(frozen=True)
class Block:
    """One penalised part of the linear predictor."""

    design: FloatArray
    axes: Sequence[Axis]
    options: Options
    is_curved: bool = False

    @cached_property
    def prior(self) -> AdditivePrior:
        """The prior of its fits of unlimited rank."""
        return AdditivePrior(self.axes)

    def forget_kernels(self) -> None:
        """Free the prior, with the kernels between samples that it keeps."""
        vars(self).pop("prior", None)


class HeldOut(NamedTuple):
    """Linear predictors from fits that never saw the sample, and their variances.

    Attributes:
        predictor: NaN where no fold tests.
        by_fold: Where a process runs through the samples, a row for each fold, with
            its predictors of them all.
    """

    predictor: FloatArray
    variance: FloatArray
    by_fold: FloatArray


@dataclass(frozen=True)
class Candidate:
    """A fit for each block.

    Attributes:
        samples: With all their components, even if the fits ignore those.
        passed_over: For each block, the fits that were tried and lost.
        weight: Its share of the average.
    """

    samples: Samples
    blocks: Sequence[Block]
    fits: Sequence[Fit]
    passed_over: Sequence[Sequence[Fit]] = ()
    weight: float = 1.0
    held_out: HeldOut | None = None

    @property
    def estimate(self) -> Estimate:
        """Where the likelihood was last approximated."""
        return self.fits[-1].problem.estimate

    @property
    def score(self) -> float:
        """That of the whole model, whatever the order of its blocks."""
        return self.joint.score

    @property
    def noise(self) -> float:
        """The variance that the priors and the components are measured in."""
        return self.fits[-1].noise

    @property
    def shared_variance(self) -> float:
        """The variance that the components add to a sample unlike any other."""
        ratio = float(self.estimate.variances[:, 0].sum())
        return ratio * self.noise * self.estimate.family.effects_in_link

    @property
    def family(self) -> Family:
        """The family as a fitted model keeps it, with the noise as its dispersion."""
        found = self.estimate.family
        kind = FAMILIES.get(found.name, type(found))
        return kind(self.noise, *(getattr(found, f.name) for f in fields(kind)[1:]))

    @property
    def is_pooled(self) -> bool:
        """Whether the samples depend on one another, and the fits ignore that."""
        return len(self.fits[-1].problem.samples.components) < len(
            self.samples.components
        )

    @property
    def has_terms(self) -> bool:
        """Whether some block is fitted as a sum of terms."""
        return any(fit.factors is not None for fit in self.fits)

    @property
    def is_curved(self) -> bool:
        """Whether it has a curve in X's value."""
        return self.blocks[0].is_curved

    @property
    def linear_samples(self) -> Samples:
        """The samples as the fits took them, with the features of all their weights."""
        components = self.fits[-1].problem.samples.components
        samples = replace(self.samples, components=components)
        return linearised(samples, self.blocks, self.fits)

    @cached_property
    def joint(self) -> Fit:
        """One fit in the weights of all the blocks."""
        if len(self.fits) == 1:
            return self.fits[0]
        joint = fit_weights(least_squares(self.linear_samples, self.estimate))
        return replace(joint, noise=self.noise)

    def tried(self, block: int) -> list[Fit]:
        """Return one block's fit, and then those that it beat."""
        return [self.fits[block], *(self.passed_over and self.passed_over[block])]

    def pilot(self, block: int) -> Fit:
        """Return one block's fit of unlimited rank, if any was tried."""
        return min(self.tried(block), key=lambda fit: fit.factors is not None)

    def fitted(self) -> FloatArray:
        """Return the samples' linear predictors, with no random effects or offset."""
        pairs = zip(self.blocks, self.fits, strict=True)
        parts = sum(inner(block.design, fit.coef) for block, fit in pairs)
        return parts + self.samples.unpenalised @ self._effects

    def posterior(self) -> Posterior:
        """Return the joint posterior of the blocks, if the model is right."""
        joint = self.joint
        return Posterior(
            self.weight,
            [fit.coef for fit in self.fits],
            self._effects,
            [fit.expansion for fit in self.fits],
            joint.covariance,
            features_of([joint.expansion], [joint.problem.fixed.on_design]),
            joint.problem.fixed.root,
            self.noise * self.estimate.family.inefficiency,
        )

    @property
    def _effects(self) -> FloatArray:
        return self.fits[-1].problem.fixed.coefficients(self.fits[-1].coef)


def linearised(
    samples: Samples, blocks: Sequence[Block], fits: Sequence[Fit]
) -> Samples:
    """Return samples whose design is the features of all the fits' weights."""
    designs = [block.design for block in blocks]
    pairs = zip(designs, fits, strict=True)
    offset = sum(inner(design, f.origin) for design, f in pairs if f.origin is not None)
    features = features_of([fit.expansion for fit in fits], designs)
    return replace(samples, design=features, offset=samples.offset + offset)


def fit_weights(problem: LeastSquares) -> Fit:
    """Solve a problem of ``linearised`` samples."""
    if size := problem.design.shape[1]:
        return fit_linear(problem, Product([np.eye(size)], 1.0))
    return fit_nothing(problem)
