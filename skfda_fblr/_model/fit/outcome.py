"""One equation's weighed candidates, and what their average is."""

from collections.abc import Sequence
from dataclasses import astuple, dataclass
from functools import cached_property

import numpy as np

from ..._core.families import Family
from ..._core.selection.weighing import described_by
from ..._core.solvers.candidate import Candidate
from ..._core.solvers.fit import Fit
from ..._core.solvers.posterior import Posterior
from ..._core.solvers.problem import Samples
from ..._core.types import FloatArray
from ..prepare.training import Response
from .nonlinear import Expanded, lifted_fits, lifted_posterior


@dataclass(frozen=True)
class Outcome:
    """A response and its candidates.

    Attributes:
        expanded: In a nonlinear model, each predictor with its value as a last axis.
    """

    response: Response
    candidates: Sequence[Candidate]
    expanded: Sequence[Expanded] = ()

    @property
    def samples(self) -> Samples:
        """What the candidates were fitted to."""
        return self.candidates[0].samples

    @cached_property
    def members(self) -> list[Candidate]:
        """The candidates that have weight."""
        return [each for each in self.candidates if each.weight]

    @cached_property
    def describer(self) -> Candidate:
        """The candidate whose components describe the samples' dependence."""
        weights = [each.weight for each in self.candidates]
        return self.candidates[described_by(self.candidates, weights)]

    @property
    def precisions(self) -> FloatArray:
        """Each sample's working weight."""
        heaviest = max(self.members, key=lambda each: each.weight)
        return heaviest.fits[-1].problem.whitening.root ** 2

    @property
    def family(self) -> Family:
        """The family with the members' mean parameters."""
        rows = [astuple(each.family) for each in self.members]
        return type(self.members[0].family)(*self._mean(rows).tolist())

    @property
    def shared_variance(self) -> float:
        """What the members' components add, on average, to the variance of a sample."""
        return float(self._mean([each.shared_variance for each in self.members]))

    def held_out(self) -> tuple[FloatArray, FloatArray]:
        """Return the held-out predictors, less any offset, and their variances."""
        found = [each.held_out[:2] for each in self.members if each.held_out]
        predictor, variance = self._mean(found)
        # A class's samples have the other classes' logits as their offset.
        return predictor + self.samples.offset - self.response.offset, variance

    def posterior(self, candidate: Candidate) -> Posterior:
        """Return a candidate's posterior, in the coordinates of the fitted model."""
        if not self.expanded:
            return candidate.posterior()
        return lifted_posterior(candidate, self.expanded)

    def fits(self, block: int) -> list[tuple[float, Fit]]:
        """Return every fit that was tried for a block, with its weight."""
        found: dict[str, tuple[float, Fit]] = {}
        for each in self.candidates:
            notes = [", pooled" * each.is_pooled, ", curved" * each.is_curved]
            for place, fit in enumerate(each.tried(block)):
                name, weight = "".join([fit.name, *notes]), each.weight * (place == 0)
                before, earlier = found.get(name, (0.0, fit))
                fit = fit if weight > before else earlier
                found[name] = before + weight, fit.renamed(name, each.is_curved)
        weights, fits = zip(*found.values(), strict=True)
        if self.expanded:
            columns = self.samples.unpenalised
            fits = lifted_fits(fits, self.expanded[block], columns, self.precisions)
        return list(zip(weights, fits, strict=True))

    def _mean(self, rows: Sequence) -> FloatArray:
        return np.average(rows, 0, [each.weight for each in self.members])
