"""A fit that cannot be held is refused, and the estimate is of the right size."""

import re
import subprocess
import sys
import tracemalloc

import numpy as np
import pytest
from skfda.representation.basis import BSplineBasis

from skfda_fblr import FunctionalBilinearClassifier, FunctionalBilinearRegression
from skfda_fblr._model.fit import fitting, memory

RNG = np.random.default_rng(0)
X = RNG.normal(size=(6000, 16, 16))
Y = X[:, 3:9, 2:7].mean(axis=(1, 2)) + RNG.normal(size=len(X)) / 5


def test_refuses_before_projecting_and_its_mend_works(monkeypatch):
    monkeypatch.setattr(memory, "memory_left", lambda: (25e6, "ulimit -v"))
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


def responses(count, n):
    return Y[:n, None] + np.random.default_rng(1).normal(size=(n, count)) / 10


def test_responses_that_are_refused_together_fit_a_few_at_a_time(monkeypatch):
    monkeypatch.setattr(memory, "memory_left", lambda: (25e6, "ulimit -v"))
    y = responses(40, 300)
    with pytest.raises(ValueError, match="the 40 responses a few at a time"):
        FunctionalBilinearRegression().fit(X[:300], y)
    model = FunctionalBilinearRegression().fit(X[:300], y[:, :2])
    assert model.score(X[300:], responses(2, len(X))[300:]) > 0.2


FITS = {
    "default": lambda: FunctionalBilinearRegression().fit(X, Y),
    "groups": lambda: FunctionalBilinearRegression().fit(
        X, Y, groups=np.arange(len(X)) // 4
    ),
    "responses": lambda: FunctionalBilinearRegression().fit(X[:400], responses(8, 400)),
    "classes": lambda: FunctionalBilinearClassifier().fit(
        X, np.digitize(Y, [-0.1, 0.1])
    ),
    "small basis": lambda: FunctionalBilinearRegression().fit(X[:, 3:8, 2:7], Y),
}


@pytest.mark.parametrize("case", FITS)
def test_the_estimate_is_near_what_a_fit_takes(monkeypatch, case):
    tracemalloc.start()
    FITS[case]()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    monkeypatch.setattr(memory, "memory_left", lambda: (1.0, "ulimit -v"))
    with pytest.raises(ValueError, match="needs about") as error:
        FITS[case]()
    needed = 1e9 * float(re.search(r"about (\S+) GB", str(error.value))[1])
    assert 1 / 2 < needed / peak < 2


def test_a_basis_grows_only_if_there_is_room(monkeypatch):
    rng, grid = np.random.default_rng(0), np.linspace(0, 1, 90)
    peak = np.exp(-(((grid - 0.3) / 0.015) ** 2)) + np.sin(np.pi * grid) / 4
    X = rng.normal(size=(800, 90, 90))
    y = X @ peak @ peak + rng.normal(size=len(X)) / 2
    fine = FunctionalBilinearRegression().fit(X[:600], y[:600])
    left = iter([1e9])
    monkeypatch.setattr(memory, "memory_left", lambda: (next(left, 1e7), "ulimit -v"))
    with pytest.warns(UserWarning, match="finer basis needs .* ulimit -v leaves 0.01"):
        coarse = FunctionalBilinearRegression().fit(X[:600], y[:600])
    assert 0.5 < coarse.score(X[600:], y[600:]) < fine.score(X[600:], y[600:]) - 0.01


UNDER_ULIMIT = """
import resource
import numpy as np
from skfda_fblr import FunctionalBilinearRegression

rng = np.random.default_rng(0)
X, y = rng.normal(size=(600, 24, 24)), rng.normal(size=(600, 100))
FunctionalBilinearRegression().fit(X, y[:, 0])
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
hard = resource.getrlimit(resource.RLIMIT_AS)[1]
resource.setrlimit(resource.RLIMIT_AS, (used + 400_000_000, hard))
FunctionalBilinearRegression().fit(X, y[:, 0])
print("fitted")
FunctionalBilinearRegression().fit(X, y)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="the limit is Linux's")
def test_under_a_real_limit_one_response_is_fitted_and_many_are_refused():
    command = [sys.executable, "-c", UNDER_ULIMIT]
    run = subprocess.run(command, capture_output=True, text=True, check=False)
    assert run.stdout == "fitted\n", run.stderr
    assert re.search("ValueError: This fit needs .* ulimit -v leaves", run.stderr)
