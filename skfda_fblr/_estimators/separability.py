"""A test of the separable covariance that the penalty assumes."""

from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.stats import rankdata

from .._core.grids import cardinal_splines, thin, trapezoid_weights
from .._core.separability import Departure, leading_modes, separable_resamples
from .._core.types import FloatArray
from .._input.reader import Reader
from .._input.surfaces import read_surfaces
from .._model.parameters import bad, is_count, is_one_of, per_axis, read_rng
from .._runtime.parallel import Progress

_STATISTICS = ("projection", "hilbert-schmidt", "both")
_FEWEST_SAMPLES = 10
_MOST_POINTS = 128
# The statistics see this many modes beyond the tested ones. Resamples are drawn with as
# many again, so that they can find their own.
_SPARE_MODES = 5
_NUMBERS_PER_BATCH = 2**18


@dataclass(frozen=True)
class SeparabilityResult:
    """The outcome of :func:`separability_test`; it unpacks as ``statistic, pvalue``.

    Attributes:
        statistic: The larger, the further from separable.
        pvalue: Small values are evidence against separability.
        null_distribution: The statistic of each bootstrap resample.
    """

    statistic: float
    pvalue: float
    null_distribution: FloatArray = field(repr=False)

    def __iter__(self) -> Iterator[float]:
        return iter((self.statistic, self.pvalue))


def separability_test(
    X: Any,
    *,
    n_components: int | tuple[int, int] = 2,
    statistic: str = "both",
    bootstrap: str = "parametric",
    n_resamples: int = 999,
    grid_points: Any = None,
    random_state: Any = None,
    verbose: bool = False,
) -> SeparabilityResult:
    """Test whether the covariance of surfaces is a product of one factor per axis.

    This is the test of Aston, Pigoli and Tavakoli (2017), on the leading modes of
    each axis.

    Args:
        X: Surfaces, as for the regressor, with no missing cells.
        n_components: How many eigenfunctions the projection statistic tests, per
            axis. It is lowered to one less than the axis has.
        statistic: Their studentised ``"projection"`` statistic, or their
            squared ``"hilbert-schmidt"`` distance, over its mean for separable
            Gaussian data. Each misses departures that the other finds, so ``"both"``
            takes the smaller p-value, and calibrates that.
        bootstrap: ``"parametric"`` draws from the fitted separable covariance. Unlike
            their Gaussian version it keeps each sample's size, so it also suits
            heavy-tailed elliptical data. ``"empirical"`` resamples the surfaces and
            assumes no distribution, but has little power under about 200 samples.
        n_resamples: The number of bootstrap resamples.
        grid_points: The grids, where X is a bare array.
        random_state: A seed, ``RandomState`` or ``Generator``.
        verbose: Show a progress bar.

    Examples:
        >>> from skfda_fblr.datasets import make_bilinear_regression
        >>> X, _ = make_bilinear_regression(100, n_points=20, random_state=0)
        >>> separability_test(X, n_resamples=199, random_state=0).pvalue > 0.05
        True
    """
    counts = per_axis("n_components", n_components, 2)
    if not all(map(is_count, counts)):
        raise bad("n_components", "a positive integer, or one per axis", n_components)
    if not is_one_of(statistic, *_STATISTICS):
        raise bad("statistic", f"one of {_STATISTICS}", statistic)
    if not is_one_of(bootstrap, "parametric", "empirical"):
        raise bad("bootstrap", "'parametric' or 'empirical'", bootstrap)
    if not is_count(n_resamples):
        raise bad("n_resamples", "a positive integer", n_resamples)
    rng = read_rng(random_state)

    pool = leading_modes(_read(X, grid_points), [c + 2 * _SPARE_MODES for c in counts])
    scores = pool[:, : counts[0] + _SPARE_MODES, : counts[1] + _SPARE_MODES]
    n, *shape = scores.shape
    tested = [min(count, size - 1) for count, size in zip(counts, shape, strict=True)]
    if min(tested) < 1:
        # Surfaces that vary along a single mode of one axis are always separable.
        return SeparabilityResult(0.0, 1.0, np.zeros(n_resamples))
    observed, resampled = Departure(scores[None], tested), []
    batch = _NUMBERS_PER_BATCH // pool.size + 1
    with closing(Progress(verbose)) as progress:
        progress.stage("Resampling", n_resamples)
        for start in range(0, n_resamples, batch):
            n_sets = min(batch, n_resamples - start)
            if bootstrap == "parametric":
                sets, centre = separable_resamples(pool, n_sets, shape, rng), None
            else:
                sets, centre = scores[rng.choice(n, (n_sets, n))], observed
            resampled.append(Departure(sets, tested).statistics(centre))
            progress.advance(n_sets)
    table = np.vstack([observed.statistics(), *resampled])
    if statistic == "both":
        # Minus the log of the smaller p-value; the other only breaks ties.
        minus_log_p = -np.log(rankdata(-table, "max", axis=0) / len(table))
        values = minus_log_p.max(axis=1) + 1e-6 * minus_log_p.min(axis=1)
    else:
        values = table[:, _STATISTICS.index(statistic)]
    pvalue = float(np.mean(values >= values[0]))
    return SeparabilityResult(float(values[0]), pvalue, values[1:])


def _read(X: Any, grid_points: Any) -> FloatArray:
    """Return the surfaces' coordinates, of shape ``(n, rows, columns)``.

    Each axis has a basis of linear splines that is orthonormal under the trapezoid
    rule. A product of such bases keeps a separable covariance separable.
    """
    reader = Reader(read_surfaces(X, grid_points, 2))
    if len(reader) < _FEWEST_SAMPLES:
        raise ValueError(
            f"Too few samples: the bootstrap needs at least {_FEWEST_SAMPLES}, and X "
            f"has {len(reader)}."
        )
    if reader.domain.mask is not None:
        raise ValueError(
            "X has NaN cells, and separability is defined on a whole rectangle. Crop "
            "X to one, or impute with PACEImputer."
        )
    matrices = []
    for grid in reader.domain.grids:
        unit = (grid - grid[0]) / np.ptp(grid)
        root = np.sqrt(trapezoid_weights(unit))[:, None]
        functions = cardinal_splines(thin(unit, _MOST_POINTS), 1)(unit)
        matrices.append(root * np.linalg.qr(root * functions)[0])
    return reader.project(matrices, from_first=True)
