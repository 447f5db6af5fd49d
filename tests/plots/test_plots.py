"""Each plot draws the model's own numbers."""

import geopandas
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import spreg_endog as se
from spreg_endog import AlignmentWarning, plots

from ..helpers import FITS, lattice, quietly, run, table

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


LONG = "Share of households with an income below the national poverty line in 2010"
WORD = LONG.replace(" ", "_")


def assert_inside(ax):
    """Check that all that is drawn, with its text, lies inside the figure."""
    figure = ax.figure
    figure.canvas.draw()
    drawn = [text for each in figure.axes for text in (each.title, *each.texts)]
    for each in figure.axes:
        drawn += [each.get_legend()] if each.get_legend() else []
        drawn += [each.xaxis.label, each.yaxis.label] if each.axison else []
    drawn = [v for v in drawn if not hasattr(v, "get_text") or v.get_text()]
    left, bottom, right, top = figure.bbox.padded(0.5).extents
    for artist in drawn:
        x0, y0, x1, y1 = artist.get_window_extent().extents
        assert left <= x0 <= x1 <= right, artist
        assert bottom <= y0 <= y1 <= top, artist
    assert figure.get_tightbbox().x0 >= 0


def stretched(ratio):
    cells = np.arange(144)
    points = geopandas.points_from_xy(ratio * (cells % 12), cells // 12)
    return geopandas.GeoDataFrame(geometry=points, index=DATA.index)


@pytest.mark.parametrize("ratio", [0.1, 1, 2.2, 10])
@pytest.mark.parametrize("kind", ["clusters", "impacts", "scenario"])
def test_a_maps_text_lies_inside_the_figure(kind, ratio):
    data = DATA.rename(columns={"a": WORD})
    model = run(FITS["ml"], DATA, x=data[[WORD, "b"]], name_y=LONG)
    if kind == "clusters":
        ax = plots.residual_clusters(model, stretched(ratio))
    elif kind == "impacts":
        ax = plots.impacts_map(model, stretched(ratio), WORD)
    else:
        change = model.scenario(x=data[[WORD]][:30] + 1)
        ax = plots.scenario_map(change, stretched(ratio))
    assert_inside(ax)


@pytest.mark.parametrize("name", [LONG, WORD])
@pytest.mark.parametrize("kind", ["coefficients", "psi", "z_curve", "anderson_rubin"])
def test_long_names_lie_inside_the_figure(kind, name):
    names = {"name_x": [name, f"{name}_b"], "name_y": f"y_{name}", "name_z": [name[1:]]}
    if kind == "coefficients":
        model = run(FITS["2siv"], DATA, **names)
        ax = plots.coefficients({f"{name}{j}": model for j in range(4)})
    elif kind == "psi":
        ax = plots.psi(run(FITS["ehsar"], DATA, **names))
    elif kind == "z_curve":
        ax = plots.z_curve(run(FITS["ml"], DATA, z_spline=3, **names))
    else:
        ax = plots.anderson_rubin(run(FITS["2siv"], DATA, **names))
    assert_inside(ax)


def test_two_spellings_of_a_term_share_a_row():
    models = [
        se.ML_Endog_W.from_formula(f"y ~ {terms}", table(), lattice())
        for terms in ("a * b", "b * a")
    ]
    rows = [v.get_text() for v in plots.coefficients(models).get_yticklabels()]
    assert rows == ["a", "b", "a:b", "W_y"]
    ax = plots.coefficients(models, variables=["b:a"])
    for drawn in ax.containers:
        assert_allclose(drawn[0].get_xdata().astype(float), models[0].params["a:b"])


def test_an_unstable_fit_is_marked():
    sound = run(FITS["2siv"], DATA)
    unstable = quietly(run, FITS["2siv"], table(rho=1.2).set_axis(DATA.index))
    assert unstable.rho > 1
    legend = plots.coefficients({"A": sound, "B": unstable}).get_legend()
    assert [text.get_text() for text in legend.texts] == ["A", "B (unstable)"]
    for plot in (plots.moran_scatter, plots.anderson_rubin):
        assert "unstable" in quietly(plot, unstable).get_title()
        assert "unstable" not in plot(sound).get_title()
    ax = plots.residual_clusters(unstable, stretched(3))
    assert "unstable" in ax.get_title()
    assert_inside(ax)


def test_a_set_that_is_cut_at_the_stable_range_says_so():
    noise = np.random.default_rng(0).normal(size=144)
    model = quietly(se.GM_Endog_W, DATA.y, noise, None, lattice())
    assert quietly(model.anderson_rubin_set).is_cut
    title = quietly(plots.anderson_rubin, model).get_title()
    assert "cut at" in title
    assert "unbounded" not in title


def test_a_map_of_a_panel_shows_the_last_period_in_time():
    months = ["Mar 2003", "Apr 2003", "Feb 2003"]
    index = pd.MultiIndex.from_product([months, range(144)], names=["month", "unit"])
    data = (
        pd.concat([table(seed=seed) for seed in range(3)]).set_axis(index).swaplevel()
    )
    w = se.panel_weights(lattice(), data.index)
    change = se.ML_Endog_W.from_formula("y ~ a", data, w).scenario(x=data[["a"]] * 2)
    ax = plots.scenario_map(change, MAP.reset_index(drop=True).rename_axis("unit"))
    assert ax.figure.axes[1].get_ylabel().endswith("month Apr 2003")
    expected = change.to_frame()["change"].xs("Apr 2003", level="month")
    assert_allclose(ax.collections[0].get_array(), expected)
