"""Each plot draws the model's own numbers."""

import geopandas
import numpy as np
import pytest
from numpy.testing import assert_allclose

from spreg_endog import AlignmentWarning, plots

from ..helpers import FITS, lattice, run, table

DATA = table().set_axis([f"u{i}" for i in range(144)])
MAP = geopandas.GeoDataFrame(
    geometry=geopandas.points_from_xy(DATA.a, DATA.b), index=DATA.index
)


def test_coefficients():
    models = [run(FITS[name], DATA, name_x=["a", "$^$"]) for name in ("ml", "het")]
    ax = plots.coefficients(models, variables=["W_y", "$^$"])
    ax.figure.canvas.draw()
    for model, drawn in zip(models, ax.containers, strict=True):
        assert_allclose(
            drawn[0].get_xdata().astype(float), [model.rho, model.betas[2, 0]]
        )
    with pytest.raises(ValueError, match="No model has"):
        plots.coefficients(models, variables=["nope"])


def test_psi_curve():
    model = run(FITS["ehsar"], DATA)
    z, values = plots.psi(model).lines[0].get_data()
    assert_allclose(np.interp(DATA.z, z, values), model.psi, atol=1e-5)
    with pytest.raises(TypeError, match="ML_EHSAR"):
        plots.psi(run(FITS["ml"], DATA))


def test_maps_follow_the_frames_labels():
    model, backwards = run(FITS["ehsar"], DATA), MAP[::-1]
    assert_allclose(
        plots.psi_map(model, backwards).collections[0].get_array(), model.psi[::-1]
    )
    drawn = plots.impacts_map(model, MAP, "a", "total").collections[0].get_array()
    assert_allclose(drawn, model.unit_impacts("a")["total"])
    with pytest.raises(ValueError, match="143 rows"):
        plots.psi_map(model, MAP[1:].reset_index(drop=True))


def test_a_labelled_map_may_have_other_shapes_than_the_units():
    model = run(FITS["ehsar"], DATA[:100], lattice(10))
    shapes = MAP[::-1]
    ax = plots.psi_map(model, shapes)
    assert_allclose(ax.collections[0].get_array(), model.psi[::-1])
    assert "no estimate" in ax.texts[0].get_text()
    with pytest.warns(AlignmentWarning, match=r"no shape for \['u0'\]"):
        ax = plots.psi_map(model, shapes[:-1])
    assert_allclose(ax.collections[0].get_array(), model.psi[:0:-1])
    by_id = plots.psi_map(model, MAP[::-1], ids=np.arange(144)[::-1])
    assert_allclose(by_id.collections[0].get_array(), model.psi[::-1])
    with pytest.raises(ValueError, match="one row a unit"):
        plots.psi_map(model, shapes.rename(str.upper))


def test_a_constant_total_is_one_colour():
    drawn = plots.impacts_map(run(FITS["ml"], DATA), MAP, "a", "total").collections[0]
    assert np.ptp(drawn.get_array()) == 0


def test_selection():
    model = run(FITS["many_iv"], DATA, select=True)
    assert (
        tuple(plots.selection(model).lines[0].get_xydata()[0]) == model.selected[::-1]
    )
    with pytest.raises(ValueError, match="select=True"):
        plots.selection(run(FITS["many_iv"], DATA))


def test_a_maps_colours_span_an_interval():
    model = run(FITS["ml"], DATA)
    units = model.unit_impacts("a", 0.95)
    ax = plots.impacts_map(model, MAP, "a")
    low, high = ax.collections[0].get_clim()
    assert high - low > (units.indirect_upper - units.indirect_lower).median()
    assert len(ax.collections) == 1


def test_units_whose_interval_includes_zero_are_marked():
    flat = run(FITS["ml"], table(rho=0).set_axis(DATA.index))
    units = flat.unit_impacts("a", 0.999)
    unsure = (units.indirect_lower < 0) & (units.indirect_upper > 0)
    marks = plots.impacts_map(flat, MAP, "a", level=0.999).collections[1]
    assert len(marks.get_offsets()) == unsure.sum() > 0


def test_moran_scatter():
    model = run(FITS["ml"], DATA)
    ax = plots.moran_scatter(model)
    e, lagged = ax.collections[0].get_offsets().T
    assert_allclose(lagged, lattice().sparse @ e)
    assert f"I = {np.polyfit(e, lagged, 1)[0]:.3f}" in ax.get_title()
    assert f"p = {model.spatial_dependence_test().pvalue:.2g}" in ax.get_title()


def test_a_planted_cluster_is_found_in_the_maps_order():
    planted = (np.arange(144) % 12 < 3) & (np.arange(144) < 36)
    model = run(FITS["2siv"], DATA.assign(y=DATA.y + 6 * planted))
    before = np.random.get_state()[1].copy()  # noqa: NPY002
    high = plots.residual_clusters(model, MAP[::-1]).collections[2].get_offsets()
    assert np.isin(DATA.a[planted], high[:, 0]).sum() >= 6
    assert (np.random.get_state()[1] == before).all()  # noqa: NPY002
