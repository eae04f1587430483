"""What is computed when it is first read depends on nothing that the user holds."""

import gc
import pickle
import weakref

import numpy as np
import pytest

from tests.estimators.studies import estimator, study
from tests.helpers import assert_close
from tests.pickles.store import behaviour


def arguments(kind):
    data = study(kind, "groups offset weights")
    extras = data.extras | {"positions": 1.0 * (np.arange(len(data.y)) % 7)}
    return data.X.data_matrix[..., 0].copy(), data.y, extras


@pytest.mark.parametrize("kind", ["gaussian", "poisson", "binary"])
@pytest.mark.parametrize("is_stored", [False, True])
def test_arguments_may_change_after_the_fit(kind, is_stored):
    X, y, extras = arguments(kind)
    known = {name: extras[name] for name in ("groups", "positions")}
    given = X, y, extras["offset"], known
    expected = behaviour(estimator(kind).fit(X, y, **extras), *given)

    X, y, extras = arguments(kind)
    model = estimator(kind).fit(X, y, **extras)
    for each in X, y, *extras.values():
        each[:] = each[0]
    found = behaviour(pickle.loads(pickle.dumps(model)) if is_stored else model, *given)
    for name, values in expected.items():
        np.testing.assert_allclose(found[name], values, 1e-9, 1e-12, err_msg=name)


def test_a_model_does_not_keep_x_alive():
    X, y, extras = arguments("gaussian")
    model, reference = estimator("gaussian").fit(X, y, **extras), weakref.ref(X)
    expected = estimator("gaussian").fit(X, y, **extras).summary().held_out
    del X
    gc.collect()
    assert reference() is None
    assert_close(model.summary().held_out, expected)


def test_a_summary_describes_the_fit_that_it_was_taken_from():
    X, y, _ = arguments("gaussian")
    model = estimator("gaussian").fit(X, y)
    summary, expected = model.summary(), repr(estimator("gaussian").fit(X, y).summary())
    model.fit(X[:20], 5 * y[:20])
    assert repr(pickle.loads(pickle.dumps(summary))) == expected
