"""Ways to hold an (n, S, T) array with NaN. Each takes the values and a folder."""

import numpy as np
import pytest
from skfda import FDataGrid


def masked(values):
    """Put a fill value and a mask in place of NaN."""
    return np.ma.array(np.where(np.isnan(values), -9999, values), mask=np.isnan(values))


def fdata(values, folder=None):
    return FDataGrid(values, [np.linspace(0, 1, size) for size in values.shape[1:]])


def memory_map(values, folder):
    np.save(folder / "X.npy", values)
    return np.load(folder / "X.npy", mmap_mode="r")


def dask(values, chunks):
    return pytest.importorskip("dask.array").from_array(values, chunks)


def hdf5(values, folder, **options):
    h5py = pytest.importorskip("h5py")
    with h5py.File(folder / "X.h5", "w") as store:
        store.create_dataset("X", data=values, **options)
    return h5py.File(folder / "X.h5")["X"]


def zarr(values, folder):
    stored = pytest.importorskip("zarr").open(
        str(folder / "X.zarr"),
        mode="w",
        shape=values.shape,
        chunks=(5, *values.shape[1:]),
        dtype=values.dtype,
    )
    stored[:] = values
    return stored


def labelled(values, folder=None):
    xr = pytest.importorskip("xarray")
    return xr.DataArray(values, dims=("sample", "s", "t"))


def labelled_file(values, folder):
    """Return a DataArray that is still in its file, with its samples second."""
    pytest.importorskip("zarr")
    X = labelled(values).transpose("s", "sample", "t").rename("X")
    chunks = (X.shape[0], 5, X.shape[2])
    encoding = {"X": {"chunks": chunks, "_FillValue": -9999.0}}
    X.to_zarr(folder / "X.zarr", mode="w", encoding=encoding, consolidated=False)
    xr = pytest.importorskip("xarray")
    return xr.open_zarr(folder / "X.zarr", chunks=None, consolidated=False)["X"]


class MaskedOnRead:
    """Like a variable of netCDF4: slices have a mask, and the whole array has none."""

    def __init__(self, values, folder=None):
        self.values, self.shape, self.dtype = masked(values), values.shape, values.dtype

    def __getitem__(self, key):
        return self.values[key]

    def __array__(self, dtype=None, copy=None):
        return self.values.data


CONTAINERS = {
    "array": lambda values, _: values,
    "FDataGrid": fdata,
    "list of FData": lambda values, _: list(fdata(values)),
    "masked": lambda values, _: masked(values),
    "list of masked": lambda values, _: list(masked(values)),
    "lists of masked rows": lambda values, _: [list(x) for x in masked(values)],
    "lists of masked cells": lambda values, _: [
        [list(row) for row in x] for x in masked(values)
    ],
    "lists with None": lambda values, _: masked(values).tolist(),
    "masked on read": MaskedOnRead,
    "memory map": memory_map,
    "Dask": lambda values, _: dask(values, (7, 3, -1)),
    "masked Dask": lambda values, _: dask(masked(values), (7, -1, -1)),
    "HDF5": hdf5,
    "HDF5 in blocks": lambda values, folder: hdf5(
        values[..., None], folder, chunks=(len(values) // 2, 2, 2, 1)
    ),
    "Zarr": zarr,
    "xarray": labelled,
    "xarray on Dask": lambda values, _: labelled(dask(masked(values), (7, 3, -1))),
    "xarray on file": labelled_file,
}
