"""Partial least squares on the flattened surfaces."""

from sklearn.cross_decomposition import PLSRegression
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import FunctionTransformer

from ..common import flatten


def tuned() -> Pipeline:
    """Return it with the number of components chosen by 5-fold search."""
    search = GridSearchCV(
        PLSRegression(scale=False),
        {"n_components": [1, 2, 3, 5, 7, 10, 15]},
        cv=KFold(5, shuffle=True, random_state=0),
        scoring="neg_mean_squared_error",
    )
    return make_pipeline(FunctionTransformer(flatten), search)
