"""Many fits at once: in scikit-learn's ensembles."""

import numpy as np
import pytest
import sklearn
from sklearn import ensemble
from sklearn.calibration import CalibratedClassifierCV
from sklearn.pipeline import make_pipeline

from skfda_fblr import PACEImputer, baselines
from tests.estimators.studies import estimator, study

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.mark.parametrize(
    ("kind", "model"),
    [
        ("gaussian", ensemble.BaggingRegressor(estimator("gaussian"), 3)),
        ("gaussian", ensemble.BaggingRegressor(baselines.GMRFRegression(), 3)),
        ("poisson", ensemble.AdaBoostRegressor(estimator("poisson"), n_estimators=3)),
        ("classes", ensemble.BaggingClassifier(estimator("classes"), 2)),
        ("binary", ensemble.AdaBoostClassifier(estimator("binary"), n_estimators=3)),
    ],
)
def test_bagging_and_boosting_of_frames(kind, model):
    data, new = (study(kind, "covariates", n=80, seed=seed) for seed in (0, 1))
    model.set_params(random_state=0).fit(data.X, data.y)
    assert model.score(new.X, new.y) > (0.3 if kind == "poisson" else 0.55)


def test_calibration_of_a_frame():
    data = study("binary", "covariates")
    model = CalibratedClassifierCV(estimator("binary"), cv=2).fit(data.X, data.y)
    assert model.score(data.X, data.y) > 0.7


@pytest.mark.parametrize("output", ["default", "pandas"])
def test_an_imputer_in_front_with_routing_and_set_output(output):
    data = study("gaussian", "gaps covariates")
    with sklearn.config_context(enable_metadata_routing=True):
        model = estimator("gaussian").set_predict_request(return_std=True)
        pipeline = make_pipeline(PACEImputer(), model).set_output(transform=output)
        mean, std = pipeline.fit(data.X, data.y).predict(data.X, return_std=True)
    assert np.mean(np.abs(data.y - mean) < 2 * std) > 0.9
    assert model.covariates_["coef"]["age"] == pytest.approx(0.05, abs=0.02)
