"""R's mgcv: ``gam(y ~ te(S, T, by = X), method = "REML")``."""

import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np
from skfda import FDataGrid
from sklearn.base import BaseEstimator, RegressorMixin

SCRIPT = """
suppressMessages(library(mgcv))
setwd(commandArgs(TRUE)[1])
read <- function(name) readBin(name, "double", file.size(name) / 8)
y <- read("y"); s <- read("s"); t <- read("t"); k <- read("k")
rows <- function(values) matrix(values, length(y), length(s), byrow = TRUE)
X <- rows(read("X")); S <- rows(s); T <- rows(t)
time <- system.time(fit <- gam(y ~ te(S, T, by = X, k = k), method = "REML"))
at <- function(x) predict(fit, list(S = s, T = t, X = rep(x, length(s))))
writeBin(as.double(c(time["elapsed"], at(0)[1], at(1) - at(0))), "out")
"""


def is_available() -> bool:
    """Say whether R and mgcv are installed."""
    command = ["Rscript", "-e", "library(mgcv)"]
    return bool(shutil.which("Rscript")) and (
        subprocess.run(command, capture_output=True, check=False).returncode == 0
    )


class Mgcv(RegressorMixin, BaseEstimator):
    """Up to 8 functions per axis, as the samples allow; mgcv's own default is 5.

    Args:
        max_points: Neighbouring points are pooled until no axis has more. The time
            of ``gam`` grows with the number of cells.

    Attributes:
        seconds_: The time inside ``gam``, without starting R or passing data.
    """

    def __init__(self, max_points: float = np.inf) -> None:
        self.max_points = max_points

    def fit(self, X: FDataGrid, y: np.ndarray) -> "Mgcv":
        """Fit in R, and read back the surface."""
        self.pools_ = [_pools(len(grid), self.max_points) for grid in X.grid_points]
        centres = (
            grid @ pools / pools.sum(axis=0)
            for grid, pools in zip(X.grid_points, self.pools_, strict=True)
        )
        s, t = np.meshgrid(*centres, indexing="ij")
        self.areas_ = np.outer(*map(np.gradient, X.grid_points))
        self.mean_ = X.data_matrix[..., 0].mean(axis=0)
        sizes = np.minimum(s.shape, min(8, int(np.sqrt(len(y) - 1))))
        arrays = {"X": self._weighted(X), "y": y, "s": s, "t": t, "k": sizes}
        with tempfile.TemporaryDirectory() as folder:
            for name, array in arrays.items():
                np.asarray(array, dtype=float).tofile(Path(folder) / name)
            subprocess.run(
                ["Rscript", "-", folder], input=SCRIPT, text=True, check=True
            )
            out = np.fromfile(Path(folder) / "out")
        self.seconds_, self.intercept_ = out[:2]
        self.surface_ = out[2:].reshape(s.shape)
        return self

    def predict(self, X: FDataGrid) -> np.ndarray:
        """Integrate against the surface."""
        return self.intercept_ + np.tensordot(self._weighted(X), self.surface_)

    def _weighted(self, X: FDataGrid) -> np.ndarray:
        masses = np.nan_to_num(X.data_matrix[..., 0] - self.mean_) * self.areas_
        return self.pools_[0].T @ masses @ self.pools_[1]


def _pools(size: int, most: float) -> np.ndarray:
    """Return a matrix that marks the pool of each point."""
    count = int(min(size, most))
    return np.eye(count)[np.arange(size) * count // size]
