import os
from pathlib import Path

import matplotlib
import numpy as np
import pytest

matplotlib.use("Agg")

DATA = Path(
    os.environ.get("SKFDA_FBLR_DATA", Path(__file__).parents[2] / "shared" / "data")
)


@pytest.fixture(scope="session")
def data_folder():
    if not DATA.is_dir():
        pytest.skip("real data not found; set SKFDA_FBLR_DATA to their folder")
    return DATA


@pytest.fixture(scope="session")
def real_data(data_folder):
    """Load one of the real data sets by name, as a dict of arrays."""

    def load(name):
        path = data_folder / f"{name}.npz"
        if not path.exists():
            pytest.skip(f"{path.name} is not in the data folder")
        with np.load(path) as arrays:
            return dict(arrays)

    return load
