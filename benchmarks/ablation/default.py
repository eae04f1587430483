"""What each rule of the default estimator is worth."""

from argparse import Namespace
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from benchmarks import common, dependence
from skfda_fblr import FunctionalBilinearRegression
from skfda_fblr._core.axis import kind_of
from skfda_fblr._core.rank_search import by_rank
from skfda_fblr.datasets import make_bilinear_regression

from .switches import NOTHING, Switch, ablate, summary

N_TEST = 500
WEIGHING, RANKS = "_core.weighing", "_core.rank_search"


def _first_of_each_rank(*given: Any) -> Iterator[list]:
    return (fits[:1] for fits in by_rank(*given))


def _no_circle(*given: Any) -> Any:
    return replace(kind_of(*given), period=None)


def _no_channels(*given: Any) -> Any:
    return replace(kind_of(*given), is_channels=False)


def _no_spreads(design: np.ndarray, axes: list, _: Any) -> list[None]:
    return [None] * len(axes)


def _no_growth(projections: list, data: Any, responses: list, _: Any) -> tuple:
    return projections, [[] for _ in responses]


def _no_replicates(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return np.arange(len(rows)), np.arange(len(rows))


SWITCHES: dict[str, Switch] = {
    "the held-out veto": {f"{WEIGHING}._log_likelihood_ratio": lambda *_: (0.0, 1.0)},
    "pooled fits": {"_model.fit.search.with_pooled": list},
    "the smoother kernel": {"_core.priors._SMOOTHER": 1.0},
    "sums of terms": {f"{RANKS}._LARGEST_RANK": 0},
    "the whitened term": {f"{RANKS}.by_rank": _first_of_each_rank},
    "scaling by spread": {"_model.prepare.projection.site_spreads": _no_spreads},
    "circles": {"_model.prepare.axes.kind_of": _no_circle},
    "channels": {"_model.prepare.axes.kind_of": _no_channels},
    "growth of the bases": {"_model.fit.fitting.grow_bases": _no_growth},
    "replicates": {"_model.prepare.dependence.find_replicates": _no_replicates},
}


def _root_mean(risk: partial, seeds: range) -> float:
    return float(np.sqrt(np.mean([risk(seed) for seed in seeds])))


def _risk(X: Any, signal: np.ndarray, noise: float, seed: int) -> float:
    n = len(signal) - N_TEST
    y = signal[:n] + noise * np.random.default_rng([seed, 1]).normal(size=n)
    model = FunctionalBilinearRegression().fit(X[:n], y)
    return float(np.mean((model.predict(X[n:]) - signal[n:]) ** 2))


def setting_risk(setting: int, n: int, seed: int) -> float:
    """Return the excess risk in one of the paper's settings."""
    X, signal = make_bilinear_regression(
        n + N_TEST, setting=setting, n_points=30, noise=0, random_state=seed
    )
    return _risk(X, signal, 0.5, seed)


def edge_risk(side: int, seed: int) -> float:
    """Return that for a coefficient with sharp edges, beside white noise."""
    X = np.random.default_rng(seed).normal(size=(600 + N_TEST, side, side))
    box = X[:, side // 3 : side // 2, side // 5 : side // 2]
    return _risk(X, box.sum(axis=(1, 2)) / np.sqrt(box[0].size), 0.3, seed)


def dependent_risk(case: Any, seed: int) -> float:
    """Return that for subjects with a signal of some strength, or for replicates."""
    study = dependence.spoiled if isinstance(case, str) else dependence.subjects
    return study(case, seed)["risk"]


def real_error(data: common.Samples) -> float:
    """Return the held-out RMSE."""
    errors = []
    for train, test in common.folds(data):
        model = FunctionalBilinearRegression().fit(
            train.X, train.y, groups=train.groups
        )
        errors.append(model.predict(test.X) - test.y)
    return common.rmse(np.concatenate(errors), 0)


def main(options: Namespace) -> None:
    """Print every error over that with all rules on, and a summary."""
    risks = {
        f"setting {each}": partial(setting_risk, each, 128) for each in range(1, 7)
    }
    risks |= {
        "subjects": partial(dependent_risk, 1),
        "subjects, no signal": partial(dependent_risk, 0),
        "triplicates": partial(dependent_risk, "unlabelled triplicates"),
        "bootstrap sample": partial(dependent_risk, "bootstrap sample"),
    }
    cases = {
        name: partial(_root_mean, r, range(1000, 1005)) for name, r in risks.items()
    }
    for side in 60, 80:
        cases[f"edge {side}"] = partial(_root_mean, partial(edge_risk, side), range(1))
    if options.quick:
        cases = {"tiny": partial(setting_risk, 1, 30, 0)}
    kinds = {"simulations": list(cases)}
    for kind, names in (
        ("12 sets", common.REGRESSION_SETS),
        ("kept back", common.KEPT_BACK_SETS),
    ):
        sets = {} if options.quick else common.real_sets(names, options)
        cases |= {name: partial(real_error, data) for name, data in sets.items()}
        kinds[kind] = list(sets)
    errors, seconds = ablate(SWITCHES, cases, options.jobs)
    print((errors / errors.loc[NOTHING]).T.round(2).to_string())
    common.report("ablation_default", summary(errors, seconds, kinds), options)
