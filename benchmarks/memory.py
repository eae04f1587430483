"""Fit an X of 8 GB from disk, and report each process's peak memory. Linux only."""

import re
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import dask.array as da
import numpy as np
import pandas as pd
from distributed import Client

from skfda_fblr import FunctionalBilinearRegression
from skfda_fblr.datasets import make_bilinear_regression

from .common import parser, report

SHAPE = (100, 100)
BLOCK = 500


def peak_gb() -> float:
    """Return this process's peak resident memory, mapped files included."""
    status = Path("/proc/self/status").read_text()
    return int(re.findall(r"VmHWM:\s*(\d+)", status)[0]) * 1024 / 1e9


def read_block(path: Path, block_id: tuple[int, ...]) -> np.ndarray:
    """Read one block of samples from the file."""
    count = BLOCK * np.prod(SHAPE)
    block = np.fromfile(path, count=count, offset=8 * count * block_id[0])
    return block.reshape(BLOCK, *SHAPE)


def fit_and_predict(X: object, y: np.ndarray) -> tuple[np.ndarray, float, float]:
    """Return the predictions, the seconds taken, and the peak memory."""
    start = time.perf_counter()
    predicted = FunctionalBilinearRegression().fit(X, y).predict(X)
    return predicted, time.perf_counter() - start, peak_gb()


def from_memmap(path: Path, y: np.ndarray) -> tuple:
    """Fit in this process, from a memory map."""
    return *fit_and_predict(
        np.memmap(path, float, "r", shape=(len(y), *SHAPE)), y
    ), None


def from_dask(path: Path, y: np.ndarray) -> tuple:
    """Fit on a local cluster of two workers."""
    chunks = ((BLOCK,) * (len(y) // BLOCK), *((size,) for size in SHAPE))
    X = da.map_blocks(read_block, path, chunks=chunks, meta=np.empty((0, 0, 0)))
    with Client(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    ) as client:
        return *fit_and_predict(X, y), max(client.run(peak_gb).values())


def main() -> None:
    """Write X to a temporary folder, and fit it both ways, each in a new process."""
    options = parser(__doc__).parse_args()
    with tempfile.TemporaryDirectory() as folder:
        path, responses, rows = Path(folder) / "X.bin", [], []
        with path.open("wb") as file:
            for seed in range(2 if options.quick else 200):
                X, y = make_bilinear_regression(
                    BLOCK, n_points=SHAPE, random_state=seed
                )
                X.data_matrix.tofile(file)
                responses.append(y)
        y, first = np.concatenate(responses), None
        for name, run in (("memory map", from_memmap), ("Dask, 2 workers", from_dask)):
            with ProcessPoolExecutor(1, get_context("spawn")) as pool:
                predicted, took, own, workers = pool.submit(run, path, y).result()
            first = predicted if first is None else first
            rows.append(
                {
                    "source": name,
                    "X, GB": path.stat().st_size / 1e9,
                    "peak GB": own,
                    "worker peak GB": workers,
                    "seconds": took,
                    "difference / sd(y)": np.abs(predicted - first).max() / y.std(),
                }
            )
    report("memory", pd.DataFrame(rows), options)


if __name__ == "__main__":
    main()
