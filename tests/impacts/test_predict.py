"""A change in new data takes effect in full, or else the user is told."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import spreg_endog as se

from ..dense import full
from ..helpers import FITS, among, ignoring, lattice, neighbours, run, table

pytestmark = ignoring("ignore::spreg_endog.WeakInstrumentWarning")
W = lattice()
DATA = table()
MOVED_Z = DATA.z + (np.arange(144) < 30)
ML = se.ML_Endog_W.from_formula
CLASSES = {
    "ml": (se.ML_Endog_W, {"z": "z"}),
    "iv": (se.GM_Endog_W, {"z": "z"}),
    "ehsar": (se.ML_EHSAR, {"z": "z"}),
    "het": (se.GS2SLS_Het, {}),
}
absorbing = pytest.mark.parametrize(("kind", "options"), CLASSES.values(), ids=CLASSES)


def dummies(*labels):
    return np.hstack([pd.get_dummies(each).to_numpy(float) for each in labels])


def reduced_form(model, w, shock):
    psi = np.reshape(getattr(model, "psi", model.rho), (-1, 1))
    return np.linalg.solve(np.eye(len(w)) - psi * w, shock)


def rise(model, **arguments):
    return (model.predict(**arguments) - model.predy_e)[:, 0]


def effects_of(model, data, *columns):
    """By least squares on dummies: the effects of the first column's groups."""
    w = full(W) if len(data) == 144 else full(PANEL_W)
    psi = np.reshape(getattr(model, "psi", model.rho), -1)
    u = data.y - psi * (w @ data.y) - model.params.a * data.a
    found = np.linalg.lstsq(dummies(*(data[c] for c in columns)), u, rcond=None)[0]
    return found[: data[columns[0]].nunique()]


def panel(periods=5):
    rng = np.random.default_rng(0)
    index = pd.MultiIndex.from_product([range(36), range(periods)])
    index = index.set_names(["unit", "period"])
    w = se.panel_weights(lattice(6), index)
    data = pd.DataFrame(rng.normal(size=(len(index), 2)), index, ["a", "z"])
    data["club"] = rng.integers(0, 4, len(index))
    shock = 2 * data.a + data.club + 0.5 * rng.normal(size=len(index))
    y = np.linalg.solve(np.eye(len(index)) - 0.4 * full(w), shock)
    return data.assign(y=y).reset_index(), w


PANEL, PANEL_W = panel()


@pytest.mark.parametrize("kind", [se.ML_Endog_W, se.GM_Endog_W, se.Copula_SAR])
@pytest.mark.parametrize("built", [True, False])
@ignoring("ignore::spreg_endog.IdentificationWarning")
def test_a_z_that_acts_only_through_w_is_never_ignored_in_silence(kind, built):
    w = se.economic_weights(W, DATA.z) if built else W
    by_formula = kind.from_formula("y ~ a + b", DATA, w, z="z")
    by_columns = kind(DATA.y, DATA[["a", "b"]], DATA.z, w)
    new = DATA.assign(z=MOVED_Z)
    for model, name in ((by_formula, "data"), (by_formula, "x"), (by_columns, "x")):
        assert_allclose(model.predict(**{name: DATA}), model.predy_e)
        assert_allclose(model.predict(**{name: new}, w=w), model.predy_e)
        for changed in (new, DATA.assign(z=np.nan)):
            with pytest.warns(se.FormulaWarning, match="change z, but W was not"):
                model.predict(**{name: changed})


@among("ml", "g2siv", "copula_iv", "ehsar")
@ignoring("ignore::spreg_endog.IdentificationWarning")
def test_a_regressor_that_also_built_w_needs_new_weights(fit):
    model = run(fit, DATA, se.economic_weights(W, DATA.z), z_in_x=True)
    with pytest.warns(se.FormulaWarning, match="change z, but W was not"):
        model.predict(z=MOVED_Z)
    # A rise everywhere leaves every distance as it was.
    assert np.abs(rise(model, z=DATA.z + 1)).max() > 0
    model = run(fit, DATA, se.economic_weights(W, DATA.b))
    with pytest.warns(se.FormulaWarning, match="change b, but W was not"):
        model.predict(DATA.assign(b=DATA.b**2))


def test_a_formulas_variable_changes_in_every_term_by_any_argument():
    model = se.GS2SLS_Het.from_formula("y ~ a + b + [z + z:a ~ q1 + q1:a]", DATA, W)
    b = model.params
    shuffled = DATA.sample(frac=1, random_state=0)
    new = shuffled.assign(a=shuffled.a + 1)
    expected = model.predy_e[:, 0] + reduced_form(
        model, full(W), b.a + b["z:a"] * DATA.z
    )
    for arguments in (
        {"data": new},
        {"x": new},
        {"x": new[["a", "b"]]},
        {"yend": new[["a", "z"]]},
    ):
        assert_allclose(model.predict(**arguments)[:, 0], expected[new.index])
    for arguments in ({"x": new[["a", "b"]].to_numpy()}, {"x": new, "yend": shuffled}):
        with pytest.warns(se.FormulaWarning, match="both x and yend"):
            model.predict(**arguments)


def test_z_beside_x_reaches_psi_only_through_a_formula():
    new = DATA.assign(z=MOVED_Z)
    model = se.ML_EHSAR.from_formula("y ~ a + b", DATA, W, z="z")
    assert_allclose(model.predict(new), model.predict(z=MOVED_Z))
    assert np.abs(rise(model, x=new)).max() > 1e-4
    model = run(FITS["ehsar"], DATA)
    assert_allclose(model.predict(DATA), model.predy_e)
    with pytest.warns(se.FormulaWarning, match="pass it as z="):
        model.predict(new)
    with pytest.warns(se.FormulaWarning, match="pass it as x="):
        model.predict(z=DATA.assign(a=0.0))


def test_a_lag_of_x_follows_x_and_no_column_of_its_own():
    model = run(FITS["ml"], DATA, slx_lags=1)
    new = DATA.assign(a=DATA.b)
    for lag in (full(W) @ DATA.a, full(W) @ new.a):
        assert_allclose(model.predict(new.assign(W_a=lag)), model.predict(new))
    with pytest.warns(se.FormulaWarning, match="W_a was not read"):
        model.predict(DATA.assign(W_a=1.0))


@ignoring("ignore::spreg_endog.ConstantWarning")
def test_a_column_that_was_constant_has_no_known_effect():
    data = DATA.assign(policy=0.0)
    model = ML("y ~ a + policy", data, W, z="z")
    assert_allclose(model.predict(data=data), model.predy_e)
    with pytest.raises(ValueError, match=r"'policy'.*not identified"):
        model.predict(data=data.assign(policy=1.0))
    model = run(FITS["het"], DATA, x=data[["a", "policy"]])
    with pytest.raises(ValueError, match=r"'policy'.*not identified"):
        model.predict(data.assign(policy=DATA.b))
    with pytest.warns(se.ConstantWarning, match=r"'policy'.*was ignored"):
        assert_allclose(model.predict(data.assign(policy=1.0)), model.predy_e)


@absorbing
@ignoring("ignore::spreg_endog.IdentificationWarning")
def test_a_new_group_takes_effect_by_any_route(kind, options):
    model = kind.from_formula("y ~ a | club + period", PANEL, PANEL_W, **options)
    effects = effects_of(model, PANEL, "club", "period")
    expected = reduced_form(model, full(PANEL_W), effects[3] - effects[PANEL.club])
    new = PANEL.assign(club=3)
    in_index = new.set_index(["unit", "period", "club"])
    for arguments in (
        {"data": new},
        {"x": new[["a", "club"]]},
        {"x": in_index, "ids": PANEL[["unit", "period"]].set_axis(in_index.index)},
    ):
        assert_allclose(rise(model, **arguments), expected, atol=1e-9)
    with pytest.raises(ValueError, match=r"no effect for club \[9\]"):
        model.predict(PANEL[["a"]].assign(club=9))


def test_a_group_given_twice_is_pointed_out():
    data = PANEL.set_index("club", drop=False)
    ids = ["unit", "period"]
    model = ML("y ~ a | club", data, PANEL_W, z="z", ids=ids)
    assert rise(model, data=data.assign(club=3)).min() > 0
    with pytest.warns(se.AlignmentWarning, match="club twice"):
        model.predict(data=data.set_axis(pd.Index([3] * len(data), name="club")))


@absorbing
@pytest.mark.parametrize("effects", ["firm + job", "job + firm", "job + firm + shift"])
@ignoring("ignore::spreg_endog.IdentificationWarning")
def test_groups_that_nothing_connects_cannot_be_combined(kind, options, effects):
    far = np.arange(144) >= 72
    firm, job, shift = np.random.default_rng(0).integers(0, 3, (3, 144))
    data = DATA.assign(firm=firm + 3 * far, job=job + 3 * far, shift=shift)
    model = kind.from_formula(f"y ~ a | {effects}", data, W, **options)
    of_jobs = effects_of(model, data, "job", *set(effects.split(" + ")) - {"job"})
    new = data.assign(job=data.job.where(far, 2))
    expected = reduced_form(model, full(W), of_jobs[new.job] - of_jobs[data.job])
    assert_allclose(rise(model, data=new), expected, atol=1e-9)
    with pytest.raises(ValueError, match="not identified in 72 rows"):
        model.predict(data=data.assign(job=5))


def test_refusals_are_those_of_the_rank_of_the_dummies():
    rng = np.random.default_rng(0)
    refused = []
    for _ in range(12):
        part = np.arange(144) // 48
        labels = {name: 3 * part + rng.integers(0, 3, 144) for name in "fg"}
        data = DATA.assign(**labels, h=part // 2 * 2 + rng.integers(0, 2, 144))
        model = se.GM_Endog_W.from_formula("y ~ a | f + g + h", data, W, z="z")
        new = data.copy()
        for name in rng.choice(["f", "g", "h"], 2):
            new.loc[0, name] = data[name][rng.integers(0, 80)]
        both = pd.concat([data, new[:1]])
        d = dummies(both.f, both.g, both.h)
        refused.append(np.linalg.matrix_rank(d) > np.linalg.matrix_rank(d[:-1]))
        if refused[-1]:
            with pytest.raises(ValueError, match="not identified in 1 rows"):
                model.predict(data=new)
        else:
            model.predict(data=new)
    assert 0 < sum(refused) < 12


@pytest.mark.parametrize("named", [True, False])
def test_a_new_regime_brings_its_constant_with_its_slopes(named):
    data = PANEL.assign(r=np.where(PANEL.unit < 18, "east", "west"))
    regimes = "r" if named else data.r.to_numpy()
    model = ML("y ~ a | period", data, PANEL_W, z="z", regimes=regimes)
    b, w = model.params, full(PANEL_W)
    u = data.y - model.rho * w @ data.y
    u -= data.a * np.where(data.r == "east", b.east_a, b.west_a)
    east, west = np.linalg.lstsq(dummies(data.r, data.period), u, rcond=None)[0][:2]
    shock = (data.r == "west") * (east - west + (b.east_a - b.west_a) * data.a)
    everyone = ["east"] * len(data)
    routes = [{"regimes": everyone}, {"data": data, "regimes": everyone}]
    if named:
        routes.append({"x": data[["a"]].assign(r="east")})
    for arguments in routes:
        assert_allclose(
            rise(model, **arguments), reduced_form(model, w, shock), atol=1e-9
        )

    model = ML("y ~ a | unit", data, PANEL_W, z="z", regimes=regimes)
    with pytest.raises(ValueError, match=r"not identified.*unit and the regimes"):
        model.predict(regimes=everyone)


def test_regimes_alone_are_matched_by_their_index():
    data = DATA.assign(r=np.arange(144) % 2)
    model = ML("y ~ a", data, W, z="z", regimes="r")
    moved = data.r.sample(frac=1, random_state=0)
    assert_allclose(model.predict(regimes=moved), model.predy_e[moved.index])


def one_step(model, data, w):
    """The dense reduced form of "y ~ a | club" with time lags, for later periods."""
    later = (data.period > 0).to_numpy()
    b = model.params
    shock = b.a * data.a + b.L_y * data.y.shift() + b.LW_y * np.roll(w @ data.y, 1)
    shock += model.fixed_effects["club"][data.club].to_numpy()
    return reduced_form(model, w[later][:, later], shock[later])


def test_time_lags_follow_new_groups_y_and_weights():
    model = ML("y ~ a | club", PANEL, PANEL_W, z="z", time_lag=True)
    w = full(PANEL_W)
    index = pd.MultiIndex.from_frame(PANEL[["unit", "period"]])
    other = se.panel_weights(neighbours(36), index)
    later = PANEL.period > 0
    new = PANEL.assign(club=3, y=PANEL.y + later * PANEL.a)
    expected = pd.Series(one_step(model, new, w), new.index[later])
    shuffled = new.sample(frac=1, random_state=0)
    for data in (new, new[later], shuffled, new.assign(y=new.y.where(later))):
        rows = data.index[data.period > 0]
        assert_allclose(model.predict(data=data)[:, 0], expected[rows])
    assert_allclose(model.predict(data=PANEL.assign(y=np.nan)), model.predy_e)
    assert_allclose(model.predict(w=other)[:, 0], one_step(model, PANEL, full(other)))

    new = PANEL.assign(y=PANEL.y + PANEL.a)
    assert_allclose(model.predict(data=new, w=PANEL_W)[:, 0], one_step(model, new, w))
    assert_allclose(model.predict(data=new)[:, 0], one_step(model, new, w))
    with pytest.raises(ValueError, match="Time lags come from"):
        model.predict(data=PANEL[PANEL.period == 4])
    with pytest.warns(se.FormulaWarning, match="L_y was not read"):
        model.predict(data=PANEL.assign(L_y=0.0))


@pytest.mark.parametrize("in_index", [False, True])
def test_period_dummies_survive_the_loss_of_their_base(in_index):
    data = PANEL.set_index(["unit", "period"]) if in_index else PANEL
    formula = "y ~ a + C(period)"
    model = se.GM_Endog_W.from_formula(formula, data, PANEL_W, time_lag=True)
    total = model.impacts().loc["a", "total"]
    assert_allclose(rise(model, data=data.assign(a=data.a + 1)), total)
    first = model.scenario(data[["a"]] + 1).mean(by="period").iloc[0]
    assert first["change"] == pytest.approx(total)
    rows = model.marginal_impacts().index.tolist()
    assert rows == ["a", "period[T.2]", "period[T.3]", "period[T.4]"]


def test_the_dummy_that_became_the_base_cannot_be_changed_alone():
    data = PANEL.set_index(["unit", "period"])
    periods = pd.get_dummies(PANEL.period, prefix="in", drop_first=True, dtype=float)
    x = periods.set_axis(data.index).assign(a=data.a)
    model = se.GM_Endog_W(data.y, x, None, PANEL_W, time_lag=True)
    assert_allclose(model.predict(x), model.predy_e)
    with pytest.raises(ValueError, match=r"'in_1'.*not identified"):
        model.predict(x.assign(in_1=0.0))


@pytest.mark.parametrize("kind", [float, bool])
def test_the_dummy_that_became_the_base_has_no_marginal_impact(kind):
    periods = pd.get_dummies(PANEL.period, prefix="in", drop_first=True, dtype=kind)
    data = PANEL.join(periods).set_index(["unit", "period"])
    formula = "y ~ a + in_1 + in_2 + in_3 + in_4"
    model = se.GM_Endog_W.from_formula(formula, data, PANEL_W, time_lag=True)
    marginal = model.marginal_impacts()
    assert [name[:4] for name in marginal.index] == ["a", "in_2", "in_3", "in_4"]
    assert_allclose(marginal.total, model.impacts().total, rtol=1e-6)
    with pytest.raises(ValueError, match=r"'in_1'.*not identified"):
        model.predict(data=data.assign(in_1=kind(0)))


def test_a_scenario_for_a_missing_z_says_what_to_change():
    data = PANEL.set_index(["unit", "period"])
    model = se.GM_Endog_W(data.y, data[["a"]], None, PANEL_W)
    with pytest.raises(ValueError, match=r"no z\. Change its own variables"):
        model.scenario(z=data.a, w=PANEL_W)


def test_later_periods_are_refused_for_what_they_are():
    past = PANEL[PANEL.period < 4].set_index(["unit", "period"])
    w = se.panel_weights(lattice(6), past.index)
    model = se.GM_Endog_W.from_formula("y ~ a", past, w, time_lag=True)
    with pytest.raises(ValueError, match=r"the 144 rows.*cannot.*forecast periods"):
        model.predict(data=PANEL, w=PANEL_W)


def test_new_weights_lag_the_y_of_units_that_left_after_the_first_period():
    data = PANEL.set_index(["unit", "period"]).drop([(7, 1), (7, 2), (7, 3), (7, 4)])
    w, other = (se.panel_weights(v, data.index) for v in (lattice(6), neighbours(36)))
    model = se.GM_Endog_W(data.y, data[["a"]], None, w, time_lag=True)
    b = model.params
    lags = data.assign(wy=full(other) @ data.y).groupby("unit").shift()
    shock = b.CONSTANT + b.a * data.a + b.L_y * lags.y + b.LW_y * lags.wy
    later = shock.notna().to_numpy()
    expected = reduced_form(model, full(other)[later][:, later], shock[later])
    assert_allclose(model.predict(w=other)[:, 0], expected)


def test_a_variable_that_only_built_w_is_not_changed_in_silence():
    w = se.economic_weights(W, DATA.z)
    model = se.GM_Endog_W.from_formula("y ~ a + b", DATA, w)
    assert_allclose(model.predict(data=DATA), model.predy_e)
    with pytest.warns(se.FormulaWarning, match="change z, but W was not"):
        model.predict(data=DATA.assign(z=MOVED_Z))
    with pytest.warns(se.FormulaWarning, match="change z, but W was not"):
        run(FITS["het"], DATA, w).predict(yend=MOVED_Z)


def test_a_fit_to_arrays_reads_a_table_by_its_names_or_else_by_position():
    x = DATA[["a", "b"]]
    model = se.GM_Endog_W(DATA.y.to_numpy(), x.to_numpy(), None, W, name_x=["a", "b"])
    for new in (x[["b", "a"]], x.set_axis(["a", "other"], axis=1), x.to_numpy()):
        assert_allclose(model.predict(new), model.predy_e)


def test_without_a_formula_a_new_y_is_pointed_out():
    data = PANEL.set_index(["unit", "period"])
    model = se.ML_Endog_W(data.y, data[["a"]], data.z, PANEL_W, time_lag=True)
    assert_allclose(model.predict(data, PANEL_W), model.predy_e)
    with pytest.warns(se.FormulaWarning, match="time lags are as fitted"):
        model.predict(data.assign(y=data.y + 1))


def test_a_first_period_may_have_gaps_as_in_the_fit():
    first = PANEL.period == 0
    data = PANEL.assign(a=PANEL.a.mask(first), z=PANEL.z.mask(first))
    model = ML("y ~ a | club", data, PANEL_W, z="z", time_lag=True)
    new = data.assign(a=2 * data.a)
    assert_allclose(model.predict(data=new)[:, 0], one_step(model, new, full(PANEL_W)))
    assert new.a.isna().sum() == 36
    with pytest.raises(ValueError, match="missing"):
        model.predict(data=data.assign(a=data.a.mask(data.period == 1)))


@pytest.mark.parametrize("effects", ["half^period", "half:period", ["half", "period"]])
def test_interacted_effects_are_found_in_new_data(effects):
    data = PANEL.assign(half=np.where(PANEL.unit < 18, "east", "west"))
    data["cell"] = data.half + data.period.astype(str)
    crossed = effects if isinstance(effects, str) else data[effects]
    model = ML("y ~ a", data, PANEL_W, z="z", absorb=["club", crossed])
    by_hand = ML("y ~ a | club + cell", data, PANEL_W, z="z")
    expected = by_hand.predict(data=data.assign(cell="west" + data.period.astype(str)))
    assert np.abs(expected - by_hand.predy_e).max() > 0.01
    new = data.assign(half="west")
    assert_allclose(model.predict(data=new), expected)
    assert_allclose(model.predict(new[["a", "half"]]), expected)
    with pytest.raises(ValueError, match=r"no effect for .*'north'"):
        model.predict(data=data.assign(half="north"))


def test_regimes_of_two_columns_are_found_in_new_data():
    data = DATA.assign(r=np.arange(144) % 2, s=np.arange(144) // 72)
    model = ML("y ~ a", data, W, z="z", regimes=["r", "s"])
    by_hand = ML("y ~ a", data, W, z="z", regimes=2 * data.r + data.s)
    expected = by_hand.predict(regimes=2 + data.s)
    assert_allclose(model.predict(data=data.assign(r=1)), expected, rtol=1e-6)
    assert_allclose(model.predict(data[["a"]].assign(r=1)), expected, rtol=1e-6)
    assert_allclose(
        model.predict(regimes=[(1, s) for s in data.s]), expected, rtol=1e-6
    )
