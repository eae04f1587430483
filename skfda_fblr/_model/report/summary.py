"""A fitted model's findings on one page: tables, and notes in plain sentences."""

import re
import textwrap
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cache, partial
from html import escape
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import log_expit, softmax
from sklearn.base import is_classifier

from ..._core.families import Binomial
from ..._core.significance import SMALLEST_P
from ..._input.surfaces import CHANNEL
from ..._runtime.deferred import HasDeferred, deferred
from ..fit.calibration import OUTLIER_LIMIT, listed
from ..fitted.hazard import CoxResult
from ..fitted.response_basis import ResponseCurves
from ..fitted.results import SIGNIFICANT, STORED_TOO_EARLY, Result
from ..prepare.dependence import FEWEST_DISTINCT
from .bands import effective_dof
from .diagnostics import studentised
from .effects import category_table, covariate_table
from .results import PredictorResults

_LEVEL = 0.95
_ESTIMATES = {
    "noise_variance_": "noise variance",
    "dispersion_": "dispersion",
    "degrees_of_freedom_": "degrees of freedom of t",
}
_RANGE_UNITS = dict.fromkeys(["date", "zoned", "span"], " (days)") | {"sphere": " (km)"}
_MOST_PRINTED = 20
_NOTABLE_WIDENING = 1.15
# Held-out predictions under this R² are of no use. One sample can ruin a Cox model's,
# so its concordance c must be as low: (2 c - 1)² is a squared rank correlation.
_USELESS_R2, _USELESS_CONCORDANCE = 0.02, 0.57


@dataclass(frozen=True, repr=False)
class Summary(HasDeferred):
    """What ``summary`` returns. It prints as text, and in a notebook as HTML.

    With several responses or classes, the tables have a first index level for them.
    Classes share one row of ``predictors``, and one of ``held_out``. That table and the
    notes take several fits' time, and are computed when they are first read.

    Attributes:
        data: The samples, in a line.
        model: The model, in a line.
        held_out: The error of predictions for samples, or groups, that were left out.
            The model is tuned and fitted again without each of five folds.
        predictors: For each functional predictor, its effective degrees of freedom
            (``dof``), its number of ``terms``, and the ``p_value`` of a test that it
            has no effect beside the rest of the model.
        covariates: For each covariate, its ``coef``, ``std_error``, 95% limits
            (``lower``, ``upper``) and ``p_value``.
        variances: The estimates for the noise, the groups, and a process in time or
            space, whose correlation falls to 1/e over its ``range``.
        notes: Sentences on what a reader should know.
        smooths: For each covariate that ``smooth`` names, its ``dof``, and the
            ``p_value`` of a test that it has no effect, straight or curved.
        categories: For each category, the number of its coefficients (``dof``), and
            the ``p_value`` of a test that they are all zero.
    """

    data: str
    model: str
    held_out: pd.DataFrame
    predictors: pd.DataFrame
    covariates: pd.DataFrame
    variances: pd.DataFrame
    notes: list[str]
    smooths: pd.DataFrame = field(default_factory=pd.DataFrame)
    categories: pd.DataFrame = field(default_factory=pd.DataFrame)

    def __getstate__(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in vars(self)}

    def _tables(self) -> list[tuple[str, pd.DataFrame]]:
        """Return the tables that are not empty, as text, each with its title."""
        title, count = "Covariates", len(self.covariates)
        if count > _MOST_PRINTED:
            title += f" (the first {_MOST_PRINTED} of {count})"
        # One coefficient is its own joint test.
        categories = self.categories[self.categories.get("dof", pd.Series()) > 1]
        tables = {
            "Held-out error": self.held_out,
            "Functional predictors": self.predictors,
            "Smooth covariates": self.smooths,
            title: self.covariates.head(_MOST_PRINTED),
            "Categories": categories.head(_MOST_PRINTED),
            "Variances": self.variances,
        }
        return [(title, _as_text(x)) for title, x in tables.items() if x.size]

    def __repr__(self) -> str:
        heading = f"Data:  {self.data}", f"Model: {self.model}"
        parts = [_wrapped(heading, indent=7)]
        parts += [f"{title}\n{table.to_string()}" for title, table in self._tables()]
        if self.notes:
            parts.append("Notes\n" + _wrapped([f"- {x}" for x in self.notes], indent=2))
        return "\n\n".join(parts)

    def _repr_html_(self) -> str:
        data, model = escape(self.data), escape(self.model)
        parts = [f"<p><b>Data:</b> {data}<br><b>Model:</b> {model}</p>"]
        for title, table in self._tables():
            parts.append(f"<p><b>{title}</b></p>{table.to_html()}")
        if self.notes:
            items = "".join(f"<li>{escape(note)}</li>" for note in self.notes)
            parts.append(f"<p><b>Notes</b></p><ul>{items}</ul>")
        return "<div>" + "\n".join(parts) + "</div>"


def summarise(model: Any) -> Summary:
    """Return the summary of a fitted regressor or classifier."""
    # What is deferred must describe this fit, even if the model is fitted again.
    model, original = object.__new__(type(model)), model
    vars(model).update(vars(original))
    results, names = model._results, model._outcome_names()
    if names.name == "response" and not model._response_names and len(names) == 1:
        names = pd.Index(["y"])
    are_classes = _is_logistic_classifier(model)
    tested = [results] if are_classes else [[result] for result in results]

    @cache
    def held_out() -> pd.DataFrame:
        if are_classes:
            return _class_errors(results)
        return pd.DataFrame(list(map(_errors, results)), index=names)

    predictors = model._joined([_predictors(model, together) for together in tested])
    estimates = {
        title: np.atleast_1d(getattr(model, name))
        for name, title in _ESTIMATES.items()
        if hasattr(model, name)
    }
    if results[0].family.is_least_squares:
        estimates.pop("dispersion", None)
    estimates |= _random_effects(model)
    return Summary(
        _data_line(model),
        _model_line(model),
        deferred(lambda: held_out().copy()),
        predictors.copy(),
        model._joined([covariate_table(model._schema, e, _LEVEL) for e in results]),
        pd.DataFrame(estimates, index=names),
        deferred(lambda: _notes(model, predictors, held_out())),
        model._joined([_smooths(model, together) for together in tested]),
        model._joined([category_table(model._schema, result) for result in results]),
    )


def summarise_curves(model: Any, curves: ResponseCurves) -> Summary:
    """Sum the findings of a model of the components' scores over the whole curve."""
    of_scores, count = summarise(model), len(model._results)
    # The first component holds the test of them all.
    how = {"dof": "sum", "terms": "max", "p_value": "first"}
    predictors = of_scores.predictors.groupby(level=-1, sort=False).agg(how)

    # Bonferroni's rule, since the components' errors are correlated.
    covariates = of_scores.covariates.groupby(level=-1, sort=False).agg(
        rms=("coef", np.linalg.norm), p_value=("p_value", "min")
    )
    categories = of_scores.categories.groupby(level=-1, sort=False).min()
    for table in covariates, categories:
        table["p_value"] = np.minimum(count * table["p_value"], 1)
    how.pop("terms")
    smooths = of_scores.smooths.groupby(level=-1, sort=False).agg(how)

    variances = {
        name: column.iloc[0] if name.startswith("range") else column.sum()
        for name, column in of_scores.variances.items()
    }
    variances["noise variance"] += curves.outside @ curves.weights
    return of_scores.updated(
        data=f"{of_scores.data[:-1]}; y is a curve on {len(curves.grid)} points.",
        model=f"{of_scores.model[:-1]}; {count} smooth component(s) of y.",
        held_out=deferred(partial(_curve_errors, model._results, curves)),
        predictors=predictors,
        covariates=covariates,
        variances=pd.DataFrame(variances, ["y"]),
        notes=deferred(partial(_curve_notes, model, curves, predictors.copy())),
        smooths=smooths,
        categories=categories,
    )


def _curve_errors(results: list[Any], curves: ResponseCurves) -> pd.DataFrame:
    """Return the held-out errors of whole curves."""
    # The components are orthonormal, so refitting changes only their part of a miss.
    misses = curves.misses**2
    for validation in (result.validation for result in results):
        misses -= (validation.y - validation.held_out) ** 2
        misses += (validation.y - validation.reported) ** 2
    tested = np.isfinite(misses)
    squares = np.average(misses[tested].clip(0), weights=validation.weights[tested])
    r2 = 1 - squares / curves.spread**2 if curves.spread else np.nan
    return pd.DataFrame({"rmse": np.sqrt(squares), "r2": r2}, ["y"])


def _curve_notes(
    model: Any, curves: ResponseCurves, predictors: pd.DataFrame
) -> list[str]:
    """Return the notes on a model of curves, given that of their scores."""
    explained = np.array([np.var(e.validation.fitted) for e in model._results])
    importance = explained if explained.any() else None
    notes = _notes(model, predictors, _curve_errors(model._results, curves), importance)
    is_outlier = studentised(curves, curves.misses) > OUTLIER_LIMIT
    if len(rows := model._results[0].validation.positions[is_outlier]):
        notes.append(
            f"{len(rows)} curve(s) of y lie far from what the others predict: "
            f"sample(s) {listed(rows)}. Check them."
        )
    return notes


def _is_logistic_classifier(model: Any) -> bool:
    return is_classifier(model) and not model._results[0].family.has_identity_link


def _random_effects(model: Any) -> dict[str, Any]:
    """Return the variance of each grouping, and the variance and range of a process."""
    sampling, validation = model._schema.sampling, model._results[0].validation
    variances, columns = np.atleast_1d(model.group_variance_), {}
    if len(sampling.groupings) > 1:
        for index, name in enumerate(grouping.name for grouping in sampling.groupings):
            name = name if isinstance(name, str) else f"groups[{name}]"
            columns[f"{name} variance"] = np.atleast_2d(variances)[:, index]
    elif variances.any() or (validation and validation.n_groups):
        columns["group variance"] = variances
    processes = np.flatnonzero([s in ("process", "visits") for s in sampling.sources])
    if not len(processes):
        return columns
    rows = [
        e.kriging.variances[processes] * [e.kriging.family.dispersion * e.scale**2, 1]
        if e.kriging
        else [[0.0, np.nan]] * len(processes)
        for e in model._results
    ]
    parts, lengths = np.transpose(rows)
    name = "spatial" if sampling.position_kind in ("plane", "sphere") else "serial"
    columns[f"{name} variance"] = parts.sum(axis=0)
    if len(parts) > 1:
        columns["of it within groups"] = parts[-1]
    # The range is that of the larger process.
    length = np.choose(parts.argmax(axis=0), lengths)
    unit = _RANGE_UNITS.get(sampling.position_kind, "")
    return columns | {f"range{unit}": np.where(parts.any(axis=0), length, np.nan)}


def _wrapped(paragraphs: Sequence[str], indent: int) -> str:
    wrapper = textwrap.TextWrapper(80, subsequent_indent=" " * indent)
    return "\n".join(map(wrapper.fill, paragraphs))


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
    """Return the line that describes the samples and the predictors."""
    schema, validation = model._schema, model._results[0].validation
    parts = list(map(_shape_of, schema.predictors))
    if schema.covariates.encodings:
        parts.append(f"{len(schema.covariates.encodings)} covariate(s)")
    if validation is not None:
        groups = f" in {validation.n_groups} groups" if validation.n_groups else ""
        if isinstance(model._results[0], CoxResult):
            groups += f", with {np.sum(validation.y >= 0)} events"
        parts.insert(0, f"{len(validation.y)} samples{groups}")
    return "; ".join(parts) + "."


def _shape_of(predictor: Any) -> str:
    """Say how a predictor was read."""
    domain = predictor.domain
    text = f"{predictor.name} on {' × '.join(map(str, domain.shape))} points"
    is_vector = domain.names[0] == CHANNEL and domain.coordinates
    return f"{text}, read as {domain.shape[0]} channels" if is_vector else text


def _model_line(model: Any) -> str:
    """Return the line that describes the family, the shape and the tuning."""
    family = model._results[0].family
    name = f"{family.name.replace('_', ' ')} family"
    if not family.has_identity_link:
        name += ", logit link" if isinstance(family, Binomial) else ", log link"
    if _is_logistic_classifier(model):
        name = f"logistic, {len(model.classes_)} classes"
    if isinstance(model._results[0], CoxResult):
        name = "Cox's proportional hazards, in log hazard ratios"
    shape = "nonlinear" if model._schema.predictors[0].value_basis else "linear"
    fits = model._results[0].coefficients[: len(model._schema.predictors)]
    used = dict.fromkeys(fit.criterion for fit in fits)
    tuning = " and ".join(f"tuned by the {c}" if c else "fixed penalties" for c in used)
    return f"{name}; {shape} in X; {tuning.replace('negative log ', '')}."


def _predictors(model: Any, results: list[Result]) -> pd.DataFrame:
    """Return a row per predictor, for classes that share one test of no effect."""
    rows = []
    for block in range(len(model.predictors_)):
        fits = [result.coefficients[block] for result in results]
        dof = sum(map(effective_dof, fits))
        terms = max(int(fit.terms[0].any(axis=1).sum()) for fit in fits)
        rows.append({"dof": dof, "terms": terms, "p_value": fits[0].p_value})
    return pd.DataFrame(rows, index=list(model.predictors_))


def _smooths(model: Any, results: list[Result]) -> pd.DataFrame:
    """Return a row per smoothed covariate, whose straight part is one more dof."""
    rows, schema = [], model._schema
    for block in range(len(schema.predictors), len(results[0].coefficients)):
        fits = [result.coefficients[block] for result in results]
        rows.append((sum(1 + effective_dof(fit) for fit in fits), fits[0].p_value))
    return pd.DataFrame(rows, [s.name for s in schema.smooths], ["dof", "p_value"])


def _errors(result: Result) -> dict[str, float]:
    """Return one response's held-out errors, as weighted means over the samples."""
    if (validation := result.validation) is None:
        return {}
    if isinstance(result, CoxResult):
        return result.errors()
    family, tested = result.family, np.isfinite(validation.reported)
    y, linear = validation.y[tested], validation.reported[tested]
    mean = partial(np.average, weights=validation.weights[tested])
    squares, total = mean((y - family.mean(linear)) ** 2), mean((y - mean(y)) ** 2)
    errors = {"rmse": np.sqrt(squares), "r2": 1 - squares / (total or np.nan)}
    if not family.has_identity_link:
        errors["deviance"] = mean(family.denominator * family.deviance(y, linear))
    return errors


def _class_errors(results: list[Result]) -> pd.DataFrame:
    """Return a classifier's held-out accuracy, log loss and McFadden's R².

    That is one less the log loss over the entropy of the classes' shares.
    """
    validations = [result.validation for result in results if result.validation]
    if not validations:
        return pd.DataFrame()
    y, odds = np.swapaxes([(v.y, v.reported) for v in validations], 0, 1)
    if len(validations) == 1:
        y, odds = np.vstack([1 - y, y]), np.vstack([-odds, odds])
    tested = np.isfinite(odds).all(axis=0)
    y, mean = y[:, tested], partial(np.average, weights=validations[0].weights[tested])
    chances = softmax(log_expit(odds[:, tested]), axis=0)
    accuracy = mean(chances.argmax(axis=0) == y.argmax(axis=0))
    loss = mean(-np.log(np.maximum(np.sum(y * chances, axis=0), 1e-15)))
    r2 = 1 - loss / (stats.entropy(mean(y, axis=1)) or np.nan)
    row = {"accuracy": accuracy, "log_loss": loss, "r2": r2}
    return pd.DataFrame([row], index=["class"])


def _notes(
    model: Any, predictors: pd.DataFrame, held_out: pd.DataFrame, importance: Any = None
) -> list[str]:
    """Return a summary's notes, given its tables and how much each response counts."""
    results, names = model._results, model._outcome_names()
    if results[0].validation is None:
        return [f"This model has no held-out error or p-values. {STORED_TOO_EARLY}"]
    notes = list(_on_samples(model))
    by_response = [list(_on_response(result)) for result in results]
    common = [note for note in by_response[0] if all(note in x for x in by_response)]
    notes += common
    for name, sentences in zip(names, by_response, strict=True):
        prefix = f"For the {names.name} {name!r}: "
        notes += [prefix + note for note in sentences if note not in common]
    for name, p_value in predictors["p_value"].items():
        what = name
        if len(predictors) > len(model.predictors_):
            what = f"{name[1]} on the {names.name} {name[0]!r}"
        if np.isnan(p_value):
            notes.append(
                f"There is no test of {what}: too few independent samples are left "
                "beside the covariates."
            )
        elif p_value > SIGNIFICANT:
            notes.append(
                f"The data show no effect of {what} (p = {p_value:.2f}), so read "
                "nothing into its coefficient."
            )
    ranks_badly = held_out.get("concordance", 0) < _USELESS_CONCORDANCE
    for name in held_out.index[(held_out["r2"] < _USELESS_R2) & ranks_badly]:
        which = f"the {names.name} {name!r}" if len(held_out) > 1 else "y"
        notes.append(f"Held-out predictions are no better than the mean of {which}.")
    for of_predictor in model.predictors_.values():
        notes += _on_predictor(of_predictor, importance)
    return notes


def serial_correlation_note(correlation: float) -> str:
    """Return what to say of residuals that follow the order of the rows."""
    return (
        f"The residuals of neighbouring rows are correlated ({correlation:.2f}), so "
        "p-values and bands may be far too sure. Pass each sample's time or place to "
        "fit as positions=, or its subject or batch as groups=."
    )


def _on_samples(model: Any) -> Iterator[str]:
    """Yield the notes on replicates and groups."""
    validation = model._results[0].validation
    if sets := model.replicates_:
        count = sum(map(len, sets))
        distinct = len(validation.y) - count + len(sets)
        treatment = "Each set was held out whole, and counts once if it shares one y."
        if distinct < FEWEST_DISTINCT:
            treatment = "So few are distinct that they were taken as independent."
        yield (
            f"{count} samples form {len(sets)} set(s) of replicates, with the same or "
            f"nearly the same X (see replicates_). {treatment}"
        )
    if 0 < (count := validation.n_groups) < FEWEST_DISTINCT:
        yield f"With only {count} groups, intervals for a new one are rough."


def _on_response(result: Result) -> Iterator[str]:
    """Yield the notes on one response's outliers, residuals and intervals."""
    validation = result.validation
    assert validation is not None
    if len(rows := validation.positions[validation.is_outlier]):
        advice = "They were discounted."
        if result.family.is_least_squares:
            advice = 'Check them, or use family="student".'
        yield f"{len(rows)} outlier(s) in y: sample(s) {listed(rows)}. {advice}"
    if validation.serial_correlation:
        yield serial_correlation_note(validation.serial_correlation)
    if validation.separating:
        yield (
            f"The covariate(s) {list(validation.separating)} tell some outcomes for "
            "certain, as a level with no events does. Those samples were given half a "
            "contrary event in all, which keeps the estimates finite. Their size means "
            "little."
        )
    for name, p_value, confounder in result.confounded:
        yield (
            f"The test of {name} adjusts for {confounder}, which changes its "
            f"conclusion: without such adjustments, p is {_p_as_text(p_value)}. The "
            "estimates and predictions are not adjusted. To adjust them too, name the "
            "confounder's column in smooth=."
        )
    if isinstance(result, CoxResult):
        yield _on_proportionality(result)
    if result.inflation > _NOTABLE_WIDENING:
        yield (
            "Held-out errors were larger than the model expects, so prediction "
            f"intervals are widened {result.inflation:.2f} times. "
            "Bands and p-values are not."
        )


def _on_proportionality(result: CoxResult) -> str:
    """Return the result of a Cox model's check of proportional hazards."""
    tested = [(name, p) for name, p in result.proportionality if np.isfinite(p)]
    if not tested:
        return "There is no check of proportional hazards: too little varies."
    # Bonferroni's rule, so that many covariates raise no more false alarms than one.
    tested = [(name, min(p * len(tested), 1)) for name, p in tested]
    if failed := [f"{name} (p = {p:.2g})" for name, p in tested if p < SIGNIFICANT]:
        return (
            f"The hazards are not proportional in {' and '.join(failed)}. Such an "
            "effect changes with time, so its hazard ratio is an average over the "
            "follow-up, and survival curves may mislead."
        )
    return (
        "The check of proportional hazards finds no effect that changes with time "
        f"(p = {min(p for _, p in tested):.2f})."
    )


def _on_predictor(of_predictor: PredictorResults, importance: Any) -> Iterator[str]:
    """Yield the notes on one predictor; ``importance`` weighs the responses."""
    predictor, fits = of_predictor._predictor, of_predictor._coefficients
    name = predictor.name
    if predictor.value_basis is not None:
        weight = np.average([fit.nonlinear_weight for fit in fits], weights=importance)
        verdict = "support" if weight > 0.5 else "do not support"
        yield (
            f"The data {verdict} a curve in the value of {name}: curved fits have "
            f"{weight:.0%} of the weight, and linear ones the rest."
        )
    if not any(fit.coef.any() for fit in fits):
        return
    if len(fits) == 1:
        is_known = of_predictor.terms_["is_determined"][fits[0].terms[0].any(axis=1)]
        best, weight, *_ = max(fits[0].candidates, key=lambda row: row[1])
        if (rank := re.match(r"rank (\d+)", best)) and int(rank[1]) < len(is_known):
            yield (
                f"{name} has {len(is_known)} terms because several fits are averaged. "
                f"The fit of {rank[0]} has {weight:.0%} of the weight, and "
                "the further terms come from the others."
            )
        if len(loose := is_known.index[~is_known].to_numpy()):
            which = f"term(s) {listed(loose)}" if is_known.any() else "any single term"
            yield (
                f"The data do not determine {which} of {name}; other curves would "
                "predict as well. Read the pattern and coefficient in plot_summary."
            )
    cyclic, centred = [], []
    for index, argument in enumerate(predictor.domain.names):
        label = f"axis {index}" if argument is None else repr(argument)
        if predictor.axes[index].period:
            cyclic.append(label)
        if any(fit.centrings[index] is not None for fit in fits):
            centred.append(label)
    if cyclic:
        yield f"{name} is cyclic along {' and '.join(cyclic)}, so the factors join up."
    if centred:
        yield (
            f"{name} is all but centred along {' and '.join(centred)}, so the data say "
            "little of a change that moves its mean along such an axis. The effect of "
            "a box, and the coefficient's band, are very uncertain for that reason."
        )
