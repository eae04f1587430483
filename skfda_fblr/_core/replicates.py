"""Find samples that repeat one another, exactly or nearly, in time about linear in n.

The likelihood reads two equal samples with equal y as proof that there is no noise, so
a fit must know of them.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.stats import false_discovery_control

from .tensor import BoolArray, FloatArray, IntArray

# Distances are measured on this many random projections.
_SKETCH = 48
_NEIGHBOURS = 16
# Beyond this many samples, neighbours are sought in the leaves of random trees.
_MOST_COMPARED, _LEAF, _TREES = 768, 256, 3
# Replicates lie within these shares of the distance to the next nearest sample, and of
# the usual distance between samples.
_GAP, _NEAR = 0.6, 0.4
_FALSE_DISCOVERY_RATE = 0.002
# A value that under this share of the other samples have is not repeated by chance.
_RARE = 0.02


def find_replicates(rows: FloatArray) -> tuple[IntArray, IntArray]:
    """Label the samples so that equal ones share a label, and then near ones too.

    Let T_j be a sample's distance to its j-th nearest neighbour. For points scattered
    in D dimensions, ``D j log(T_(j+1) / T_j)`` is standard exponential (Levina and
    Bickel, 2004). If the largest of these is too large for chance, by Benjamini and
    Hochberg's rule, the first j neighbours are the sample's replicates. Two samples are
    linked if each is a replicate of the other.

    Args:
        rows: The samples, of shape ``(n, p)``.

    Returns:
        Two labels for each sample, numbered from zero: of its set of exact copies, and
        of its set of linked replicates.
    """
    rng = np.random.default_rng(0)
    if rows.shape[1] > _SKETCH:
        rows = rows @ rng.uniform(-1, 1, (rows.shape[1], _SKETCH))
    # Scale the rows so that the usual distance between them is about one.
    rows = rows - np.median(rows, axis=0)
    norms = np.linalg.norm(rows, axis=1)
    rows /= np.sqrt(2) * np.median(norms) or norms.max() or 1.0
    hashes = (rows @ rng.normal(size=(rows.shape[1], 2))).round(10) @ np.array([1, 1j])
    _, first, exact = np.unique(hashes, return_index=True, return_inverse=True)
    if len(first) <= _NEIGHBOURS:
        return exact, exact
    distances, neighbours = _nearest(rows[first], rng)

    rank, gaps = np.arange(1, _NEIGHBOURS), np.diff(np.log(distances + 1e-12), axis=1)
    # Far neighbours give the dimension. A median ignores the gaps that are sought.
    dimension = np.log(2) / (np.median((rank * gaps)[:, _NEIGHBOURS // 3 :]) + 1e-3)
    is_allowed = (gaps > -np.log(_GAP)) & (distances[:, :-1] < _NEAR)
    statistics = np.where(is_allowed, dimension * rank * gaps, 0)
    p_values = false_discovery_control(np.exp(-statistics.max(axis=1)))
    counts = (p_values < _FALSE_DISCOVERY_RATE) * (statistics.argmax(axis=1) + 1)
    sample, place = np.nonzero(np.arange(_NEIGHBOURS) < counts[:, None])
    links = np.ones(len(sample)), (sample, neighbours[sample, place])
    graph = sparse.csr_array(links, shape=(len(first),) * 2)
    _, linked = connected_components(graph.multiply(graph.T), directed=False)
    return exact, linked[exact]


def one_measurement(
    labels: IntArray, y: FloatArray, *, is_exact: bool, is_discrete: bool = False
) -> BoolArray:
    """Say, for each sample, whether its set has just one measurement of y.

    Equal responses are taken for one measurement where chance would rarely make them
    equal, or if every set has them and the sets are exact or hold most of the samples.

    Args:
        labels: Each sample's set, numbered from zero, of shape ``(n,)``.
        y: The responses, of shape ``(responses, n)``.
        is_exact: Whether a set's samples have the very same X.
        is_discrete: Whether y holds counts or classes. Those repeat by chance in any
            set whose mean is near a bound, however rare they are elsewhere.
    """
    codes = np.unique(y.T, axis=0, return_inverse=True)[1].ravel()
    _, first, sizes = np.unique(labels, return_index=True, return_counts=True)
    is_constant = np.bincount(labels, codes != codes[first][labels]) == 0
    if not (is_constant.all() and (is_exact or np.median(sizes[labels]) > 1)):
        n_elsewhere = np.bincount(codes)[codes[first]] - sizes
        is_rare = n_elsewhere / np.maximum(len(codes) - sizes, 1) < _RARE
        is_constant &= is_rare & (codes.max() > len(sizes) / 2 and not is_discrete)
    return is_constant[labels]


def _nearest(rows: FloatArray, rng: np.random.Generator) -> tuple[FloatArray, IntArray]:
    """Return the distances to each row's nearest neighbours, ascending, and which.

    Both have the shape ``(n, _NEIGHBOURS)``. With many rows they are approximate: a row
    is compared only with those that share a leaf with it in some random tree.
    """
    n, norms = len(rows), np.einsum("ij,ij->i", rows, rows)
    n_trees, size = (_TREES, _LEAF) if n > _MOST_COMPARED else (1, n)
    # These are ``|b|² - 2 a'b`` for a row a and a neighbour b; ``|a|²`` is added last.
    squares = np.empty((n, n_trees * _NEIGHBOURS))
    neighbours = np.empty(squares.shape, int)
    for start in range(0, squares.shape[1], _NEIGHBOURS):
        columns = slice(start, start + _NEIGHBOURS)
        for leaf in _leaves(rows, np.arange(n), size, rng):
            in_leaf = rows[leaf] @ (-2 * rows[leaf].T) + norms[leaf]
            np.fill_diagonal(in_leaf, np.inf)
            near = np.argpartition(in_leaf, _NEIGHBOURS - 1, axis=1)[:, :_NEIGHBOURS]
            squares[leaf, columns] = np.take_along_axis(in_leaf, near, 1)
            neighbours[leaf, columns] = leaf[near]
    # A neighbour that several trees found counts once.
    by_index = np.arange(n)[:, None], np.argsort(neighbours, axis=1)
    squares, neighbours = squares[by_index], neighbours[by_index]
    squares[:, 1:][np.diff(neighbours) == 0] = np.inf
    best = np.arange(n)[:, None], np.argsort(squares, axis=1)[:, :_NEIGHBOURS]
    return np.sqrt(np.maximum(squares[best] + norms[:, None], 0)), neighbours[best]


def _leaves(
    rows: FloatArray, index: IntArray, size: int, rng: np.random.Generator
) -> list[IntArray]:
    """Halve the indexed rows along random directions, until no part is over a size."""
    if len(index) <= size:
        return [index]
    ordered = index[np.argsort(rows[index] @ rng.normal(size=rows.shape[1]))]
    halves = np.array_split(ordered, 2)
    return [leaf for half in halves for leaf in _leaves(rows, half, size, rng)]
