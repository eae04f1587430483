"""
Data larger than memory
=======================

How do we fit surfaces that do not fit in memory? Pass a memory-mapped or a Dask array:
``fit`` and ``predict`` read it a few samples at a time, and keep only each sample's
projection on the bases. The file here is small so that the page builds quickly; the
code is the same for a large one.
"""

import tempfile
import tracemalloc
from pathlib import Path

import dask.array as da
import matplotlib.pyplot as plt
import numpy as np

from skfda_fblr import FunctionalBilinearRegression
from skfda_fblr.datasets import make_bilinear_regression
from skfda_fblr.plotting import SurfacePlot
from skfda_fblr.rkhs import CosineKernel

# %%
# A file of surfaces
# ------------------
# It is written in batches, so it is never in memory as a whole.
n, batch, shape = 600, 50, (200, 160)
folder = tempfile.TemporaryDirectory()
path, y = Path(folder.name) / "surfaces.npy", np.empty(n)
stored = np.lib.format.open_memmap(path, mode="w+", shape=(n, *shape))
for start in range(0, n, batch):
    part, y[start : start + batch] = make_bilinear_regression(
        batch, n_points=shape, random_state=start
    )
    stored[start : start + batch] = part.data_matrix[..., 0]
stored.flush()
del stored, part

# %%
# Memory-mapped
# -------------
# A bare array has no grids of its own, so ``grid_points`` gives them. ``tracemalloc``
# counts what Python and NumPy allocate during the fit.
X = np.load(path, mmap_mode="r")
options = {
    "n_components": 1,
    "regularization": CosineKernel(),
    "grid_points": [np.linspace(0, 1, k) for k in shape],
}

tracemalloc.start()
mapped = FunctionalBilinearRegression(**options).fit(X, y)
_, peak = tracemalloc.get_traced_memory()
tracemalloc.stop()
print(f"X takes {X.nbytes / 1e6:.0f} MB; the fit held at most {peak / 1e6:.0f} MB")

fig, (bars, surface) = plt.subplots(1, 2, figsize=(8.4, 3.8), layout="constrained")
sizes = bars.bar(["X on disk", "most held by the fit"], [X.nbytes / 1e6, peak / 1e6])
bars.bar_label(sizes, fmt="%.0f")
bars.set_ylabel("MB")
bars.margins(y=0.1)
SurfacePlot(mapped, surface).plot()
plt.show()

# %%
# Dask
# ----
# A Dask array, such as ``da.from_zarr`` gives, is projected by Dask's scheduler; once a
# ``dask.distributed.Client`` is open, that means on its workers. It needs the ``dask``
# extra. The predictions are those of the memory-mapped fit, up to rounding.
lazy = da.from_array(X, chunks=(batch, -1, -1), name=False)
distributed = FunctionalBilinearRegression(**options).fit(lazy, y)
gap = np.abs(distributed.predict(lazy) - mapped.predict(X)).max()
print(f"the predictions differ by at most {gap / y.std():.0e} of the spread of y")

del X, lazy
folder.cleanup()
