"""A fit leaves BLAS as it found it, and tunes in parallel under any joblib backend."""

import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from joblib import parallel_config
from sklearn.model_selection import KFold
from threadpoolctl import threadpool_info, threadpool_limits

from skfda_fblr import FunctionalBilinearRegression, PACEImputer
from skfda_fblr._core.fit import Block, Options
from skfda_fblr._runtime.parallel import Progress, one_thread, threads_for
from skfda_fblr.datasets import make_bilinear_regression

X, Y = make_bilinear_regression(40, n_points=(6, 7), random_state=0)
PATIENCE = 60


def block_of(*shape):
    return Block(np.broadcast_to(0.0, shape), [], Options())


def counts():
    return {i["num_threads"] for i in threadpool_info() if i["user_api"] == "blas"}


def elsewhere(work):
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(work).result()


def limited():
    with threadpool_limits(1, "blas"):
        return counts()


@pytest.fixture
def two_threads():
    """Set two threads from a thread that ends.

    While a living thread holds a limit, threadpoolctl ignores all the others, and a
    test of them could not fail.
    """
    limited()
    limit = elsewhere(lambda: threadpool_limits(2, "blas"))
    if counts() == {2}:
        assert elsewhere(limited) == {1}
        yield
        with limit:
            pass
    else:
        pytest.skip("this BLAS has no setting that the process's threads share")


class Pausing(KFold):
    """Holds a fit at its first stage, and notes the threads that it has there."""

    def __init__(self):
        super().__init__(3)
        self.arrived, self.go_on = threading.Event(), threading.Event()

    def split(self, X, y=None, groups=None):
        self.counts = counts()
        self.arrived.set()
        assert self.go_on.wait(PATIENCE)
        return super().split(X)


@pytest.mark.parametrize("ending", [(0, 1), (1, 0)])
def test_overlapping_fits_give_the_threads_back(two_threads, ending):
    pauses, fits = [Pausing(), Pausing()], []
    with ThreadPoolExecutor(2) as pool:
        for pause in pauses:
            model = FunctionalBilinearRegression(n_components=1, cv=pause)
            fits.append(pool.submit(model.fit, X, Y))
            assert pause.arrived.wait(PATIENCE)
        for index in ending:
            pauses[index].go_on.set()
            fits[index].result()
        # The pool's threads still live, as they do in a server.
        assert [pause.counts for pause in pauses] == [{1}, {1}]
        assert counts() == {2}
        assert limited() == {1}


def test_many_short_limits_at_once(two_threads):
    def work(_):
        with one_thread(), one_thread():
            pass

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(work, range(400)))
        assert counts() == {2}


@pytest.mark.parametrize(
    "model", [FunctionalBilinearRegression(n_components=1), PACEImputer()]
)
def test_other_threads_can_limit_blas_after_a_fit(two_threads, model):
    model.fit(X, Y)
    assert counts() == {2}
    assert elsewhere(limited) == {1}


def test_a_failed_fit_gives_the_threads_back(two_threads):
    with pytest.raises(ValueError, match="NaN"):
        FunctionalBilinearRegression().fit(np.full((40, 6, 7), np.nan), Y)
    assert counts() == {2}


def test_only_a_small_problem_is_limited(two_threads):
    with threads_for([block_of(100, 100)]):
        assert counts() == {1}
    with threads_for([block_of(10_000, 10_000)]):
        assert counts() == {2}


CONFIGS = [
    *({"backend": name} for name in ("threading", "loky", "multiprocessing")),
    {"prefer": "processes"},
    {"require": "sharedmem"},
]


@pytest.mark.parametrize("config", [*CONFIGS, {"backend": "sequential"}], ids=str)
def test_tuning_under_each_backend(config):
    def predictions(**options):
        model = FunctionalBilinearRegression(
            n_components=1, smoothing_parameter="cv", cv=2, **options
        )
        return model.fit(X, Y).predict(X)

    with parallel_config(**config):
        found = predictions(n_jobs=2, verbose=1)
    np.testing.assert_allclose(found, predictions())


@pytest.mark.parametrize(
    ("config", "n_jobs"),
    [*((each, 2) for each in CONFIGS), ({"backend": "loky", "n_jobs": 2}, None)],
    ids=str,
)
def test_jobs_run_side_by_side(config, n_jobs):
    both = threading.Barrier(2, timeout=PATIENCE)
    with parallel_config(**config):
        assert set(Progress(False).map(lambda _: both.wait(), "ab", n_jobs)) == {0, 1}
