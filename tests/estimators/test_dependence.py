"""Groups, replicates, and the folds that a user gives."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import sklearn
from sklearn import model_selection as selection
from sklearn.metrics import log_loss
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from skfda_fblr import PACEImputer
from tests.estimators.studies import as_fdata, estimator, functions, study
from tests.helpers import PAPER, assert_close

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
BY_CV = PAPER | {"smoothing_parameter": "cv", "n_components": "full"}


class Recording(selection.GroupKFold):
    seen = None

    def split(self, X, y=None, groups=None):
        Recording.seen = groups
        return super().split(X, y, groups)


@pytest.mark.parametrize("kind", ["gaussian", "poisson", "binary", "classes"])
def test_repeated_rows_are_found_and_change_little(kind):
    clean, new = study(kind), study(kind, seed=1)
    model = clean.rows(np.r_[:60, 3, 3, 17]).fit()
    assert model.replicates_ == [[3, 60, 61], [17, 62]]
    assert any("replicates" in note for note in model.summary().notes)
    assert_close(new.means(model), new.means(clean.fit()), 0.1)


def test_a_bootstrap_sample_is_its_distinct_rows():
    data, new = study(), study(seed=1)
    rows = np.random.default_rng(0).integers(60, size=60)
    model, distinct = data.rows(rows).fit(), data.rows(np.unique(rows)).fit()
    assert model.noise_variance_ == pytest.approx(distinct.noise_variance_, rel=0.2)
    assert_close(new.means(model), new.means(distinct), 0.05)


@pytest.mark.parametrize("kind", ["gaussian", "binary"])
def test_three_scans_of_each_sample(kind):
    clean, new = study(kind, n=50), study(kind, n=200, seed=1)
    scans = clean.rows(np.arange(150) // 3)
    noise = 0.05 * np.random.default_rng(0).normal(size=(150, 7, 5))
    model = replace(scans, X=as_fdata(scans.X.data_matrix[..., 0] + noise)).fit()
    assert model.replicates_ == np.arange(150).reshape(50, 3).tolist()
    if kind == "binary":
        losses = [log_loss(new.y, new.means(each)) for each in (model, clean.fit())]
        assert losses[0] < 1.15 * losses[1]
    else:
        low, high = model.predict_interval(new.X).T
        assert np.mean((low < new.y) & (new.y < high)) > 0.88


def test_subjects_that_differ_are_no_signal():
    rng, groups = np.random.default_rng(0), np.arange(120) // 4
    values = functions(rng, 30)[0][groups] + 0.5 * functions(rng, 120)[0]
    y = 2 * rng.normal(size=30)[groups] + 0.5 * rng.normal(size=120)
    model = estimator("gaussian").fit(values, y, groups=groups)
    assert model.predict(values).std() < 0.2 * y.std()
    between = y.reshape(30, 4).mean(axis=1).var(ddof=1)
    assert model.group_variance_ == pytest.approx(between, rel=0.25)
    assert model.noise_variance_ == pytest.approx(0.25, rel=0.35)
    assert (model.predict(values, return_std=True)[1] > 0.9 * between**0.5).all()
    assert any("no effect of X" in note for note in model.summary().notes)


def test_with_a_log_link_the_mean_is_over_new_groups():
    rng, groups = np.random.default_rng(0), np.arange(240) // 4
    y = rng.poisson(np.exp(2 + 0.8 * rng.normal(size=60))[groups])
    model = estimator("poisson").fit(X := functions(rng, 240)[0], y, groups=groups)
    assert model.group_variance_ == pytest.approx(0.64, rel=0.4)
    assert model.predict(X).mean() == pytest.approx(y.mean(), rel=0.1)
    low, high = model.predict_interval(X, 0.8).T
    assert 0.75 < np.mean((low <= y) & (y <= high)) < 0.92


@pytest.mark.parametrize("options", [{}, BY_CV], ids=["default", "paper"])
def test_a_splitter_equals_its_own_splits(options):
    data = study("gaussian", "groups")
    names = np.random.default_rng(0).permutation(list("abcdefghijklmno"))
    data = replace(data, extras={"groups": (groups := names[data.extras["groups"]])})
    splits = list(selection.GroupKFold(3).split(data.y, groups=groups))
    fits = [data.fit(cv=cv, **options) for cv in (splits, selection.GroupKFold(3), 3)]
    for other in fits[1:]:
        assert_close(other.summary().held_out, fits[0].summary().held_out)
        assert_close(data.means(other), data.means(fits[0]))


@pytest.mark.parametrize("kind", ["gaussian", "poisson", "binary", "classes"])
def test_a_time_series_split_is_honoured(kind):
    data = study(kind)
    model = data.fit(cv=selection.TimeSeriesSplit(3))
    errors = model.summary().held_out
    assert np.isfinite(errors.to_numpy()).all()
    assert not np.allclose(errors, data.fit().summary().held_out)
    assert model.diagnose(data.X, data.y)["studentised"].notna().all()


def test_intervals_widen_when_the_future_is_harder():
    data = study(n=100)
    data = replace(data, y=data.y + 4 * np.linspace(0, 1, 100) ** 2)
    with pytest.warns(UserWarning, match="positions="):
        plain, ahead = data.fit(), data.fit(cv=selection.TimeSeriesSplit(3))
    widths = [np.diff(each.predict_interval(data.X)).mean() for each in (plain, ahead)]
    assert widths[1] > 1.1 * widths[0]
    assert any("widened" in note for note in ahead.summary().notes)


@pytest.mark.parametrize(
    "cv",
    [
        3,
        selection.KFold(3, shuffle=True, random_state=0),
        selection.TimeSeriesSplit(3),
        selection.GroupShuffleSplit(3, random_state=0),
    ],
    ids=lambda cv: type(cv).__name__,
)
def test_samples_of_zero_weight_do_not_move_the_folds(cv):
    data = study("gaussian", "groups" if "Group" in str(cv) else "")
    weights = 1.0 * (np.arange(60) > 12)
    padded = replace(data, extras=data.extras | {"sample_weight": weights}).fit(cv=cv)
    kept = data.rows(np.flatnonzero(weights)).fit(cv=cv)
    assert_close(padded.summary().held_out, kept.summary().held_out)


def test_predefined_folds_count_the_samples_of_zero_weight():
    data, folds = study(), np.arange(60) % 3
    weights = 1.0 * (np.arange(60) != 4)
    padded = replace(data, extras={"sample_weight": weights})
    padded = padded.fit(cv=selection.PredefinedSplit(folds))
    kept = data.rows(weights > 0).fit(cv=selection.PredefinedSplit(folds[weights > 0]))
    assert_close(padded.summary().held_out, kept.summary().held_out)


@pytest.mark.parametrize("kind", ["gaussian", "binary", "classes"])
def test_folds_that_hold_a_whole_class_or_trend(kind):
    data = study(kind)
    data = data.rows(np.argsort(data.y))
    assert data.fit(cv=selection.KFold(3)).score(data.X, data.y) > 0.5


def test_a_group_splitter_needs_groups():
    with pytest.raises(ValueError, match=r"groups="):
        study().fit(cv=selection.GroupKFold(3))


@pytest.mark.parametrize("kind", ["gaussian", "binary"])
def test_groups_and_offsets_are_routed_through_pipelines_and_searches(kind):
    data = study(kind, "groups offset")
    model = estimator(kind, n_components=1, cv=Recording(3))
    with sklearn.config_context(enable_metadata_routing=True):
        search = selection.GridSearchCV(
            make_pipeline(FunctionTransformer(), model),
            {f"{type(model).__name__.lower()}__fit_intercept": [True]},
            cv=selection.GroupKFold(2),
            error_score="raise",
        ).fit(data.X, data.y, **data.extras)
        np.testing.assert_array_equal(Recording.seen, data.extras["groups"])
        routed = data.means(search.best_estimator_)
    assert_close(routed, data.means(model.fit(data.X, data.y, **data.extras)))


def test_groups_pass_an_imputer_with_and_without_routing():
    data = study("gaussian", "gaps groups covariates", n=40)
    groups = pd.Series(data.extras["groups"])
    pipeline = make_pipeline(PACEImputer(), estimator("gaussian"))
    pipeline.fit(data.X, data.y, functionalbilinearregression__groups=groups)
    variance = pipeline[-1].group_variance_
    with sklearn.config_context(enable_metadata_routing=True):
        pipeline.fit(data.X, data.y, groups=groups)
    assert pipeline[-1].group_variance_ == variance > 0
