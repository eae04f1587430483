"""The estimators behave as scikit-learn expects."""

import pickle

import numpy as np
import pytest
from sklearn.base import clone, is_classifier
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer
from sklearn.utils import estimator_checks

from skfda_fblr import (
    FunctionalBilinearClassifier,
    FunctionalBilinearRegression,
    FunctionalMultilinearRegression,
    baselines,
)
from skfda_fblr.rkhs import GaussianKernel, RKHSRegularization
from tests.helpers import MODES, model, surfaces

PREDICTORS = [
    FunctionalBilinearRegression(),
    FunctionalMultilinearRegression(),
    FunctionalBilinearClassifier(),
    baselines.GMRFRegression(),
    baselines.ProductFPCRegression(),
    baselines.MarginalFPCRegression(),
    baselines.TensorKernelRegression(),
]
OTHERS = [
    baselines.RKHSLinearRegression(),
    baselines.SurfaceAverager(),
    baselines.SurfaceVectorizer(),
]


def as_surfaces(X):
    """Give the 2-D data of scikit-learn's checks a second axis."""
    X = np.asarray(X)
    return np.stack([X, X], axis=-1) if X.ndim == 2 else X


class FlatRegression(FunctionalBilinearRegression):
    def fit(self, X, y, sample_weight=None):
        return super().fit(as_surfaces(X), y, sample_weight)

    def predict(self, X):
        return super().predict(as_surfaces(X))


class FlatClassifier(FunctionalBilinearClassifier):
    def fit(self, X, y, sample_weight=None):
        return super().fit(as_surfaces(X), y, sample_weight)

    def decision_function(self, X):
        return super().decision_function(as_surfaces(X))


@pytest.mark.parametrize("estimator", PREDICTORS + OTHERS, ids=repr)
@pytest.mark.parametrize(
    "check",
    [
        "check_estimator_cloneable",
        "check_estimator_repr",
        "check_no_attributes_set_in_init",
        "check_parameters_default_constructible",
        "check_get_params_invariance",
        "check_set_params",
        "check_do_not_raise_errors_in_init_or_set_params",
        "check_mixin_order",
        "check_valid_tag_types",
    ],
)
def test_checks_that_need_no_data(estimator, check):
    getattr(estimator_checks, check)(type(estimator).__name__, clone(estimator))


SHARED_CHECKS = [
    "check_estimators_fit_returns_self",
    "check_estimators_overwrite_params",
    "check_dont_overwrite_parameters",
    "check_estimators_unfitted",
    "check_estimators_dtypes",
    "check_estimators_nan_inf",
    "check_estimators_pickle",
    "check_fit_idempotent",
    "check_fit_check_is_fitted",
    "check_fit_score_takes_y",
    "check_fit2d_1sample",
    "check_methods_sample_order_invariance",
    "check_methods_subset_invariance",
    "check_pipeline_consistency",
    "check_readonly_memmap_input",
    "check_requires_y_none",
    "check_sample_weights_list",
    "check_sample_weights_not_overwritten",
    "check_sample_weights_pandas_series",
    "check_sample_weights_shape",
    "check_supervised_y_no_nan",
    "check_dict_unchanged",
]


@pytest.mark.parametrize(
    ("estimator", "check"),
    [(e, check) for e in (FlatRegression, FlatClassifier) for check in SHARED_CHECKS]
    + [
        (FlatRegression, "check_regressors_train"),
        (FlatRegression, "check_regressors_int"),
        (FlatClassifier, "check_classifiers_train"),
        (FlatClassifier, "check_classifiers_classes"),
        (FlatClassifier, "check_classifiers_one_label"),
        (FlatClassifier, "check_classifiers_regression_target"),
        (FlatClassifier, "check_class_weight_classifiers"),
    ],
)
def test_checks_on_data_folded_into_surfaces(estimator, check):
    instance = estimator()
    tags = instance.__sklearn_tags__()
    tags.input_tags.two_d_array = True
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(estimator, "__sklearn_tags__", lambda self: tags)
        getattr(estimator_checks, check)(estimator.__name__, instance)


@pytest.mark.parametrize("estimator", PREDICTORS, ids=repr)
def test_pipeline_cross_validation_and_pickle(estimator):
    X, y = surfaces()
    y = y > 0 if is_classifier(estimator) else y
    with pytest.raises(NotFittedError):
        estimator.predict(X)
    pipeline = make_pipeline(FunctionTransformer(), clone(estimator))
    assert cross_val_score(pipeline, X, y, cv=3, error_score="raise").min() >= 0.8
    copy = pickle.loads(pickle.dumps(pipeline.fit(X, y)))
    np.testing.assert_array_equal(copy.predict(X), pipeline.predict(X))


@pytest.mark.parametrize("mode", MODES)
def test_is_deterministic_and_forgets_earlier_fits(mode):
    X, y = surfaces(shape=(70, 60))
    fitted = model(mode).fit(*surfaces(30, seed=1)).fit(X, y)
    np.testing.assert_array_equal(fitted.predict(X), model(mode).fit(X, y).predict(X))


def test_a_parallel_search_tunes_the_gaussian_width():
    name = "regularization__kernel__length_scale"
    estimator = model("paper", regularization=RKHSRegularization(GaussianKernel()))
    search = GridSearchCV(estimator, {name: [0.2, 50.0]}, cv=3, n_jobs=2)
    assert search.fit(*surfaces()).best_params_ == {name: 0.2}


def test_changing_a_parameter_leaves_the_fit_alone():
    X, y = surfaces()
    fitted = model("paper", regularization=RKHSRegularization(GaussianKernel())).fit(
        X, y
    )
    before = fitted.alpha_(0.3)
    fitted.set_params(regularization__kernel__length_scale=0.9)
    np.testing.assert_array_equal(fitted.alpha_(0.3), before)
    assert fitted.regularization_[0].kernel.length_scale == 0.2
