"""These tests cover the likelihood ratio of error models, and of added effects."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.linalg import slogdet
from numpy.testing import assert_allclose
from scipy import linalg

import spreg_endog as se

from ..dense import arrays, stack
from ..dense.panel import remover
from ..helpers import FITS, call, lattice, neighbours, run, table

pytestmark = pytest.mark.filterwarnings("ignore::spreg_endog.SpregEndogWarning")
DATA = table()
ML = FITS["ml"]
ERROR = {"lag_y": False}
DURBIN = {"slx_lags": 1}
PANEL = se.dgp.panel(25, 4, seed=0)
FIXED_W = replace(PANEL, w=se.panel_weights(lattice(5), PANEL.y.index))
TWO_WAY = ["unit", "period"]


@pytest.mark.parametrize(
    ("larger", "smaller", "df"),
    [
        (DURBIN, ERROR, 2),
        ({"slx_lags": 2}, ERROR | DURBIN, 2),
        (ERROR | DURBIN, ERROR, 2),
        ({"m": lattice(), "z_lag": False}, ERROR, 1),
        ({"m": neighbours(144)}, ERROR | {"m": neighbours(144)}, 1),
        (DURBIN | {"m": lattice(), "error_lag": False}, ERROR | {"m": lattice()}, 2),
        (ERROR, ERROR | {"error_lag": False}, 1),
        (DURBIN, ERROR | DURBIN | {"error_lag": False}, 1),
    ],
)
def test_the_models_that_nest_an_error_model(larger, smaller, df):
    large, small = run(ML, DATA, **larger), run(ML, DATA, **smaller)
    test = large.lr_test(small)
    assert test.df == df
    assert_allclose(test.statistic, 2 * (large.logll - small.logll))


@pytest.mark.parametrize(
    ("larger", "smaller", "cause"),
    [
        (DURBIN, ERROR | {"m": neighbours(144), "z_lag": False}, "its own weights M"),
        (DURBIN | {"slx_vars": ["a"]}, ERROR, "M times b"),
        (ERROR | DURBIN, {}, "the smaller has rho"),
        ({"m": neighbours(144), "z_lag": False}, ERROR, "its own weights m"),
        (
            DURBIN | {"w": lattice(transform="b").sparse / 8},
            ERROR | {"w": lattice(transform="b").sparse / 8},
            "M times CONSTANT",
        ),
    ],
)
def test_the_models_that_do_not(larger, smaller, cause):
    with pytest.raises(ValueError, match=f"not nested.*{cause}"):
        run(ML, DATA, **larger).lr_test(run(ML, DATA, **smaller))


def test_psi_has_no_index_without_rho():
    sample = se.dgp.ehsar(144, seed=0)
    linear = call(ML, sample, lag_y=False, error_lag=False)
    with pytest.raises(ValueError, match="need not be identified"):
        call(FITS["ehsar"], sample).lr_test(linear)


def test_the_common_factor_restriction_needs_a_w_that_keeps_the_effects():
    durbin = call(ML, FIXED_W, slx_lags=1, absorb=TWO_WAY)
    assert durbin.lr_test(durbin.refit(slx_lags=0, lag_y=False)).df == 1
    error = call(ML, PANEL, lag_y=False, absorb="unit")
    with pytest.raises(ValueError, match=r"different effects.*wald_test"):
        call(ML, PANEL, slx_lags=1, absorb="unit").lr_test(error)
    with pytest.raises(ValueError, match="their lags by an M"):
        error.lr_test(error.refit(error_lag=False))


@pytest.mark.parametrize(("one_way", "added"), [("unit", 3), ("period", 24)])
def test_added_effects_equal_the_transformed_likelihoods(one_way, added):
    """Lee and Yu's orthogonal transformation gives each likelihood in closed form."""
    options = {"m": "links", "z_lag": False}
    small = call(ML, FIXED_W, absorb=one_way, **options)
    large = call(ML, FIXED_W, absorb=TWO_WAY, **options)
    y, x, z, q, w = arrays(FIXED_W)
    labels = [FIXED_W.y.index.get_level_values(name) for name in (one_way, *TWO_WAY)]
    q_small, q_large = remover(labels[0])[0], remover(*labels[1:])[0]

    beta, delta, rho, lam = small.betas[:, 0]
    eps = z[:, 0] - stack(x, q) @ small.first_stage.betas[:, 0]
    s, b = (np.eye(100) - t * w for t in (rho, lam))
    residuals = stack(b @ (s @ y - beta * x[:, 0]) - delta * eps, eps)
    variances = np.diag(residuals.T @ q_small @ residuals) / np.trace(q_small)

    # The statistic has two parts: what the two-way likelihood loses at the one-way
    # estimate, and the squares of the one-way residuals along the added effects.
    f = linalg.orth(q_large, 1e-9)
    at_small = slogdet(f.T @ s @ f)[1] + slogdet(f.T @ b @ f)[1]
    at_small -= (
        np.sum((f.T @ residuals) ** 2 / variances + np.log(2 * np.pi * variances)) / 2
    )
    squares = np.sum(((q_small - q_large) @ residuals) ** 2 / variances)
    test = large.lr_test(small)
    assert (test.df, "z's equation" in test.null) == (2 * added, True)
    assert_allclose(test.statistic, 2 * (large.logll - at_small) + squares, rtol=1e-7)


def test_the_test_of_effects_does_not_depend_on_units():
    def statistic(sample):
        model = call(ML, sample, absorb="period")
        return model.lr_test(model.refit(absorb=None))

    test = statistic(FIXED_W)
    other = statistic(replace(FIXED_W, y=100 * FIXED_W.y + 7, z=FIXED_W.z / 30))
    assert test.df == other.df == 6
    assert_allclose(other.statistic, test.statistic, rtol=1e-7)


@pytest.mark.parametrize(
    ("options", "smaller", "cause"),
    [
        ({"absorb": "unit"}, "period", "the smaller has some"),
        ({"absorb": TWO_WAY, "control_degree": 2}, "unit", "powers in the control"),
        ({"absorb": TWO_WAY, "w": [FIXED_W.w, PANEL.w]}, "unit", "a single rho"),
    ],
)
def test_other_effects_are_refused(options, smaller, cause):
    model = ML(PANEL.y, PANEL.x, PANEL.z, q=PANEL.q, **({"w": PANEL.w} | options))
    with pytest.raises(ValueError, match=f"different effects.*{cause}.*dummies"):
        model.lr_test(model.refit(absorb=smaller))
