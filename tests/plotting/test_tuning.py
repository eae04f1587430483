import pytest
from numpy.testing import assert_allclose

from skfda_fblr import FunctionalBilinearRegression
from skfda_fblr.plotting import TuningPlot


def check(plot, paths, chosen):
    for ax, path, penalty in zip(plot.plot().axes, paths, chosen, strict=True):
        curve, mark = ax.lines
        assert_allclose(curve.get_xydata(), path.sort_index().reset_index())
        assert_allclose(mark.get_xdata(), penalty)
        assert ax.get_xscale() == "log"
        assert ax.get_ylabel().startswith(path.name)


@pytest.mark.parametrize("tuning", ["auto", "igcv", "cv"])
def test_draws_the_path_and_marks_the_choice(surfaces, tuning):
    model = FunctionalBilinearRegression(n_components=1, smoothing_parameter=tuning)
    model.fit(*surfaces)
    check(TuningPlot(model), model.tuning_path_, model.smoothing_parameter_)


def test_a_deflation_shows_its_first_term(surfaces):
    model = FunctionalBilinearRegression(n_components=2, deflation=True).fit(*surfaces)
    check(TuningPlot(model), model.tuning_path_, model.smoothing_parameter_[0])


def test_volumes_and_classes(volume, multiclass):
    check(TuningPlot(volume), volume.tuning_path_, volume.smoothing_parameter_)
    plot = TuningPlot(multiclass, class_label="c")
    check(plot, multiclass.tuning_path_[2], multiclass.smoothing_parameter_[2])


def test_nothing_to_draw_is_explained(surfaces):
    model = FunctionalBilinearRegression(n_components=1, smoothing_parameter=(1, 1))
    with pytest.raises(ValueError, match="tuned no penalty"):
        TuningPlot(model.fit(*surfaces))
    with pytest.raises(TypeError, match="no tuning_path_"):
        TuningPlot(model.coef_)


def test_predictors_responses_and_a_nonlinear_model(study, curved):
    for name, own in study[0].predictors_.items():
        plot = TuningPlot(study[0], predictor=name, response="up")
        check(plot, own.tuning_path_[0], own.smoothing_parameter_[0])
    model = curved[0]
    check(TuningPlot(model), model.tuning_path_, model.smoothing_parameter_)
