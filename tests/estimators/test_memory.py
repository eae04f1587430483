"""A fit that cannot be held is refused, and the estimate is of the right size."""

import re
import tracemalloc

import numpy as np
import pytest
from skfda.representation.basis import BSplineBasis

from skfda_fblr import FunctionalBilinearRegression
from skfda_fblr._model.fit import fitting, memory

RNG = np.random.default_rng(0)
X = RNG.normal(size=(6000, 16, 16))
Y = X[:, 3:9, 2:7].mean(axis=(1, 2)) + RNG.normal(size=len(X)) / 5


def test_refuses_before_projecting_and_its_mend_works(monkeypatch):
    monkeypatch.setattr(memory, "memory_left", lambda: (15e6, "ulimit -v"))
    with monkeypatch.context() as patch:
        patch.delattr(fitting, "build")
        with pytest.raises(
            ValueError, match=r"6,000 samples on 256 .*ulimit.*coef_basis"
        ):
            FunctionalBilinearRegression().fit(X, Y)
        with pytest.raises(ValueError, match="leave out nonlinear=True"):
            FunctionalBilinearRegression(nonlinear=True).fit(X, Y)
    small = FunctionalBilinearRegression(coef_basis=BSplineBasis(n_basis=6))
    assert small.fit(X, Y).score(X, Y) > 0.3


@pytest.mark.parametrize("groups", [None, np.arange(len(X)) // 4])
def test_the_estimate_is_near_what_a_fit_takes(monkeypatch, groups):
    tracemalloc.start()
    FunctionalBilinearRegression().fit(X, Y, groups=groups)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    monkeypatch.setattr(memory, "memory_left", lambda: (1.0, "ulimit -v"))
    with pytest.raises(ValueError, match="needs about") as error:
        FunctionalBilinearRegression().fit(X, Y, groups=groups)
    needed = 1e9 * float(re.search(r"about (\S+) GB", str(error.value))[1])
    assert 1 / 3 < needed / peak < 3
