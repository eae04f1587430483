"""Store fitted models in the current format: ``python -m tests.pickles.store``.

Run it once for each new format version. Never replace a stored file. The
``_further`` files of formats 1 to 3, and ``format3_special``, were written by the last
release of format 3. Until a format is released it may gain fields that have defaults;
``python -m tests.pickles.store NAME`` stores the cases whose names have that word.
"""

import gzip
import pickle
import pickletools
import sys
from contextlib import suppress
from dataclasses import is_dataclass
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit
from skfda.representation import FData, FDataGrid
from sklearn.base import clone
from sklearn.pipeline import make_pipeline

import skfda_fblr
from skfda_fblr import baselines, rkhs
from skfda_fblr._format import FORMAT_VERSION
from skfda_fblr.datasets import make_sparse
from tests.estimators.studies import as_fdata, functions, respond, study
from tests.estimators.studies import estimator as estimator_of
from tests.helpers import MODES, model, surfaces

RESULTS = ("alpha_", "beta_", "coef_", "intercept_", "covariance_", "covariates_")
OWN_RESULTS = ("coef_", "factors_", "pattern_", "terms_", "candidates_", "mask_")
PREDICTIONS = (
    "predict",
    "predict_proba",
    "predict_interval",
    "predict_survival_function",
)
TABLES = ("held_out", "predictors", "covariates", "variances")


def plain_cases():
    """Yield a name, an estimator, X and y."""
    X, y = surfaces(24, (5, 4), setting=5)
    for mode in MODES:
        yield mode, model(mode), X, y
    kernels = rkhs.PeriodicKernel(), rkhs.GaussianKernel()
    yield "kernels", model("paper", regularization=kernels), X, y
    kernels = rkhs.CosineKernel(), rkhs.RKHSRegularization(np.minimum)
    yield "more kernels", model("paper", regularization=kernels), X, y
    yield "covariates", model(), pd.DataFrame({"X": X, "age": np.arange(24.0)}), y
    yield (
        "classes",
        skfda_fblr.FunctionalBilinearClassifier(),
        X,
        np.digitize(y, [-5, 5]),
    )
    volumes = X.data_matrix * [1, 2, 3] + np.random.default_rng(0).normal(
        size=(24, 5, 4, 3)
    )
    yield "volumes", skfda_fblr.FunctionalMultilinearRegression(), volumes, y
    sparse = make_sparse(X, 3, random_state=0)
    yield "sparse", make_pipeline(skfda_fblr.PACEImputer(), model()), sparse, y
    for name in baselines.__all__:
        estimator = getattr(baselines, name)()
        if name.startswith("Surface"):
            yield name, make_pipeline(estimator, baselines.RKHSLinearRegression()), X, y
        elif name != "RKHSLinearRegression":
            yield name, estimator, X, y


def cases():
    """Yield a name, an estimator, X, y, and whatever else ``fit`` takes."""
    for case in plain_cases():
        yield *case, {}
    for kind, features, options in [
        ("gaussian", "several covariates groups weights", {}),
        ("student", "responses mask", {}),
        ("poisson", "offset groups", MODES["paper"]),
        ("negative_binomial", "curve", {}),
        ("gamma", "covariates", {"cv": 3}),
        ("binary", "gaps", {"imputer": skfda_fblr.PACEImputer()}),
        ("classes", "groups", {}),
        ("gaussian", "", {"nonlinear": True}),
    ]:
        data = study(kind, features, n=28)
        name = " ".join([kind, features, *options])
        yield name, estimator_of(kind, **options), data.X, data.y, data.extras
    yield from dependent_cases()
    data = study("gaussian", "gaps covariates groups", n=40)
    X = data.X.assign(day=np.arange(40.0))
    options = {"smooth": {"day": 7}, "imputer": skfda_fblr.PACEImputer()}
    yield "smooth", model(**options), X, data.y, data.extras


def dependent_cases():
    """Yield the same for times, places, named columns and the later responses."""
    rng, rows, grids = np.random.default_rng(0), np.arange(36), [np.arange(3.0)] * 2
    values, signal = functions(rng, 36, grids)
    X, groups, visits = as_fdata(values, grids), rows % 6, rows // 6
    linear = signal + np.sin(rows / 4) + rng.normal(size=6)[groups]
    y, plain = respond("gaussian", linear, rng), model()
    dates = np.datetime64("2020-01-01") + rows
    places = {"lat": 40.0 + visits, "lon": 2.0 * groups}
    crossed = {"site": np.array(list("abcdef"))[groups], "year": visits}
    for name, extras in {
        "times with groups": {"groups": groups, "positions": dates},
        "visits": {"groups": groups, "positions": visits},
        "places": {"positions": places},
        "crossed groupings": {"groups": crossed},
    }.items():
        yield name, clone(plain), X, y, extras
    yield "no test", clone(plain), X[:4], y[:4], {}
    named = {"groups": "subject", "positions": "day", "offset": "base"}
    frame = pd.DataFrame({"X": X, "subject": groups, "day": rows, "base": rows / 36})
    yield "named columns", clone(plain), frame, y, named
    frame = pd.DataFrame({"X": X, "dose": 1.0 * (rows < 6)})
    uneven = signal + np.where(rows < 6, 5 * (-1) ** rows, 0.1 * rng.normal(size=36))
    yield "uneven noise", clone(plain), frame, uneven, {}
    frame = pd.DataFrame({"X": X, "tried": 20 + rows})
    shares = rng.binomial(frame.tried, expit(linear)) / frame.tried.to_numpy()
    yield "trials", model(family="binomial"), frame, shares, {"trials": "tried"}
    labels, times = respond("classes", linear, rng), {"positions": rows}
    yield "classes in time", estimator_of("classes"), X, labels, times
    events = np.zeros(36, [("event", bool), ("time", float)])
    events["event"], events["time"] = rows % 5 > 0, rng.exponential(np.exp(-linear))
    survival = skfda_fblr.FunctionalBilinearSurvival()
    yield "survival", survival, X, events, {"groups": groups}
    curves = np.outer(linear, [1, 2, 2, 1, 0]) + np.outer(signal, [2, 1, 0, -1, -2])
    curves = FDataGrid(curves + 0.3 * rng.normal(size=curves.shape))
    yield "curves", clone(plain), X, curves, {"groups": groups}


def numbers(value):
    """Flatten a result to the numbers in it."""
    if isinstance(value, list | tuple):
        return np.concatenate([[], *map(numbers, value)])
    if callable(value):
        grids = [np.linspace(*ends, 4) for ends in value.domain_range]
        value = value(grids, grid=True)
    return np.asarray(value, dtype=float).ravel()


def behaviour(fitted, X, y=None, offset=None, known=None):
    """Return everything that a user can get from a fitted model.

    What format 1 could not give is included only with y. ``known`` holds the samples'
    groups and positions.
    """
    X = pd.DataFrame(X) if isinstance(X, dict) else X
    offset = {} if offset is None else {"offset": offset}
    found = {name: getattr(fitted, name) for name in RESULTS if hasattr(fitted, name)}
    found |= predictions(fitted, X, offset)
    if known:
        told = predictions(fitted, X, offset | known)
        found |= {f"known {name}": value for name, value in told.items()}
    if hasattr(fitted, "group_effects_"):
        found["group effects"] = fitted.group_effects_
    predictors = getattr(fitted, "predictors_", {})
    for name, results in predictors.items():
        prefix, bands = f"{name} " * (len(predictors) > 1), results.confidence_bands()
        found[f"{prefix}bands"] = [[*b.factors, b.coef] for b in np.atleast_1d(bands)]
        found[f"{prefix}path"] = results.tuning_path_ or 0
    if predictors and y is not None:
        found |= findings(fitted, X, y, offset)
    return {
        name: numbers(value).tolist()
        for name, value in found.items()
        if value is not None
    }


def predictions(fitted, X, given):
    found = {
        method: getattr(fitted, method)(X, **given)
        for method in PREDICTIONS
        if hasattr(fitted, method)
    }
    if hasattr(fitted, "classes_") and found["predict"].dtype.kind in "OU":
        found["predict"] = np.searchsorted(fitted.classes_, found["predict"])
    return found


def findings(fitted, X, y, offset):
    summary = fitted.summary()
    found = {
        "summary": [getattr(summary, name) for name in TABLES],
        "terms": fitted.predict_terms(X, **offset),
        "diagnosis": fitted.diagnose(X, y, **offset),
        "replicates": fitted.replicates_,
    }
    for name, results in fitted.predictors_.items():
        found[f"{name} results"] = [getattr(results, each) for each in OWN_RESULTS]
        if not fitted.nonlinear:
            found[f"{name} effect"] = fitted.effect({}, predictor=name)
    return found


def further_results(fitted, X, y=None, offset=None, known=None):
    """Return the public results that ``behaviour`` leaves out, as numbers or text."""
    X = pd.DataFrame(X) if isinstance(X, dict) else X
    given = {} if offset is None else {"offset": offset}
    names = [name for name in dir(fitted) if name[-1] == "_" and name[0] != "_"]
    names = set(names) - {*RESULTS, *OWN_RESULTS, "predictors_", "tuning_path_"}
    asks = {name: partial(getattr, fitted, name) for name in names}
    for name, results in getattr(fitted, "predictors_", {}).items():
        options = {"simultaneous": True, "width": 0.1, "predictor": name}
        asks[f"{name} wide bands"] = partial(fitted.confidence_bands, **options)
        asks[f"{name} channels"] = partial(fitted.channel_curves, predictor=name)
        for each in set(dir(results)) & names:
            asks[f"{name} {each}"] = partial(getattr, results, each)
    asks |= {
        "std": lambda: fitted.predict(X, return_std=True, **given),
        "mean": lambda: fitted.predict_interval(X, 0.8, of="mean", **given),
        "decision": lambda: fitted.decision_function(X, **given),
        "score": lambda: fitted.score(X, y, **given),
        "words": lambda: [fitted.summary().data, fitted.summary().model],
    }
    found = {}
    for name, ask in asks.items():
        # Not every model has every result.
        with suppress(AttributeError, TypeError, ValueError):
            found[name] = flattened(ask())
    return found


def flattened(value):
    """Return a list of the numbers and texts in a result."""
    if isinstance(value, dict):
        value = list(value.values())
    if is_dataclass(value) and not hasattr(value, "fit"):
        value = list(vars(value).values())
    if isinstance(value, list | tuple):
        return [item for part in value for item in flattened(part)]
    try:
        return numbers(value).tolist()
    except (AttributeError, TypeError, ValueError):
        return [value if isinstance(value, str) else type(value).__name__]


def private_names(fitted):
    """Return the names of ours in a model's pickle, but for public classes'."""
    public = {
        f"{value.__module__} {name}"
        for package in (skfda_fblr, baselines, rkhs)
        for name, value in vars(package).items()
        if name in package.__all__ and isinstance(value, type)
    }
    # This protocol spells out each name where it is used.
    stored = pickle.dumps(fitted, protocol=2)
    named = {arg for op, arg, _ in pickletools.genops(stored) if op.name == "GLOBAL"}
    return {name for name in named if name.startswith("skfda_fblr")} - public


if __name__ == "__main__":
    stored, further = {}, {}
    for name, estimator, X, y, extras in cases():
        if not set(sys.argv[1:]) <= set(name.split()):
            continue
        fitted = estimator.fit(X, y, **extras)
        values = {k: v for k, v in extras.items() if not isinstance(v, str)}
        known = {k: v for k, v in values.items() if k in ("groups", "positions")}
        given = y, values.get("offset"), known
        # A DataFrame's own pickle may not outlive its version of pandas.
        if isinstance(X, pd.DataFrame):
            X = {
                key: column.array if isinstance(column.array, FData) else list(column)
                for key, column in X.items()
            }
        stored[name] = fitted, X, *given, behaviour(fitted, X, *given)
        further[name] = further_results(fitted, X, *given)
    for suffix, content in ("", stored), ("_further", further):
        stem = "_".join([f"format{FORMAT_VERSION}", *sys.argv[1:]])
        path = Path(__file__).with_name(f"{stem}{suffix}.pkl.gz")
        with gzip.open(path, "xb") as file:
            pickle.dump(content, file, protocol=4)
