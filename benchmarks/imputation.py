"""Accuracy and speed of PACEImputer, and the paper's sparse experiment."""

from argparse import Namespace
from collections import defaultdict
from collections.abc import Callable
from itertools import islice, product
from time import process_time
from timeit import repeat

import numpy as np
import pandas as pd
from skfda import FDataGrid
from sklearn.impute import KNNImputer
from sklearn.model_selection import PredefinedSplit
from threadpoolctl import threadpool_limits

import skfda_fblr
from benchmarks import common
from skfda_fblr import PACEImputer
from skfda_fblr.datasets import (
    excess_risk,
    make_bilinear_regression,
    make_sparse,
    simulation_covariance,
)

CHANNELS = [
    ("air_quality", "cells"),
    ("hangzhou_metro", "cells"),
    ("foot_pressure", "columns"),
    ("adelaide", "cells"),
    ("chicago_deaths", "cells"),
    ("eeg", "cells"),
    ("racket_sports", "cells"),
]
RANKS = 2, 5, 10, 20


def values(surfaces: FDataGrid) -> np.ndarray:
    """Return surfaces as an (n, S, T) array."""
    return surfaces.data_matrix[..., 0]


def cpu_seconds(work: Callable[[], object], repeats: int) -> float:
    """Return the least processor time of several calls."""
    return min(repeat(work, timer=process_time, repeat=repeats, number=1))


def interpolate(sparse: np.ndarray, t: np.ndarray) -> np.ndarray:
    """Join each row's points by straight lines, holding the end values."""

    def fill(row: np.ndarray) -> np.ndarray:
        return np.interp(t, t[~np.isnan(row)], row[~np.isnan(row)])

    return np.apply_along_axis(fill, 2, sparse)


def oracle(sparse: np.ndarray, covariance: np.ndarray, noise: float) -> np.ndarray:
    """Return each row's conditional expectation under the true model."""
    result, scales = np.empty_like(sparse), np.diag(covariance)[:, None]
    for surface, out in zip(sparse, result, strict=True):
        seen = ~np.isnan(surface[0])
        variances, modes = np.linalg.eigh(covariance[np.ix_(seen, seen)])
        scores = surface[:, seen] @ modes * scales / (scales * variances + noise**2)
        out[:] = scores @ modes.T @ covariance[seen]
    return result


def simulated_errors(n: int, r_c: int, n_points: int, noise: float, seed: int) -> dict:
    """Return the squared errors on one simulated data set."""
    X, _ = make_bilinear_regression(n, r_c=r_c, random_state=seed)
    sparse = values(make_sparse(X, n_points, noise=noise, random_state=seed))
    t = X.grid_points[1]
    error, best, linear = (
        np.mean((result - values(X)) ** 2)
        for result in (
            values(PACEImputer().fit_transform(sparse)),
            oracle(sparse, simulation_covariance(t, r_c), noise),
            interpolate(sparse, t),
        )
    )
    case = {"r_c": r_c, "L": n_points, "noise": noise}
    return case | {"error": error, "oracle": error / best, "linear": error / linear}


def simulated(options: Namespace) -> None:
    """Compare with the oracle and with linear interpolation."""
    lengths, seeds = ([10], [100]) if options.quick else ([10, 30], range(100, 110))
    cases = product(
        *(([16], [1]) if options.quick else ([128], [1, 2])), lengths, [0.0, 0.5], seeds
    )
    runs = pd.DataFrame(common.run_all(simulated_errors, cases, options.jobs))
    columns = {
        "squared error": ("error", "mean"),
        "over oracle, mean": ("oracle", "mean"),
        "over oracle, worst": ("oracle", "max"),
        "over linear, mean": ("linear", "mean"),
        "over linear, worst": ("linear", "max"),
    }
    table = runs.groupby(["r_c", "L", "noise"], as_index=False).agg(**columns)
    common.report("imputation_simulated", table, options)


def real(options: Namespace) -> None:
    """Impute held-out samples of real data."""
    rows = []
    cases = [("weather_us", 6), ("weather_canada", 6), ("adelaide", 12), ("sugar", 3)]
    for name, n_points in cases[: 1 if options.quick else None]:
        if (loaded := common.load(name)) is None:
            continue
        X = loaded[0][:10] if options.quick else loaded[0]
        sparse, truth = make_sparse(X, n_points, random_state=100), values(X)
        folds = (
            PredefinedSplit([0, 1] * 5) if options.quick else common.protocol(len(X))
        )
        mean, std = np.empty((2, *truth.shape))
        for train, test in folds.split():
            imputer = PACEImputer().fit(sparse[train])
            results = imputer.transform(sparse[test], return_std=True)
            mean[test], std[test] = map(values, results)
            std[test] = np.sqrt(std[test] ** 2 + imputer.row_sigma2_[:, None])
        error = common.rmse(truth, mean)
        linear = common.rmse(truth, interpolate(values(sparse), X.grid_points[1]))
        hidden = np.isnan(values(sparse))
        rows.append(
            {
                "data": name,
                "points kept": f"{n_points} of {truth.shape[2]}",
                "RMSE": error,
                "linear RMSE": linear,
                "ratio": error / linear,
                "95% coverage": np.mean((np.abs(mean - truth) < 1.96 * std)[hidden]),
            }
        )
    if rows:
        common.report("imputation_real", pd.DataFrame(rows), options)


def probabilistic_pca(train: np.ndarray, test: np.ndarray, rank: int) -> np.ndarray:
    """Fit Tipping and Bishop's model by EM to rows with NaN, and complete others."""
    mean = np.nansum(train, axis=0) / np.isfinite(train).sum(axis=0).clip(1)
    seen, centred = np.isfinite(train) * 1.0, np.nan_to_num(train - mean)
    _, sizes, axes = np.linalg.svd(centred, full_matrices=False)
    loadings = axes[:rank].T * sizes[:rank] / np.sqrt(len(train)) / seen.mean()
    noise, unit = np.sum(centred**2) / seen.sum() / 2, np.eye(rank)

    def posterior(data: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        products = np.einsum("ci,cj->cij", loadings, loadings) / noise
        covariance = np.linalg.inv(np.tensordot(np.isfinite(data), products, 1) + unit)
        pulls = np.nan_to_num(data - mean) @ loadings / noise
        return np.einsum("nij,nj->ni", covariance, pulls), covariance

    for _ in range(30):
        scores, covariance = posterior(train)
        moments = covariance + np.einsum("ni,nj->nij", scores, scores)
        links, moments = centred.T @ scores, np.tensordot(seen.T, moments, 1)
        loadings = np.linalg.solve(moments + 1e-6 * unit, links[..., None])[..., 0]
        noise = (np.sum(centred**2) - np.sum(loadings * links)) / seen.sum()
    return mean + posterior(test)[0] @ loadings.T


def channel_errors(name: str, gaps: str, quick: bool) -> dict | None:
    """Return each method's held-out RMSE with 70% hidden, in each row's spread."""
    if (loaded := common.load(name)) is None:
        return None
    X = loaded[0][:60] if quick else loaded[0][:1000]
    truth, rng = values(X), np.random.default_rng(100)
    spread = np.std(truth - truth.mean(axis=0), axis=(0, 2))[:, None]
    varies, spread = spread > 0, np.where(spread > 0, spread, 1)
    draws = rng.random(
        (len(X), 1 if gaps == "columns" else len(spread), truth.shape[2])
    )
    sparse = np.where(draws < 0.7, np.nan, truth)
    flat = (sparse / spread).reshape(len(X), -1)
    results: dict = defaultdict(lambda: np.full(truth.shape, np.nan))
    for train, test in islice(common.protocol(len(X)).split(), 1 if quick else None):
        for label, pooled in ("PACEImputer", False), ("pooled", True):
            imputer = PACEImputer(pooled=pooled, grid_points=X.grid_points)
            results[label][test] = values(
                imputer.fit(sparse[train]).transform(sparse[test])
            )
        neighbours = KNNImputer(keep_empty_features=True).fit(flat[train])
        rivals = {"KNNImputer": neighbours.transform(flat[test])}
        for rank in RANKS:
            rivals[rank] = probabilistic_pca(flat[train], flat[test], rank)
        for label, filled in rivals.items():
            results[label][test] = filled.reshape(truth[test].shape) * spread
    hidden = np.isnan(sparse) & varies
    errors = {
        label: np.sqrt(np.nanmean(((result - truth) / spread)[hidden] ** 2))
        for label, result in results.items()
    }
    best = min(errors.pop(rank) for rank in RANKS)
    return {"data": name, "hidden": gaps} | errors | {"probabilistic PCA": best}


def channels(options: Namespace) -> None:
    """Compare with the paper's version, nearest neighbours and probabilistic PCA."""
    cases = [
        (*case, options.quick) for case in CHANNELS[: 1 if options.quick else None]
    ]
    rows = list(filter(None, common.run_all(channel_errors, cases, options.jobs)))
    if rows:
        common.report("imputation_channels", pd.DataFrame(rows), options)


def pipeline_risks(settings: list[int], n: int, length: int, seed: int) -> list[dict]:
    """Return the excess risk by setting. They share X, so it is imputed once."""
    risks, imputed = [], None
    for setting in settings:
        X, y, truth = make_bilinear_regression(
            n, setting=setting, return_truth=True, random_state=seed
        )
        if imputed is None and length < 100:
            sparse = make_sparse(X, length, random_state=seed)
            imputed = PACEImputer().fit_transform(sparse)
        model = skfda_fblr.FunctionalBilinearRegression(random_state=seed)
        risk = excess_risk(model.fit(X if imputed is None else imputed, y), truth)
        risks.append({"setting": setting, "n": n, "L": length, "risk": risk})
    return risks


def pipeline(options: Namespace) -> None:
    """Repeat the paper's experiment on surfaces that are not fully observed."""
    settings, sizes, seeds = [1, 2, 3, 4, 5, 6], [32, 128, 512], range(100, 110)
    if options.quick:
        settings, sizes, seeds = [1], [32], range(100, 102)
    lengths = [10, 100] if options.quick else [10, 30, 50, 100]
    cases = product([settings], sizes, lengths, seeds)
    results = common.run_all(pipeline_risks, cases, options.jobs)
    runs = pd.DataFrame([row for rows in results for row in rows])
    cells = runs.groupby(["setting", "n", "L"])["risk"].agg(
        lambda risk: f"{risk.mean():.3g} ± {risk.sem():.2g}"
    )
    table = cells.unstack().add_prefix("L = ").rename(columns={"L = 100": "dense"})
    common.report("imputation_pipeline", table.reset_index(), options)


def speed(options: Namespace) -> None:
    """Time fitting and imputing against fdatools, on the same pooled rows."""
    try:
        from fdatools.sparse import PACE
    except ImportError:
        print("Skipped the comparison of speed: pip install fdatools.")
        return
    X, _ = make_bilinear_regression(4 if options.quick else 128, random_state=100)
    t, rows, repeats = X.grid_points[1], [], 1 if options.quick else 3
    for noise in [0.5] if options.quick else [0.0, 0.5]:
        sparse = make_sparse(X, 10, noise=noise, random_state=100)
        pooled = values(sparse).reshape(-1, len(t))
        curves = [row[~np.isnan(row)] for row in pooled]
        times = [t[~np.isnan(row)] for row in pooled]
        ours = cpu_seconds(lambda X=sparse: PACEImputer().fit_transform(X), repeats)
        theirs = cpu_seconds(lambda x=curves, t=times: PACE().fit(x, t=t), repeats)
        rows.append(
            {
                "noise": noise,
                "PACEImputer, s": ours,
                "fdatools, s": theirs,
                "times faster": theirs / ours,
            }
        )
    common.report("imputation_speed", pd.DataFrame(rows), options)


def main() -> None:
    """Run the chosen parts."""
    parts = {p.__name__: p for p in (simulated, real, channels, pipeline, speed)}
    parser = common.parser(__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    options = parser.parse_args()
    with threadpool_limits(1):
        for name in options.only:
            parts[name](options)


if __name__ == "__main__":
    main()
