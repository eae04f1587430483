"""The rules of PACEImputer, and what stands in for each when it is switched off."""

from typing import Any

import numpy as np

from skfda_fblr._impute.pace import fit, row_kernel, separable, solvers
from skfda_fblr._impute.pace.process import RowKernel

# The switch that calls this replaces it in its module.
_fit_covariances = fit._fit_covariances


def _unchanged(first: Any, *_: Any) -> Any:
    return first


def _no_marks(observations: Any, *_: Any) -> np.ndarray:
    return np.zeros(len(observations.t), dtype=bool)


def _scales_of_residuals(initial: Any, *given: Any) -> Any:
    return _fit_covariances(initial._replace(errors=initial.residuals), *given)


def _no_first_step(kernel: Any, batches: Any, n_steps: Any, floor: float = 0) -> Any:
    return row_kernel.free_modes(kernel, batches, 0 if n_steps else None, floor)


def _sample_spectrum(columns: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    values = np.hstack(columns)
    variances, modes = np.linalg.eigh(values @ values.T / values.shape[1])
    return variances.clip(0), modes


def _unrelated_unless_shared(model: Any, *given: Any) -> Any:
    linked = separable.link_rows(model, *given)
    return linked if linked.borrow else model


def _as_if_scattered(model: Any, *given: Any) -> Any:
    return separable.fit_jointly(model._replace(borrow=False), *given)


def _middle_order(_: Any, length: float, nugget: float) -> RowKernel:
    return RowKernel(np.eye(4)[1], length, nugget)


def _low_rank(prior: Any, rows: Any, columns: Any, seen: Any) -> solvers.LowRank:
    return solvers.LowRank(rows, columns, seen, prior._leading_pairs)


def _no_blocks(*_: Any) -> tuple[list, float]:
    return [], 0.0


# Each rule, and what switches it off in ``skfda_fblr._impute.pace``.
SWITCHES = {
    "values far out of range": {"fit._range_outliers": _no_marks},
    "values that their row misses": {"fit._residual_outliers": _no_marks},
    "winsorised rows": {"joint._MAX_ROW_SIZE": np.inf},
    "constant rows": {"fit._constant_rows": _no_marks},
    "a scale for each row": {"fit._row_scales": lambda _, rows: np.ones(len(rows))},
    "scales that even out the noise": {"fit._fit_covariances": _scales_of_residuals},
    "mean and kernel in turn": {"fit._MAX_ROUNDS": 1},
    "choice of the mean's smoothness": {"mean.RowKernel": _middle_order},
    "first step of the modes": {"fit.free_modes": _no_first_step},
    "further steps of the modes": {"row_kernel._choose_steps": lambda *_: 1},
    "noise from the weakest modes": {"fit.weakest_modes": _unchanged},
    "use of shared points": {
        "fit.tall_blocks": _no_blocks,
        "separable.tall_blocks": _no_blocks,
    },
    "row variances from other samples": {"separable.row_spectrum": _sample_spectrum},
    "start from completed rows": {"fit.link_rows": _unrelated_unless_shared},
    "likelihood of whole surfaces": {"fit.fit_jointly": _unchanged},
    "its steps of the kernel": {"separable._step_kernel": _unchanged},
    "no such steps at shared points": {"fit.fit_jointly": _as_if_scattered},
    "exact solvers": {"joint.Conditioner._solver": _low_rank},
}
