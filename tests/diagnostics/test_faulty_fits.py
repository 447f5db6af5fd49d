"""A fit that is unstable or did not converge is flagged, and counts in no verdict."""

import numpy as np
import pytest

import spreg_endog as se
from spreg_endog import dgp

from ..helpers import FITS, call, full, ignoring, lattice

pytestmark = ignoring("ignore::spreg_endog.SpregEndogWarning")


def explosive_in_space():
    w, rng = lattice(), np.random.default_rng(0)
    x, e = rng.normal(size=(2, 144))
    y = np.linalg.solve(np.eye(144) - 1.3 * full(w), 3 * x + e)
    return se.GM_Endog_W(y, x, None, w, method="2siv")


def explosive_in_time():
    s = dgp.panel(36, 10, seed=0)
    growth = 1.3 ** s.y.index.get_level_values("period").to_numpy()
    levels = np.random.default_rng(0).normal(size=36)[s.y.index.codes[0]]
    return se.ML_Endog_W(s.y + 20 * levels * growth, s.x, None, s.w, time_lag=True)


def stopped_early():
    return call(FITS["ehsar"], dgp.ehsar(100, seed=0), max_iter=1)


@pytest.mark.parametrize(
    ("make", "fault"),
    [
        (explosive_in_space, "unstable"),
        (explosive_in_time, "unstable"),
        (stopped_early, "not converged"),
    ],
)
def test_a_fit_with_a_fault_is_flagged_and_gives_no_advice(make, fault):
    model = make()
    assert repr(model).splitlines()[0].endswith(f"({fault})")
    assert f"({fault})" in model._repr_html_()
    assert f"flagged as {fault}" in model.summary
    assert "model." not in model.summary.split("MOST")[1]
    assert "the tests find" not in model.summary
    assert "reject" not in repr(model)


def test_a_model_that_has_a_fault_survives_no_rival():
    found = explosive_in_space().rivals(progress=False)
    assert "As fitted (unstable)" in found.models
    assert found.models["As fitted"] is found.models["As fitted (unstable)"]
    assert "does not count" in found.verdict
    assert "survives" not in found.verdict


def test_a_rival_whose_lambda_is_unstable_does_not_count():
    w, rng = lattice(), np.random.default_rng(0)
    x, e = rng.normal(size=(2, 144))
    u = np.linalg.solve(np.eye(144) - 1.5 * full(w), e)
    y = np.linalg.solve(np.eye(144) - 0.4 * full(w), 50 * x + u)
    found = se.GS2SLS_Het(y, x, w=w, error_lag=False).rivals(progress=False)
    rival = found.models["Shared shocks"]
    assert abs(rival.rho) < 1
    assert rival.lam > 0.999
    assert "no sound fit under spatial error dependence" in found.verdict
    assert "spatial error dependence" not in found.verdict.split("no sound fit")[0]
