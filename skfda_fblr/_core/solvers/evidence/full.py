"""A coefficient of any rank, whose prior is a product of one kernel per axis."""

from collections.abc import Sequence

import numpy as np

from ...design.expansions import Product
from ...linalg.linear import Ridge
from ...linalg.tensor import axis_gram, flat, transform
from ...types import FloatArray
from ..fit import Fit, Path
from ..problem import LeastSquares
from .newton import climb, evidence_path
from .priors import Hyperprior, Prior, shape_slices

# The scale is the log ratio of prior signal to noise, whatever the shapes are.
_SCALE = Hyperprior.of((0.0, 30.0, -12.0, 32.0))
_FIRST_SCALE = 3.0


class _ProductPoint:
    values: FloatArray
    roots: Sequence[FloatArray]
    scale: float
    design: FloatArray
    ridge: Ridge
    _slopes: Sequence[FloatArray]

    def __init__(
        self,
        problem: LeastSquares,
        priors: Sequence[Prior],
        values: FloatArray,
        last: "_ProductPoint | None" = None,
    ) -> None:
        if last is not None and len(values) == 1:
            # With no shapes to move, the features and their Gram matrix only scale.
            factor = float(np.exp((values[0] - last.values[0]) / 2))
            self.values, self.roots, self._slopes = values, last.roots, last._slopes
            self.scale, self.design = factor * last.scale, factor * last.design
            self.ridge = Ridge(
                flat(self.design), problem.response, factor**2 * last.ridge.gram
            )
            return
        self.values = values
        shapes = [values[part] for part in shape_slices(priors)]
        kernels = [p.at(shape) for p, shape in zip(priors, shapes, strict=True)]
        self.roots, self._slopes = zip(*kernels, strict=True)
        design = transform(problem.design, self.roots)
        signal = np.vdot(design, design) / problem.n_samples
        self.scale = float(np.sqrt(np.exp(values[0]) / signal))
        design *= self.scale
        self.design = design
        self.ridge = Ridge(flat(design), problem.response)

    @property
    def weights(self) -> FloatArray:
        return self.ridge.mean.reshape(
            *self.ridge.mean.shape[:-1], *self.design.shape[1:]
        )

    def _learnt(self, axis: int) -> FloatArray:
        """Return the explained covariance, with the other axes traced out."""
        shape = self.design.shape[1:]
        if self.ridge.is_dual:
            return axis_gram(self.ridge.explained_root.reshape(-1, *shape), axis)
        remaining = axis_gram(self.ridge.covariance().root.reshape(-1, *shape), axis)
        return np.eye(shape[axis]) * (self.design[0].size / shape[axis]) - remaining

    def slopes(self) -> tuple[FloatArray, FloatArray]:
        weights = self.weights
        moved, traces = [weights], [self.ridge.degrees_of_freedom]
        for axis, slopes in enumerate(self._slopes):
            if not len(slopes):
                continue
            signal, learnt = axis_gram(self.design, axis), self._learnt(axis)
            for slope in slopes:
                # The scale moves with the shape, to hold the signal constant.
                drift = np.vdot(slope, signal) / np.trace(signal)
                along = [slope if a == axis else None for a in range(len(self.roots))]
                moved.append(transform(weights, along) - drift * weights)
                traces.append(np.vdot(slope, learnt) - drift * traces[0])
        return flat(np.array(moved)), self.ridge.n_responses * np.array(traces)


def fit_full(
    problem: LeastSquares,
    earlier: Fit | None,
    *,
    priors: Sequence[Prior],
    max_iter: int,
    hopeless: float = -np.inf,
    first_scale: float = _FIRST_SCALE,
) -> Fit:
    """Fit the coefficient, with the scale and shapes of highest evidence."""
    hyperprior = Hyperprior.join([_SCALE, *(prior.hyperprior for prior in priors)])
    start = np.concatenate([[first_scale], hyperprior.centre[1:]])
    if earlier is not None:
        # The scale is relative to the design, which reweighting has changed.
        assert earlier.expansion is not None
        design = earlier.expansion.features(problem.design)
        start = earlier.hyperparameters[0].copy()
        start[0] = np.log(np.vdot(design, design) / problem.n_samples)
        start = np.clip(start, hyperprior.lower, hyperprior.upper)
    last = None

    def evaluate(values: FloatArray) -> _ProductPoint:
        nonlocal last
        return (last := _ProductPoint(problem, priors, values, last))

    point, optimum = climb(
        problem,
        evaluate,
        start,
        hyperprior,
        max_iter,
        hopeless,
    )
    ridge = point.ridge
    # Responses that share their tuning each get their own posterior later.
    shifts = None if problem.is_stacked else optimum.shifts
    # Only the product of the penalties is determined; it is split evenly.
    each = (problem.n_samples * point.scale**2) ** (-1 / len(priors))

    def paths() -> list[Path]:
        factors, criterion = evidence_path(problem, ridge)
        return [(each * factors, criterion)] * len(priors)

    return Fit(
        "full",
        problem,
        transform(point.weights * point.scale, [root.T for root in point.roots]),
        Product(point.roots, point.scale),
        ridge.covariance(shifts),
        problem.noise(ridge.minimum),
        ridge.degrees_of_freedom,
        optimum.log_evidence,
        optimum.n_iter,
        optimum.converged,
        penalties=np.full((1, len(priors)), each),
        hyperparameters=optimum.values[None],
        shapes=[optimum.values[part] for part in shape_slices(priors)],
        paths=paths,
    )
