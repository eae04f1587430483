import numpy as np
import pandas as pd
import pytest
from skfda import FDataBasis, FDataGrid
from skfda.representation import FDataIrregular
from skfda.representation.basis import MonomialBasis

from skfda_fblr._impute.sparse import read_sparse


def test_irregular_points_are_sorted_and_averaged():
    points = [[1, 5], [0, 7], [1, 5], [1, 2], [0, 0], [3, 4]]
    X = FDataIrregular([0, 5, 5], points, [1, 9, 4, 6, np.nan, 8])
    data = read_sparse(X, None, axis=1)
    assert data.n_samples == 3
    assert np.transpose(data.observations).tolist() == [
        [0, 0, 7, 9],
        [0, 1, 2, 6],
        [0, 1, 5, 2.5],
        [2, 3, 4, 8],
    ]
    assert read_sparse(X, None, axis=0).observations.s.tolist() == [2, 5, 7, 4]


@pytest.mark.parametrize(
    ("X", "message"),
    [
        (np.ones((4, 5)), r"shape \(n_samples, S, T\)"),
        (np.ones((0, 4, 5)), "one or more surfaces"),
        (np.full((2, 3, 4), np.inf), "infinity"),
        (np.ones((2, 3, 4), dtype=complex), "real numbers"),
        ([[[1, 2], [3]]], "rectangular"),
        ([[["a", "b"], ["c", "d"]]], "real numbers"),
        (pd.DataFrame({"a": [1]}), "surfaces_from_frame"),
        (FDataGrid(np.ones((2, 3, 4)), range(3)), "both axes"),
        (FDataBasis(MonomialBasis(n_basis=2), [[1, 2]]), "no missing points"),
        (FDataIrregular([0], [[0, 0], [1, 1], [np.nan, 1]], [1, 2, 3]), "points are"),
    ],
)
def test_bad_input_is_explained(X, message):
    with pytest.raises((TypeError, ValueError), match=message):
        read_sparse(X, None, axis=1)
