"""Models stored by every released format still open, whole."""

import gzip
import pickle
from pathlib import Path

import pytest

from skfda_fblr._storage import FORMAT_VERSION
from tests.helpers import assert_close, model
from tests.pickles.store import behaviour


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
@pytest.mark.parametrize("version", [1])
def test_stored_models_behave_as_they_did(version):
    with gzip.open(Path(__file__).with_name(f"format{version}.pkl.gz")) as file:
        stored = pickle.load(file)
    assert len(stored) >= 18
    for fitted, X, expected in stored.values():
        found = behaviour(fitted, X)
        for name, values in expected.items():
            if values:
                assert_close(found[name], values)


def test_a_later_format_is_refused():
    state = model().__getstate__() | {"_format_version": FORMAT_VERSION + 1}
    with pytest.raises(ValueError, match="Upgrade"):
        model().__setstate__(state)
