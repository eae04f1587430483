"""Reading samples from every container."""

import pickle
from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from skfda import FDataGrid

from skfda_fblr._input import containers
from skfda_fblr._input.reader import Reader
from skfda_fblr._input.surfaces import read_surfaces
from tests.input.containers import CONTAINERS

VALUES = np.random.default_rng(0).normal(size=(23, 5, 4))
KEPT = np.array([1, 2, 3, 7, 9, 10, 16, 22])


@pytest.fixture(params=CONTAINERS)
def hold(request, tmp_path, monkeypatch):
    monkeypatch.setattr(containers, "_CELLS_PER_CHUNK", 3 * 20)
    monkeypatch.setattr(containers, "_CELLS_PER_TASK", 6 * 20)
    return lambda values: read_surfaces(
        CONTAINERS[request.param](values, tmp_path), None, 2
    )


def test_samples_that_are_not_selected_have_no_effect(hold):
    values = np.full_like(VALUES, np.nan)
    values[4], values[8], values[KEPT] = np.inf, -9999, VALUES[KEPT]
    reader = Reader(hold(values), rows=KEPT)
    assert len(reader) == len(KEPT)
    assert reader.domain.mask is None
    assert_array_equal(reader.project([None, None]), VALUES[KEPT])
    weights = np.arange(16.0).reshape(2, 8)
    expected = np.tensordot(weights, VALUES[KEPT], 1)
    assert_allclose(reader.combine(weights), expected)
    assert_array_equal(reader.take([7, 0, 3, 0]), VALUES[[22, 1, 7, 1]])


def test_messages_name_the_original_position(hold):
    values = VALUES.copy()
    values[16, 2, 2] = np.nan
    reader = Reader(hold(values), rows=KEPT).subset([1, 5, 6, 7])
    assert_array_equal(reader.take([0, 3]), VALUES[[2, 22]])
    for read in [partial(reader.take, [2]), partial(reader.collect, np.nan_to_num)]:
        with pytest.raises(ValueError, match=r"NaN .*sample 16\)"):
            read()


def test_collect_applies_any_work_inside_the_domain(hold):
    values = VALUES.copy()
    values[:, 0, 1] = np.nan
    reader = Reader(hold(values))
    assert_allclose(reader.collect(np.cos, cells=30), np.cos(np.nan_to_num(values)))
    differences = reader.project([None, None], from_first=True)
    assert_allclose(differences, np.nan_to_num(values - values[0]))


@pytest.mark.parametrize("shape", [(23,), (23, 1)])
def test_an_object_array_of_single_samples(shape):
    X, column = FDataGrid(VALUES, [range(5), range(4)]), np.empty(23, object)
    for row in range(23):
        column[row] = pickle.loads(pickle.dumps(X[row]))
    assert_array_equal(read_surfaces(column.reshape(shape), None, 2).values, VALUES)
    column[5] = FDataGrid(VALUES[:1], [range(5), range(1, 5)])
    with pytest.raises(ValueError, match="differ in their grids"):
        read_surfaces(column.reshape(shape), None, 2)
