import numpy as np
import pytest
import spreg
from numpy.testing import assert_allclose

from spreg_endog import compare

from .helpers import FITS, lattice, quietly, run, table

DATA = table()


def peer(kind, *w):
    y, x = DATA[["y"]].to_numpy(), DATA[["a", "b"]].to_numpy()
    return quietly(kind, y, x, *w, name_y="y", name_x=["a", "b"])


def test_rows_are_matched_with_spregs():
    lag, error, ours = (
        peer(spreg.ML_Lag, lattice()),
        peer(spreg.GM_Error, lattice()),
        run(FITS["het"], DATA),
    )
    comparison = compare(lag, error, ours)
    frame = comparison.to_frame()
    estimates = frame.xs("estimate", axis=1, level=1)
    assert_allclose(estimates.loc["W_y"], [lag.rho, np.nan, ours.rho])
    assert_allclose(estimates.loc["lambda"], [np.nan, error.betas[-1, 0], ours.lam])
    assert np.isnan(frame.loc["lambda", ("GM_Error", "std_err")])
    assert f"({ours.std_err[-1]:.4f})" in str(comparison)
    assert comparison.to_latex().count("&") == 3 * (1 + 2 * len(frame) + 3)


def test_akaike_weights_of_likelihoods_of_y():
    models = {
        "ols": peer(spreg.OLS),
        "lag": peer(spreg.ML_Lag, lattice()),
        "ehsar": run(FITS["ehsar"], DATA, q=None, endogenous=False),
    }
    evidence = np.exp(
        -np.array([m.aic - models["lag"].aic for m in models.values()]) / 2
    )
    comparison = compare(models | {"iv": run(FITS["2siv"], DATA)})
    assert_allclose(comparison.akaike_weights(), evidence / evidence.sum())
    assert "akaike_weight" in str(comparison)


def test_akaike_weights_refuse_different_variables():
    joint = run(FITS["ml"], DATA)
    assert compare(
        joint, run(FITS["ehsar"], DATA)
    ).akaike_weights().sum() == pytest.approx(1)
    for other in (
        run(FITS["copula_ml"], DATA),
        peer(spreg.ML_Lag, lattice()),
        run(FITS["ml"], DATA, z=np.log(DATA.z + 10)),
        run(FITS["ml"], DATA, y=DATA.y * 2),
    ):
        comparison = compare(joint, other)
        assert "No Akaike weights" in str(comparison)
        with pytest.raises(ValueError, match="different variables"):
            comparison.akaike_weights()


def test_bad_arguments():
    with pytest.raises(TypeError, match="fitted"):
        compare(DATA)
    with pytest.raises(ValueError, match="1 models and 2 names"):
        compare(run(FITS["2siv"], DATA), names=["a", "b"])
