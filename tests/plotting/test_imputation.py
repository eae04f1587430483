import numpy as np
import pytest
from numpy.testing import assert_allclose
from skfda.representation import FDataIrregular
from sklearn.exceptions import NotFittedError
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from skfda_fblr import FunctionalBilinearRegression, PACEImputer
from skfda_fblr.datasets import make_sparse
from skfda_fblr.plotting import ImputationPlot


@pytest.fixture(scope="module")
def sparse(surfaces):
    X = make_sparse(surfaces[0][:40], 5, noise=0.1, random_state=0)
    return X.copy(sample_names=[f"n{i}" for i in range(40)])


@pytest.fixture(scope="module")
def imputer(sparse):
    return PACEImputer().fit(sparse)


@pytest.mark.parametrize("axis", [0, 1])
def test_draws_the_sample_its_completion_and_a_row(surfaces, axis, band_edges):
    X = make_sparse(surfaces[0][:40], 5, axis=axis, noise=0.1, random_state=0)
    imputer = PACEImputer(axis=axis).fit(X)
    seen, mean, std = (
        each.data_matrix[7, ..., 0] for each in (X, *imputer.transform(X, True))
    )
    plot = ImputationPlot(imputer, X, sample=7, row=X.grid_points[1 - axis][2] + 0.01)
    before, after, cut = plot.plot().axes[:3]
    assert_allclose(before.collections[0].get_array().filled(np.nan), seen.T)
    assert_allclose(after.collections[0].get_array(), mean.T, atol=1e-9)
    assert before.collections[0].get_clim() == after.collections[0].get_clim()

    grid = X.grid_points[axis]
    seen, mean, std = (each.take(2, axis=1 - axis) for each in (seen, mean, std))
    assert_allclose(cut.lines[0].get_xydata().T, [grid, mean], atol=1e-9)
    observed = np.column_stack([grid, seen])[~np.isnan(seen)]
    assert_allclose(cut.lines[1].get_xydata(), observed)
    band = [mean - 1.959964 * std, mean + 1.959964 * std]
    assert_allclose(band_edges(cut.collections[0], grid), band, atol=1e-6)
    assert cut.get_xlabel() == X.argument_names[axis]


def test_names_arrays_and_irregular_data_give_the_same_sample(imputer, sparse):
    values = sparse.data_matrix[..., 0]
    sample, i, j = np.nonzero(~np.isnan(values))
    s, t = sparse.grid_points
    irregular = FDataIrregular(
        np.searchsorted(sample, np.arange(40)),
        np.column_stack([s[i], t[j]]),
        values[sample, i, j][:, None],
    )
    named = ImputationPlot(imputer, sparse, sample="n39")
    assert named.plot().axes[0].get_title() == "n39, observed"
    for X in values, irregular:
        plot = ImputationPlot(imputer, X, sample=-1)
        assert_allclose(plot.points, named.points)
        assert_allclose(plot.imputed.data_matrix, named.imputed.data_matrix)
    dots = plot.plot().axes[0].collections[0]
    assert_allclose(dots.get_offsets(), named.points)
    assert_allclose(dots.get_array(), named.observed)


def test_a_pipelines_earlier_steps_are_applied(imputer, sparse, surfaces):
    pipeline = make_pipeline(
        FunctionTransformer(lambda X: X * 2),
        PACEImputer(),
        FunctionalBilinearRegression(n_components=1),
    ).fit(sparse, surfaces[1][:40])
    plain = ImputationPlot(imputer, sparse)
    assert_allclose(ImputationPlot(pipeline, sparse).observed, 2 * plain.observed)


def test_bad_input_is_explained(imputer, sparse, model):
    with pytest.raises(TypeError, match="no PACEImputer"):
        ImputationPlot(model, sparse)
    with pytest.raises(NotFittedError):
        ImputationPlot(PACEImputer(), sparse)
    with pytest.raises(ValueError, match="no sample 40"):
        ImputationPlot(imputer, sparse, sample=40)
    with pytest.raises(ValueError, match="from 300 to 400"):
        ImputationPlot(imputer, sparse, row=3)
