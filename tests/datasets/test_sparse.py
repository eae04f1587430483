import numpy as np
import pytest
from numpy.testing import assert_array_equal

from skfda_fblr.datasets import make_bilinear_regression, make_sparse

DENSE = np.random.default_rng(0).standard_normal((200, 6, 9))
DENSE.flags.writeable = False


@pytest.mark.parametrize("axis", [0, 1])
def test_rows_share_evenly_drawn_points(axis):
    sparse = make_sparse(DENSE, 3, axis=axis, random_state=0)
    seen = ~np.isnan(sparse)
    assert_array_equal(sparse[seen], DENSE[seen])
    assert (seen.sum(axis=axis + 1) == 3).all()
    assert_array_equal(seen.all(axis=2 - axis), seen.any(axis=2 - axis))
    assert np.abs(seen.mean(axis=0) - 3 / DENSE.shape[axis + 1]).max() < 0.12


def test_ragged_rows_and_noise():
    sparse = make_sparse(DENSE, (2, 4), shared=False, noise=0.5, random_state=0)
    assert set(np.isfinite(sparse[:5]).sum(axis=2).ravel()) == {2, 3, 4}
    assert np.isfinite(sparse).any(axis=1).mean() > 0.8
    assert np.nanstd(sparse - DENSE) == pytest.approx(0.5, rel=0.05)


def test_functional_data_keep_their_grid_and_names():
    X, _ = make_bilinear_regression(3, n_points=(4, 7), random_state=0)
    sparse = make_sparse(X, 2, random_state=1)
    assert sparse.argument_names == X.argument_names
    assert_array_equal(sparse.grid_points[1], X.grid_points[1])
    same = make_sparse(X.data_matrix, 2, random_state=1)
    assert_array_equal(sparse.data_matrix[..., 0], same)


@pytest.mark.parametrize(
    ("name", "value"),
    [("n_points", 10), ("n_points", (4, 2)), ("noise", np.nan), ("axis", 2)],
)
def test_bad_arguments_are_named(name, value):
    with pytest.raises(ValueError, match=name):
        make_sparse(DENSE, **{"n_points": 3, name: value})
