"""The classifier's held-out log loss, beside ``LogisticRegressionCV``."""

import warnings

import numpy as np
import pandas as pd
from skfda import FDataGrid
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.linear_model import LogisticRegressionCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from skfda_fblr import FunctionalBilinearClassifier

from .common import (
    flatten,
    held_out,
    parser,
    real_sets,
    report,
    with_summary,
)

CLASS_SETS = ("eeg", "olivetti_faces", "racket_sports", "spoken_digits")


class FlatLogistic(ClassifierMixin, BaseEstimator):
    """``LogisticRegressionCV`` on the standardised cells: 7 values of C, 3 folds."""

    def fit(self, X: FDataGrid, y: np.ndarray) -> "FlatLogistic":
        """Tune for log loss, and refit."""
        search = LogisticRegressionCV(Cs=7, cv=3, scoring="neg_log_loss", max_iter=1000)
        with warnings.catch_warnings():
            # They announce new defaults for attributes that are not read here.
            warnings.simplefilter("ignore", FutureWarning)
            self.model_ = make_pipeline(StandardScaler(), search).fit(flatten(X), y)
        self.classes_ = search.classes_
        return self

    def predict(self, X: FDataGrid) -> np.ndarray:
        """Return the most probable labels."""
        return self.model_.predict(flatten(X))

    def predict_proba(self, X: FDataGrid) -> np.ndarray:
        """Return each class's probability."""
        return self.model_.predict_proba(flatten(X))


def log_loss(rows: pd.DataFrame) -> float:
    """Return the mean of minus the log probability given to the true class."""
    return -np.log(rows.probability.clip(np.finfo(float).eps)).mean()


def main() -> None:
    """Print the log losses, and their ratios."""
    models = {
        "logistic": FlatLogistic(),
        "default": FunctionalBilinearClassifier(),
        "nonlinear": FunctionalBilinearClassifier(nonlinear=True),
    }
    arguments = parser(__doc__)
    arguments.add_argument("--linear", action="store_true", help="skip nonlinear=True")
    options = arguments.parse_args()
    if options.linear:
        del models["nonlinear"]
    sets = real_sets(CLASS_SETS, options)
    if options.quick:
        sets = {
            k: each._replace(y=np.digitize(each.y, (2, 4))) for k, each in sets.items()
        }
    if not sets:
        return
    held = {name: held_out(models, data, options.jobs) for name, data in sets.items()}
    table = pd.DataFrame(
        [{model: log_loss(rows) for model, rows in x.items()} for x in held.values()],
        list(held),
    )
    ratios = table.drop(columns="logistic").div(table.logistic, axis=0)
    table = table.join(ratios.add_suffix(" / logistic"))
    report("classes", with_summary(table), options)


if __name__ == "__main__":
    main()
