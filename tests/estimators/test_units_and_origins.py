"""The estimates, F and J depend on neither the units nor the origins of variables."""

import numpy as np
import pytest
from libpysal.weights import KNN
from numpy.testing import assert_allclose
from scipy import sparse

import spreg_endog as se
from spreg_endog import dgp

from ..helpers import FITS, among, ignoring, lattice, neighbours, run, table

pytestmark = ignoring("ignore::spreg_endog.SpregEndogWarning")
BOTH = ["unit", "period"]


def assert_same_statistics(a, b):
    ratios = [(m.params / m.bse).drop("CONSTANT", errors="ignore") for m in (a, b)]
    assert_allclose(*ratios, rtol=1e-4, atol=1e-4)
    assert_allclose(*(m.instrument_strength()["statistic"] for m in (a, b)), rtol=1e-4)
    first, second = (m.overidentification_test() for m in (a, b))
    assert first.df == second.df
    assert first.statistic == pytest.approx(second.statistic, rel=1e-4)


def shifted_and_not(fit, **options):
    """Fit a panel with holes twice, with different origins of y and z."""
    frame = dgp.panel(36, 7, gamma=0.3, z_past=0.3, seed=0).to_frame()
    frame = frame[np.random.default_rng(0).random(len(frame)) > 0.08]
    links = se.panel_weights(lattice(6), frame.index)
    w = se.economic_weights(links, frame.z, floor=0.1)
    if options.pop("dependent"):
        options["m"] = se.normalize_weights(links)
    return [
        fit(frame.y + c, frame[["x"]], frame.z + c / 2, w, frame.q, **options)
        for c in (0, 100)
    ]


@among("2siv", "g2siv", "gmm", "copula_iv", "het")
@pytest.mark.parametrize("absorb", [None, BOTH])
@pytest.mark.parametrize("dependent", [False, True])
def test_rows_without_time_lags_enter_no_instrument(fit, absorb, dependent):
    options = {"absorb": absorb, "dependent": dependent, "time_lag": True}
    assert_same_statistics(*shifted_and_not(fit, **options))


@among("2siv", "g2siv", "gmm")
@pytest.mark.parametrize("dependent", [False, True])
def test_rows_without_time_lags_enter_no_instrument_of_a_system(fit, dependent):
    options = {"absorb": BOTH, "dependent": dependent, "time_lag": "system"}
    assert_same_statistics(*shifted_and_not(fit, **options))


def test_a_large_mean_does_not_turn_rounding_error_into_an_instrument():
    """G x is a combination of W x and G W x, so one of them must be dropped."""
    frame, w = table(lattice(8)), lattice(8)
    options = {"m": neighbours(64), "absorb": np.arange(64) // 8, "slx_lags": 1}
    far = frame.assign(a=frame.a + 1e5, b=frame.b - 1e6)
    assert_same_statistics(*(run(FITS["g2siv"], f, w, **options) for f in (frame, far)))


@among("g2siv", "gmm", "het")
@pytest.mark.parametrize("scale", [1e-9, 1e9])
def test_clustered_statistics_are_free_of_units(fit, scale):
    frame = table()
    scaled = frame.assign(y=frame.y * scale, z=frame.z / scale, a=frame.a * 1e6)
    options = {"robust": "cluster", "clusters": np.arange(144) // 2}
    assert_same_statistics(*(run(fit, f, **options) for f in (frame, scaled)))


def test_many_instruments_fit_a_regressor_that_is_far_from_zero():
    frame, w = table(lattice(8)), lattice(8)
    near = run(FITS["many_iv"], frame, w)
    far = run(FITS["many_iv"], frame.assign(a=frame.a + 1e9), w)
    assert_allclose(far.params[1:], near.params[1:], rtol=1e-4)
    assert_allclose(far.bse[1:], near.bse[1:], rtol=1e-4)


@pytest.mark.parametrize(
    ("method", "reason"),
    [("gmm", "degrees of freedom for"), ("2siv", "not positive definite")],
)
def test_a_first_stage_f_without_a_value_has_a_reason(method, reason):
    """A wide, flat kernel is not positive definite, and leaves few df."""
    distances = np.abs(np.arange(144)[:, None] - np.arange(144))
    kernel = sparse.csr_array(1.0 * (distances < 40))
    model = run(FITS[method], table(), robust="hac", gwk=kernel)
    assert np.isnan(model.instrument_strength().loc["W_y", "statistic"])
    for strength in model._fit.strength:
        assert (reason in strength.reason) == np.isnan(strength.f)


@pytest.mark.parametrize("seed", [37, 150])
def test_more_instruments_than_rows_are_refused_however_collinear(seed):
    """These samples have instruments that are singular together, but not in turn."""
    rng = np.random.default_rng(seed)
    points = rng.random((150, 2))
    x, q, e = (rng.normal(size=shape) for shape in ((150, 2), (150, 3), (2, 150)))
    x = np.column_stack([x, np.eye(3)[rng.integers(0, 3, 150), 1:]])
    z = q[:, 0] + e[0]
    w = se.economic_weights(None, z, floor=0.1)
    m = se.normalize_weights(KNN(points, 4, silence_warnings=True).symmetrize())
    options = {"m": m, "regimes": points[:, 0] < 0.5, "slx_lags": 2}
    with pytest.raises(ValueError, match="176 instruments for 150 observations"):
        se.GS2SLS_ManyIV(x.sum(axis=1) + e.sum(axis=0), x, z, q, w, **options)


def test_residual_dependence_after_robust_scores_is_free_of_the_order_of_rows():
    frame, w = table(lattice(8)), lattice(8).sparse.toarray()
    statistics = []
    for rows in (np.arange(64), np.random.default_rng(0).permutation(64)):
        shuffled = frame.iloc[rows].reset_index(drop=True)
        its_w = se.normalize_weights(sparse.csr_array(w[np.ix_(rows, rows)]))
        model = run(FITS["ml"], shuffled, its_w, robust="white")
        statistics.append(model.spatial_dependence_test().statistic)
    assert statistics[0] == pytest.approx(statistics[1], rel=1e-5)


@pytest.mark.parametrize("options", [{}, {"m": "links", "z_lag": False}])
def test_the_standard_error_of_sigma_v_is_free_of_the_origin_of_y(options):
    frame = table()
    a, b = (
        run(FITS["gmm"], frame.assign(y=frame.y + c), **options).error_moments()
        for c in (0, 2000)
    )
    np.testing.assert_allclose(a.std_err, b.std_err, rtol=1e-3)
