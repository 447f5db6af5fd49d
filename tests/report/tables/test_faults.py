"""A fit that is unstable is marked in every table, and gets no Akaike weight."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose

import spreg_endog as se

from ...helpers import FITS, quietly, run, table
from .test_office import document, sheet, texts

SOUND = run(FITS["2siv"], table())
UNSTABLE = quietly(run, FITS["2siv"], table(rho=1.2))
TABLE = se.compare({"A": SOUND, "B": UNSTABLE})


@pytest.mark.parametrize("form", ["to_text", "to_latex", "to_markdown", "to_html"])
def test_the_heading_and_a_note_mark_the_fit(form):
    text = getattr(TABLE, form)(rows=["a"], labels={"B": "Mine"})
    assert "Mine (unstable)" in text
    assert "Unstable: Mine." in text
    assert "nstable" not in getattr(se.compare(SOUND), form)()


def test_office_files_and_frames_mark_the_fit():
    assert texts(document(TABLE).tables[0])[0] == ["", "A", "B (unstable)"]
    assert sheet(TABLE)["C1"].value == "B (unstable)"
    with_impacts = se.compare({"A": SOUND, "B": UNSTABLE}, impacts=True)
    for frame in (TABLE.to_frame(), TABLE.statistics(), with_impacts.to_frame()):
        assert frame.attrs["faults"] == {"B": "unstable"}
    assert TABLE.to_frame().columns.unique(0).tolist() == ["A", "B"]


def test_an_explosive_panel_gets_no_akaike_weight_and_its_impacts_are_marked():
    s = se.dgp.panel(25, 8, gamma=0.3, seed=0)
    data = s.to_frame()
    data["trend"] = 1.5 ** data.index.get_level_values("period").to_numpy()
    data["y"] += 5 * data.trend
    data = data.assign(other=np.random.default_rng(0).normal(size=len(data)))

    def fit(formula):
        return quietly(se.ML_Endog_W.from_formula, formula, data, s.w, time_lag=True)

    # Without the trend, y's own lag must explain the growth.
    models = {
        "A": fit("y ~ x + trend"),
        "B": fit("y ~ x + trend + other"),
        "C": fit("y ~ x"),
    }
    comparison = se.compare(models)
    with pytest.warns(se.SpregEndogWarning, match="for C: the fit is unstable"):
        weights = comparison.akaike_weights()
    without = se.compare(models["A"], models["B"]).akaike_weights()
    assert_allclose(weights, [*without, np.nan])
    assert "No Akaike weight for C" in comparison.to_markdown()
    with pytest.warns(se.SpregEndogWarning) as said:
        assert se.compare(models["A"], models["C"]).akaike_weights().isna().all()
    assert "at least two" in str(said[-1].message)
    # A table shows the fault itself, so it gives no warning too.
    with warnings.catch_warnings(action="error"):
        alone = models["C"].impacts_table().to_markdown()
        beside = se.compare(models, impacts=True).to_markdown()
    assert "Total (unstable)" in alone
    assert "C (unstable)" in beside
    assert alone.count("Do not rely") == beside.count("Do not rely") == 1


def test_an_error_models_indirect_impacts_say_why_they_have_no_p_value():
    model = run(FITS["het"], table(rho=0), lag_y=False)
    shown = model.impacts_table()
    frame = shown.to_frame()
    assert frame.columns[frame.isna().any()].tolist() == [("Indirect", "p")]
    assert not frame["Indirect"][["estimate", "std_err"]].to_numpy().any()
    assert "zero by the model's form, so it has no p-value" in shown.to_markdown()
    assert "nan" not in shown.to_text().lower()
