"""Models stored by every released format still open, whole."""

import gzip
import pickle
import pickletools
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone

from skfda_fblr._format import FORMAT_VERSION
from skfda_fblr._storage import KINDS
from tests.helpers import assert_close, model, surfaces
from tests.pickles import store_format1
from tests.pickles.store import behaviour, further_results, private_names

pytestmark = pytest.mark.filterwarnings(
    "ignore::sklearn.exceptions.InconsistentVersionWarning"
)
FILES = [
    Path(__file__).with_name(f"format{version}.pkl.gz")
    for version in range(1, FORMAT_VERSION + 1)
] + [Path(__file__).with_name("format4_smooth.pkl.gz")]


def load(path):
    with gzip.open(path) as file:
        return pickle.load(file)


def about(value):
    if not isinstance(value, float):
        return value
    return pytest.approx(value, 1e-6, 1e-9, nan_ok=True)


def stored_again(fitted):
    assert not private_names(fitted)
    return pickle.loads(pickle.dumps(fitted))


@pytest.mark.parametrize("path", FILES, ids=lambda path: path.name)
def test_stored_models_behave_as_they_did(path):
    stored = load(path)
    assert len(stored) >= (1 if "_" in path.name else 18)
    unsure = []
    for case, (fitted, X, *given, expected) in stored.items():
        with warnings.catch_warnings(record=True) as caught:
            warnings.filterwarnings("always", ".*the basis of t2")
            found = behaviour(stored_again(fitted), X, *given)
        if any("the basis of t2" in str(each.message) for each in caught):
            unsure.append(case)
            # The columns that follow the leverage are t2, q and is_novel.
            for each in found, expected:
                table = np.reshape(each["diagnosis"], (len(given[0]), -1))
                each["diagnosis"] = np.delete(table, [1, 2, 3], axis=1)
        for name, values in expected.items():
            scale = np.abs(np.nan_to_num(values, posinf=0, neginf=0)).max(initial=0)
            limit = 1e-6 * scale
            if name == "summary" and path in FILES[:3]:
                # These formats' p-values are simulated anew, from 2,000 flips.
                p_values = fitted.summary().predictors["p_value"]
                limit += 0.03 * np.isin(found[name], p_values)
            errors = np.abs(np.nan_to_num(found[name]) - np.nan_to_num(values))
            assert (errors <= limit).all(), (case, name)
            assert (np.isnan(found[name]) == np.isnan(values)).all(), (case, name)
    assert len(unsure) <= (len(stored) // 5 if path in FILES[1:3] else 0)


def test_novelty_does_not_depend_on_the_signs_of_eigenvectors(monkeypatch):
    X, y = surfaces()
    fitted = model().fit(X, y)
    expected, stored, usual = fitted.diagnose(X), pickle.dumps(fitted), np.linalg.eigh

    def flipped(matrix):
        values, vectors = usual(matrix)
        return values, vectors * (-1) ** np.arange(len(values))

    monkeypatch.setattr(np.linalg, "eigh", flipped)
    pd.testing.assert_frame_equal(pickle.loads(stored).diagnose(X), expected)


@pytest.mark.parametrize("path", FILES, ids=lambda path: path.name)
def test_stored_models_keep_every_other_result(path):
    further = load(path.with_name(path.name.replace(".", "_further.", 1)))
    for case, (fitted, X, *given, _) in load(path).items():
        found = further_results(stored_again(fitted), X, *given)
        for name, values in further[case].items():
            assert found[name] == list(map(about, values)), (case, name)


@pytest.fixture(scope="module")
def special():
    return load(Path(__file__).with_name("format3_special.pkl.gz"))


def test_an_old_logit_s_offset_is_attenuated_about_its_mean(special):
    fitted, X, offset, logits, intercept = special["offset"]
    slope = (1 + np.pi * fitted._results[0].group_variance / 8) ** -0.5
    assert slope < 0.95
    expected = logits + (slope - 1) * (offset - offset.mean())
    assert_close(fitted.decision_function(X, offset=offset), expected)
    assert fitted.intercept_ == pytest.approx(intercept - (slope - 1) * offset.mean())


def test_labels_and_the_scales_of_novelty_survive_without_kinds_of_axes(special):
    state, X, distances = special["channels"]
    fitted = model()
    fitted.__setstate__(state)
    assert list(fitted.channel_curves().std.index) == ["NO", "CO", "O3"]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = fitted.diagnose(X)[["t2", "q"]]
    assert caught or np.allclose(found, distances, 1e-4)


def test_an_imputer_keeps_its_second_covariance(special):
    imputer, X, expected = special["second covariance"]
    assert imputer.__getstate__()["_model"]["free_weight"] > 0.5
    assert_close(stored_again(imputer).transform(X).data_matrix, expected)


def test_the_latest_file_holds_every_kind_and_nothing_of_pandas():
    texts = set()
    for path in FILES[FORMAT_VERSION - 1 :]:
        operations = pickletools.genops(gzip.decompress(path.read_bytes()))
        texts |= {arg for _, arg, _ in operations if isinstance(arg, str)}
    assert set(KINDS) <= texts
    assert not {text for text in texts if text.startswith(("pandas", "pyarrow"))}


@pytest.fixture(scope="module")
def format1():
    return load(store_format1.FILE)


@pytest.fixture(params=[name for name, *_ in store_format1.cases()])
def old(request, format1):
    fitted, X, y, expected = format1[0][request.param]
    return fitted, store_format1.as_input(X), y, expected


def test_format_1_keeps_every_attribute(old):
    fitted, X, _, expected = old
    for each in fitted, stored_again(fitted):
        found = store_format1.attributes(each, X)
        for name, values in expected.items():
            assert found[name] == list(map(about, values)), name


@pytest.mark.parametrize("name", ["squared, three", "mask", "start", "pipeline"])
def test_format_1_can_be_shown_cloned_and_fitted_again(format1, name):
    fitted, X, y, _ = format1[0][name]
    X = store_format1.as_input(X)
    assert repr(fitted) == repr(clone(fitted))
    assert fitted._repr_html_()
    again, new = stored_again(fitted).fit(X, y), clone(fitted).fit(X, y)
    assert vars(again).keys() == vars(new).keys()
    assert again.score(X, y) == pytest.approx(new.score(X, y))


def test_format_1_has_the_new_methods_or_says_why_not(old):
    fitted, X, y, _ = old
    fitted = getattr(fitted, "best_estimator_", fitted)
    assert fitted.score(X, y) > 0.3
    if not hasattr(fitted, "summary"):
        return
    assert "Fit it again" in " ".join(str(fitted.summary()).split())
    assert np.shape(fitted.group_variance_) == np.shape(fitted.intercept_)
    for ask in (lambda: fitted.diagnose(X, y)), (lambda: fitted.pattern_):
        with pytest.raises((ValueError, AttributeError), match="Fit it again"):
            ask()
    terms = fitted.predict_terms(X)
    totals = np.sum(terms, axis=-1).T if isinstance(terms, list) else terms.sum(axis=1)
    linear = getattr(fitted, "decision_function", fitted.predict)(X)
    assert np.ptp(totals - linear) < 1e-8
    assert fitted.effect({}).eval("lower <= estimate <= upper").all()
    for bands in np.atleast_1d(fitted.confidence_bands(simultaneous=True, width=0.1)):
        assert (bands.coef[0].data_matrix <= bands.coef[1].data_matrix).all()
    if hasattr(fitted, "predict_proba"):
        low, high = np.moveaxis(fitted.predict_interval(X), -1, 0)
        chances = fitted.predict_proba(X)
        chances = chances[:, 1] if low.ndim == 1 else chances
        assert ((low <= chances) & (chances <= high)).all()


def test_unfitted_estimators_of_format_1(format1):
    for stored, new in zip(format1[1], store_format1.unfitted(), strict=True):
        assert vars(stored).keys() == vars(new).keys()
        assert stored.get_params() == new.get_params()


def test_format_1_opens_in_a_process_that_has_imported_nothing():
    code = (
        "import gzip, pickle, sys\n"
        "fitted, X, _, found = pickle.load(gzip.open(sys.argv[1]))[0]['cv']\n"
        "assert abs(fitted.predict(X) - found['predict']).max() < 1e-8"
    )
    root = Path(__file__).parents[2]
    subprocess.run(
        [sys.executable, "-c", code, store_format1.FILE], check=True, cwd=root
    )


def test_a_later_format_is_refused():
    state = model().__getstate__() | {"_format_version": FORMAT_VERSION + 1}
    with pytest.raises(ValueError, match="Upgrade"):
        model().__setstate__(state)
