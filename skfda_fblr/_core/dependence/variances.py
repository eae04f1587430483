"""The components' variances and ranges, by restricted maximum likelihood."""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import lapack
from scipy.optimize import minimize

from ..types import FloatArray
from .components import Component
from .effects import Incidence, RandomEffects

# A variance is searched as the log of itself plus this share of the noise in a site's
# mean, so that the search can reach zero and leave it again.
_SOFTENING = 0.1
# Beyond this many times the noise, rounding would take over.
_LARGEST_RATIO = 1e7
# The features' prior variance moves by at most this, as a log, in one search.
_PRIOR_REACH = 5.0
_FIRST_RANGES = 4
_SEARCH = {"ftol": 0, "gtol": 1e-2, "eps": 1e-4, "maxiter": 40, "maxls": 8}


class RestrictedLikelihood:
    """That of ``response = columns @ flat + features @ normal + effects + noise``.

    Args:
        components: Those of the random effects.
        weights: The samples' precisions.
        features: Columns whose weights are standard normal, in units of the noise.
        columns: Columns whose weights are free.
        response: One row of numbers, or several that share the variances.
        noise: The noise variance, or ``None`` to estimate it too.
        largest: A limit on the variances, over the noise's.
        n_free: How many of the features have a prior so wide that they are free too.
    """

    def __init__(
        self,
        components: Sequence[Component],
        weights: FloatArray,
        features: FloatArray,
        columns: FloatArray,
        response: FloatArray,
        noise: float | None,
        largest: float = np.inf,
        n_free: int = 0,
    ) -> None:
        self.incidence = Incidence(components, weights)
        table = np.column_stack([features, columns, response.T])
        table *= np.sqrt(weights)[:, None]
        self._gram = table.T @ table
        self._sums = np.asfortranarray(self.incidence.sums @ table)
        self._last: dict[bytes, tuple[FloatArray, float]] = {}
        self._n_features, self._noise = features.shape[1], noise
        self._n_columns = features.shape[1] + columns.shape[1]
        self._dof = max(len(weights) - columns.shape[1] - n_free, 1)
        self._softening = _SOFTENING * np.array(self.incidence.sizes) / weights.sum()
        self._largest = min(largest, _LARGEST_RATIO / weights.mean())
        self._ranged = [i for i, each in enumerate(components) if each.has_range]

    def __call__(self, variances: FloatArray, log_prior: float = 0.0) -> float:
        """Return the log likelihood, with a factor on the features' prior variance."""
        (gram, log_det), count = self._left_by(variances), self._n_features
        gram = gram.copy()
        ridge = 1e-13 * self._gram.diagonal() + 1e-300
        ridge[:count] += np.exp(-log_prior)
        gram.flat[:: len(gram) + 1] += ridge
        lower = lapack.dpotrf(gram, lower=1)[0]
        logs = np.log(np.abs(lower.diagonal()[: self._n_columns]))
        log_det += logs.sum() + count * log_prior / 2
        squares = np.sum(lower[self._n_columns :, self._n_columns :] ** 2)
        n_responses = len(gram) - self._n_columns
        if self._noise is not None:
            return float(-n_responses * log_det - squares / self._noise / 2)
        return float(-n_responses * (log_det + self._dof * np.log(squares) / 2))

    def _left_by(self, variances: FloatArray) -> tuple[FloatArray, float]:
        """Return the Gram matrix that the effects leave, and their ``log_det``.

        A search moves the features' prior alone right after it has moved each of these.
        """
        if (key := variances.tobytes()) not in self._last:
            if len(self._last) > variances.size:
                del self._last[next(iter(self._last))]
            effects = RandomEffects(self.incidence, variances)
            explained = self._sums.T @ effects.posterior_mean(self._sums)
            self._last[key] = self._gram - explained, effects.log_det
        return self._last[key]

    def maximise(
        self, start: FloatArray, *, tunes_prior: bool
    ) -> tuple[FloatArray, float]:
        """Return the best variances, and how far the log likelihood rose to them.

        The features' prior is in units of the noise, so where it is tuned it must be
        free to move when the effects take over part of that noise.
        """
        count = len(self._softening)
        ranges = [self.incidence.components[i].ranges for i in self._ranged]
        bounds = [*zip(self._softening, self._softening + self._largest, strict=True)]
        bounds = np.log([*bounds, *ranges]).tolist()
        if tunes_prior and self._n_features:
            bounds.append([-_PRIOR_REACH, _PRIOR_REACH])
        n_own = count + len(ranges)

        def loss(logs: FloatArray) -> float:
            return -self(self.from_logs(logs[:n_own]), logs[n_own:].sum())

        now = np.mean(bounds, axis=1)
        now[:count] = np.log(self._softening)
        if len(start):
            now[:n_own] = self.to_logs(start)
        now = np.clip(now, *np.transpose(bounds))
        trials = [now]
        if not (len(start) and start[:, 0].any()):
            # Start from effects as large as the noise, at ranges from short to long.
            lows, highs = np.transpose(bounds)
            logs = np.linspace(lows, highs, _FIRST_RANGES + 2)[1:-1]
            logs[:, :count] = np.log(self._softening / _SOFTENING * 2)
            logs[:, n_own:] = 0
            trials += list(logs[: None if ranges else 1])
        losses = list(map(loss, trials))
        first = trials[int(np.argmin(losses))]
        best = minimize(loss, first, method="L-BFGS-B", bounds=bounds, options=_SEARCH)
        # What the features' prior would gain by itself is no reason to move on.
        before = min(losses[0], loss(np.r_[now[:n_own], best.x[n_own:]]))
        return self.from_logs(best.x[:n_own]), before - float(best.fun)

    def to_logs(self, variances: FloatArray) -> FloatArray:
        """Return variances and ranges on the scale on which they are searched."""
        softened = variances[:, 0] + self._softening
        return np.log(np.r_[softened, variances[self._ranged, 1]])

    def from_logs(self, logs: FloatArray) -> FloatArray:
        """Undo ``to_logs``."""
        variances = np.ones((count := len(self._softening), 2))
        excess = np.expm1(logs[:count] - np.log(self._softening))
        variances[:, 0] = np.maximum(excess, 0) * self._softening
        variances[self._ranged, 1] = np.exp(logs[count:])
        return variances
