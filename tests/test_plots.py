"""Each plot draws the model's own numbers."""

import geopandas
import numpy as np
import pytest
from numpy.testing import assert_allclose

from spreg_endog import plots

from .helpers import FITS, run, table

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
        plots.psi_map(model, MAP[1:])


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
