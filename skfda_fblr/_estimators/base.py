"""What the regressors and the classifier share."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from skfda import FDataGrid
from sklearn.utils.validation import check_is_fitted

from .._core.families import Binomial
from .._core.tensor import FloatArray
from .._input.responses import check_successes, check_takes_trials, read_trials
from .._input.table import by_name, check_link_offset, read_offset
from .._model.fit.fitting import fit_model
from .._model.fitted.imputation import unobserved_variance
from .._model.fitted.results import Moments, Result, linear_predictors, stacked_coefs
from .._model.fitted.schema import NewSamples
from .._model.parameters import Parameters, Spec
from .._model.prepare.training import Response, TrainingSet, read_training_set
from .._model.report.channels import channel_curves
from .._model.report.diagnostics import novelty_table, residual_columns, terms_table
from .._model.report.effects import covariate_table, smooth_curves, with_limits
from .._model.report.results import (
    PredictorResults,
    group_effects,
    one_or_all,
    pick_predictor,
)
from .._model.report.summary import Summary, serial_correlation_note, summarise
from .._runtime.caller import warn
from .conventions import TakesSurfaces

WITH_SAMPLES = {"groups": True, "positions": True, "offset": True}
_NOT_LOCATED = {"groups": False, "positions": False}


def _of_the_predictor(name: str) -> Any:
    """Return a property that reads one of the only predictor's results."""

    def read(model: "FactorModel") -> Any:
        results = model.predictors_
        if len(results) > 1:
            raise AttributeError(
                f"This model has the functional predictors {list(results)}, so {name} "
                f"is in predictors_, as in predictors_[{next(iter(results))!r}].{name}."
            )
        return getattr(pick_predictor(results, None), name)

    return property(read, doc=getattr(PredictorResults, name).__doc__)


class FactorModel(Parameters, TakesSurfaces, ABC):
    """A linear predictor whose coefficient is a sum of products over the axes."""

    # A search's groups and offsets reach the model without being asked for.
    __metadata_request__fit: ClassVar = WITH_SAMPLES
    __metadata_request__predict: ClassVar = WITH_SAMPLES
    # A search's scores are for new groups, unless they are asked for.
    __metadata_request__score: ClassVar = WITH_SAMPLES | _NOT_LOCATED

    coef_ = _of_the_predictor("coef_")
    factors_ = _of_the_predictor("factors_")
    n_components_ = _of_the_predictor("n_components_")
    smoothing_parameter_ = _of_the_predictor("smoothing_parameter_")
    regularization_ = _of_the_predictor("regularization_")
    coef_basis_ = _of_the_predictor("coef_basis_")
    grid_points_ = _of_the_predictor("grid_points_")
    mask_ = _of_the_predictor("mask_")
    covariance_ = _of_the_predictor("covariance_")
    candidates_ = _of_the_predictor("candidates_")
    tuning_path_ = _of_the_predictor("tuning_path_")
    pattern_ = _of_the_predictor("pattern_")
    terms_ = _of_the_predictor("terms_")
    gamma_ = _of_the_predictor("gamma_")
    imputer_ = _of_the_predictor("imputer_")
    objective_path_ = _of_the_predictor("objective_path_")

    def _read_training_set(
        self, X: Any, y: Any, *more: Any, **given: Any
    ) -> TrainingSet:
        spec = Spec.from_params(self, self._n_axes)
        return read_training_set(spec, X, y, *more, **given)

    def _fit(
        self, data: TrainingSet, responses: Sequence[Response], labels: Any = None
    ) -> None:
        self._schema, self._results, attributes = fit_model(data, responses, labels)
        self.__dict__.update(attributes)
        self._note_features(data.X)
        checks = [result.validation for result in self._results if result.validation]
        if correlation := max((check.serial_correlation for check in checks), key=abs):
            warn(serial_correlation_note(correlation))

    @property
    def group_effects_(self) -> Any:
        """A DataFrame of each group's ``estimate`` and ``std_error``.

        They are on the scale of the link. With several groupings the index has two
        levels, the grouping and the label.
        """
        check_is_fitted(self)
        return one_or_all([group_effects(self._schema, e) for e in self._results])

    @property
    def covariates_(self) -> Any:
        """A DataFrame of each scalar covariate's ``coef`` and ``std_error``."""
        check_is_fitted(self)
        tables = [covariate_table(self._schema, e, 0.95) for e in self._results]
        return one_or_all([table[["coef", "std_error"]] for table in tables])

    @property
    def smooths_(self) -> dict[Any, FDataGrid]:
        """The effect of each covariate that ``smooth`` names, as ``FDataGrid``.

        It is on the scale of the link, and has a mean of zero over the training
        samples. Dates are in days since 1970. Several responses, classes or components
        of a curve have a sample each.
        """
        check_is_fitted(self)
        return {
            smooth.name: smooth_curves(self._schema, self._results, index)
            for index, smooth in enumerate(self._schema.smooths)
        }

    @property
    def predictors_(self) -> dict[Any, PredictorResults]:
        """Each functional column's results, by name; ``"X"`` outside a DataFrame."""
        check_is_fitted(self)
        return {
            predictor.name: PredictorResults(self._schema, self._results, block)
            for block, predictor in enumerate(self._schema.predictors)
        }

    def confidence_bands(
        self,
        level: float = 0.95,
        *,
        simultaneous: bool = False,
        width: float = 0,
        predictor: Any = None,
    ) -> Any:
        """Return posterior bands for the factors and the coefficient.

        Args:
            level: The confidence level.
            simultaneous: Make each band hold its whole function at that level, not
                just each point.
            width: Smooth the coefficient and its factors first, with a Gaussian window
                whose standard deviation is this share of each axis. Data tell a local
                average far better than a single point.
            predictor: The functional column, if there are several.

        Returns:
            :class:`ConfidenceBands`; with several responses, or more than two classes,
            a list of them.
        """
        results = pick_predictor(self.predictors_, predictor)
        return results.confidence_bands(level, simultaneous=simultaneous, width=width)

    def channel_curves(
        self,
        level: float = 0.95,
        *,
        simultaneous: bool = False,
        width: float = 0,
        predictor: Any = None,
    ) -> Any:
        """Return each channel's coefficient, band and pattern, as FData.

        X must have an axis of :ref:`channels <cyclic>`. The arguments are those of
        :meth:`confidence_bands`.

        Returns:
            :class:`ChannelCurves`; with several responses, or more than two classes,
            a list of them.
        """
        results = pick_predictor(self.predictors_, predictor)
        return channel_curves(results, level, simultaneous, width)

    def effect(
        self,
        change: Any,
        level: float = 0.95,
        *,
        size: Any = 1.0,
        reference: Any = None,
        simultaneous: bool = False,
        predictor: Any = None,
    ) -> pd.DataFrame:
        """Return what a change in X adds to the linear predictor, with its uncertainty.

        That is the linear predictor at ``reference + size * change``, less that at
        ``reference``.

        Args:
            change: One or more surfaces to add to X, as FData or an array. Or a box, on
                whose grid points X rises by 1: a ``(low, high)`` pair for each axis, or
                a dict of such pairs by argument name, where an axis left out is taken
                whole. On an axis of named channels, a side is a list of labels. Or
                a list of boxes.
            level: The confidence level.
            size: Multiplies the change. Several sizes give a row each.
            reference: The X that the change is added to: a number, or one surface. A
                nonlinear model needs it, and in a linear one it makes no difference.
            simultaneous: Make the limits hold for all the changes at once, in each
                response. Use it to search many boxes for an effect.
            predictor: The functional column, if there are several.

        Returns:
            A DataFrame of ``estimate``, ``std_error``, ``lower`` and ``upper``, with a
            row for each change, and for each response or class if there are several.
            With a log link the exponential of an estimate is a ratio of means, and for
            two classes it is an odds ratio. The estimate is that of ``coef_``. The rest
            comes from the :ref:`wider model <wider-model>`, so the limits hold the
            estimate, but are not symmetric about it.
        """
        results = pick_predictor(self.predictors_, predictor)
        tables = results._effects(change, level, simultaneous, size, reference)
        return with_limits(self._joined(tables))

    def sample_coef(
        self, n_draws: int, random_state: Any = None, *, predictor: Any = None
    ) -> Any:
        """Return posterior draws of ``coef_``, for limits of what derives from it.

        Compute your quantity from each draw, and take quantiles. The draws are centred
        on ``coef_``, and scatter as the :ref:`wider model <wider-model>` says. Unlike
        :meth:`effect`, they do not allow for groups with slopes of their own.

        Args:
            n_draws: How many.
            random_state: A seed or a generator.
            predictor: The functional column, if there are several.

        Returns:
            ``FDataBasis`` with a sample for each draw; with several responses, or more
            than two classes, a list of them, which are drawn independently.
        """
        results = pick_predictor(self.predictors_, predictor)
        return results.sample_coef(n_draws, random_state)

    def predict_terms(
        self, X: Any, *, groups: Any = None, positions: Any = None, offset: Any = None
    ) -> Any:
        """Return what each term, predictor and covariate adds to the linear predictor.

        A row adds up to that predictor. All but ``intercept`` and ``offset`` are
        measured from the training mean. The columns have two levels: a functional
        predictor's name selects its terms, and a covariate's name selects its effect.
        With an imputer and a log or logit link, ``gaps`` is what comes of averaging
        the mean over the values that were not observed. ``known`` is what ``groups``
        and ``positions`` add.

        Returns:
            A DataFrame; with several responses, or more than two classes, a list.
        """
        new, offsets = self._read(X, groups=groups, positions=positions, offset=offset)
        pairs = zip(self._results, offsets, strict=True)
        designs = self._schema.designs(new)
        tables = [terms_table(self._schema, e, designs, new, o) for e, o in pairs]
        if _is_located(new):
            means = self._moments(new, offsets, with_variance=False).means
            for table, mean in zip(tables, means, strict=True):
                added = mean - table.sum(axis=1)
                table["known", ""] = table.get(("known", ""), 0) + added
        if any(self._schema.imputers) and not self._results[0].family.has_identity_link:
            totals = np.array([table.sum(axis=1) for table in tables])
            moves = self._over_gaps(totals, self._gaps(new)) - totals
            for table, move in zip(tables, moves, strict=True):
                table["gaps", ""] = table.get(("gaps", ""), 0) + move
        return one_or_all(tables)

    def diagnose(
        self,
        X: Any,
        y: Any = None,
        *,
        groups: Any = None,
        positions: Any = None,
        offset: Any = None,
        trials: Any = None,
    ) -> pd.DataFrame:
        """Return checks on each sample, which need no training data.

        ``offset`` and ``trials`` are needed if ``fit`` had them.

        Returns:
            A DataFrame with a row per sample, and these columns.

            - ``leverage``: the variance of the sample's prediction over that of its
              noise. For a training sample it is the usual hat value.
            - ``t2``: Hotelling's T², its distance within the training samples' leading
              principal components, and ``q``, its squared distance from them. With
              several predictors, both are the largest over them. Both are divided by
              their limits, which 99.5% of ordinary samples stay under.
            - ``beyond_range``, in a nonlinear model: how far its values leave the
              training range, as a share of that range.
            - ``is_novel``: whether it is unlike the training samples, so that its
              prediction is not to be trusted. That includes a covariate twice as far
              from its mean as any in training.
            - With y, ``residual``; ``studentised``, which is about standard normal,
              and for a training sample comes from a fit without it; and
              ``is_outlier``. With several responses or classes, each column
              holds the most extreme of them.
        """
        new, offsets = self._read(
            X, y=y, groups=groups, positions=positions, offset=offset, trials=trials
        )
        results = self._with_trials(new)
        against = self._for_residuals(self._moments(new, offsets))
        table = novelty_table(self._schema, results, new, against)
        if y is None:
            return table
        targets = self._targets(y, len(table))
        fitted = linear_predictors(self._schema, self._results, new).T
        return table.assign(**residual_columns(results, against, fitted, targets))

    def summary(self) -> Summary:
        """Return the fit's findings, which print as text and as HTML."""
        check_is_fitted(self)
        return summarise(self)

    @abstractmethod
    def _targets(self, y: Any, n_samples: int) -> FloatArray:
        """Return y as a row of numbers for each response."""

    @abstractmethod
    def _outcome_names(self) -> pd.Index:
        """Return a name for each response."""

    def _for_residuals(self, moments: Moments) -> Moments:
        """Return the moments on the scale on which residuals are taken."""
        return moments

    def _joined(self, tables: list[pd.DataFrame]) -> pd.DataFrame:
        """Stack the tables of several responses or classes, under their names."""
        if len(tables) == 1:
            return tables[0]
        names = self._outcome_names()
        return pd.concat(tables, keys=names, names=[names.name])

    def _read(self, X: Any, **arguments: Any) -> tuple[NewSamples, FloatArray]:
        """Return new samples, and their offsets as a row for each response."""
        new = self._read_new(X, **arguments)
        offset = by_name(new.arguments["offset"], list(self._outcome_names()))
        offsets = read_offset(offset, len(new.columns), len(self._results)).T
        if not self._results[0].family.has_identity_link:
            check_link_offset(offsets)
        return new, offsets

    def _with_trials(self, new: NewSamples) -> list[Result]:
        """Return the results for the trials that new samples come with."""
        trials, results = new.arguments.get("trials"), self._results
        if trials is None:
            families = [result.family for result in results]
            if any(isinstance(f, Binomial) and f.has_free_variance for f in families):
                raise ValueError(
                    "How far a share scatters depends on its number of trials, so "
                    "pass trials=, as fit had."
                )
            return results
        check_takes_trials(getattr(self, "family", None))
        columns = read_trials(trials, list(self._outcome_names()), len(new.columns))
        if new.arguments.get("y") is not None:
            targets = self._targets(new.arguments["y"], len(new.columns))
            check_successes(targets, columns)
        return list(map(Result.out_of, results, columns))

    def _linear(self, new: NewSamples, offsets: FloatArray) -> FloatArray:
        """Return the link of each sample's mean, as a row for each response."""
        if _is_located(new):
            linear = self._moments(new, offsets, with_variance=False).means
        else:
            linear = linear_predictors(self._schema, self._results, new).T
            linear += [[e.attenuation()] for e in self._results] * offsets
        if not new.sparse or self._results[0].family.has_identity_link:
            return linear
        return self._over_gaps(linear, self._gaps(new))

    def _moments(
        self, new: NewSamples, offsets: FloatArray, *, with_variance: bool = True
    ) -> Moments:
        """Return linear predictors and variances, given any groups and positions."""
        inputs, given = (self._schema.designs(new), new.columns), new.arguments
        where = given.get("groups"), given.get("positions")
        labels = self._schema.sampling.labels(*where, len(new.columns))
        rows, unknown = [], np.full(len(new.columns), np.nan)
        for result, offset in zip(self._results, offsets, strict=True):
            variance = result.variance(*inputs) if with_variance else unknown
            marginal = result.mean(*inputs), variance
            mean, variance, known = result.given(labels, *inputs, marginal)
            rows.append((mean + result.attenuation(known) * offset, variance, known))
        means, variances, known = np.swapaxes(rows, 0, 1)
        gaps = np.broadcast_to(self._gaps(new), means.shape)
        return Moments(means, variances, gaps, known)

    def _gaps(self, new: NewSamples) -> FloatArray:
        """Return the variance that unobserved values leave in each linear predictor."""
        coefs = stacked_coefs(self._results)
        return unobserved_variance(self._schema.predictors, new.sparse, coefs)

    def _over_gaps(self, linear: FloatArray, gaps: FloatArray) -> FloatArray:
        """Average each mean over what was not observed."""
        slope, shift = self._results[0].family.marginal(self._excess(gaps))
        return slope * linear + shift

    def _excess(self, gaps: FloatArray) -> FloatArray:
        """Return how much of that variance the fitted noise does not already hold."""
        return np.array(list(map(Result.excess, self._results, gaps)))


def _is_located(new: NewSamples) -> bool:
    """Say whether new samples come with groups or positions."""
    return any(new.arguments.get(name) is not None for name in ("groups", "positions"))


class Bilinear(FactorModel):
    """Names the factors of a surface."""

    alpha_ = _of_the_predictor("alpha_")
    beta_ = _of_the_predictor("beta_")
