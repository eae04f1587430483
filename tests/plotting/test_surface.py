import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from skfda_fblr.plotting import SurfacePlot


def mesh_of(plot):
    return plot.plot().axes[0].collections[0]


def on_grid(model):
    return model.coef_(model.grid_points_, grid=True)[..., 0]


def test_cells_hold_the_coefficient_and_follow_the_uneven_grid(model):
    plot = SurfacePlot(model)
    mesh, (values,) = mesh_of(plot), on_grid(model)
    assert_allclose(mesh.get_array(), values.T)
    assert_allclose(plot.surface.data_matrix[0, ..., 0], values)
    t = model.grid_points_[1]
    assert_allclose(mesh.get_coordinates()[1:-1, 0, 1], (t[1:] + t[:-1]) / 2)
    assert_allclose(mesh.get_clim(), np.abs(values).max() * np.array([-1, 1]))
    assert (mesh.axes.get_xlabel(), mesh.axes.get_ylabel()) == ("nm", "hour")


def test_masked_cells_are_blank(masked):
    assert_array_equal(mesh_of(SurfacePlot(masked)).get_array().mask, masked.mask_.T)


def test_the_outline_encloses_the_cells_whose_band_excludes_zero(masked):
    plot = SurfacePlot(masked, level=0.9)
    low, high = (x.data_matrix[0, ..., 0] for x in masked.confidence_bands(0.9).coef)
    expected = (low * high > 0) & ~masked.mask_
    assert 0 < expected.mean() < 1
    assert_array_equal(plot.outlined, expected)
    # A ray from a point, along either axis, leaves an outline an odd number of times.
    sides = np.array(plot.plot().axes[0].collections[1].get_segments())
    points = np.stack(np.meshgrid(*masked.grid_points_, indexing="ij"), axis=-1)
    beyond = sides > points[:, :, None, None]
    for axis in 0, 1:
        crossed = beyond[..., 0, axis] & (beyond[..., 1 - axis].sum(axis=-1) == 1)
        assert_array_equal(crossed.sum(axis=-1) % 2, expected)


def test_takes_a_surface_itself_and_a_limit(surfaces):
    mesh = mesh_of(SurfacePlot(surfaces[0][3], limit=2))
    assert_allclose(mesh.get_array(), surfaces[0].data_matrix[3, ..., 0].T)
    assert (mesh.get_clim(), mesh.colorbar.extend) == ((-2, 2), "both")


def test_draws_the_chosen_class(multiclass, binary):
    mesh = mesh_of(SurfacePlot(multiclass, class_label="c"))
    assert_allclose(mesh.get_array(), on_grid(multiclass)[2].T)
    mesh = mesh_of(SurfacePlot(binary, class_label=False))
    assert_allclose(mesh.get_array(), -on_grid(binary)[0].T)


def test_slices_a_volume(volume):
    (values,) = on_grid(volume)
    for at in {"day": 2.2}, {1: 2}:
        plot = SurfacePlot(volume, at=at)
        assert_allclose(mesh_of(plot).get_array(), values[:, 1].T)
        assert plot.axes_[0].get_title() == "day = 2"
        assert plot.surface.argument_names == ("month", "hour")
    drawn = mesh_of(SurfacePlot(volume)).get_array()
    assert np.abs(drawn).max() == pytest.approx(np.abs(values).max())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"at": {"year": 1}}, "Use one of"),
        ({"at": {"day": 9}}, "from 1 to 5"),
        ({"at": {}}, "must fix 1 of the axes"),
        ({"limit": -1}, "limit must be a positive"),
    ],
)
def test_bad_options_are_explained(volume, options, message):
    with pytest.raises(ValueError, match=message):
        SurfacePlot(volume, **options)


def test_bad_surfaces_are_explained(model, surfaces):
    with pytest.raises(ValueError, match="Pick one"):
        SurfacePlot(surfaces[0])
    with pytest.raises(ValueError, match="is a curve"):
        SurfacePlot(model.alpha_[0])
    with pytest.raises(ValueError, match="no confidence bands"):
        SurfacePlot(model.coef_, level=0.9)


def test_smooths_and_outlines_by_the_same_band(masked):
    options = {"width": 0.1, "simultaneous": True}
    plot = SurfacePlot(masked, level=0.9, **options)
    band = masked.confidence_bands(0.9, **options).coef
    low, high = (np.where(masked.mask_, np.nan, x.data_matrix[0, ..., 0]) for x in band)
    assert_allclose(plot.surface.data_matrix[0, ..., 0], (low + high) / 2)
    assert_array_equal(plot.outlined, low * high > 0)


def test_draws_the_pattern_of_a_predictor_and_a_response(study):
    plot = SurfacePlot(study[0], of="pattern", predictor="map", response="down")
    pattern = study[0].predictors_["map"].pattern_.data_matrix[1, ..., 0]
    assert_allclose(mesh_of(plot).get_array(), pattern.T)
    with pytest.raises(ValueError, match="pattern has no bands"):
        SurfacePlot(study[0], of="pattern", level=0.9)


def test_latitude_runs_up(surfaces):
    X = surfaces[0][0].copy(argument_names=("lat", "lon"))
    mesh = mesh_of(SurfacePlot(X))
    assert_allclose(mesh.get_array(), X.data_matrix[0, ..., 0])
    assert (mesh.axes.get_xlabel(), mesh.axes.get_ylabel()) == ("lon", "lat")


def test_slices_a_nonlinear_model(curved):
    model = curved[0]
    plot = SurfacePlot(model, at={"value of X": 2}, level=0.95)
    grids = *model.grid_points_, [plot.at["value of X"]]
    expected = model.coef_(grids, grid=True)[0, ..., 0, 0]
    assert_allclose(mesh_of(plot).get_array(), expected.T, atol=1e-12)
    # The default lies at one place on the U in every channel, whatever its units.
    default = SurfacePlot(model, level=0.95, width=0.1)
    assert abs(np.sign(default.surface.data_matrix).mean()) == 1
    assert default.outlined.all()
    assert SurfacePlot(model, at={"gas": 1}).surface.argument_names[1] == "value of X"
