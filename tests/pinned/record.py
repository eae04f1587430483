"""Record results on a spread of options: ``python -m tests.pinned.record NAME...``.

Record a case again only when its result is meant to change, and say why in the commit.
"""

import json
import sys
from pathlib import Path

import numpy as np
import pandas as pd
from skfda.representation.basis import BSplineBasis

from skfda_fblr import (
    FunctionalBilinearClassifier,
    FunctionalMultilinearRegression,
    PACEImputer,
)
from skfda_fblr.datasets import simulation_covariance
from skfda_fblr.rkhs import PeriodicKernel
from tests.estimators.studies import FAMILIES, estimator, study
from tests.helpers import FIXED, MODES, PAPER, model, surfaces
from tests.pickles.store import behaviour, dependent_cases

FILE = Path(__file__).with_name("results.json")


def cases():
    """Return an estimator, X, y, the weights and perhaps more for fit, by name."""
    X, y = surfaces(50, (12, 8), setting=5)
    rng = np.random.default_rng(0)
    options = MODES | {
        "cv": PAPER | {"smoothing_parameter": "cv", "cv": 3},
        "igcv of any rank": {"smoothing_parameter": "igcv"},
        "full by igcv": {"n_components": "full", "smoothing_parameter": "igcv"},
        "deflation by evidence": {"deflation": True},
        "ridge start": PAPER | {"init": "ridge"},
        "known covariance": FIXED | {"covariance": simulation_covariance_of},
        "periodic": {"regularization": (None, PeriodicKernel())},
        "basis": {"coef_basis": BSplineBasis(n_basis=6)},
        "no intercept": {"fit_intercept": False},
    }
    found = {name: (model(**each), X, y, None) for name, each in options.items()}
    frame = pd.DataFrame({"X": X, "age": rng.normal(size=50)})
    for mode in "default", "paper":
        found[f"{mode} with covariates"] = model(mode), frame, y, rng.random(50)
    found["many samples"] = model(), *surfaces(200, (9, 7), setting=6), None
    found["fine grid"] = model(), *surfaces(300, (40, 40), setting=3), None
    volumes = X.data_matrix * [1, 2, 3] + rng.normal(size=(50, 12, 8, 3))
    found["volumes"] = FunctionalMultilinearRegression(), volumes, y, None
    labels = y + 10 * rng.logistic(size=50) > 0
    for name, each in {
        "classes": {},
        "classes, paper": PAPER,
        "classes, fixed": FIXED,
        "classes, squared": PAPER | {"loss": "squared"},
    }.items():
        found[name] = FunctionalBilinearClassifier(**each), X, labels, None
    for kind, features, each in [
        *((family, "offset", {}) for family in FAMILIES[1:]),
        *((kind, "groups", {}) for kind in ("gaussian", "poisson", "binary")),
        ("gaussian", "several covariates", {}),
        ("gaussian", "", {"nonlinear": True}),
        ("gaussian", "gaps", {"imputer": PACEImputer()}),
        ("classes", "covariates", {}),
        ("classes", "groups", {}),
    ]:
        data, name = study(kind, features), " ".join([kind, *features.split(), *each])
        found[name] = estimator(kind, **each), data.X, data.y, None, data.extras
    for name, unfitted, X, y, extras in dependent_cases():
        found[name] = unfitted, X, y, None, extras
    return found


def simulation_covariance_of(s, t):
    return simulation_covariance(np.ravel(s))


def result(unfitted, X, y, weights, extras=()):
    """Return a dozen numbers of each thing that a user can get from the fit."""
    extras = dict(extras)
    fitted = unfitted.fit(X, y, weights, **extras)
    values = {k: v for k, v in extras.items() if not isinstance(v, str)}
    known = {k: v for k, v in values.items() if k in ("groups", "positions")}
    found = behaviour(fitted, X, offset=values.get("offset"), known=known)
    found["p-values"] = fitted.summary().predictors["p_value"].tolist()
    return {
        name: [float(f"{x:.8g}") for x in values[:: len(values) // 12 + 1]]
        for name, values in found.items()
    }


if __name__ == "__main__":
    pinned = json.loads(FILE.read_text()) if FILE.exists() else {}
    every = cases()
    pinned |= {name: result(*every[name]) for name in sys.argv[1:] or every}
    lines = [f"{json.dumps(name)}: {json.dumps(each)}" for name, each in pinned.items()]
    FILE.write_text("{\n" + ",\n".join(lines) + "\n}\n")
