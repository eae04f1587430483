"""Multinomial ridge regression along a path of penalties."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from ..design.options import Folds
from ..linalg.linear import positive_part
from ..types import FloatArray, IntArray
from .fit import Fit
from .problem import Samples

# Prior variances of a logit to try, in order.
_VARIANCES = 10.0 ** np.arange(-2, 6.1, 2 / 3)
# Falls in the objective, as shares of it, that end a fold's fit and the final one.
_ROUGH, _FINE = 1e-4, 1e-9
_MOST_STEPS = 500
_N_FOLDS = 5
# The precision of a fixed effect, which keeps it finite for a class that a fold lacks.
_FLAT = 1e-4


class Tuned(NamedTuple):
    """The best factor on the features, the path to it, and the logits there."""

    scale: float
    scales: FloatArray
    losses: FloatArray
    logits: FloatArray
    held_out: FloatArray

    def applied_to(self, fit: Fit) -> Fit:
        """Return a fit with its prior scaled, and with the path that chose that."""
        power = -2 / len(penalties := fit.penalties[0])
        paths = [(each * self.scales**power, self.losses) for each in penalties]
        return replace(
            fit.stretched(self.scale),
            penalties=fit.penalties * self.scale**power,
            score=-float(self.losses.min()),
            paths=paths.copy,
            criterion="CV log loss",
        )


def tune_softmax(samples: Samples, units: IntArray, folds: Folds) -> Tuned:
    """Scale a design, whose weights are standard normal, by held-out log loss."""
    folds = folds or _balanced_folds(samples, units)
    features = _principal_components(samples)
    scales = np.sqrt(_VARIANCES * len(features) / np.vdot(features, features))
    columns = np.hstack([samples.unpenalised, features])
    is_fixed = np.arange(columns.shape[1]) < samples.unpenalised.shape[1]
    targets = samples.response.T * samples.weights[:, None]

    def fit(
        rows: IntArray | slice, scale: float, start: FloatArray, tolerance: float
    ) -> FloatArray:
        precisions = np.where(is_fixed, _FLAT, scale**-2.0)
        return fit_softmax(columns[rows], targets[rows], precisions, start, tolerance)

    coefs = np.zeros((len(folds), columns.shape[1], targets.shape[1]))
    losses: list[float] = []
    for scale in scales:
        logits, loss, total = np.full(targets.shape, np.nan), 0.0, 0.0
        for coef, (train, test) in zip(coefs, folds, strict=True):
            coef[:] = fit(train, scale, coef, _ROUGH)
            logits[test] = columns[test] @ coef
            # A class that the fold never saw says nothing about the penalty.
            known = targets[test] * targets[train].any(axis=0)
            loss -= np.vdot(known, _log_softmax(logits[test]))
            total += known.sum()
        losses.append(loss / (total or 1.0))
        if losses[-1] <= min(losses):
            start, held_out = coefs.mean(axis=0), logits
        elif losses[-1] > 1.01 * min(losses):
            break
    scale = _vertex(scales, losses)
    logits = columns @ fit(slice(None), scale, start, _FINE)
    return Tuned(
        scale, scales[: len(losses)], np.array(losses), logits.T.copy(), held_out.T
    )


def _balanced_folds(samples: Samples, units: IntArray) -> Folds:
    """Deal out whole units, class by class, whatever their order or names."""
    centre = np.average(samples.design, axis=0, weights=samples.weights)
    sizes = np.linalg.norm(samples.design - centre, axis=1) * samples.weights
    classes = samples.response[np.argsort(samples.response @ sizes)]
    shares = [np.bincount(units, each) for each in classes]
    keys = np.bincount(units, sizes), np.argmax(shares, axis=0)
    fold = (np.argsort(np.lexsort(keys)) % _N_FOLDS)[units]
    return [
        (np.flatnonzero(fold != k), np.flatnonzero(fold == k)) for k in np.unique(fold)
    ]


def fit_softmax(
    columns: FloatArray,
    targets: FloatArray,
    precisions: FloatArray,
    start: FloatArray,
    tolerance: float,
) -> FloatArray:
    """Minimise the log loss plus half the coefficients' squares times precisions."""
    weights = targets.sum(axis=1, keepdims=True)
    # The columns are near orthogonal, so this diagonal is near the Hessian's root.
    probabilities = np.exp(_log_softmax(columns @ start))
    variances = weights * probabilities * (1 - probabilities)
    variances += 0.1 * variances.mean()
    roots = np.sqrt((columns**2).T @ variances + precisions[:, None])

    def objective(scaled: FloatArray) -> tuple[float, FloatArray]:
        coef = scaled.reshape(roots.shape) / roots
        logs, pull = _log_softmax(columns @ coef), precisions[:, None] * coef
        gradient = columns.T @ (weights * np.exp(logs) - targets) + pull
        return np.vdot(pull, coef) / 2 - np.vdot(targets, logs), (
            gradient / roots
        ).ravel()

    options = {"ftol": tolerance, "gtol": 0, "maxiter": _MOST_STEPS, "maxcor": 5}
    found = minimize(
        objective, (start * roots).ravel(), jac=True, method="L-BFGS-B", options=options
    )
    return found.x.reshape(roots.shape) / roots


def _log_softmax(logits: FloatArray) -> FloatArray:
    """Do what SciPy's function does, without its overhead on small arrays."""
    logits = logits - logits.max(axis=1, keepdims=True)
    return logits - np.log(np.exp(logits).sum(axis=1, keepdims=True))


def _principal_components(samples: Samples) -> FloatArray:
    """Return orthogonal columns with the Gram matrix that the fixed effects leave."""
    fixed = samples.unpenalised
    design = samples.design - fixed @ (np.linalg.pinv(fixed) @ samples.design)
    if len(design) > design.shape[1]:
        return design @ positive_part(design.T @ design, 1e-11)[1]
    values, vectors = positive_part(design @ design.T, 1e-11)
    return vectors * np.sqrt(values)


def _vertex(scales: FloatArray, losses: list[float]) -> float:
    """Return the lowest point of the parabola through the best three scales."""
    best = int(np.argmin(losses))
    if not 0 < best < len(losses) - 1:
        return float(scales[best])
    before, at, after = losses[best - 1 : best + 2]
    move = (before - after) / (2 * (before - 2 * at + after) or 1.0)
    return float(scales[best] * (scales[1] / scales[0]) ** move)
