"""A model as a list of penalised blocks, solved one block at a time.

While one block is solved the others are integrated out, not just subtracted. So each
step has the exact joint solution for its block, however correlated the blocks are,
and scores compare the whole model.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse

from ..design.axis import Axis
from ..design.expansions import Product
from ..design.options import Options
from ..linalg.linear import triangular_root
from ..linalg.tensor import flat, inner
from ..types import FloatArray
from .evidence import average
from .fit import Fit, fit_linear, fit_nothing, refit
from .penalised import paper
from .posterior import Posterior, features_of
from .problem import Estimate, LeastSquares, Samples, least_squares
from .reweighting import EXACT, reweight

_MOST_PILOT_SWEEPS, _MOST_SEARCHES, _MOST_REFITS = 8, 3, 50
# Sweeps end once the fitted values move by this many noise variances in all: while
# they are tuned, and at the final tuning.
_TUNED, _SETTLED = 1.0, 1e-4


@dataclass(frozen=True)
class Block:
    """One penalised part of the linear predictor."""

    design: FloatArray
    axes: Sequence[Axis]
    options: Options


@dataclass(frozen=True)
class Model:
    """One fit for each block, and its share of an average.

    Attributes:
        group_errors: Each group's own error, if the model has no intercepts for them.
    """

    fits: Sequence[Fit]
    weight: float = 1.0
    group_errors: FloatArray | None = None

    @property
    def group_variance(self) -> float:
        """The variance of a group's intercept."""
        return self.estimate.group_ratio * self.fits[-1].noise

    @property
    def estimate(self) -> Estimate:
        """Where the likelihood was last approximated."""
        return self.fits[-1].problem.estimate


@dataclass(frozen=True)
class Solution:
    """Models to average, and every candidate that was tried for each block."""

    models: Sequence[Model]
    candidates: Sequence[list[Fit]]


def fit_pilots(
    null: LeastSquares,
    blocks: Sequence[Block],
    earlier: Sequence[Fit | None] = (),
    hopeless: float = -np.inf,
) -> list[Fit]:
    """Fit every block with no limit on its rank, which also chooses its kernels."""

    def step(block: int, problem: LeastSquares, last: Fit | None) -> Fit:
        if problem.is_trivial:
            return fit_nothing(problem)
        last = last if last and last.expansion else None
        return average.fit_pilot(
            problem, blocks[block].axes, blocks[block].options, last, hopeless
        )

    start = earlier or [None] * len(blocks)
    return _sweeps(null, blocks, start, step, _MOST_PILOT_SWEEPS, _TUNED)


def solve(
    null: LeastSquares, blocks: Sequence[Block], pilots: Sequence[Fit] | None
) -> Solution:
    """Fit the model, given the first block's problem at the fixed effects alone.

    One block's candidates are averaged. Of several blocks each keeps its best, since
    what one should be depends on what the others are.
    """
    if len(blocks) == 1:
        fits = search(null, blocks[0], pilots[0] if pilots else None)
        return Solution([Model([f], f.weight) for f in fits if f.weight], [fits])
    full = list(pilots or fit_pilots(null, blocks))
    tried: list[list[Fit]] = [[] for _ in blocks]

    def choose(block: int, problem: LeastSquares, last: Fit | None) -> Fit:
        (full[block],) = fit_pilots(problem, [blocks[block]], [full[block]])
        tried[block] = search(problem, blocks[block], full[block])
        return max(tried[block], key=lambda fit: fit.weight)

    fits = _sweeps(null, blocks, list(full), choose, _MOST_SEARCHES, _TUNED)
    fits = settle(null, blocks, fits)
    if any(block.options.uses_paper_penalty for block in blocks):
        fits = _with_residual_noise(null, blocks, fits)
    candidates = [
        [
            replace(best, weight=1.0) if f.name == best.name else replace(f, weight=0.0)
            for f in each
        ]
        for best, each in zip(fits, tried, strict=True)
    ]
    return Solution([Model(fits)], candidates)


def settle(
    null: LeastSquares, blocks: Sequence[Block], fits: Sequence[Fit]
) -> list[Fit]:
    """Fit the blocks jointly, each with the tuning of its given fit."""

    def again(block: int, problem: LeastSquares, last: Fit | None) -> Fit:
        return reweight(problem, refit, blocks[block].options.max_iter, EXACT, last)

    return _sweeps(null, blocks, fits, again, _MOST_REFITS, _SETTLED)


def search(problem: LeastSquares, block: Block, pilot: Fit | None) -> list[Fit]:
    """Return one block's candidates, by the method that its options name."""
    if problem.is_trivial:
        return [fit_nothing(problem)]
    method = paper if block.options.uses_paper_penalty else average
    return method.fit_candidates(problem, block.axes, block.options, pilot)


def given_others(
    samples: Samples, blocks: Sequence[Block], fits: Sequence[Fit | None], block: int
) -> Samples:
    """Return the samples for one block, with the others as random effects."""
    rest = [
        (b, f)
        for i, (b, f) in enumerate(zip(blocks, fits, strict=True))
        if f and i != block
    ]
    samples = replace(samples, design=blocks[block].design)
    if not any(fit.expansion for _, fit in rest):
        return samples
    linear = linearised(samples, *zip(*rest, strict=True))
    others = linear.design
    if others.shape[1] > len(others):
        others = triangular_root(others.T).T
    return replace(samples, offset=linear.offset, others=others)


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
    size = problem.design.shape[1]
    return (
        fit_linear(problem, Product([np.eye(size)], 1.0))
        if size
        else fit_nothing(problem)
    )


def posterior_of(samples: Samples, blocks: Sequence[Block], model: Model) -> Posterior:
    """Return the joint posterior of a model's blocks."""
    last, expansions = model.fits[-1], [fit.expansion for fit in model.fits]
    if len(blocks) == 1:
        joint, fixed = last, last.problem.fixed
        on_features = features_of(expansions, [fixed.on_design])
    else:
        linear = linearised(samples, blocks, model.fits)
        joint = fit_weights(least_squares(linear, model.estimate))
        fixed, on_features = joint.problem.fixed, joint.problem.fixed.on_design
    covariance, root = joint.covariance, fixed.root
    if model.group_errors is not None and samples.groups is not None:
        # A sandwich estimate: each group's error moves the fit through its own sums.
        pulls = last.problem.whitening.root**2 * model.group_errors[samples.groups]
        entries = pulls / np.sqrt(last.noise), (samples.groups, np.arange(len(pulls)))
        sums = scipy.sparse.csr_array(entries)
        columns = sums @ samples.unpenalised
        designs = [
            (sums @ flat(b.design)).reshape(-1, *b.design.shape[1:]) for b in blocks
        ]
        covariance = covariance.shifted(
            features_of(expansions, designs) - columns @ on_features
        )
        root = triangular_root(np.vstack([root, columns @ root.T @ root]))
    return Posterior(
        model.weight,
        [fit.coef for fit in model.fits],
        last.problem.fixed.coefficients(last.coef),
        expansions,
        covariance,
        on_features,
        root,
        last.noise * model.estimate.family.inefficiency,
    )


def _with_residual_noise(
    null: LeastSquares, blocks: Sequence[Block], fits: list[Fit]
) -> list[Fit]:
    """Estimate the noise from the joint fit's residuals and degrees of freedom.

    The evidence's estimate needs true priors. It would not count the parameters that
    the paper's penalty leaves free.
    """
    linear = linearised(null.samples, blocks, fits)
    problem = least_squares(linear, fits[-1].problem.estimate)
    joint = fit_weights(problem)
    if joint.dof > problem.dof - 0.5 and not any(f.penalties.any() for f in fits):
        raise ValueError(
            "Too few samples: with no penalty, the predictors together fit all "
            f"{problem.n_samples:g} exactly. Use positive penalties, a smaller "
            "coef_basis or the default smoothing_parameter, or add samples."
        )
    noise = problem.noise(float(np.sum(problem.residual(joint.coef) ** 2)), joint.dof)
    return [replace(fit, noise=noise) for fit in fits]


def _sweeps(
    null: LeastSquares,
    blocks: Sequence[Block],
    start: Sequence[Fit | None],
    step: Callable[[int, LeastSquares, Fit | None], Fit],
    most: int,
    tolerance: float,
) -> list[Fit]:
    if len(blocks) == 1:
        return [step(0, null, start[0])]
    fits, before = list(start), np.zeros(1)
    estimate = (fits[-1].problem if fits[-1] else null).estimate
    for _ in range(most):
        for block in range(len(blocks)):
            samples = given_others(null.samples, blocks, fits, block)
            fits[block] = fit = step(
                block, least_squares(samples, estimate), fits[block]
            )
            estimate = fit.problem.estimate
        done = [each for each in fits if each]
        parts = np.array(
            [inner(b.design, f.coef) for b, f in zip(blocks, done, strict=True)]
        )
        parts -= parts.mean(axis=1, keepdims=True)
        if (
            np.sum(((parts - before) * fit.problem.whitening.root) ** 2)
            <= tolerance * fit.noise
        ):
            break
        before = parts
    return done
