"""The rules of PACEImputer, and what stands in for each when it is switched off."""

from argparse import Namespace
from functools import partial
from typing import Any

import numpy as np

from benchmarks import common
from skfda_fblr._impute.pace import refine, scoring, solvers
from skfda_fblr._impute.pace.kernel import RowKernel, matern

from . import imputer_cases
from .switches import NOTHING, Switch, ablate, summary


def _unchanged(first: Any, *_: Any) -> Any:
    return first


def _no_marks(observations: Any, *_: Any) -> np.ndarray:
    return np.zeros(len(observations.t), dtype=bool)


def _no_step(kernel: RowKernel, batches: Any) -> RowKernel:
    kernel, start = refine._with_modes(kernel, batches)
    return kernel.freed(*start)


def _one_step(kernel: RowKernel, batches: Any, *_: Any) -> RowKernel:
    return refine.sketch(kernel, batches)


def _sample_spectrum(columns: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    values = np.hstack(columns)
    variances, modes = np.linalg.eigh(values @ values.T / values.shape[1])
    return variances.clip(0), modes


def _unrelated_rows(*given: Any) -> list[np.ndarray]:
    return [np.eye(len(given[-1][0]))] * 2


def _as_if_scattered(model: Any, *given: Any) -> Any:
    return scoring.improve(model._replace(borrow=False), *given)


def _middle_order(distance: np.ndarray, _: Any, length: float) -> np.ndarray:
    return matern(distance, np.eye(4)[1], length)


def _low_rank(rows: Any, columns: Any, seen: Any, rank: int = solvers.RANK) -> Any:
    pairs = solvers._leading_pairs(rows, columns, rank)
    return solvers.LowRank(rows, columns, seen, pairs)


# Each rule, and what switches it off in ``skfda_fblr._impute.pace``.
RULES: dict[str, Switch] = {
    "values far out of range": {"fit.far_out": _no_marks},
    "values that their row misses": {"fit.wild_cells": lambda *_: np.empty((0, 3))},
    "bound on what a row lends": {"joint._MAX_LOAN": np.inf},
    "a scale for each row": {"fit.row_spreads": lambda _, rows: np.ones(len(rows))},
    "scales that even out the noise": {"fit._evened": _unchanged},
    "mean and kernel in turn": {"fit._MAX_ROUNDS": 1},
    "choice of the mean's smoothness": {"mean.matern": _middle_order},
    "first step of the modes": {"fit.sketch": _no_step},
    "further steps of the modes": {"fit.refine": _one_step},
    "noise from quiet rows": {"fit.quiet_rows": _unchanged},
    "use of shared points": {"fit.tall_blocks": lambda *_: ([], 0.0)},
    "row variances from other samples": {
        "fit.row_spectrum": _sample_spectrum,
        "rows.row_spectrum": _sample_spectrum,
    },
    "start from completed rows": {"fit.completed_rows": _unrelated_rows},
    "likelihood of whole surfaces": {"fit.improve": _unchanged},
    "its steps of the kernel": {"scoring._step_kernel": _unchanged},
    "no such steps at shared points": {"fit.improve": _as_if_scattered},
    "exact solvers": {"joint.solver_for": _low_rank},
    "subset of rows": {"fit.within_budget": _unchanged},
    "subset of patterns": {"likelihood._thinned": _unchanged},
    "subset of samples": {"fit._affordable": _unchanged},
}
SWITCHES = {
    rule: {f"_impute.pace.{name}": value for name, value in switch.items()}
    for rule, switch in RULES.items()
}


def main(options: Namespace) -> None:
    """Print every error over that with all rules on, and a summary."""
    simulated: imputer_cases.Cases = {
        "tiny": partial(imputer_cases.plain, (8, 4, 8, 4), 1, 0.5, True)
    }
    real: imputer_cases.Cases = {}
    if not options.quick:
        simulated, real = imputer_cases.simulations(), imputer_cases.real_sets()
    errors, seconds = ablate(SWITCHES, simulated | real, options.jobs)
    print((errors / errors.loc[NOTHING]).round(2).to_string())
    kinds = {"simulations": list(simulated), "real sets": list(real)}
    common.report("ablation_imputer", summary(errors, seconds, kinds), options)
