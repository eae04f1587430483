"""One call of ``fit``: build the axes, project, and run the core on each response."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from sklearn.model_selection import check_cv

from .._core.likelihood import Gaussian
from .._core.posterior import FullSpread
from .._core.resolution import flipped_scores, is_too_coarse
from .._core.strategy import Options, Space, Strategy
from .._core.tensor import transform
from .._core.types import FloatArray, IntArray
from .axes import Axis, first_sizes, grown_sizes, plan_axes, read_covariances
from .dataset import Dataset
from .parameters import bad, read_rank, read_rng, read_tuning
from .predictor import Layout
from .runtime import Progress, blas_threads
from .start import read_start

# The rise in log evidence for which a larger basis is kept.
_WORTH_GROWING = 1.0


class Training:
    """Sets up the core's problem for each response, on axes that they share.

    Attributes:
        layout: The axes, at a resolution that the residuals accept.
        strategies: One for each response.
        known_covariance: The given factors on the ascending grids, or ``None``.
    """

    layout: Layout
    strategies: list[Strategy]

    def __init__(
        self,
        model: Any,
        data: Dataset,
        responses: Sequence[FloatArray],
        likelihood: type[Gaussian],
        progress: Progress,
        labels: Any = None,
    ) -> None:
        self._data, self._responses = data, responses
        self._likelihood, self._progress = likelihood, progress
        domain = data.surfaces.domain
        tuning = read_tuning(model.smoothing_parameter, len(domain.shape))
        self._is_fixed = not isinstance(tuning, str)
        self.plans = plan_axes(
            domain, model.regularization, model.coef_basis, choose=not self._is_fixed
        )
        self.known_covariance = read_covariances(model.covariance, domain)
        # With no seed the fit is still the same every time.
        self._rng = read_rng(model.random_state or 0)
        self.options = Options(
            read_rank(model.n_components, domain.shape),
            tuning,
            bool(model.deflation),
            model.init if isinstance(model.init, str) else "auto",
            model.tol,
            model.max_iter,
            map=partial(progress.map, n_jobs=model.n_jobs),
            tick=progress.advance,
        )
        data.open(progress.advance)
        if self.options.tunes_by("cv"):
            self.options = replace(self.options, folds=self._folds(model.cv, labels))
        self._start = read_start(model.init, data, responses[0])

        self._resolve()

    def threads(self) -> Any:
        """Return a context that sets the BLAS threads for this problem's size."""
        return blas_threads(self._data.n_used, self.layout.origin.size)

    def _resolve(self) -> None:
        """Grow the bases while the residuals ask for it and the evidence rises."""
        n_samples = self._data.n_used
        sizes = first_sizes(self.plans, n_samples)
        self._build(sizes)
        while True:
            larger = grown_sizes(self.plans, sizes, self._too_coarse(sizes), n_samples)
            if larger == sizes:
                return
            before, evidence = (self.layout, self.strategies), self._evidence()
            self._build(sizes := larger)
            if self._evidence() < evidence + _WORTH_GROWING:
                self.layout, self.strategies = before
                return

    def _evidence(self) -> float:
        searches = [each.search for each in self.strategies if not each.is_trivial]
        with self.threads():
            return sum(max(s.full.score, s.one_term.score) for s in searches)

    def _build(self, sizes: Sequence[int]) -> None:
        data = self._data
        self.strategies = []
        with blas_threads(max(sizes), max(sizes)):
            built = [p.build(size) for p, size in zip(self.plans, sizes, strict=True)]
        axes, spaces = zip(*built, strict=True)
        self._progress.stage("Projecting", len(data))
        projected = data.project(axes)
        self.layout = Layout(
            data.reader.domain,
            axes,
            data.unpenalised,
            projected.origin,
            projected.scale,
        )
        if self.known_covariance is not None:
            spaces = tuple(
                map(self._with_covariance, spaces, axes, self.known_covariance)
            )
        options = self.options
        if self._start is not None:
            start = transform(self._start, [axis.fitting for axis in axes])
            options = replace(options, init=start / (np.abs(start).max() or 1.0))
        for response in self._responses:
            sample = data.sample(projected, response, as_counts=self._is_fixed)
            self.strategies.append(Strategy(self._likelihood(sample), spaces, options))
        self._progress.stage("Fitting")

    def _with_covariance(self, space: Space, axis: Axis, known: FloatArray) -> Space:
        share = self.layout.scale ** (2 / len(self.plans))
        factor = axis.projection.T @ known @ axis.projection / share
        # The data may vary where a singular factor says that they do not.
        factor += 1e-13 * np.trace(factor) / np.trace(space.gram) * space.gram
        return replace(
            space, covariance=factor, covariance_scale=share * axis.length**2
        )

    def _too_coarse(self, sizes: Sequence[int]) -> list[bool]:
        """Ask, for each axis that could grow, whether some response needs it to."""
        axes, grow = self.layout.axes, [False] * len(sizes)
        could = [
            index
            for index, (plan, size) in enumerate(zip(self.plans, sizes, strict=True))
            if plan.is_adaptive and size < len(plan.grid)
        ]
        for strategy in self.strategies:
            if not could or strategy.is_trivial:
                continue
            with self.threads():
                fit = strategy.search.full
            assert isinstance(fit.spread, FullSpread)
            self._progress.stage("Checking the resolution", len(self._data))
            likelihood = strategy.likelihood
            rows = flipped_scores(likelihood.scores(fit), likelihood.sample, self._rng)
            sums = self._data.reader.combine(rows)
            projections = [axis.projection for axis in axes]
            for index in could:
                grow[index] |= is_too_coarse(
                    sums, index, projections, fit.spread.roots, axes[index].weights
                )
        self._progress.stage("Fitting")
        return grow

    def _folds(self, cv: Any, labels: Any) -> list[tuple[IntArray, IntArray]]:
        data = self._data
        target = self._responses[0] if labels is None else labels
        splitter = check_cv(cv, target, classifier=labels is not None)
        folds = [
            (np.asarray(train), np.asarray(test))
            for train, test in splitter.split(np.zeros(len(data)), target)
            if data.weights[test].any()
        ]
        if not folds or any(
            np.count_nonzero(data.weights[train]) <= data.columns.shape[1]
            for train, _ in folds
        ):
            raise bad("cv", "folds that each leave samples to train and test on", cv)
        return folds
