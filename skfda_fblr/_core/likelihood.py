"""Likelihoods. Each drives the same least-squares solvers."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.special import expit

from .posterior import Fit
from .problem import LeastSquares, Sample
from .tensor import inner
from .types import FloatArray

# Solves a problem, continuing from an earlier fit if one is given.
Solver = Callable[[LeastSquares, Fit | None], Fit]

# Labels are moved this far from 0 and 1, so that even an unpenalised direction
# that separates the classes has a finite optimum.
_LABEL_MARGIN = 1e-6
_PROBABILITY_TOLERANCE = 1e-4
# Reweighting and tuning can chase each other; then the steps are shortened.
_UNDAMPED_STEPS = 5


class Gaussian:
    """Squared error.

    Attributes:
        problem: The least-squares problem at a zero coefficient.
    """

    def __init__(self, sample: Sample) -> None:
        self.sample = sample
        self.problem = sample.least_squares()

    def fit(self, solver: Solver, max_iter: int) -> Fit:
        """Run a solver under this likelihood."""
        return solver(self.problem, None)

    def around(self, fit: Fit) -> LeastSquares:
        """Return the quadratic approximation of the likelihood at a fit."""
        return self.problem

    def expectation(self, predictor: FloatArray) -> FloatArray:
        """Return the mean response at a linear predictor."""
        return predictor

    def scores(self, fit: Fit) -> FloatArray:
        """Return the slope of the log likelihood in each sample's predictor."""
        sample = self.sample
        expected = self.expectation(sample.predict(fit.coef, fit.fixed))
        return sample.counts * (sample.response - expected)


class Logistic(Gaussian):
    """Bernoulli responses, by iteratively reweighted least squares."""

    def __init__(self, sample: Sample) -> None:
        labels = np.clip(sample.response, _LABEL_MARGIN, 1 - _LABEL_MARGIN)
        self.sample = replace(sample, response=labels)
        self._start = self._fixed_effects_alone()
        self.problem = self._at(self._start)

    def fit(self, solver: Solver, max_iter: int) -> Fit:
        """Alternate between the solver and reweighting."""
        logits, problem, fit = self._start, self.problem, None
        damping, last = 1.0, np.zeros_like(logits)
        for iteration in range(1, max_iter + 1):
            fit = solver(problem, fit)
            step = self.sample.predict(fit.coef, fit.fixed) - logits
            if iteration > _UNDAMPED_STEPS and step @ (self.sample.counts * last) < 0:
                damping /= 2
            step = last = self._shortened(logits, damping * step)
            change = np.abs(expit(logits + step) - expit(logits))
            if change[self.sample.weights > 0].max() < _PROBABILITY_TOLERANCE:
                return replace(fit, n_iter=iteration)
            logits = logits + step
            problem = self._at(logits)
        assert fit is not None
        return replace(fit, n_iter=max_iter, converged=False)

    def around(self, fit: Fit) -> LeastSquares:
        """Return the quadratic approximation of the likelihood at a fit."""
        return self._at(self.sample.predict(fit.coef, fit.fixed))

    def expectation(self, predictor: FloatArray) -> FloatArray:
        """Return the probability at a logit."""
        return expit(predictor)

    def _working(self, logits: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return the working response and its weights."""
        sample, probability = self.sample, expit(logits)
        variance = np.maximum(probability * (1 - probability), _LABEL_MARGIN)
        response = logits + (sample.response - probability) / variance
        return response, sample.counts * variance

    def _log_likelihood(self, logits: FloatArray) -> float:
        sample = self.sample
        terms = sample.response * logits - np.logaddexp(0, logits)
        return float(sample.counts @ terms)

    def _at(self, logits: FloatArray) -> LeastSquares:
        response, weights = self._working(logits)
        problem = self.sample.working_problem(response, weights)
        offset = (
            self._log_likelihood(logits)
            + weights @ (response - logits) ** 2 / 2
            + np.linalg.slogdet(problem.fixed.root)[1]
        )
        return replace(problem, known_noise=True, offset=float(offset))

    def _shortened(self, logits: FloatArray, step: FloatArray) -> FloatArray:
        """Halve a step that overshoots to worse than no functional term at all."""
        least = self._log_likelihood(self._start) - 1
        for _ in range(30):
            if self._log_likelihood(logits + step) >= least:
                break
            step = step / 2
        return step

    def _fixed_effects_alone(self) -> FloatArray:
        columns = self.sample.unpenalised
        logits = np.zeros_like(self.sample.response)
        for _ in range(50):
            response, weights = self._working(logits)
            root = np.sqrt(weights)
            effects = np.linalg.pinv(columns * root[:, None]) @ (response * root)
            logits, before = inner(columns, effects), logits
            if np.abs(logits - before).max() < 1e-10:
                break
        return logits
