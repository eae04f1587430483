"""A test of the separable covariance that the penalty assumes.

It has the two statistics of Aston, Pigoli and Tavakoli (2017), and a bootstrap. The
covariance C of surfaces is scaled to a trace of one. Its partial traces C₁ and C₂ are
the marginal covariances of the two axes, and C is separable if it is ``C₁ ⊗ C₂``. The
eigenvectors of a marginal covariance are that axis's *modes*.
"""

from collections.abc import Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.stats import rankdata

from .._core.grids import cardinal_splines, thin, trapezoid_weights
from .._core.ridge import positive_part
from .._core.tensor import FloatArray, axis_gram, flat, transform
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


def leading_modes(values: FloatArray, sizes: Sequence[int]) -> FloatArray:
    """Return centred surfaces' scores on each axis's leading modes, up to a factor.

    ``values`` has the shape ``(n, rows, columns)``. The result has ``(n, *sizes)``, or
    less if an axis has fewer modes with any variance.
    """
    centred = values - values.mean(axis=0)
    centred /= np.abs(centred).max() or 1.0
    modes = [positive_part(axis_gram(centred, axis), 1e-12)[1] for axis in (0, 1)]
    return transform(centred, [modes[0][:, : sizes[0]], modes[1][:, : sizes[1]]])


class Departure:
    """How far the sample covariances of several sets of surfaces are from separable.

    There are two measures. One is ``D = C - C₁ ⊗ C₂``. The other is its projection on
    the leading modes u_r and v_s, which have the eigenvalues λ_r and γ_s:

        ``T[r, s] = √n (variance of u_r' X v_s - λ_r γ_s)``.

    Args:
        sets: The surfaces, of shape ``(sets, n, rows, columns)``.
        counts: How many modes T takes on each axis.
    """

    def __init__(self, sets: FloatArray, counts: Sequence[int]) -> None:
        n_sets, n, *shape = sets.shape
        centred = sets - sets.mean(axis=1, keepdims=True)
        traces = np.einsum("bijk,bijk->b", centred, centred) + 1e-300
        centred /= np.sqrt(traces)[:, None, None, None]
        rows = centred.reshape(n_sets, n, -1)
        covariance = (rows.swapaxes(1, 2) @ rows).reshape(n_sets, *shape, *shape)
        first = np.einsum("bijkj->bik", covariance)
        second = np.einsum("bijil->bjl", covariance)
        self._difference = covariance - np.einsum("bik,bjl->bijkl", first, second)

        left, right = _Marginal(first, counts[0]), _Marginal(second, counts[1])
        scores = left.modes.swapaxes(2, 3) @ centred @ right.modes
        products = left.variances[:, :, None] * right.variances[:, None, :]
        self._projection = np.sqrt(n) * (np.sum(scores**2, axis=1) - products)
        self._whiteners = left.whitener, right.whitener
        expected = left.whole * right.whole + left.diagonal * right.diagonal
        self._expected_square = np.maximum(expected, 1e-28) / n

    def statistics(self, centre: "Departure | None" = None) -> FloatArray:
        """Return both statistics, of shape ``(sets, 2)``.

        The first is the sum of squares of the studentised T. The second is the squared
        Hilbert-Schmidt norm of D, over its mean for separable Gaussian surfaces. The
        empirical bootstrap gives the data's own departure as the ``centre``, which is
        subtracted from T and from D.
        """
        projection, difference = self._projection, self._difference
        if centre is not None:
            projection = projection - centre._projection
            difference = difference - centre._difference
        left, right = self._whiteners
        studentised = left.swapaxes(1, 2) @ projection @ right
        distance = np.sum(flat(difference) ** 2, axis=1) / self._expected_square
        return np.column_stack([np.sum(flat(studentised) ** 2, axis=1), distance])


class _Marginal:
    """One axis's marginal covariance in each set, and its part in the null moments.

    For many separable Gaussian surfaces, Isserlis's theorem gives both moments below.
    Here λ are the axis's eigenvalues, which add up to one, and ``p_k = Σ λ^k``.

    - The covariance of T is a product of one factor for each axis, whose entries are
      ``√2 λ_r λ_s ([r = s] + p_2 - λ_r - λ_s)``.
    - ``n E|D|²`` is the product of the two axes' ``whole``, plus that of their
      ``diagonal``.

    Attributes:
        modes: The leading eigenvectors, of shape ``(sets, 1, size, count)``.
        variances: Their eigenvalues, of shape ``(sets, count)``.
        whitener: A matrix W for each set, with ``W' factor W = I``.
        diagonal: ``p_2 - 2 p_3 + p_2²``, of shape ``(sets,)``.
        whole: ``1 - p_2 + diagonal``.
    """

    def __init__(self, covariance: FloatArray, count: int) -> None:
        values, vectors = np.linalg.eigh(covariance)
        self.modes = vectors[:, None, :, : -count - 1 : -1]
        self.variances = np.maximum(values[:, : -count - 1 : -1], 1e-14)
        p2, p3 = np.sum(values**2, axis=1), np.sum(values**3, axis=1)
        self.diagonal = p2 - 2 * p3 + p2**2
        self.whole = 1 - p2 + self.diagonal
        column = self.variances[:, :, None]
        inner = p2[:, None, None] - column - column.swapaxes(1, 2) + np.eye(count)
        values, vectors = np.linalg.eigh(np.sqrt(2) * inner)
        self.whitener = vectors / np.sqrt(np.maximum(values, 1e-14))[:, None] / column


def separable_resamples(
    scores: FloatArray, n_sets: int, sizes: Sequence[int], rng: Any
) -> FloatArray:
    """Draw sets of surfaces whose covariance is the separable fit to the scores'.

    Each surface gets a random direction, and the Mahalanobis length of a real one. That
    is the Gaussian bootstrap on Gaussian data, and keeps its level when some surfaces
    are far larger than others. Each set is then cut to its own leading modes, as the
    data were: to choose them hides part of a departure.

    Args:
        scores: The result of ``leading_modes``, of shape ``(n, rows, columns)``.
        n_sets: How many sets to draw.
        sizes: How many modes each set keeps on each axis.
        rng: The random generator.

    Returns:
        An array of shape ``(n_sets, n, *sizes)``.
    """
    variances = np.mean(scores**2, axis=0)
    stds = np.sqrt(np.outer(variances.sum(axis=1), variances.sum(axis=0)))
    lengths = np.linalg.norm(scores / stds, axis=(1, 2))
    draws = rng.standard_normal((n_sets, *scores.shape))
    draws *= stds * (lengths / np.linalg.norm(draws, axis=(2, 3)))[..., None, None]
    draws -= draws.mean(axis=1, keepdims=True)
    modes = []
    for axis, size in enumerate(sizes):
        rows = np.moveaxis(draws, axis + 2, 1).reshape(n_sets, stds.shape[axis], -1)
        modes.append(np.linalg.eigh(rows @ rows.swapaxes(1, 2))[1][:, None, :, -size:])
    return modes[0].swapaxes(2, 3) @ draws @ modes[1]
