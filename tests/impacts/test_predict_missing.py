"""Missing rows and later periods are predicted as a dense conditional mean is."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse, stats

import spreg_endog as se
from spreg_endog._impacts.interpretation import joint_vm

from ..dense import full
from ..dense import prediction as dense
from ..estimators.test_error_model import columbus  # noqa: F401
from ..helpers import (
    every_model,
    ignoring,
    lattice,
    neighbours,
    run,
    table,
    using_thresholds,
)

pytestmark = ignoring("ignore::spreg_endog.SpregEndogWarning")
close = np.testing.assert_allclose
MISSING = [0, 1, 13, 14, 26, 77, 100, 143]
OTHER = neighbours(144)


def cross_section():
    frame = table()
    frame["region"] = np.where(frame.index % 12 < 6, "north", "south")
    frame["block"], frame["kind"] = frame.index // 24, frame.index % 5
    return frame


def blanked(frame, rows=MISSING, columns=("y",)):
    frame = frame.copy()
    frame.loc[rows, list(columns)] = np.nan
    return frame


def z_equation(model, m, weights=1):
    """Return Gamma, kappa and eta's variance, with y's degrees of freedom."""
    stage = model.first_stage
    kappa = 0 if stage.kappa is None else stage.kappa[0]
    eta = stage.u[:, 0] - (kappa and kappa * m @ stage.u[:, 0])
    if kappa and model.fixed_effects:
        blocks = pd.get_dummies(cross_section().block).to_numpy(float)
        columns = np.hstack([blocks, m @ blocks])
        roots = np.sqrt(weights)
        eta = (
            eta
            - columns @ np.linalg.lstsq(columns * roots[:, None], eta * roots, None)[0]
        )
    ratio = np.sum(weights * eta**2) / np.sum(weights * model.xi[:, 0] ** 2)
    gamma = dict(zip(stage.name_x, stage.betas[:, 0], strict=True))
    return gamma, kappa, ratio * innovation_variance(model, weights)


def innovation_variance(model, weights=1):
    squares = np.sum(weights * model.xi[:, 0] ** 2)
    return squares / (squares / model.sig2 - len(model.params)) / weights


def assert_as_dense(model, found, frame, ws, m, z=None, **options):
    """Compare predictions, and standard errors with the coefficients' share."""
    sigma2 = innovation_variance(model, np.asarray(frame.get("size", 1)))
    k = len(model.params)
    estimates, vm = model.params.to_numpy(), model.vm
    if z:
        estimates = np.append(estimates, list(z[0].values()))
        vm = joint_vm(model._fitted.data, model._fitted.estimate)

    def at(point):
        beta = pd.Series(point[:k], model.params.index)
        of_z = z and (dict(zip(z[0], point[k:], strict=True)), *z[1:])
        return dense.predict(frame, beta, sigma2, ws, m, z=of_z, **options)

    values, variances = at(estimates)
    assert found.index.equals(frame.index[frame.y.isna()])
    close(found.prediction, values, rtol=1e-6, atol=1e-7)
    steps = 1e-7 * np.eye(len(estimates))
    slopes = np.array([at(estimates + step)[0] - values for step in steps]) / 1e-7
    variances = variances + np.diag(slopes.T @ vm @ slopes)
    close(found.std_err, np.sqrt(variances), rtol=1e-5)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"m": OTHER},
        {"m": "links", "slx_lags": 2},
        {"lag_y": False},
        {"lag_y": False, "slx_lags": 1, "absorb": "block"},
        {"regimes": "region", "slx_lags": 1},
        {"absorb": ["block", "kind"], "m": OTHER},
        {"absorb": "kind", "regimes": "region"},
    ],
    ids=lambda options: "-".join(options),
)
def test_exogenous_weights_against_dense(options):
    frame, w = cross_section(), full(lattice())
    model = se.ML_Endog_W.from_formula("y ~ a + b", frame, lattice(), **options)
    absorb = np.atleast_1d(options.get("absorb", [])).tolist()
    absorb += ["region"] * bool(absorb and "regimes" in options)
    new = blanked(frame)
    m = full(OTHER) if options.get("m") is OTHER else w
    found = model.predict_missing(new)
    assert_as_dense(model, found, new, {"W": w, "W2": w @ w}, m, absorb=absorb)


@pytest.mark.parametrize("z", [None, "z"])
def test_observation_weights_against_dense(z):
    frame, w, m = cross_section(), full(lattice()), full(OTHER)
    frame["size"] = np.exp(frame.q2) * 50
    model = se.ML_Endog_W.from_formula(
        "y ~ a + b | block", frame, lattice(), z=z, m=OTHER, weights="size", slx_lags=1
    )
    new = blanked(frame)
    found = model.predict_missing(new)
    of_z = z and z_equation(model, m, frame["size"].to_numpy())
    assert_as_dense(model, found, new, {"W": w}, m, of_z, absorb=["block"])
    with pytest.warns(se.IdentificationWarning, match="weight is missing"):
        assert model.predict_missing(blanked(new, [77], ["size"])).loc[77].isna().all()


@pytest.mark.parametrize("given", [{"m": OTHER}, {"w": lattice(), "w_iv": OTHER}])
def test_the_error_weights_of_gs2sls_against_dense(given):
    frame = blanked(cross_section())
    model = se.GS2SLS_Het.from_formula("y ~ a + b", frame, missing="drop", **given)
    found = model.predict_missing()
    assert_as_dense(model, found, frame, {"W": full(lattice())}, full(OTHER))


def test_several_matrices_against_dense():
    frame, ws = cross_section(), {"near": lattice(), "far": OTHER}
    model = se.ML_Endog_W.from_formula("y ~ a + b", frame, ws)
    found = model.predict_missing(blanked(frame), dict(reversed(ws.items())))
    matrices = {name: full(w) for name, w in ws.items()}
    assert_as_dense(model, found, blanked(frame), matrices, full(OTHER))


@every_model
def test_every_class_from_arrays(fit):
    frame, w = cross_section(), full(lattice())
    model = run(fit, frame, m=OTHER)
    new = blanked(frame)
    given = {"y": new.y, "x": new[["a", "b"]]}
    if isinstance(model, se.Copula_SAR):
        given["z"] = new.z
    else:
        role = "z" if "control_z" in model.params else "yend"
        given |= {role: new.z, "q": new[["q1", "q2"]]}
    found = model.predict_missing(**given)

    # The control terms are known regressors, which the filter does not touch.
    beta, psi = model.params, None
    control = np.zeros(len(frame))
    if "control_z" in beta:
        eps = model.first_stage.u[:, 0]
        control = beta["control_z"] * eps + beta["control_M_z"] * full(OTHER) @ eps
    filtered = np.linalg.solve(np.eye(len(w)) - beta["lambda"] * full(OTHER), control)
    if isinstance(model, se.ML_EHSAR):
        beta, psi = beta[["CONSTANT", "a", "b", "lambda"]], np.ravel(model.psi)
    beta = pd.concat([beta, pd.Series({"known": 1.0})])
    beta = beta[~beta.index.str.startswith("control")]
    sigma2 = innovation_variance(model)
    values, variances = dense.predict(
        new.assign(known=filtered), beta, sigma2, {"W": w}, full(OTHER), psi=psi
    )
    close(found.prediction, values, rtol=1e-6)
    assert (found.std_err**2 / variances).between(1, 1.6).all()


@pytest.mark.parametrize(
    "options", [{"control_degree": 3}, {"z_spline": 2, "z_slopes": True}], ids=str
)
@pytest.mark.parametrize("absorb", [None, "block"])
def test_one_missing_row_removes_its_share_of_the_residuals(options, absorb):
    """With one y unknown, the prediction is y less the slope of xi on its column."""
    frame = cross_section().assign(z=lambda f: f.z + 1000)
    model = se.ML_Endog_W.from_formula(
        "y ~ a + b", frame, lattice(), z="z", q=["q1", "q2"], absorb=absorb, **options
    )
    column = pd.Series((np.eye(144) - model.rho * full(lattice()))[:, 30])
    if absorb:
        column -= column.groupby(frame.block).transform("mean")
    expected = frame.y[30] - column @ model.xi[:, 0] / (column @ column)
    close(model.predict_missing(blanked(frame, [30])).prediction, expected, rtol=1e-6)


@pytest.mark.parametrize(
    ("kind", "options"),
    [(se.GM_Endog_W, {}), (se.Copula_SAR, {}), (se.ML_EHSAR, {"endogenous": False})],
)
def test_two_z_with_their_controls_or_none(kind, options):
    frame = cross_section().assign(v=lambda f: np.exp(f.q1))
    model = kind.from_formula("y ~ a + b", frame, lattice(), z=["z", "v"], **options)
    psi = np.ravel(model.psi) if options else model.rho
    column = np.eye(144)[:, 30] - psi * full(lattice())[:, 30]
    expected = frame.y[30] - column @ model.xi[:, 0] / (column @ column)
    close(model.predict_missing(blanked(frame, [30])).prediction, expected, rtol=1e-6)


def test_a_missing_z_is_predicted_from_its_equation():
    frame, w, m = cross_section(), full(lattice()), full(OTHER)
    model = se.ML_Endog_W.from_formula(
        "y ~ a + b + [z ~ q1 + q2]",
        frame,
        lattice(),
        m=OTHER,
        slx_lags=1,
        slx_vars=["a", "z"],
        regimes="region",
    )
    new = blanked(blanked(frame), [1, 2, 77], ["z"])
    z = z_equation(model, m)
    assert_as_dense(model, model.predict_missing(new), new, {"W": w}, m, z=z)


def panel(n=16, periods=10, **design):
    sample = se.dgp.panel(n, periods, gamma=0.4, theta=0.1, seed=1, **design)
    frame = sample.to_frame().reset_index()
    base = lattice(int(n**0.5))
    return frame, lambda rows: se.panel_weights(base, rows[["unit", "period"]])


@pytest.mark.parametrize("time_lag", [True, "system"])
@pytest.mark.parametrize("unknown", [["y"], ["y", "z"]], ids="".join)
def test_forecasts_against_dense(time_lag, unknown):
    frame, weights = panel(z_past=0.4, feedback=0.1)
    past = frame[frame.period < 7]
    model = se.ML_Endog_W.from_formula(
        "y ~ x + [z ~ q] | unit", past, weights(past), time_lag=time_lag
    )
    new = blanked(frame, (frame.period >= 7) | (frame.index == 55), unknown)
    w = full(weights(frame))
    found = model.predict_missing(new, weights(frame))
    options = {"z": z_equation(model, w), "absorb": ["unit"], "dynamic": True}
    assert_as_dense(model, found, new, {"W": w}, w, **options)


@pytest.mark.parametrize("kind", [se.ML_Endog_W, se.GS2SLS_Het])
def test_holes_in_a_two_way_panel_against_dense(kind):
    frame, weights = panel(periods=7)
    model = kind.from_formula(
        "y ~ x | unit + period", frame, weights(frame), time_lag=True, m="links"
    )
    new = blanked(frame, [20, 21, 36, 90, 111])
    w = full(weights(frame))
    options = {"absorb": ["unit", "period"], "dynamic": True}
    found = model.predict_missing(new)
    assert_as_dense(model, found, new, {"W": w}, w, **options)
    with using_thresholds(allow_dense=False, allow_sparse_lu=False):
        close(model.predict_missing(new), found, rtol=1e-6)


def test_a_forecast_is_the_recursion_and_needs_no_x_in_the_first_period():
    frame, weights = panel()
    past = frame[frame.period < 8]
    model = se.ML_Endog_W.from_formula("y ~ x", past, weights(past), time_lag=True)
    new = blanked(blanked(frame, frame.period >= 8), frame.period == 0, ["x"])
    found = model.predict_missing(new, weights(frame))
    b, w = model.params, full(lattice(4))
    y = frame.y[frame.period == 7].to_numpy()
    for period in (8, 9):
        x = frame.x[frame.period == period]
        mean = b.CONSTANT + b.x * x + b.L_y * y + b.LW_y * w @ y
        y = np.linalg.solve(np.eye(16) - b.W_y * w, mean)
        close(found.prediction[x.index], y, rtol=1e-8)


def test_what_the_future_hides_is_refused():
    frame, weights = panel()
    past, new = frame[frame.period < 9], blanked(frame, frame.period == 9)

    def forecast(formula, rows, **options):
        model = se.ML_Endog_W.from_formula(
            formula, past, weights(past), time_lag=True, **options
        )
        return model.predict_missing(rows, weights(rows))

    with pytest.raises(ValueError, match=r"fixed effect is unknown.*trend"):
        forecast("y ~ x | unit + period", new)
    with pytest.raises(ValueError, match="factors of other periods"):
        forecast("y ~ x", new, factors=1)
    with pytest.raises(ValueError, match="gap between 7 and 9"):
        forecast("y ~ x", new[new.period != 8])
    with pytest.raises(ValueError, match="x is missing"):
        forecast("y ~ x", blanked(new, new.period == 9, ["x"]))
    # The y of a unit that was never seen enters every other unit's forecast.
    with pytest.raises(ValueError, match="depend on rows that cannot be predicted"):
        forecast("y ~ x | unit", new[(new.unit > 0) | (new.period == 9)])


def test_a_group_with_no_observed_y_is_nan():
    frame, w = cross_section(), full(lattice())
    model = se.ML_Endog_W.from_formula("y ~ a + b | block", frame, lattice())
    new = blanked(frame)
    new.loc[[26, 60, 61, 77], "block"] = [7, 8, 8, 8]
    with pytest.warns(
        se.IdentificationWarning, match=r"1 of the rows.*26.*fixed effect"
    ):
        found = model.predict_missing(new)
    assert found.loc[26].isna().all()
    values, _ = dense.predict(new, model.params, 1.0, {"W": w}, w, absorb=["block"])
    close(found.prediction.drop(26), np.delete(values, 4), rtol=1e-6)


def test_a_row_without_x_serves_only_as_a_neighbour():
    frame, w = cross_section(), full(lattice())
    model = se.ML_Endog_W.from_formula("y ~ a + b", frame, lattice(), slx_lags=1)
    with pytest.warns(se.IdentificationWarning, match="spatially lagged regressor"):
        found = model.predict_missing(blanked(blanked(frame), [27], ["a"]))
    lacks = (w[:, 27] > 0) | (frame.index == 27)
    assert found.index[found.prediction.isna()].tolist() == [14, 26]
    new = blanked(frame).assign(own=np.where(lacks, frame.index, np.nan))
    values, _ = dense.predict(new, model.params, 1.0, {"W": w}, w, absorb=["own"])
    close(found.prediction.dropna(), values[~lacks[MISSING]], rtol=1e-6)


def test_the_order_of_rows_and_the_origin_of_y_do_not_matter():
    frame = cross_section().assign(id=range(144))

    def predicted(rows, order):
        model = se.ML_Endog_W.from_formula(
            "y ~ a + b | block + kind", rows, lattice(), z="z", ids="id"
        )
        return model.predict_missing(blanked(rows).iloc[order]).sort_index()

    found = predicted(frame.assign(y=1e3 * frame.y + 1e8), np.arange(144)[::-1])
    expected = predicted(frame, np.arange(144))
    close((found.prediction - 1e8) / 1e3, expected.prediction, atol=1e-5)
    close(found.std_err / 1e3, expected.std_err, rtol=1e-5)


def test_intervals_and_bad_input():
    frame = cross_section()
    new, before = blanked(frame), blanked(frame)
    model = se.ML_Endog_W.from_formula("y ~ a + b", frame, lattice())
    found = model.predict_missing(new, level=0.8)
    assert list(found) == ["prediction", "std_err", "lower", "upper"]
    close(found.upper - found.prediction, stats.t.ppf(0.9, 140) * found.std_err)
    close(found.upper + found.lower, 2 * found.prediction)
    pd.testing.assert_frame_equal(new, before)
    arrays = se.ML_Endog_W(frame.y, frame[["a"]], None, lattice(), absorb=frame.block)
    for method, arguments, message in [
        (model, {}, "No row lacks y"),
        (model, {"data": new, "level": 95}, "level"),
        (model, {"data": new.drop(columns="a")}, r"lack the columns \['a'\]"),
        (model, {"data": new[:100]}, "144 units.*100"),
        (model, {"data": new, "w": 9 * lattice().sparse}, "normalised"),
        (model, {"data": new, "z": new.z}, "has no z"),
        (model, {"data": new, "absorb": "block"}, "absorb"),
        (model, {"data": new, "m": OTHER}, "has no m"),
        (arrays, {"data": new}, "Pass y="),
        (arrays, {"y": new.y}, "pass x too"),
        (arrays, {"y": new.y, "x": new[["a"]]}, "absorb"),
    ]:
        with pytest.raises(ValueError, match=message):
            method.predict_missing(**arguments)


def test_with_no_observed_y_it_is_the_reduced_form():
    frame = cross_section()
    model = se.ML_Endog_W.from_formula("y ~ a + np.log(b)", frame, lattice(), m=OTHER)
    found = model.predict_missing(frame.assign(y=np.nan))
    close(found.prediction, model.predict()[:, 0], rtol=1e-8)


def test_equals_spatialreg(columbus):  # noqa: F811
    y, x, w = columbus
    y = np.where(np.isin(np.arange(49), [2, 16, 39]), np.nan, y)
    model = se.ML_Endog_W(y, x, None, sparse.csr_array(w), missing="drop")
    found = model.predict_missing()
    assert found.index.tolist() == [2, 16, 39]
    # These are predict(pred.type="BP") of R's spatialreg 1.4.3.
    close(found.prediction, [32.9752105679, 35.2781816503, 6.2511049526], atol=1e-5)


@every_model
def test_the_dropped_rows_are_the_default(fit):
    frame = blanked(blanked(cross_section()), [50], ["a"])
    frame = frame.sample(frac=1, random_state=0)
    options = {"absorb": frame.kind, "weights": frame.b + 1, "m": OTHER}
    options["ids"] = frame.index
    model = run(fit, frame, missing="drop", **options)
    given = {"y": frame.y, "x": frame[["a", "b"]]}
    given["z" if "control_z" in model.params else "yend"] = frame.z
    if not isinstance(model, se.Copula_SAR):
        given["q"] = frame[["q1", "q2"]]
    found = model.predict_missing()
    assert sorted(found.dropna().index) == MISSING
    pd.testing.assert_frame_equal(found, model.predict_missing(**given, **options))


def test_dropped_rows_of_a_formula_against_dense():
    frame, w = blanked(cross_section()), full(lattice())
    frame.loc[50, "b"] = -1
    model = se.ML_Endog_W.from_formula(
        "y ~ a + np.log(b)", frame, lattice(), missing="drop", m="links"
    )
    frame["np.log(b)"] = np.log(frame.b.abs())
    frame["own"] = np.where(frame.index == 50, 1, np.nan)
    found = model.predict_missing()
    assert_as_dense(model, found, frame, {"W": w}, w, absorb=["own"])


def test_dropped_rows_of_a_dynamic_panel_against_dense():
    frame, weights = panel(periods=8)
    frame = blanked(frame, (frame.index == 55) | (frame.period == 7))
    model = se.ML_Endog_W.from_formula(
        "y ~ x | unit", frame, weights(frame), time_lag=True, missing="drop"
    )
    w, options = full(weights(frame)), {"absorb": ["unit"], "dynamic": True}
    assert_as_dense(model, model.predict_missing(), frame, {"W": w}, w, **options)


def test_the_lags_of_a_formula_are_made_for_new_periods():
    frame, weights = panel(periods=6)
    past, new = frame[frame.period < 5], blanked(frame, frame.period == 5)
    model = se.ML_Endog_W.from_formula("y ~ x + lag(x) | unit", past, weights(past))
    found = model.predict_missing(new, weights(new))
    new = new.assign(**{"lag(x)": new.groupby("unit").x.shift()}).query("period > 0")
    w = full(weights(new))
    assert_as_dense(model, found, new, {"W": w}, w, absorb=["unit"])


def test_a_scenario_takes_the_whole_table_and_refuses_to_hold_a_lag():
    frame = blanked(cross_section())
    model = se.ML_Endog_W.from_formula("y ~ a + b", frame, lattice(), missing="drop")
    changed = frame.assign(a=frame.a + frame.kind)
    expected = model.scenario(changed.dropna()).to_frame()
    pd.testing.assert_frame_equal(model.scenario(changed).to_frame(), expected)
    found = model.scenario(x=changed[["a", "b"]].to_numpy()).to_frame()
    pd.testing.assert_frame_equal(found, expected)

    frame, weights = panel(periods=5)
    model = se.ML_Endog_W.from_formula("y ~ x + lag(x)", frame, weights(frame))
    with pytest.raises(ValueError, match=r"lag\(x\) is not computed again"):
        model.scenario(frame.assign(x=frame.x + 1))
    with pytest.raises(ValueError, match=r"lag\(x\) is not computed again"):
        model.predict(data=frame[frame.period > 0])


def test_a_lag_of_y_in_the_formula_forecasts_one_period_and_has_no_scenario():
    frame, weights = panel()
    past, new = frame[frame.period < 8], blanked(frame, frame.period >= 8)
    model = se.ML_Endog_W.from_formula("y ~ x + lag(y)", past, weights(past))
    with pytest.warns(se.IdentificationWarning, match="For 16 of the rows.*lag"):
        found = model.predict_missing(new, weights(new))
    b, y = model.params, frame.y[frame.period == 7].to_numpy()
    mean = b.CONSTANT + b.x * frame.x[frame.period == 8] + b["lag(y)"] * y
    expected = np.linalg.solve(np.eye(16) - b.W_y * full(lattice(4)), mean)
    close(found.prediction.dropna(), expected, rtol=1e-6)
    with pytest.raises(ValueError, match="time_lag=True"):
        model.scenario({"x": past.x + 1})
    with pytest.raises(ValueError, match="impact_path cannot follow"):
        model.refit(formula="y ~ x + lag(y, 2)", time_lag=True).impact_path()


def coverage(found, y):
    return y[found.index].between(found.lower, found.upper).mean()


@pytest.mark.slow
def test_intervals_cover_in_a_cross_section():
    shares = []
    for seed in range(60):
        s = se.dgp.endog_w(400, seed=seed)
        new = blanked(s.to_frame(), np.random.default_rng(seed).choice(400, 40, False))
        model = se.GM_Endog_W.from_formula("y ~ x", new, s.w, z="z", missing="drop")
        shares.append(coverage(model.predict_missing(), s.y))
    assert 0.93 < np.mean(shares) < 0.97


@pytest.mark.slow
def test_forecasts_of_a_system_cover():
    w, rng, shares = full(lattice(7)), np.random.default_rng(0), []
    index = pd.MultiIndex.from_product([range(13), range(49)], names=["period", "unit"])
    weights = se.panel_weights(lattice(7), index.swaplevel())
    for _ in range(25):
        (a, b, y, z), rows = rng.normal(size=(4, 49)), []
        for x, q, e, xi in rng.normal(size=(28, 4, 49)):
            z = 0.4 * z + 0.1 * y + 0.8 * x + q + b + e
            mean = 0.4 * y + 0.1 * w @ y + x + 0.3 * z + a
            y = np.linalg.solve(np.eye(49) - 0.3 * w, mean + 0.5 * e + xi)
            rows.append(np.column_stack([y, x, z, q]))
        frame = pd.DataFrame(np.vstack(rows[-13:]), index.swaplevel(), list("yxzq"))
        new = blanked(frame, index.get_level_values("period") >= 10, ["y", "z"])
        model = se.ML_Endog_W.from_formula(
            "y ~ x + [z ~ q] | unit", new, weights, time_lag="system", missing="drop"
        )
        shares.append(coverage(model.predict_missing(), frame.y))
    assert 0.93 < np.mean(shares) < 0.97


def test_predict_takes_the_whole_input_of_a_fit_that_dropped_rows():
    frame = blanked(cross_section())
    model = se.ML_Endog_W.from_formula("y ~ a + b", frame, lattice(), missing="drop")
    close(model.predict(data=frame), model.predy_e)
    close(model.predict(w=lattice()), model.predy_e)
    mean = model.params.CONSTANT + frame[["a", "b"]] @ model.params[["a", "b"]]
    expected = np.linalg.solve(np.eye(144) - model.rho * full(lattice()), mean)
    close(model.predict(data=frame, w=lattice())[:, 0], expected)

    frame, weights = panel(periods=5)
    frame, w = blanked(frame, [37]), weights(frame)
    model = se.ML_Endog_W.from_formula("y ~ x", frame, w, time_lag=True, missing="drop")
    close(model.predict(data=frame, w=w), model.predy_e)
    frame["lag(x)"] = frame.groupby("unit").x.shift()
    model = model.refit(formula="y ~ x + lag(x)", time_lag=False)
    close(model.predict(data=frame, w=w), model.predy_e)
