"""What the core found for one equation, once it has been validated."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace

import numpy as np

from ..._core.design.options import Folds
from ..._core.families import FAMILIES, Family
from ..._core.inference.significance import ScoreTest, score_test
from ..._core.selection.multinomial import fit_classes
from ..._core.selection.stacking import Validated, held_out_losses, validate
from ..._core.selection.validation import HeldOut
from ..._core.solvers.backfitting import (
    Block,
    Model,
    Solution,
    given_others,
    posterior_of,
)
from ..._core.solvers.fit import Fit
from ..._core.solvers.posterior import Posterior
from ..._core.solvers.problem import LeastSquares, Samples
from ..._core.types import FloatArray
from ..prepare.training import Dependence, Response


@dataclass(frozen=True)
class Outcome:
    """One equation's fits, before they are averaged and written as terms.

    Attributes:
        null: The problem of the first block alone, if the candidates are in its terms.
        family: With the members' mean parameters; ``group_variance`` is their mean too.
        variances: The estimates to report. Where there are groups, they are those of
            the fits that have random intercepts.
        precisions: Each sample's working weight.
        tests: Each block's test; classes share theirs, which the first one holds.
        fits: Those that have weight.
    """

    response: Response
    samples: Samples
    null: LeastSquares | None
    members: list[Posterior]
    candidates: Sequence[list[Fit]]
    family: Family
    group_variance: float
    variances: dict[str, float]
    precisions: FloatArray
    held_out: HeldOut
    tests: list[ScoreTest]
    fits: list[Fit]

    def losses(self, family: Family) -> FloatArray:
        """Return each sample's held-out deviance."""
        samples = replace(self.samples, offset=self.response.offset)
        return held_out_losses(samples, self.held_out, self.group_variance, family)


def outcome_of(
    response: Response,
    null: LeastSquares,
    blocks: Sequence[Block],
    solution: Solution,
    dependence: Dependence,
    folds: Folds,
    stack: bool,
) -> Outcome:
    """Validate the solution for one response."""
    final = validate(null, blocks, solution, dependence.units, folds, stack=stack)
    tests = _tests(null.samples, blocks, solution, dependence)
    return _outcome(response, null, blocks, solution, final, tests)


def outcomes_of_classes(
    response: Response,
    samples: Samples,
    blocks: Sequence[Block],
    dependence: Dependence,
    folds: Folds,
) -> list[Outcome]:
    """Fit and validate a multinomial response."""
    validated = fit_classes(samples, blocks, dependence.units, folds)
    outcomes: list[Outcome] = []
    for y, final in zip(response.values, validated, strict=True):
        tests = [] if outcomes else _tests(samples, blocks, final.solution, dependence)
        outcomes.append(
            _outcome(
                replace(response, values=y), None, blocks, final.solution, final, tests
            )
        )
    return outcomes


def _outcome(
    response: Response,
    null: LeastSquares | None,
    blocks: Sequence[Block],
    own: Solution,
    final: Validated,
    tests: list[ScoreTest],
) -> Outcome:
    models = final.solution.models
    family, group_variance = _variances(own.models)
    scale = response.scale
    reported = family.reported(scale) | {"group_variance": scale**2 * group_variance}
    if family.has_units:
        standard = replace(family, dispersion=1.0).distribution(np.zeros(())).var()
        reported["noise_variance"] = reported["dispersion"] * float(standard)
    return Outcome(
        response,
        final.samples,
        null if len(blocks) == 1 else None,
        [posterior_of(final.samples, blocks, model) for model in models],
        final.solution.candidates,
        *_variances(models),
        reported,
        max(models, key=lambda m: m.weight).fits[-1].problem.whitening.root ** 2,
        final.held_out,
        tests,
        [fit for model in models for fit in model.fits],
    )


def _variances(models: Sequence[Model]) -> tuple[Family, float]:
    """Return the family with the models' mean parameters, and their group variance."""
    kind = FAMILIES[models[0].estimate.family.name]
    rows = [
        [m.group_variance, m.fits[-1].noise]
        + [getattr(m.estimate.family, each.name) for each in fields(kind)[1:]]
        for m in models
    ]
    group_variance, *parameters = np.average(
        rows, 0, [m.weight for m in models]
    ).tolist()
    return kind(*parameters), group_variance


def _tests(
    samples: Samples,
    blocks: Sequence[Block],
    solution: Solution,
    dependence: Dependence,
) -> list[ScoreTest]:
    best = max(solution.models, key=lambda model: model.weight)
    family = FAMILIES[best.estimate.family.name]()
    return [
        score_test(
            given_others(samples, blocks, best.fits, index),
            block.axes,
            family,
            dependence.copies,
        )
        for index, block in enumerate(blocks)
    ]
