"""The summary says what the tests mean, and claims only what the model allows for."""

import re

import numpy as np
import pytest
from libpysal.weights import Kernel

import spreg_endog as se
from spreg_endog import dgp
from spreg_endog._diagnostics.catalogue import Findings
from spreg_endog._diagnostics.error_dependence import IN_THE_RESIDUALS

from ..helpers import FITS, call, ignoring, lattice, neighbours, run, table

pytestmark = ignoring("ignore::spreg_endog.SpregEndogWarning")
DATA = table()
CELLS = np.arange(144)
KERNEL = Kernel(np.column_stack(np.divmod(CELLS, 12)).astype(float), bandwidth=2.5)
FROM_Z = se.economic_weights(lattice(), DATA.z, floor=0.5)
PANEL = dgp.panel(36, 4, gamma=0.3, seed=0)
CONTROLS = ("g2siv", "gmm", "ml", "copula_iv", "copula_ml", "ehsar")
OPTIONS = {
    "plain": ({}, FITS),
    "slx": ({"slx_lags": 1}, ("g2siv", "het", "many_iv")),
    "slx_vars": ({"slx_lags": 1, "slx_vars": "a"}, ("g2siv",)),
    "m": ({"m": "links"}, CONTROLS),
    "no z_lag": ({"m": "links", "z_lag": False}, ("g2siv", "ml")),
    "no error_lag": ({"m": "links", "error_lag": False}, ("g2siv", "ml", "het")),
    "m from z": ({"w": FROM_Z, "m": FROM_Z, "z_lag": False}, ("g2siv",)),
    "polynomial": ({"control_degree": 2}, ("g2siv", "ml")),
    "z_in_x": ({"z_in_x": True}, ("g2siv", "copula_iv")),
    "no z": ({"z": None, "q": None}, ("g2siv", "ml", "het")),
    "two z, one q": ({"z": DATA[["z", "q2"]], "q": DATA.q1}, ("g2siv",)),
    "white": ({"robust": "white"}, ("g2siv", "gmm", "ml")),
    "hac": ({"robust": "hac", "gwk": KERNEL, "m": "links"}, ("g2siv", "het")),
    "cluster": ({"robust": "cluster", "clusters": CELLS // 3}, ("g2siv", "ml", "het")),
    "w_iv": ({"w": FROM_Z, "w_iv": "links"}, ("het",)),
    "w_iv is w": ({"w_iv": lattice()}, ("het",)),
    "several": ({"w": [FROM_Z, neighbours(144)]}, ("g2siv", "ml", "het")),
    "every pair": ({"w": se.economic_weights(None, DATA.z, floor=0.5)}, ("g2siv",)),
    "nearest": ({"w": se.economic_weights(None, DATA.z, k=5)}, ("g2siv",)),
    "pairs": ({"absorb": CELLS // 2}, ("g2siv", "ml")),
    "panel": ({"absorb": "unit"}, ("g2siv", "gmm", "ml", "het", "many_iv")),
    "panel time_lag": ({"absorb": "unit", "time_lag": True}, ("ml",)),
}


def fitted(name, words, options):
    if words.startswith("panel"):
        return call(FITS[name], PANEL, **options)
    return run(FITS[name], DATA, **options)


def ending(model):
    return " ".join(model.summary.split("WHAT MATTERS MOST")[1].split())


def problems_if_rejected(model):
    """By test, the problem that the summary would name if that test rejected."""
    results = Findings.of(model._fitted).results
    return {
        t.name: check.problem(model._fitted) for t, check in results if check.problem
    }


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "words"),
    [
        pytest.param(name, words, marks=pytest.mark.slow if name == "ehsar" else ())
        for words, (_, names) in OPTIONS.items()
        for name in names
    ],
)
def test_each_rivals_options_are_new_and_fit(name, words):
    options = OPTIONS[words][0]
    model = fitted(name, words, options)
    found = model.rivals(progress=False)
    assert not found.failures
    written = found.spillovers()["options"].droplevel("coefficient")
    for key, text in written.iloc[1:].items():
        for option, value in eval(f"dict({text})").items():
            given = options.get(option, ())
            assert not (type(given) is type(value) and given == value), text
        assert np.isfinite(found.models[key].betas).all()
    assert "slx_" not in ending(model)
    assert "->" not in model.summary


def test_the_standard_errors_are_said_to_allow_only_for_the_links_that_they_cover():
    def said(model):
        return IN_THE_RESIDUALS.checks[0].problem(model._fitted)

    def clustered(by):
        return call(FITS["het"], PANEL, error_lag=False, robust="cluster", clusters=by)

    assert said(clustered("period")) is None
    assert said(clustered("unit")).name.endswith("outside the clusters")
    halves = run(FITS["g2siv"], DATA, robust="cluster", clusters=CELLS // 24)
    assert said(halves).name.endswith("outside the clusters")
    assert said(run(FITS["g2siv"], DATA, robust="hac", gwk=KERNEL)) is None


def test_a_quasi_likelihood_is_not_said_to_allow_for_unequal_variances():
    found = problems_if_rejected(run(FITS["ml"], DATA, robust="qml"))
    assert found["Heteroskedasticity (Koenker)"].biases
    assert found["Normality (Jarque-Bera)"] is None
    found = problems_if_rejected(run(FITS["ml"], DATA, robust="white"))
    assert found["Heteroskedasticity (Koenker)"] is None


def test_the_rival_with_an_m_turns_on_a_flag_that_had_none_to_act_on():
    s = dgp.endog_w(lam=0.7, seed=0)
    model = se.ML_Endog_W(s.y, s.x, s.z, s.w, error_lag=False)
    assert "spatial error dependence" in ending(model)
    assert model.rivals(progress=False).models["Shared shocks"].lam > 0.4


@pytest.mark.parametrize("options", [{}, {"robust": "cluster", "clusters": "unit"}])
def test_a_static_fit_of_a_dynamic_panel_names_time_lag(options):
    s = dgp.panel(49, 12, gamma=0.6, rho=0.2, seed=0)
    said = ending(call(FITS["ml"], s, absorb=["unit", "period"], **options))
    assert re.search("y on its own past.*may bias rho.*time_lag", said)
    assert "find nothing" not in said


def test_a_class_without_factors_gives_its_own_reason():
    s = dgp.panel(36, 20, factors=1, seed=0)
    model = call(FITS["het"], s, absorb=["unit", "period"])
    assert model.factor_test().pvalue < 0.05
    for text in (model.summary, repr(model.rivals(progress=False))):
        assert "GS2SLS_Het takes no factors" in " ".join(text.split())


@pytest.mark.parametrize("name", FITS)
def test_a_plain_summary_is_short_and_ends_with_one_call(name):
    model = run(FITS[name], DATA)
    lines = model.summary.splitlines()
    assert len(lines) <= 66
    assert max(map(len, lines)) <= 84
    assert " above" not in model.summary
    calls = [line for line in lines if line.startswith("    model")]
    changes_nothing = model.recommended().vm.tolist() == model.vm.tolist()
    assert calls == ["    model = model.recommended()"] or changes_nothing
    assert "rivals()" in ending(model)


def test_no_rejection_is_no_all_clear():
    model = call(FITS["ml"], dgp.endog_w(seed=0))
    assert "the tests find nothing" in ending(model)
    assert "little power" in ending(model)
    assert "model = model.recommended()" in ending(model)


def test_a_recommended_fit_says_what_changed_and_what_still_rejects_it():
    s = dgp.endog_w(seed=0)
    # The copula needs normal errors.
    noise = np.random.default_rng(0).standard_t(2, 361)
    model = se.Copula_SAR(s.y + noise, s.x, s.z, s.w).recommended()
    assert "m='links'" in model.summary.split("RECOMMENDED FIT")[1]
    assert re.search(
        "non-normal errors.*may bias rho.*changes nothing more", ending(model)
    )
    assert "model = " not in model.summary
    assert "RECOMMENDED" not in model.refit().summary
