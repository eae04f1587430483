"""Find samples that repeat one another, exactly or nearly, in time linear in n."""

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components
from scipy.stats import false_discovery_control

from .tensor import flat
from .types import BoolArray, FloatArray, IntArray

# Distances are measured on this many random projections.
_SKETCH = 48
_NEIGHBOURS = 16
# Beyond this many samples, neighbours are sought in the leaves of random trees.
_MOST_COMPARED, _LEAF, _TREES = 768, 256, 3
# Replicates lie within these shares of the distance to the next nearest sample, and of
# the usual distance between samples.
_GAP, _NEAR = 0.6, 0.4
_FALSE_DISCOVERIES = 0.002
# A value that under this share of the other samples have is not repeated by chance.
_RARE = 0.02


def find_replicates(rows: FloatArray) -> tuple[IntArray, IntArray]:
    """Number the samples so that equal ones share a number, and then near ones too.

    A sample's j nearest neighbours are its replicates if the next one is much further
    off than chance allows. For points scattered in D dimensions, the ratio of those
    two distances to the power D j is uniform (Levina and Bickel, 2004).
    """
    rng = np.random.default_rng(0)
    if rows.shape[1] > _SKETCH:
        rows = rows @ rng.uniform(-1, 1, (rows.shape[1], _SKETCH))
    rows = rows - np.median(rows, axis=0)
    sizes = np.linalg.norm(rows, axis=1)
    rows /= np.sqrt(2) * np.median(sizes) or sizes.max() or 1.0
    keys = (rows @ rng.normal(size=(rows.shape[1], 2))).round(10) @ np.array([1, 1j])
    _, first, exact = np.unique(keys, return_index=True, return_inverse=True)
    if len(first) <= _NEIGHBOURS:
        return exact, exact
    distances, neighbours = _nearest(rows[first], rng)

    logs = np.log(distances + 1e-12)
    rank, gaps = np.arange(1, _NEIGHBOURS), np.diff(logs, axis=1)
    # Far neighbours give the dimension. A median ignores the gaps that are sought.
    dimension = np.log(2) / (np.median((rank * gaps)[:, _NEIGHBOURS // 3 :]) + 1e-3)
    allowed = (gaps > -np.log(_GAP)) & (distances[:, :-1] < _NEAR)
    surprise = np.where(allowed, dimension * rank * gaps, 0)
    p_values = false_discovery_control(np.exp(-surprise.max(axis=1)))
    counts = np.where(p_values < _FALSE_DISCOVERIES, surprise.argmax(axis=1) + 1, 0)
    sample, place = np.nonzero(np.arange(_NEIGHBOURS) < counts[:, None])
    links = np.ones(len(sample)), (sample, neighbours[sample, place])
    graph = scipy.sparse.csr_array(links, shape=(len(first),) * 2)
    return exact, connected_components(graph.multiply(graph.T), directed=False)[1][
        exact
    ]


def one_measurement(
    labels: IntArray, y: FloatArray, *, is_exact: bool, is_discrete: bool = False
) -> BoolArray:
    """Say, for each sample, whether its set has just one measurement of y.

    Equal responses are taken for one measurement where chance would rarely make them
    equal, or if every set has them and the sets are exact or hold most of the samples.

    Args:
        labels: Each sample's set, numbered from zero.
        y: The responses, as rows.
        is_exact: Whether a set's samples have the very same X.
        is_discrete: Whether y holds counts or classes. Those repeat by chance in any
            set whose mean is near a bound, however rare they are elsewhere.
    """
    values = np.unique(y.T, axis=0, return_inverse=True)[1].ravel()
    sizes, one = np.bincount(labels), values[np.unique(labels, return_index=True)[1]]
    are_equal = np.bincount(labels, values != one[labels]) == 0
    if not (are_equal.all() and (is_exact or np.median(sizes[labels]) > 1)):
        elsewhere = (np.bincount(values)[one] - sizes) / np.maximum(
            len(values) - sizes, 1
        )
        are_equal &= (elsewhere < _RARE) & (values.max() > len(sizes) / 2)
        are_equal &= not is_discrete
    return are_equal[labels]


def _nearest(rows: FloatArray, rng: np.random.Generator) -> tuple[FloatArray, IntArray]:
    """Return the distances to each row's nearest neighbours, ascending, and which."""
    squares = np.einsum("ij,ij->i", rows, rows)
    n_trees, size = (_TREES, _LEAF) if len(rows) > _MOST_COMPARED else (1, len(rows))
    distances = np.empty((len(rows), n_trees, _NEIGHBOURS))
    neighbours = np.empty(distances.shape, int)
    for tree in range(n_trees):
        for leaf in _leaves(rows, np.arange(len(rows)), size, rng):
            gaps = rows[leaf] @ (-2 * rows[leaf].T) + squares[leaf]
            np.fill_diagonal(gaps, np.inf)
            near = np.argpartition(gaps, _NEIGHBOURS - 1, axis=1)[:, :_NEIGHBOURS]
            distances[leaf, tree] = np.take_along_axis(gaps, near, 1)
            neighbours[leaf, tree] = leaf[near]
    order = np.argsort(flat(neighbours), axis=1)
    distances, neighbours = (
        np.take_along_axis(flat(each), order, 1) for each in (distances, neighbours)
    )
    # A neighbour that several trees found counts once.
    distances[:, 1:][np.diff(neighbours) == 0] = np.inf
    best = np.argsort(distances, axis=1)[:, :_NEIGHBOURS]
    distances = np.take_along_axis(distances, best, 1) + squares[:, None]
    return np.sqrt(np.maximum(distances, 0)), np.take_along_axis(neighbours, best, 1)


def _leaves(
    rows: FloatArray, index: IntArray, size: int, rng: np.random.Generator
) -> list[IntArray]:
    if len(index) <= size:
        return [index]
    ordered = index[np.argsort(rows[index] @ rng.normal(size=rows.shape[1]))]
    halves = np.array_split(ordered, 2)
    return [leaf for half in halves for leaf in _leaves(rows, half, size, rng)]
