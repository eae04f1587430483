import gzip
import io
import pickle
from itertools import product
from pathlib import Path

import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone

from skfda_fblr import PACEImputer
from skfda_fblr._format import FORMAT_VERSION

pytestmark = pytest.mark.filterwarnings(
    "ignore::sklearn.exceptions.InconsistentVersionWarning"
)


class PublicOnly(pickle.Unpickler):
    def find_class(self, module, name):
        assert not module.startswith("skfda_fblr") or name == "PACEImputer"
        return super().find_class(module, name)


def reopened(imputer):
    return PublicOnly(io.BytesIO(pickle.dumps(imputer))).load()


@pytest.fixture(params=product([1, 2], range(4)), ids=str)
def stored(request):
    """Return an imputer in stored format 1 or 2, an input, and its mean and std."""
    version, case = request.param
    path = Path(__file__).parents[1] / "pickles" / f"imputers{version}.pkl.gz"
    with gzip.open(path) as file:
        return pickle.load(file)[case]


def test_each_format_gives_the_same_results_also_when_saved_again(stored):
    imputer, X, expected = stored
    for opened in imputer, reopened(imputer):
        results = [
            result.data_matrix for result in opened.transform(X, return_std=True)
        ]
        assert_allclose(results, expected, atol=1e-7)
        assert repr(clone(opened)) == repr(opened)


def test_an_unfitted_imputer_keeps_its_parameters():
    assert reopened(PACEImputer(axis=0)).get_params()["axis"] == 0


def test_a_later_format_is_refused():
    state = PACEImputer().__getstate__()
    assert state["_format_version"] == FORMAT_VERSION
    with pytest.raises(ValueError, match="Upgrade"):
        PACEImputer().__setstate__(state | {"_format_version": FORMAT_VERSION + 1})
