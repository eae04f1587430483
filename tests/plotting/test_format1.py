import gzip
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from skfda_fblr.plotting import CoefficientPlot, ResidualPlot, SummaryPlot, SurfacePlot


@pytest.fixture(scope="module")
def stored():
    with gzip.open(Path(__file__).parents[1] / "pickles" / "format1.pkl.gz") as file:
        return pickle.load(file)


@pytest.mark.parametrize(
    "name", ["default", "paper", "full", "covariates", "classes", "volumes", "sparse"]
)
def test_a_model_of_format_1_is_drawn(stored, name):
    model, X, *_ = stored[name]
    X = pd.DataFrame(X) if isinstance(X, dict) else X
    y = model.predict(X)
    choice = {"class_label": y[0]} if hasattr(model, "classes_") else {}
    plot = CoefficientPlot(model, **choice)
    assert plot.terms[0] == 1
    assert all(ax.collections for ax in plot.plot().axes)
    assert SurfacePlot(model, level=0.9, **choice).plot().axes[0].collections
    fitted = ResidualPlot(model, X, y, **choice).fitted
    assert np.isfinite(fitted).all()

    summary = SummaryPlot(model, X, y, **choice)
    assert summary.is_training is None
    assert_allclose(summary.predicted, fitted)
    first, second, *_ = (ax.get_title() for ax in summary.plot().axes)
    assert "perhaps in training" in first
    assert "No pattern" in second
