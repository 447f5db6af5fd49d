"""Every scheme of the bootstrap against the analytic standard errors, one by one."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

import spreg_endog as se
from spreg_endog import dgp

from ..dense import full
from ..helpers import FITS, call, groups, ignoring, lattice, run, table

pytestmark = ignoring("ignore::spreg_endog.SpregEndogWarning")
BOTH = ["unit", "period"]
SCHEMES = {
    "residual": ({}, False),
    "wild": ({}, True),
    "white": ({"robust": "white"}, None),
    "cluster": ({"robust": "cluster", "clusters": "unit"}, None),
}
OPTIONS = {
    "plain": {},
    "m": {"m": "links"},
    "absorb": {"absorb": BOTH},
    "m absorb": {"m": "links", "absorb": BOTH},
    "square absorb": {"control_degree": 2, "absorb": BOTH},
}
CASES = [
    (name, scheme, words)
    for name in FITS
    for scheme in (
        "residual",
        *(("wild",) if name == "many_iv" else ("white", "cluster")),
    )
    for words in OPTIONS
    if "square" not in words or name in ("g2siv", "ml")
]


def sample_for(name, words, side):
    """A lattice over 4 periods that meets this model's assumptions."""
    rng = np.random.default_rng(0)
    panel = dgp.panel(side**2, 4, seed=0)
    index = panel.y.index
    links = se.panel_weights(lattice(side), index)
    m = full(links)
    x, q, eps, xi = rng.normal(size=(4, len(index)))
    effects = rng.normal(size=side**2)[index.get_level_values("unit")] * (
        "absorb" in words
    )
    v = 0.5 * eps + xi
    is_control = name not in ("het", "many_iv")
    if "m" in words.split():
        v = np.linalg.solve(np.eye(len(index)) - 0.3 * m, v)
        eps = np.linalg.solve(np.eye(len(index)) - 0.3 * is_control * m, eps)
    z = 0.5 * x + (0 if name.startswith("copula") else 1.5) * q + eps + effects
    z = panel.z.assign(z=z)
    w = se.economic_weights(links, z, floor=0.5) if is_control else links
    psi = 0.8 / (1 + np.exp(-z.to_numpy())) if name == "ehsar" else 0.4
    shock = 3 * x + effects + v + (0 if is_control else z.z)
    y = panel.y * 0 + np.linalg.solve(np.eye(len(index)) - psi * full(w), shock)
    return replace(panel, y=y, x=panel.x.assign(x=x), z=z, q=panel.q.assign(q=q), w=w)


def ratios(name, scheme, words, draws):
    kind, wild = SCHEMES[scheme]
    options = kind | OPTIONS[words] | ({"n_starts": 1} if name == "ehsar" else {})
    # A likelihood's robust scores beside m cost far more a row. An index needs many.
    is_costly = name in ("ml", "copula_ml") and kind and "m" in options
    side = 7 if is_costly else 10
    model = call(FITS[name], sample_for(name, words, side), **options)
    boot = model.bootstrap(draws, wild=wild, progress=False)
    assert boot.wild == (scheme != "residual")
    return boot.draws.std() / model.bse


@pytest.mark.slow
@pytest.mark.parametrize(("name", "scheme", "words"), CASES)
def test_each_coefficients_standard_error(name, scheme, words):
    # 50 draws give a standard deviation to 10%, and this is four times that.
    assert_allclose(ratios(name, scheme, words, 50), 1, atol=0.4)


def test_wild_signs_vary_the_control_term():
    assert ratios("2siv", "white", "plain", 80)["control_z"] == pytest.approx(
        1, abs=0.3
    )


def test_a_rebuilt_m_is_the_one_whose_lags_are_absorbed():
    data, labels = table(), np.arange(144) // 24
    w = se.economic_weights(lattice(), data.z, floor=0.3)
    effects = 30 * np.random.default_rng(1).normal(size=6)[labels]
    data = table(w)
    data["y"] += np.linalg.solve(np.eye(144) - 0.4 * full(w), effects)
    for m in (w, se.economic_weights(lattice(), data.z, floor=1)):
        model = run(FITS["g2siv"], data, w, m=m, z_lag=False, absorb=labels)
        bias = model.bootstrap(12, progress=False).to_frame().bias
        assert abs(bias["lambda"]) < 1.5 * model.bse["lambda"]


def test_clusters_that_hold_all_of_m_warn_of_lambda():
    labels, w = groups([6] * 50)
    model = run(FITS["het"], table(w), w, robust="cluster", clusters=labels)
    with pytest.warns(se.BootstrapWarning, match="vary far less.*lambda"):
        model.bootstrap(40, progress=False)


def test_an_index_that_runs_off_in_a_few_draws_warns():
    # A steep index on few units is nearly a step.
    model = call(FITS["ehsar"], dgp.ehsar(49, a=3, seed=0), n_starts=1)
    with pytest.warns(se.BootstrapWarning, match="extreme draws.*index_z"):
        model.bootstrap(40, progress=False)


def test_two_way_clusters_are_refused():
    model = call(
        FITS["2siv"], dgp.panel(36, 4, seed=0), robust="cluster", clusters=BOTH
    )
    with pytest.raises(ValueError, match="two-way clusters overlap"):
        model.bootstrap(2, progress=False)


def test_rows_without_their_time_lags_give_no_residual_to_the_draws():
    sample = se.dgp.panel(25, 6, gamma=0.3, missing=0.15, seed=0)
    model = se.GM_Endog_W(sample.y, sample.x, sample.z, sample.w, time_lag=True)
    residuals = model.first_stage.u[:, 0]
    is_set_aside = np.abs(residuals) < 1e-9
    assert is_set_aside.sum() > 5
    drawn = []

    def record(z):
        drawn.append(z.to_numpy()[:, 0] - (model.z[:, 0] - residuals))
        return sample.w

    model.bootstrap(4, rebuild_w=record, progress=False)
    # The first call only checks the function on the fitted z.
    assert len(drawn) == 5
    assert np.abs(drawn[1:]).min() > 1e-9
