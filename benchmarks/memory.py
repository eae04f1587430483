"""Peak memory: of an X of 8 GB on disk, and of each option beside its estimate.

It needs Linux and glibc. To measure another option, add a line to ``OPTIONS``.
"""

import ctypes
import re
import tempfile
import time
import warnings
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from typing import Any, NamedTuple
from unittest.mock import patch

import dask.array as da
import numpy as np
import pandas as pd
from distributed import Client
from skfda import FDataGrid
from skfda.representation.basis import BSplineBasis
from tqdm import tqdm

from skfda_fblr import (
    FunctionalBilinearClassifier,
    FunctionalBilinearRegression,
    FunctionalMultilinearRegression,
    PACEImputer,
)
from skfda_fblr._model.fit import memory
from skfda_fblr.datasets import make_bilinear_regression

from .common import paper_model, parse, parser, report, seconds

SHAPE = (100, 100)
BLOCK = 500
# Samples, and points on each axis: the design fills memory, or the solver's matrices.
SIZES = {"many samples": (20_000, 16), "few samples": (600, 24)}
QUICK_SIZES = {"quick": (5000, 12)}
# The run fails if an estimate and its peak are further apart than this factor.
TOLERANCE = 2.5


class Study(NamedTuple):
    """Surfaces of white noise, and a response of unit variance."""

    X: np.ndarray
    y: np.ndarray
    rng: np.random.Generator

    def fit(self, X: Any = None, y: Any = None, **options: Any) -> Callable:
        """Return the regressor's ``fit``, with these surfaces and y unless given."""
        model = FunctionalBilinearRegression(**options)
        return partial(
            model.fit, self.X if X is None else X, self.y if y is None else y
        )

    def classify(self, count: int, **options: Any) -> Callable:
        """Return the classifier's ``fit``, for classes of equal size."""
        model = FunctionalBilinearClassifier(**options)
        return partial(model.fit, self.X, pd.qcut(self.y, count, labels=False))

    def noise(self, *shape: int) -> np.ndarray:
        """Return white noise of some shape for each sample."""
        return self.rng.normal(size=(len(self.y), *shape))

    def responses(self, count: int) -> np.ndarray:
        """Return noisy copies of y, as columns."""
        return self.y[:, None] + self.noise(count) / 2

    def counts(self) -> np.ndarray:
        """Return counts whose log mean is linear in y."""
        return self.rng.poisson(np.exp(1 + self.y / 2))

    def curves(self, n_points: int) -> FDataGrid:
        """Return noisy curves with six components, each the mean of a row of X."""
        waves = np.sin(np.outer(range(1, 7), np.linspace(0, np.pi, n_points)))
        return FDataGrid(self.X[:, :6].sum(axis=2) @ waves + self.noise(n_points))

    def drifting(self) -> np.ndarray:
        """Return y with a slow wave, along the rows and so across ``places``."""
        return self.y + np.sin(20 * np.linspace(0, 1, len(self.y)))

    @property
    def places(self) -> np.ndarray:
        """Up to 4,900 points of a square, line by line."""
        side = min(int(len(self.y) ** 0.5), 70)
        return np.c_[np.divmod(np.arange(len(self.y)) * side**2 // len(self.y), side)]

    def frame(self, **columns: Any) -> pd.DataFrame:
        """Return the surfaces beside other columns."""
        return pd.DataFrame({"X": FDataGrid(self.X, self.grids), **columns})

    def peaked(self) -> Callable:
        """Return a ``fit`` whose bases grow, on a tenth of the samples, or 600."""
        grid = np.linspace(0, 1, 90)
        peak = np.exp(-(((grid - 0.3) / 0.015) ** 2)) + np.sin(np.pi * grid) / 4
        X = self.rng.normal(size=(max(len(self.y) // 10, 600), 90, 90))
        signal = X @ peak @ peak
        return self.fit(X, signal / signal.std() + self.rng.normal(size=len(X)) / 10)

    @property
    def grids(self) -> list[np.ndarray]:
        """The points of each axis."""
        return [np.linspace(0, 1, size) for size in self.X.shape[1:]]

    @property
    def groups(self) -> np.ndarray:
        """Groups of four samples."""
        return np.arange(len(self.y)) // 4


# Each makes its inputs from a study, and returns the call whose memory is measured.
OPTIONS: dict[str, Callable[[Study], Callable]] = {
    "default": lambda s: s.fit(),
    "weights": lambda s: partial(s.fit(), sample_weight=np.exp(s.noise() / 2)),
    "groups": lambda s: partial(s.fit(), groups=s.groups),
    "times": lambda s: partial(s.fit(y=s.drifting()), positions=np.arange(len(s.y))),
    "places": lambda s: partial(s.fit(y=s.drifting()), positions=s.places),
    "curve of 2,000 points": lambda s: s.fit(y=s.curves(2000)),
    "covariates": lambda s: s.fit(
        s.frame(**dict(zip("abc", s.noise(3).T, strict=True)))
    ),
    "2 surfaces": lambda s: s.fit(
        s.frame(Z=FDataGrid(s.noise(*s.X.shape[1:]), s.grids))
    ),
    "volume": lambda s: partial(
        FunctionalMultilinearRegression().fit, s.X[..., None] + s.noise(1, 1, 3), s.y
    ),
    "10 responses": lambda s: s.fit(y=s.responses(10)),
    "40 responses": lambda s: s.fit(y=s.responses(40)),
    "10 responses, groups": lambda s: partial(
        s.fit(y=s.responses(10)), groups=s.groups
    ),
    "4 responses, student": lambda s: s.fit(y=s.responses(4), family="student"),
    "4 responses, nonlinear": lambda s: s.fit(y=s.responses(4), nonlinear=True),
    "student": lambda s: s.fit(family="student"),
    "poisson": lambda s: s.fit(y=s.counts(), family="poisson"),
    "negative binomial": lambda s: s.fit(y=s.counts(), family="negative_binomial"),
    "gamma": lambda s: s.fit(y=np.exp(s.y / 2), family="gamma"),
    "2 classes": lambda s: s.classify(2),
    "3 classes": lambda s: s.classify(3),
    "8 classes": lambda s: s.classify(8),
    "nonlinear": lambda s: s.fit(nonlinear=True),
    "imputer": lambda s: s.fit(
        np.where(s.noise(*s.X.shape[1:]) > 1, np.nan, s.X), imputer=PACEImputer()
    ),
    "fine detail": lambda s: s.peaked(),
    "rank 2": lambda s: s.fit(n_components=2),
    "full rank": lambda s: s.fit(n_components="full"),
    "deflation": lambda s: s.fit(n_components=2, deflation=True),
    "given basis": lambda s: s.fit(coef_basis=BSplineBasis(n_basis=12)),
    "paper": lambda s: partial(paper_model().fit, s.X, s.y),
    "cv": lambda s: s.fit(n_components=1, smoothing_parameter="cv"),
    "cv, 2 jobs": lambda s: s.fit(n_components=1, smoothing_parameter="cv", n_jobs=2),
}
QUICK_OPTIONS = ("default", "groups")


def resident(line: str) -> int:
    """Return this process's bytes, mapped files included: now, or at their peak."""
    status = Path("/proc/self/status").read_text()
    return int(re.findall(rf"{line}:\s*(\d+)", status)[0]) * 1024


def peak_gb() -> float:
    """Return this process's peak resident memory."""
    return resident("VmHWM") / 1e9


def in_new_process(work: Callable, *arguments: Any) -> Any:
    """Run a function where no earlier work has raised the peak."""
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(work, *arguments).result()


def make_study(n_samples: int, n_points: int) -> Study:
    """Return samples whose coefficient is smooth, and of rank two."""
    rng, grid = np.random.default_rng(0), np.linspace(0, 3, n_points)
    X = rng.normal(size=(n_samples, n_points, n_points))
    signal = np.tensordot(X, np.sin(grid[:, None] + grid))
    y = signal / signal.std() + rng.normal(size=n_samples) / 2
    return Study(X, y / y.std(), rng)


def estimate_and_peak(
    option: str, n_samples: int, n_points: int
) -> tuple[float, float]:
    """Return the bytes that the guard expects of a fit, and those that it takes.

    Both count from the guard's first estimate, which comes after any imputation.
    """
    warnings.simplefilter("ignore")
    # A first fit loads what is imported late, and the buffers of BLAS.
    make_study(50, 6).fit()()
    fit = OPTIONS[option](make_study(n_samples, n_points))
    estimate, held, needed = memory.memory_needed, [], []

    def noting(*arguments: Any, **keywords: Any) -> int:
        if not held:
            # Give freed pages back, and set the peak to what the process then holds.
            ctypes.CDLL(None).malloc_trim(0)
            Path("/proc/self/clear_refs").write_text("5")
        held.append(resident("VmRSS"))
        needed.append(estimate(*arguments, **keywords))
        return needed[-1]

    with patch.object(memory, "memory_needed", noting):
        fit()
    return np.add(held, needed).max() - held[0], resident("VmHWM") - held[0]


def estimates(names: Iterable[str], sizes: dict[str, tuple[int, int]]) -> pd.DataFrame:
    """Return each option's peak at each size, and the estimate's ratio to it."""
    rows = []
    for name in tqdm(names, disable=None):
        rows.append(row := {"option": name})
        for label, size in sizes.items():
            estimate, peak = in_new_process(estimate_and_peak, name, *size)
            row[f"{label}: peak MB"] = peak / 1e6
            row[f"{label}: estimate / peak"] = estimate / peak if peak else np.nan
    return pd.DataFrame(rows)


def read_block(path: Path, block_id: tuple[int, ...]) -> np.ndarray:
    """Read one block of samples from the file."""
    count = BLOCK * np.prod(SHAPE)
    block = np.fromfile(path, count=count, offset=8 * count * block_id[0])
    return block.reshape(BLOCK, *SHAPE)


def read_all(path: Path, n_blocks: int) -> float:
    """Read the file once, and add it up."""
    return sum(read_block(path, (block,)).sum() for block in range(n_blocks))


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


def from_disk(n_blocks: int) -> pd.DataFrame:
    """Write X to a temporary folder, and fit it both ways, each in a new process."""
    with tempfile.TemporaryDirectory() as folder:
        path, responses, rows = Path(folder) / "X.bin", [], []
        with path.open("wb") as file:
            for seed in range(n_blocks):
                X, y = make_bilinear_regression(
                    BLOCK, n_points=SHAPE, random_state=seed
                )
                X.data_matrix.tofile(file)
                responses.append(y)
        y, first = np.concatenate(responses), None
        # The first reading of a new file takes from one to four times as long as later
        # ones. So it is done here, and the next is the reference.
        plain = seconds(partial(read_all, path, n_blocks), 2)
        for name, run in (("memory map", from_memmap), ("Dask, 2 workers", from_dask)):
            predicted, took, own, workers = in_new_process(run, path, y)
            first = predicted if first is None else first
            rows.append(
                {
                    "source": name,
                    "X, GB": path.stat().st_size / 1e9,
                    "peak GB": own,
                    "worker peak GB": workers,
                    "seconds": took,
                    "over one reading": took / plain,
                    "difference / sd(y)": np.abs(predicted - first).max() / y.std(),
                }
            )
    return pd.DataFrame(rows)


def main() -> None:
    """Print both tables, or only the estimates of the ``--options`` named."""
    options = parse(parser(__doc__), options=OPTIONS)
    names = options.options or (QUICK_OPTIONS if options.quick else OPTIONS)
    sizes = QUICK_SIZES if options.quick else SIZES
    print((table := estimates(names, sizes)).round(2).to_string(index=False))
    if not options.options:
        report("memory", from_disk(2 if options.quick else 200), options)
    ratios = table.set_index("option").filter(like="estimate / peak")
    is_near = (np.abs(np.log(ratios)) <= np.log(TOLERANCE)).all(axis=1)
    if missed := list(ratios.index[~is_near]):
        raise SystemExit(f"The estimate is off by over {TOLERANCE} times for {missed}.")


if __name__ == "__main__":
    main()
