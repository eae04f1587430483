"""A fitted model's findings, on one page."""

import textwrap
from dataclasses import dataclass
from html import escape
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import log_expit, softmax
from sklearn.base import is_classifier

from ..._core.families import Binomial
from ..._core.significance import SMALLEST_P
from ..fitted.hazard import Hazard
from ..fitted.results import Equation
from .notes import notes_on

_LEVEL = 0.95
_ESTIMATES = {
    "noise_variance_": "noise variance",
    "dispersion_": "dispersion",
    "degrees_of_freedom_": "degrees of freedom of t",
}
_RANGE_UNITS = dict.fromkeys(["date", "zoned", "span"], " (days)") | {"sphere": " (km)"}


@dataclass(frozen=True, repr=False)
class Summary:
    """What ``summary`` returns. It prints as text, and in a notebook as HTML.

    With several responses or classes, the tables have a first index level for them.
    Classes share one row of ``predictors``, and one of ``held_out``.

    Attributes:
        data: The samples, in a line.
        model: The model, in a line.
        held_out: The error of predictions for samples, or groups, that were left out.
            The kernels and penalties were tuned on all of them, so it is a little
            optimistic.
        predictors: For each functional predictor, its effective degrees of freedom
            (``dof``), its number of ``terms``, and the ``p_value`` of a test that it
            has no effect beside the rest of the model.
        covariates: For each covariate, its ``coef``, ``std_error``, 95% limits
            (``lower``, ``upper``) and ``p_value``.
        variances: The estimates for the noise, the groups, and a process in time or
            space, whose correlation falls to 1/e over its ``range``.
        notes: Sentences on what a reader should know.
    """

    data: str
    model: str
    held_out: pd.DataFrame
    predictors: pd.DataFrame
    covariates: pd.DataFrame
    variances: pd.DataFrame
    notes: list[str]

    def _tables(self) -> list[tuple[str, pd.DataFrame]]:
        tables = {
            "Held-out error": self.held_out,
            "Functional predictors": self.predictors,
            "Covariates": self.covariates,
            "Variances": self.variances,
        }
        return [(title, table) for title, table in tables.items() if table.size]

    def __repr__(self) -> str:
        heading = f"Data:  {self.data}", f"Model: {self.model}"
        parts = [
            "\n".join(textwrap.fill(x, 80, subsequent_indent=" " * 7) for x in heading)
        ]
        parts += [
            f"{title}\n{_as_text(table).to_string()}" for title, table in self._tables()
        ]
        if self.notes:
            lines = [
                textwrap.fill(f"- {note}", 80, subsequent_indent="  ")
                for note in self.notes
            ]
            parts.append("\n".join(["Notes", *lines]))
        return "\n\n".join(parts)

    def _repr_html_(self) -> str:
        data, model = escape(self.data), escape(self.model)
        parts = [f"<p><b>Data:</b> {data}<br><b>Model:</b> {model}</p>"]
        parts += [
            f"<p><b>{title}</b></p>{_as_text(table).to_html()}"
            for title, table in self._tables()
        ]
        if self.notes:
            items = "".join(f"<li>{escape(note)}</li>" for note in self.notes)
            parts.append(f"<p><b>Notes</b></p><ul>{items}</ul>")
        return "<div>" + "\n".join(parts) + "</div>"


def summarise(model: Any) -> Summary:
    """Return the summary of a fitted regressor or classifier."""
    equations, names = model._equations, model._outcome_names()
    if names.name == "response" and not model._response_names and len(names) == 1:
        names = pd.Index(["y"])
    if _is_logistic_classifier(model):
        predictors, held_out = _predictors(model, equations), _class_errors(equations)
    else:
        predictors = model._joined([_predictors(model, [each]) for each in equations])
        held_out = pd.DataFrame(list(map(_errors, equations)), index=names)
    estimates = {
        title: np.atleast_1d(getattr(model, name))
        for name, title in _ESTIMATES.items()
        if hasattr(model, name)
    }
    if equations[0].family.is_least_squares:
        estimates.pop("dispersion", None)
    estimates |= _components(model)
    return Summary(
        _data_line(model),
        _model_line(model),
        held_out,
        predictors,
        model._joined([_covariates(model, each) for each in equations]),
        pd.DataFrame(estimates, index=names),
        notes_on(model, predictors, held_out),
    )


def _is_logistic_classifier(model: Any) -> bool:
    return is_classifier(model) and not model._equations[0].family.has_units


def _components(model: Any) -> dict[str, Any]:
    """Return the variance of each grouping, and the variance and range of a process."""
    sampling, review = model._layout.sampling, model._equations[0].review
    variances, found = np.atleast_1d(model.group_variance_), {}
    if len(sampling.groupings) > 1:
        for each, column in zip(
            sampling.groupings, np.atleast_2d(variances).T, strict=True
        ):
            name = each.name if isinstance(each.name, str) else f"groups[{each.name}]"
            found[f"{name} variance"] = column
    elif variances.any() or (review and review.n_groups):
        found["group variance"] = variances
    processes = [
        i for i, s in enumerate(sampling.sources) if s in ("process", "visits")
    ]
    if not processes:
        return found
    rows = [
        e.kriging.variances[processes] * [e.kriging.family.dispersion * e.scale**2, 1]
        if e.kriging
        else [[0.0, np.nan]] * len(processes)
        for e in model._equations
    ]
    parts, lengths = np.transpose(rows)
    name = "spatial" if sampling.position_kind in ("plane", "sphere") else "serial"
    found[f"{name} variance"] = parts.sum(axis=0)
    if len(processes) > 1:
        found["of it within groups"] = parts[-1]
    # The range is that of the larger process.
    length = np.choose(parts.argmax(axis=0), lengths)
    unit = _RANGE_UNITS.get(sampling.position_kind, "")
    return found | {f"range{unit}": np.where(parts.any(axis=0), length, np.nan)}


def _as_text(table: pd.DataFrame) -> pd.DataFrame:
    text = table.map(_short)
    if "p_value" in table:
        text["p_value"] = table["p_value"].map(_p_as_text)
    return text


def _p_as_text(p_value: float) -> str:
    return f"<{2 * SMALLEST_P:g}" if p_value < 2 * SMALLEST_P else f"{p_value:.2g}"


def _short(number: float) -> str:
    return f"{number:.0f}" if 1000 <= abs(number) < 1e6 else f"{number:.3g}"


def _data_line(model: Any) -> str:
    layout, review = model._layout, model._equations[0].review
    parts = [
        f"{each.name} on {' × '.join(map(str, each.domain.shape))} points"
        for each in layout.predictors
    ]
    if layout.covariates.encodings:
        parts.append(f"{len(layout.covariates.encodings)} covariate(s)")
    if review is not None:
        groups = f" in {review.n_groups} groups" if review.n_groups else ""
        if isinstance(model._equations[0], Hazard):
            groups += f", with {np.sum(review.y >= 0)} events"
        parts.insert(0, f"{len(review.y)} samples{groups}")
    return "; ".join(parts) + "."


def _model_line(model: Any) -> str:
    family = model._equations[0].family
    name = f"{family.name.replace('_', ' ')} family"
    if not family.has_units:
        name += ", logit link" if isinstance(family, Binomial) else ", log link"
    if _is_logistic_classifier(model):
        name = f"logistic, {len(model.classes_)} classes"
    if isinstance(model._equations[0], Hazard):
        name = "Cox's proportional hazards, in log hazard ratios"
    shape = "nonlinear" if model._layout.predictors[0].curve else "linear"
    criteria = dict.fromkeys(c.criterion for c in model._equations[0].coefficients)
    tuning = " and ".join(
        f"tuned by the {each}" if each else "fixed penalties" for each in criteria
    )
    return f"{name}; {shape} in X; {tuning.replace('negative log ', '')}."


def _predictors(model: Any, equations: list[Equation]) -> pd.DataFrame:
    rows = []
    for own in zip(*(each.coefficients for each in equations), strict=True):
        rows.append(
            {
                "dof": sum(
                    weight * dof for c in own for _, weight, _, dof in c.candidates
                ),
                "terms": max(int(c.terms[0].any(axis=1).sum()) for c in own),
                "p_value": own[0].p_value,
            }
        )
    return pd.DataFrame(rows, index=[each.name for each in model._layout.predictors])


def _covariates(model: Any, equation: Equation) -> pd.DataFrame:
    coef, error, dof = equation.covariate_effects(model._layout)
    half = equation.quantile(_LEVEL, dof) * error
    ratios = np.abs(coef) / np.maximum(error, 1e-300 + 1e-100 * np.abs(coef))
    table = {
        "coef": coef,
        "std_error": error,
        "lower": coef - half,
        "upper": coef + half,
    }
    table["p_value"] = 2 * stats.t.sf(ratios, dof)
    return pd.DataFrame(table, index=model._layout.covariates.names)


def _errors(equation: Equation) -> dict[str, float]:
    if (review := equation.review) is None:
        return {}
    if isinstance(equation, Hazard):
        return equation.errors()
    family, tested = equation.family, np.isfinite(review.held_out)
    y, weights, linear = (
        review.y[tested],
        review.weights[tested],
        review.held_out[tested],
    )
    squares = np.average((y - family.mean(linear)) ** 2, weights=weights)
    total = np.average((y - np.average(y, weights=weights)) ** 2, weights=weights)
    found = {"rmse": np.sqrt(squares), "r2": 1 - squares / total if total else np.nan}
    if not family.has_units:
        deviances = family.denominator * family.deviance(y, linear)
        found["deviance"] = np.average(deviances, weights=weights)
    return found


def _class_errors(equations: list[Equation]) -> pd.DataFrame:
    reviews = [each.review for each in equations if each.review]
    if not reviews:
        return pd.DataFrame()
    y, odds = np.array([r.y for r in reviews]), np.array([r.held_out for r in reviews])
    if len(reviews) == 1:
        y, odds = np.vstack([1 - y, y]), np.vstack([-odds, odds])
    tested = np.isfinite(odds).all(axis=0)
    y, weights = y[:, tested], reviews[0].weights[tested]
    chances = softmax(log_expit(odds[:, tested]), axis=0)
    losses = -np.log(np.maximum(np.sum(y * chances, axis=0), 1e-15))
    loss, shares = (
        np.average(losses, weights=weights),
        np.average(y, axis=1, weights=weights),
    )
    row = {
        "accuracy": np.average(
            chances.argmax(axis=0) == y.argmax(axis=0), weights=weights
        ),
        "log_loss": loss,
        "r2": 1 - loss / (stats.entropy(shares) or np.nan),
    }
    return pd.DataFrame([row], index=["class"])
