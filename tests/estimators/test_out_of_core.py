"""Arrays that are not in memory."""

import mmap
import tracemalloc

import numpy as np
import pytest

from skfda_fblr import FunctionalBilinearClassifier
from skfda_fblr._input import containers
from tests.helpers import arrays, assert_close, model
from tests.input.containers import CONTAINERS

da = pytest.importorskip("dask.array")


@pytest.fixture(scope="module")
def data():
    values, y, _ = arrays(240, shape=(45, 40))
    values[:, :3, :2] = np.nan
    return values, y, model().fit(values, y).predict(values, return_std=True)


@pytest.mark.parametrize("mode", ["r", "r+", "c"])
def test_memory_mapped(tmp_path, data, mode):
    values, y, expected = data
    np.save(tmp_path / "X.npy", values)
    mapped = np.load(tmp_path / "X.npy", mmap_mode=mode)
    if mode != "r":
        mapped += 5
    assert_close(model().fit(mapped, y).predict(mapped), expected[0])
    np.testing.assert_array_equal(mapped, values + 5 * (mode != "r"))


def test_a_failure_to_release_pages_is_no_error(tmp_path, data, monkeypatch):
    values, y, expected = data
    mapped = CONTAINERS["memory map"](values, tmp_path)
    # The system rejects advice that it does not know.
    monkeypatch.setattr(mmap, "MADV_DONTNEED", 9999, raising=False)
    assert_close(model().fit(mapped, y).predict(mapped), expected[0])


@pytest.mark.parametrize("form", ["memory map", "HDF5", "Zarr", "xarray on file"])
def test_x_is_never_held_whole(tmp_path, form):
    rows = np.random.default_rng(0).normal(size=(400, 250, 1)).astype(np.float32)
    mapped = CONTAINERS[form](np.repeat(rows, 200, axis=2), tmp_path)
    y = rows.mean(axis=(1, 2))
    tracemalloc.start()
    score = model("fixed").fit(mapped, y).score(mapped, y)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert score > 0.99
    assert peak < 0.3 * 200 * rows.nbytes


@pytest.mark.parametrize("blocks", [(50, -1, -1), (70, 20, 11), -1])
def test_dask_in_any_chunks(data, blocks, monkeypatch):
    monkeypatch.setattr(containers, "_CELLS_PER_TASK", 60 * 45 * 40)
    values, y, expected = data
    lazy = da.from_array(values, chunks=blocks)
    mean, std = model().fit(lazy, da.from_array(y)).predict(lazy, return_std=True)
    assert_close(mean, expected[0])
    assert_close(std, expected[1])


def test_dask_reports_the_bad_sample(data):
    values = data[0].copy()
    values[123, 20, 20] = np.nan
    with pytest.raises(ValueError, match="sample 123"):
        model().fit(da.from_array(values, chunks=(50, -1, -1)), data[1])


def test_runs_on_the_workers_of_a_cluster(data):
    distributed = pytest.importorskip("distributed")
    values, y, expected = data

    def only_on_a_worker(block):
        distributed.get_worker()
        return block

    lazy = da.from_array(values, chunks=(60, -1, -1))
    lazy = lazy.map_blocks(only_on_a_worker, meta=values[:0])
    with distributed.Client(
        n_workers=1, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    ):
        predicted = model().fit(lazy, y).predict(lazy)
        accuracy = FunctionalBilinearClassifier().fit(lazy, y > 0).score(lazy, y > 0)
    np.testing.assert_allclose(predicted, expected[0], rtol=0, atol=1e-6 * y.std())
    assert accuracy > 0.95
