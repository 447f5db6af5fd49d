"""With instruments="x", no spatial lag of z is an instrument for Wy."""

import numpy as np
import pytest
from scipy import stats

import spreg_endog as se

SAMPLE = se.dgp.endog_w(144, n_q=1, seed=3)
Y, X, Z, Q = (np.c_[v.to_numpy()] for v in (SAMPLE.y, SAMPLE.x, SAMPLE.z, SAMPLE.q))
W = SAMPLE.w.sparse.toarray()
M = (W > 0) / (W > 0).sum(axis=1, keepdims=True)
ONE = np.ones_like(Y)


def residual(v, columns):
    return v - columns @ np.linalg.lstsq(columns, v, rcond=None)[0]


def two_stage(y, design, instruments):
    fitted = design - residual(design, instruments)
    return np.linalg.solve(fitted.T @ design, fitted.T @ y)[:, 0]


def fit(kind=se.GM_Endog_W, **options):
    return kind(SAMPLE.y, SAMPLE.x, SAMPLE.z, SAMPLE.w, instruments="x", **options)


def test_two_stage_equals_a_dense_fit():
    eps = residual(Z, np.hstack([ONE, X, Q]))
    instruments = np.hstack([ONE, X, Q, eps, W @ X, W @ Q])
    expected = two_stage(Y, np.hstack([ONE, X, eps, W @ Y]), instruments)
    model = fit(q=SAMPLE.q, method="2siv")
    np.testing.assert_allclose(model.params, expected, rtol=1e-8)
    assert abs(model.refit(instruments="all").rho - model.rho) > 1e-3


def test_the_filtered_fit_equals_a_dense_fit_at_its_lambda():
    model = fit(method="2siv", m="links", z_lag=False)
    eps, filter_ = residual(Z, np.hstack([ONE, X])), np.eye(len(Y)) - model.lam * M
    lags = [a @ X for a in (W, M, M @ M, M @ W, W @ M)]
    design = np.hstack([filter_ @ ONE, filter_ @ X, eps, filter_ @ W @ Y])
    expected = two_stage(filter_ @ Y, design, np.hstack([ONE, X, eps, *lags]))
    np.testing.assert_allclose(model.params[:-1], expected, rtol=1e-7)


def test_the_best_instruments_are_the_mean_of_wy_given_x():
    g = W @ np.linalg.inv(np.eye(len(Y)) - fit(method="2siv").rho * W)
    eps = residual(Z, np.hstack([ONE, X]))
    # The fit is exactly identified, and Pi leaves the span of the instruments alone.
    expected = two_stage(
        Y, np.hstack([ONE, X, eps, W @ Y]), np.hstack([ONE, X, eps, g @ X])
    )
    assert fit().rho == pytest.approx(expected[-1], rel=1e-5)


def test_the_copula_equals_a_dense_fit():
    n = len(Y)
    x, z = (
        stats.norm.ppf(np.minimum(stats.rankdata(v, axis=0) / n, 1 - 0.5 / n))
        for v in (X, Z)
    )
    u = residual(z, x)
    instruments = np.hstack([ONE, X, u, W @ X, W @ W @ X])
    expected = two_stage(Y, np.hstack([ONE, X, u, W @ Y]), instruments)
    np.testing.assert_allclose(fit(se.Copula_SAR).params, expected, rtol=1e-8)


def test_other_values_are_refused():
    with pytest.raises(ValueError, match="instruments"):
        fit().refit(instruments="z")
