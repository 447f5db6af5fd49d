"""refit, rivals, and the call at the summary's end."""

import pickle
import re

import numpy as np
import pandas as pd
import pytest

import spreg_endog as se
from spreg_endog import dgp

from ..diagnostics.test_advice import DATA, OPTIONS, fitted
from ..helpers import FITS, call, ignoring, run

pytestmark = ignoring("ignore::spreg_endog.SpregEndogWarning")
BOTH = ["unit", "period"]
PANEL = dgp.panel(25, 12, gamma=0.3, z_past=0.4, factors=1, seed=0)
HOLES = dgp.panel(25, 6, missing=0.1, seed=0)
CASES = [
    pytest.param(name, words, marks=pytest.mark.slow if name == "ehsar" else ())
    for words, (_, names) in OPTIONS.items()
    for name in names
]
PANELS = [
    ("ml", PANEL, {"absorb": BOTH}),
    ("ml", PANEL, {"absorb": "unit", "time_lag": True}),
    ("ml", PANEL, {"time_lag": "system", "factors": 1}),
    ("ml", HOLES, {"absorb": BOTH}),
    ("g2siv", PANEL, {"absorb": BOTH, "time_lag": True}),
    ("g2siv", PANEL, {"factors": 1}),
    ("copula_iv", PANEL, {"absorb": BOTH}),
    ("het", PANEL, {"absorb": BOTH}),
]


def same(a, b):
    assert a.name_x == b.name_x
    np.testing.assert_allclose(a.betas, b.betas, rtol=1e-7, atol=1e-9)
    np.testing.assert_allclose(a.vm, b.vm, rtol=1e-6, atol=1e-10)
    assert a.index.equals(b.index)


def paste(text, model):
    names = {"model": model}
    exec(re.search(r"^    (.*model\..*)$", text, re.M)[1], names)
    return names["model"]


@pytest.mark.slow
@pytest.mark.parametrize(("name", "words"), CASES)
def test_a_refit_repeats_the_fit_and_the_summarys_call_runs(name, words):
    model = fitted(name, words, OPTIONS[words][0])
    same(pickle.loads(pickle.dumps(model)).refit(), model)
    follow_the_call(model)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "sample", "options"), PANELS)
def test_the_same_in_panels(name, sample, options):
    model = call(FITS[name], sample, **options)
    same(model.refit(), model)
    follow_the_call(model)


def follow_the_call(model):
    """The one call gives a sound fit, whose summary has no further call."""
    if "\n    model = " in model.summary:
        better = paste(model.summary, model)
        assert better.converged
        assert np.isfinite(better.betas).all()
        assert "model = " not in better.summary
    elif "flagged as" not in model.summary:
        same(model.recommended(), model)


def test_each_rival_is_the_fit_that_its_options_give():
    s = dgp.endog_w(196, rho=0.0, lam=0.7, seed=0)
    y = (s.y + s.z["z"] ** 2).rename("y")
    found = se.ML_Endog_W(y, s.x, s.z, s.w).rivals(progress=False)
    assert isinstance(found, se.Comparison)
    expected = {
        "Shared shocks": {"m": "links"},
        "z's curve": {"z_spline": 4},
        "Neighbours' x": {"slx_lags": 1},
        "Robust errors": {"robust": "white"},
    }
    rows = found.spillovers().droplevel("coefficient")
    called_for = {}
    for label, options in expected.items():
        direct = se.ML_Endog_W(y, s.x, s.z, s.w, **options)
        same(found.models[label], direct)
        ends = direct.to_frame().loc["W_y", ["lower", "upper"]]
        assert rows.loc[label, ["lower", "upper"]].tolist() == pytest.approx(list(ends))
        called_for |= options if rows.loc[label, "called_for"] else {}
    assert {"m", "z_spline"} <= called_for.keys()
    same(found.models["Together"], found.models["As fitted"].recommended())
    options = eval(f"dict({rows.loc['Together', 'options']})")
    same(found.models["Recommended fit"], se.ML_Endog_W(y, s.x, s.z, s.w, **options))
    assert "Together" not in found.models["Together"].rivals(progress=False).models
    survived = found.verdict.split("It survives")[1].split(". It")[0]
    titles = [
        "Spatial error dependence",
        "Nonlinear effect of z",
        "Durbin model",
        "Robust standard errors",
    ]
    for label, title in zip(expected, titles, strict=True):
        assert (title[1:] in survived) == (rows.loc[label, "lower"] > 0)
        assert found.models[title] is found.models[label]
        assert title in repr(found)
        assert label not in repr(found) + found.to_markdown()
    assert list(pickle.loads(pickle.dumps(found)).models) == list(found.models)
    assert found.verdict in " ".join(repr(found).split())
    assert "akaike" not in found.to_markdown().lower()


def test_error_dependence_that_passes_for_a_spillover_is_named():
    s = dgp.endog_w(900, rho=0.0, lam=0.8, seed=0)
    verdict = se.GM_Endog_W(s.y, s.x, s.z, s.w).rivals(0.999, progress=False).verdict
    assert re.search("cannot be told from zero under [^I]*spatial error", verdict)


def test_a_true_spillover_survives_with_any_number_of_workers():
    s = dgp.endog_w(196, rho=0.5, seed=0)
    model = se.GM_Endog_W(s.y, s.x, s.z, s.w)
    found = model.rivals(progress=False)
    assert "survives every rival" in found.verdict
    with pytest.importorskip("joblib").parallel_config("threading"):
        threaded = model.rivals(n_jobs=2, progress=False)
    pd.testing.assert_frame_equal(threaded.spillovers(), found.spillovers())


def test_a_refit_that_fails_is_a_labelled_column(capsys):
    s = dgp.endog_w(100, seed=0)
    # Its lags leave the Durbin model with more coefficients than there are rows.
    x = np.random.default_rng(0).normal(size=(100, 49))
    found = se.ML_Endog_W(s.y, x, None, s.w).rivals()
    heading = "Neighbours' x (failed)"
    assert list(found.failures) == [heading, "Durbin error model (failed)"]
    assert found.to_frame()[heading].isna().all().all()
    assert re.search("no sound fit under [^.]*the Durbin model", found.verdict)
    for text in (repr(found), found.to_latex(), found.to_html(), found._repr_html_()):
        assert "(failed)" in text
    assert "rivals" in capsys.readouterr().err
    labels = [t.get_text() for t in se.plots.rivals(found).get_yticklabels()]
    assert "Durbin model (failed)" in labels


@pytest.mark.slow
@pytest.mark.parametrize("name", FITS)
def test_every_class_has_rivals(name):
    found = run(FITS[name], DATA).rivals(progress=False)
    assert len(found.models) > 1
    assert not found.failures


@pytest.mark.slow
def test_a_panel_has_its_own_rivals():
    found = call(FITS["ml"], PANEL, absorb=BOTH).rivals(progress=False)
    assert not found.failures
    rows = found.spillovers().droplevel("coefficient")
    assert rows.loc[["Common factor", "z's past"], "called_for"].all()
    assert "Clustered errors" in rows.index
    same(
        found.models["z's past"],
        call(FITS["ml"], PANEL, absorb=BOTH, time_lag="system"),
    )


def test_the_summary_puts_bias_before_standard_errors():
    s = dgp.endog_w(seed=0)
    noise = np.exp(s.z["z"] / 2) * np.random.default_rng(0).standard_normal(361)
    model = se.ML_Endog_W(s.y + s.z["z"] ** 2 + noise, s.x, s.z, s.w)
    ending = model.summary.split("WHAT MATTERS MOST")[1]
    words = " ".join(ending.split())
    assert re.search("nonlinear effect.*bias rho.*non-normal.*standard errors", words)
    better = paste(ending, model)
    assert better.robust == "white"
    assert "spline4_z" in better.name_x
    assert "WHAT MATTERS" not in model.refit(spat_diag=False).summary
