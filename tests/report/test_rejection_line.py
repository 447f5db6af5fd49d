"""A printed model says in one line that its residuals reject it."""

import warnings

import pytest

import spreg_endog as se
from spreg_endog import dgp
from spreg_endog._diagnostics.catalogue import rejection_line

from ..helpers import FITS, call, ignoring, lattice

pytestmark = ignoring("ignore::spreg_endog.SpregEndogWarning")
DEPENDENT = dgp.endog_w(rho=0.2, lam=0.8, seed=0)


def line(model):
    return model._fitted.once(rejection_line)


def test_the_line_names_what_the_tests_find_at_one_percent():
    model = call(FITS["g2siv"], DEPENDENT)
    assert model.spatial_dependence_test().pvalue < 0.01
    assert "they show spatial error dependence" in line(model)
    assert "recommended()" in line(model)
    assert "\n" not in line(model)


def test_there_is_no_line_for_the_true_model_or_without_diagnostics():
    assert line(call(FITS["g2siv"], DEPENDENT, m="links")) == ""
    assert line(call(FITS["g2siv"], DEPENDENT, spat_diag=False)) == ""


def test_a_test_that_fails_leaves_no_line_and_is_not_run_again(monkeypatch):
    calls = []

    def fail(*arguments):
        calls.append(arguments)
        raise MemoryError

    model = call(FITS["g2siv"], DEPENDENT)
    where = "spreg_endog._diagnostics.error_dependence.residual_dependence"
    monkeypatch.setattr(where, fail)
    assert (line(model), line(model), len(calls)) == ("", "", 1)


def test_the_line_gives_no_warning():
    s = dgp.panel(100, 6, serial=0.8, seed=0)
    labels = dict(enumerate(["ash", "birch", "cedar", "elm", "fir", "oak"]))
    frame = s.to_frame().rename(index=labels, level="period")
    model = se.GM_Endog_W(
        frame.y, frame[["x"]], None, se.panel_weights(lattice(10), frame.index)
    )
    with pytest.warns(se.LabelWarning):
        model.serial_test()
    with warnings.catch_warnings(action="error"):
        assert "serial correlation" in line(model)


def test_the_line_of_a_recommended_fit_offers_no_call():
    s = dgp.panel(36, 20, factors=1, seed=0)
    model = call(FITS["het"], s, absorb=["unit", "period"]).recommended()
    assert line(model).endswith("an unobserved common factor.")
