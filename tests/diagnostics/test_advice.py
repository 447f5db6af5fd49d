"""The summary's advice can be followed, and claims only what the model allows for."""

import ast
import re

import numpy as np
import pytest
from libpysal.weights import Kernel
from scipy import sparse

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
# What a remedy asks for in words.
WORDS = {
    "a kernel as gwk": {"gwk": KERNEL},
    "the absorbed groups as clusters": {"clusters": CELLS // 2},
    "each row's unit as clusters": {"clusters": "unit"},
    "not built from z": {"m": lattice()},
    "weights as m": {"m": lattice()},
}


def fitted(name, words, options):
    if words.startswith("panel"):
        return call(FITS[name], PANEL, **options)
    return run(FITS[name], DATA, **options)


def advice_if_rejected(model):
    """By test, what the summary would say if it rejected, or else if it did not."""
    results = Findings.of(model._fitted).results
    return {
        test.name: (check.otherwise or check.advise)(model._fitted)
        for test, check in results
    }


def remedies(model):
    """Each thing that the summary would say to try."""
    found = set()
    for advice in advice_if_rejected(model).values():
        for offer in re.findall(r"[Tt]ry (.*?)\.(?: |$)", str(advice)):
            found |= set(offer.split(", or "))
    return sorted(found)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "words"),
    [
        pytest.param(name, words, marks=pytest.mark.slow if name == "ehsar" else ())
        for words, (_, names) in OPTIONS.items()
        for name in names
    ],
)
def test_each_remedy_is_new_and_fits(name, words):
    options = OPTIONS[words][0]
    followed = 0
    for remedy in remedies(fitted(name, words, options)):
        pairs = re.findall(r"(\w+)=('\w+'|\w+)", remedy)
        changes = {key: ast.literal_eval(value) for key, value in pairs}
        for key, value in changes.items():
            assert not (key in options and options[key] == value), remedy
        for phrase, meaning in WORDS.items():
            if phrase in remedy:
                changes |= meaning
        if words.startswith("panel") and "gwk" in changes:
            changes["gwk"] = sparse.identity(144, format="csr")
        other = "het" if "GS2SLS_Het" in remedy else name
        if changes or other != name:
            assert np.isfinite(fitted(other, words, options | changes).betas).all()
            followed += 1
    assert followed or "time_lag" in options


def test_the_standard_errors_are_said_to_allow_only_for_the_links_that_they_cover():
    def said(model):
        return str(IN_THE_RESIDUALS.checks[0].advise(model._fitted))

    def clustered(by):
        return call(FITS["het"], PANEL, error_lag=False, robust="cluster", clusters=by)

    assert "standard errors allow" in said(clustered("period"))
    assert said(clustered("unit")).startswith("100% of the links lie outside")
    halves = run(FITS["g2siv"], DATA, robust="cluster", clusters=CELLS // 24)
    assert re.match(r"3\d% of the links", said(halves))
    kernel = run(FITS["g2siv"], DATA, robust="hac", gwk=KERNEL)
    assert "within the kernel" in said(kernel)


def test_a_quasi_likelihood_is_not_said_to_allow_for_unequal_variances():
    advice = advice_if_rejected(run(FITS["ml"], DATA, robust="qml"))
    said = str(advice["Heteroskedasticity (Koenker)"])
    assert said == "rho may be biased. Try robust='white'."


def test_the_advice_for_an_m_turns_on_a_flag_that_had_none_to_act_on():
    s = dgp.endog_w(lam=0.7, seed=0)
    model = se.ML_Endog_W(s.y, s.x, s.z, s.w, error_lag=False)
    assert "m='links', error_lag=True" in model.summary.split("model.refit(")[1]


@pytest.mark.parametrize("options", [{}, {"robust": "cluster", "clusters": "unit"}])
def test_a_static_fit_of_a_dynamic_panel_names_time_lag(options):
    s = dgp.panel(49, 12, gamma=0.6, rho=0.2, seed=0)
    summary = call(FITS["ml"], s, absorb=["unit", "period"], **options).summary
    assert "time_lag" in summary
    assert "No test at 5%" not in summary


def test_a_class_without_factors_gives_its_own_reason():
    s = dgp.panel(36, 20, factors=1, seed=0)
    model = call(FITS["het"], s, absorb=["unit", "period"])
    assert model.factor_test().pvalue < 0.05
    for text in (model.summary, repr(model.rivals(progress=False))):
        assert "GS2SLS_Het takes no factors" in " ".join(text.split())
