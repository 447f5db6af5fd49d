"""Marginal impacts against finite differences of predict."""

import numpy as np
import pandas as pd
import pytest

import spreg_endog as se

from ..helpers import FITS, every_model, lattice, neighbours, run, table

W = neighbours(81)
DATA = table(W, noise=0.5).assign(r=np.arange(81) % 2, g=list("uvw") * 27)
pytestmark = pytest.mark.filterwarnings(
    "ignore::spreg_endog.WeakInstrumentWarning",
    "ignore::spreg_endog.IdentificationWarning",
)


def by_prediction(model, name, low, high, scale=1.0):
    """Direct and total, from moving each unit alone and then all together."""

    def moved(rows):
        ends = [DATA.assign(**{name: DATA[name].mask(rows, v)}) for v in (low, high)]
        return (model.predict(data=ends[1]) - model.predict(data=ends[0]))[:, 0] / scale

    direct = np.mean([moved(DATA.index == i)[i] for i in range(81)])
    return [direct, moved(DATA.index >= 0).mean()]


def slopes(model, name):
    return by_prediction(model, name, DATA[name] - 1e-5, DATA[name] + 1e-5, 2e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "formula", "options", "name"),
    [
        (se.ML_Endog_W, "y ~ a + I(a**2) + a:b + np.log(b)", {"z": "z"}, "a"),
        (se.GM_Endog_W, "y ~ a*g + np.log(b):a", {"z": "z", "slx_lags": 2}, "b"),
        (se.GS2SLS_Het, "y ~ a + b + [z + z:a ~ q1 + q2 + q1:a]", {}, "a"),
        (se.ML_Endog_W, "y ~ a*b", {"z": "z", "regimes": "r", "slx_lags": 1}, "b"),
        (se.ML_EHSAR, "y ~ a + b + [z ~ q1 + q2]", {"regimes": "r"}, "z"),
        (se.ML_EHSAR, "y ~ a + b", {"z": "np.arcsinh(z)", "slx_lags": 1}, "z"),
    ],
)
def test_slopes_are_those_of_predict(kind, formula, options, name):
    model = kind.from_formula(formula, DATA, W, **options)
    found = model.marginal_impacts().loc[name]
    np.testing.assert_allclose(
        found[["direct", "total"]], slopes(model, name), rtol=1e-5
    )
    assert found.indirect == pytest.approx(found.total - found.direct)


@pytest.mark.slow
def test_a_category_is_a_switch_from_the_first():
    model = se.ML_Endog_W.from_formula("y ~ a*g + C(r) + b", DATA, W, z="z")
    found = model.marginal_impacts()
    assert found.index.tolist() == ["a", "g[T.v]", "g[T.w]", "r[T.1]", "b"]
    expected = by_prediction(model, "g", "u", "w")
    np.testing.assert_allclose(found.loc["g[T.w]", ["direct", "total"]], expected)


@every_model
def test_plain_columns_give_the_impacts(fit):
    model = run(fit, table(), slx_lags=1)
    plain = model.impacts(0.9)
    found = model.marginal_impacts(0.9).loc[plain.index]
    pd.testing.assert_frame_equal(found, plain, rtol=2e-5)


def test_standard_errors_are_the_delta_methods():
    model = run(FITS["ehsar"], table(), z_in_x=True)
    w, z = lattice().sparse.toarray(), model.z[:, 0]

    def impacts(b):
        share = 1 / (1 + np.exp(-b[5] * z))
        inverse = np.linalg.inv(np.eye(144) - (b[6] * share)[:, None] * w)
        mean = inverse @ (model.x @ b[:3] + b[3] * z)
        effects = inverse * (b[3] + b[6] * b[5] * share * (1 - share) * (w @ mean))
        direct, total = np.trace(effects) / 144, effects.sum() / 144
        return np.array([direct, total - direct, total])

    b = model.betas[:, 0]
    gradient = (
        np.array([impacts(b + h) - impacts(b - h) for h in 1e-6 * np.eye(7)]) / 2e-6
    )
    expected = [*impacts(b), *np.sqrt(np.diag(gradient.T @ model.vm @ gradient))]
    np.testing.assert_allclose(model.marginal_impacts().loc["z"], expected, rtol=1e-5)


def test_long_run_impacts_of_plain_columns():
    s = se.dgp.panel(25, 6, gamma=0.3, seed=0)
    model = se.ML_Endog_W.from_formula(
        "y ~ x | unit", s.to_frame(), s.w, z="z", time_lag=True
    )
    found, plain = model.marginal_impacts(horizon="long"), model.impacts(horizon="long")
    pd.testing.assert_frame_equal(found, plain, rtol=2e-5)


def test_units_do_not_matter():
    fits = [
        se.ML_Endog_W.from_formula("y ~ bs(a, df=4) + np.log(b)", frame, W, z="z")
        for frame in (DATA, DATA.assign(a=DATA.a * 1e6, b=DATA.b * 1e6))
    ]
    np.testing.assert_allclose(
        fits[0].marginal_impacts(), 1e6 * fits[1].marginal_impacts(), rtol=1e-4
    )


@pytest.mark.parametrize("term", ["I(a > 0)", "np.floor(a)", "I(r > 0):a + r:b"])
def test_a_step_has_no_row_and_warns(term):
    model = se.ML_Endog_W.from_formula(f"y ~ a + b + {term}", DATA, W, z="z")
    name = "r" if "r:b" in term else "a"
    with pytest.warns(se.exceptions.FormulaWarning, match=f"No row for {name}"):
        found = model.marginal_impacts()
    assert name not in found.index
    assert "b" in found.index


@pytest.mark.parametrize("several", [False, True])
def test_regimes_with_two_orders_of_lags_equal_the_dense_impacts(several):
    ws = [W, lattice(9)] if several else [W]
    model = se.GM_Endog_W.from_formula(
        "y ~ a + b", DATA, ws, regimes="r", slx_lags=2, method="2siv"
    )
    matrices = [each.full()[0] for each in ws]
    s = np.eye(81) - np.tensordot(np.atleast_1d(model.rho), matrices, 1)
    slopes_of_a = model.params[model.params.index.str.endswith("_a")].to_numpy()
    by_row = slopes_of_a.reshape(2, 3)[DATA["r"]]
    powers = [np.linalg.matrix_power(matrices[0], order) for order in range(3)]
    effects = np.linalg.solve(s, np.einsum("is,sij->ij", by_row, powers))
    found = model.marginal_impacts().loc["a", ["direct", "total"]]
    np.testing.assert_allclose(found, [effects.trace() / 81, effects.sum() / 81])
