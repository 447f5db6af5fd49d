import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse, special

from ..dense import errors, full, jacobian
from ..helpers import FITS, every_model, ignoring, lattice, neighbours, run, table

pytestmark = ignoring("ignore::spreg_endog.SpregEndogWarning")

WEIGHTS = {
    "binary": (lambda: lattice(9, "b"), 0.08),
    "nearest": (lambda: neighbours(81), 0.5),
}


def dense_impacts(model, w, z, name, betas):
    """Each unit's direct, indirect and total impact, from the inverse."""
    b = dict(zip(model.name_x, betas, strict=True))
    psi = (
        b["rho"] * special.expit(b["index_z"] * z)
        if "rho" in b
        else np.full(len(w), b["W_y"])
    )
    source = (
        b[name] * np.eye(len(w))
        + b.get(f"W_{name}", 0) * w
        + b.get(f"W2_{name}", 0) * w @ w
    )
    effects = np.linalg.solve(np.eye(len(w)) - psi[:, None] * w, source)
    return np.array(
        [np.diag(effects), effects.sum(1) - np.diag(effects), effects.sum(1)]
    )


@every_model
@pytest.mark.parametrize("slx_lags", [0, 1, 2])
@pytest.mark.parametrize("weights", WEIGHTS)
def test_match_a_dense_inverse(fit, slx_lags, weights):
    w, rho = WEIGHTS[weights][0](), WEIGHTS[weights][1]
    data = table(w, rho, noise=0.3)
    model = run(fit, data, w, slx_lags=slx_lags, z_in_x=True)
    averages, betas = model.impacts(), model.betas[:, 0]
    assert averages.index.tolist() == ["a", "b", "z"]
    for name in ("b", "z"):

        def units(betas, name=name):
            return dense_impacts(model, full(w), data.z.to_numpy(), name, betas).ravel()

        slopes = jacobian(units, betas, 1e-6)
        expected = np.r_[units(betas), errors(slopes @ model.vm @ slopes.T)].reshape(
            6, -1
        )
        assert_allclose(model.unit_impacts(name).T, expected, rtol=1e-4, atol=1e-8)
        mean = slopes.reshape(3, 81, -1).mean(axis=1)
        expected = np.r_[expected[:3].mean(axis=1), errors(mean @ model.vm @ mean.T)]
        assert_allclose(averages.loc[name], expected, rtol=1e-4)


@pytest.mark.parametrize("rho", [-0.9, 0.0, 0.6, 0.995])
@pytest.mark.parametrize("slx_lags", [0, 1])
def test_averages_from_log_determinants_are_the_mean_over_units(rho, slx_lags):
    w = neighbours(144)
    model = run(FITS["g2siv"], table(w, rho, noise=0.05), w, slx_lags=slx_lags)
    averages, units = model.impacts().loc["b"], model.unit_impacts("b")
    kinds = ["direct", "indirect", "total"]
    assert_allclose(averages[kinds], units[kinds].mean(), rtol=1e-7, atol=1e-10)


def test_intervals_and_all_units_at_once():
    model = run(FITS["ml"], table())
    frame = model.impacts(0.9)
    assert_allclose(
        frame.total_upper - frame.total, 1.644854 * frame.total_se, rtol=1e-6
    )
    assert_allclose(
        model.unit_impacts()["b_indirect"], model.unit_impacts("b")["indirect"]
    )
    with pytest.raises(ValueError, match="not among"):
        model.unit_impacts("z")
    with pytest.raises(ValueError, match="level"):
        model.impacts(95)


def test_a_model_without_x_has_no_impacts():
    model = run(FITS["ml"], table(), x=None)
    assert model.impacts().empty
    assert "IMPACTS" not in model.summary


@every_model
def test_predict_new_x_and_new_w(fit):
    data, new_w = table(), neighbours(144)
    model = run(fit, data, slx_lags=1)
    new = data[["b", "a"]].assign(a=1.0)
    b, w = model.to_frame()["estimate"], full(new_w)
    mean = b.CONSTANT + new @ b[["b", "a"]] + w @ new @ b[["W_b", "W_a"]].to_numpy()
    psi = np.reshape(getattr(model, "psi", model.rho), (-1, 1))
    expected = np.linalg.solve(np.eye(144) - psi * w, mean + b.get("z", 0) * data.z)
    assert_allclose(model.predict(new, new_w)[:, 0], expected)
    assert_allclose(model.predict(), model.predy_e)


def test_predict_for_other_units():
    data, small = table(), lattice(5)
    model = run(FITS["ehsar"], data)
    x, z, b = data[["a", "b"]][:25], data.z[:25], model.betas[:, 0]
    psi = b[-1] * special.expit(b[-2] * z.to_numpy())
    expected = np.linalg.solve(
        np.eye(25) - psi[:, None] * full(small), b[0] + x @ b[1:3]
    )
    assert_allclose(model.predict(x, small, z=z)[:, 0], expected)
    with pytest.raises(ValueError, match="pass z too"):
        model.predict(x, small)
    with pytest.raises(ValueError, match="144 units but the data have 25"):
        model.predict(x, z=z)


def test_predict_follows_labels_and_categories():
    data = table().assign(g=list("uvw") * 48).set_axis([f"u{i}" for i in range(144)])
    x = data[["a", "b", "g"]]
    model = run(FITS["het"], data, x=x)
    fitted, moved = (
        pd.Series(model.predy_e[:, 0], data.index),
        x.sample(frac=1, random_state=0),
    )
    assert_allclose(model.predict(moved)[:, 0], fitted[moved.index])
    shift = model.predict(x.assign(g="w")) - model.predict(x.assign(g="u"))
    assert_allclose(shift, model.impacts().loc["g_w", "total"])
    with pytest.raises(ValueError, match="did not see"):
        model.predict(x.assign(g="new"))
    with pytest.raises(ValueError, match="lacks the columns"):
        model.predict(x[["a"]])


def test_predict_refuses_what_it_cannot_use():
    data = table()
    model = run(FITS["ml"], data)
    with pytest.raises(ValueError, match="stable range"):
        model.predict(w=sparse.csr_array(lattice(transform="b").sparse))
    with pytest.raises(ValueError, match="pass them as w"):
        model.predict(z=data.z)
