"""Scenarios against dense algebra, and the ways in which new values are passed."""

from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import interpolate, stats

import spreg_endog as se

from ..dense import full
from ..dense.scenario import World, change, with_errors
from ..helpers import FITS, ignoring, lattice, neighbours, run, table

pytestmark = ignoring("ignore::spreg_endog.SpregEndogWarning")
strict = ignoring("error::spreg_endog.SpregEndogWarning")
slow = pytest.mark.slow
LINKS = lattice(8)
EFFECTS = ["unit", "period"]


def economic(z, **options):
    return se.economic_weights(options.pop("w", LINKS), z, floor=0.3, **options)


@cache
def cross_section():
    frame = table(LINKS)
    frame = table(economic(frame["z"]))
    frame["side"] = np.where(np.arange(64) % 2, "odd", "even")
    return frame


def moved(frame):
    """Other values of a and z in some rows."""
    some = np.arange(len(frame)) % 3 == 0
    x = "a" if "a" in frame else "x"
    return frame.assign(**{x: frame[x] - 0.4 * some, "z": frame["z"] + 0.7 * some})


def assert_dense(result, model, y, old, new, fitted=None):
    """Every column of the frame, and a weighted mean by group."""
    held = replace(new, ws=old.ws)
    count = model.n
    groups = np.arange(count) % 2
    # A row that lacks its time lags counts in no mean.
    has_lags = np.ones(count) if fitted is None else old.shift.sum(axis=1)[fitted]
    sizes = 1.0 + np.arange(count)
    counted = sizes * has_lags
    shares = np.array(
        [counted * (groups == g) / counted[groups == g].sum() for g in (0, 1)]
    )

    def parts(params):
        whole = change(params, y, old, new, fitted=fitted)
        fixed = change(params, y, old, held, old, fitted)
        return np.concatenate([whole, fixed, whole - fixed, shares @ whole])

    values, errors = with_errors(parts, model.params, model.vm)
    frame = result.to_frame()
    means = result.mean(by=groups, weights=sizes)
    assert np.abs(values).max() > 0.01
    assert frame.index.equals(model.index)
    found = [frame["change"], frame["fixed_w"], frame["through_w"], means["change"]]
    assert_allclose(np.concatenate(found), values, atol=1e-8)
    found = [frame["std_err"], frame["fixed_w_se"], frame["through_w_se"]]
    assert_allclose(np.concatenate([*found, means["std_err"]]), errors, 1e-5, 1e-8)


def worlds(frame, new, weights, **options):
    """Before and after. `weights` makes the lag matrices, by name, from a frame."""
    return (
        World(each, {k: full(w) for k, w in weights(each).items()}, **options)
        for each in (frame, new)
    )


@pytest.mark.parametrize("name", FITS)
def test_every_class_equals_the_dense_answer(name):
    frame = cross_section()
    new = moved(frame)
    model = run(FITS[name], frame, economic(frame["z"]), slx_lags=1)
    result = model.scenario(x=new["a"], z=new["z"])
    pair = worlds(frame, new, lambda each: {"W": economic(each["z"])})
    assert_dense(result, model, frame["y"].to_numpy(), *pair)
    assert result.if_direct is None


@pytest.mark.parametrize(
    "options",
    [
        {"z_in_x": True, "regimes": "side", "slx_lags": 1},
        {"slx_lags": 2, "slx_vars": ["a"]},
        {"slx_vars": ["a", "z"], "slx_lags": 1},
        {"m": "links"},
        {"absorb": "side", "robust": "white"},
        {"z": None, "q": None},
    ],
    ids=lambda options: next(iter(options)),
)
def test_options_equal_the_dense_answer(options):
    frame = cross_section()
    new = moved(frame)
    # Without z, it is a column of x that builds W.
    source = "a" if "z" in options else "z"
    options = {"z": "z", "q": "q1"} | options
    model = se.GM_Endog_W.from_formula(
        "y ~ a + b", frame, economic(frame[source]), **options
    )
    pair = worlds(
        frame,
        new,
        lambda each: {"W": economic(each[source])},
        regimes=frame["side"].to_numpy(),
    )
    assert_dense(model.scenario(new), model, frame["y"].to_numpy(), *pair)


def test_z_terms_keep_the_fits_knots_and_means():
    frame = cross_section()
    new = moved(frame)
    model = run(FITS["2siv"], frame, economic(frame["z"]), z_spline=1, z_slopes=True)
    knots = frame["z"].quantile([0, 0.5, 1]).to_numpy()
    cubic = interpolate.CubicSpline(knots, [0, 1, 0], bc_type="natural")
    line = np.polyfit(frame["z"], cubic(frame["z"]), 1)

    def spline(each):
        inside = each["z"].clip(knots[0], knots[-1])
        beyond = cubic(inside, 1) * (each["z"] - inside)
        return (cubic(inside) + beyond - np.polyval(line, each["z"])).to_numpy()

    def times_z(x):
        means = frame[[x, "z"]].mean()
        return lambda each: (each[[x, "z"]] - means).prod(axis=1).to_numpy()

    terms = {"spline1_z": spline, "a:z": times_z("a"), "b:z": times_z("b")}
    pair = worlds(frame, new, lambda each: {"W": economic(each["z"])}, terms=terms)
    result = model.scenario(x=new[["a"]], z=new["z"])
    assert_dense(result, model, frame["y"].to_numpy(), *pair)


KINDS = {
    "every pair": lambda z: {"W": economic(z, w=None)},
    "nearest": lambda z: {"W": economic(z, w=None, k=4)},
    "gravity": lambda z: {"W": economic(z, w=full(LINKS) * np.arange(1, 65))},
    "minmax": lambda z: {"W": economic(z, normalize="minmax")},
    "several": lambda z: {"near": neighbours(64), "alike": economic(z)},
}


@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_of_weights_is_rebuilt(kind):
    frame = cross_section()
    new = moved(frame)
    ws = KINDS[kind](frame["z"])
    model = run(FITS["ml"], frame, ws.get("W", ws))
    pair = worlds(frame, new, lambda each: KINDS[kind](each["z"]))
    result = model.scenario(x=new["a"], z=new["z"])
    assert_dense(result, model, frame["y"].to_numpy(), *pair)


@cache
def panel(missing=0.0):
    links = lattice(5)
    s = se.dgp.panel(periods=5, w=links, gamma=0.3, z_past=0.4, missing=missing, seed=1)
    frame = s.to_frame().sample(frac=1, random_state=0)
    return frame, se.panel_weights(links, frame.index)


def shift_of(index):
    unit, period = (index.get_level_values(j).to_numpy() for j in (0, 1))
    return 1.0 * ((unit[:, None] == unit) & (period[:, None] == period + 1))


@pytest.mark.parametrize(
    ("name", "over_time", "missing", "options"),
    [
        ("2siv", "mean", 0, {}),
        ("2siv", "first", 0, {"time_lag": True}),
        ("2siv", "previous", 0, {"time_lag": "system", "slx_lags": 1}),
        ("2siv", None, 0, {"time_lag": True, "slx_lags": 1, "slx_vars": "z"}),
        ("2siv", None, 0.05, {"time_lag": "system", "z_in_x": True}),
        pytest.param("ml", None, 0, {"factors": 1}, marks=slow),
        pytest.param("ehsar", None, 0, {"time_lag": "system"}, marks=slow),
        pytest.param("ml", "several", 0, {"time_lag": True}, marks=slow),
    ],
)
def test_panels_equal_the_dense_answer(name, over_time, missing, options):
    frame, links = panel(missing)
    new = moved(frame)

    def weights(each):
        if over_time == "several":
            return {"alike": economic(each["z"], w=links), "near": links}
        return {"W": economic(each["z"], w=links, over_time=over_time)}

    ws = weights(frame)
    model = FITS[name](
        frame["y"],
        frame["x"],
        frame["z"],
        ws.get("W", ws),
        frame["q"],
        absorb="unit",
        **options,
    )
    before, after = worlds(frame, new, weights, shift=shift_of(frame.index))
    fitted = None
    if "time_lag" in options:
        fitted = frame.index.get_level_values("period") > 0
        for key, w in after.ws.items():
            w[~fitted] = before.ws[key][~fitted]
    result = model.scenario(x=new["x"], z=new["z"])
    assert_dense(result, model, frame["y"].to_numpy(), before, after, fitted)


@pytest.mark.parametrize("time_lag", [False, True])
@pytest.mark.parametrize("over_time", ["mean", "first", "previous"])
def test_weights_are_rebuilt_from_a_z_that_the_model_lacks(over_time, time_lag):
    frame, links = panel()
    new = moved(frame)
    w, new_w = (economic(v["z"], w=links, over_time=over_time) for v in (frame, new))
    model = se.GM_Endog_W.from_formula(
        "y ~ x | unit", frame, w, method="2siv", time_lag=time_lag
    )
    expected = model.scenario(new, w=new_w).to_frame()
    assert expected["through_w"].abs().max() > 0.01
    for arguments in (
        {"data": new.sort_index()},
        {"x": new["x"], "z": new["z"][new["z"] != frame["z"]]},
        {"x": new["x"], "z": new["z"].to_numpy()},
    ):
        pd.testing.assert_frame_equal(model.scenario(**arguments).to_frame(), expected)


def test_a_column_that_only_shares_its_name_with_what_built_w_is_not_read():
    frame = counties()[0].reset_index(drop=True)
    model = se.GM_Endog_W.from_formula(
        "y ~ a", frame, economic(np.log(frame["income"])), method="2siv"
    )
    with pytest.warns(se.FormulaWarning, match="W was held.*another scale"):
        result = model.scenario(frame.assign(a=0.0))
    assert not result.to_frame()["through_w"].any()
    with pytest.raises(ValueError, match=r"the model's are \['income'\]"):
        model.scenario(z=frame[["b"]])


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("ml", {}),
        ("ml", {"slx_lags": 1, "slx_vars": ["a", "z"]}),
        ("ml", {"absorb": np.arange(64) % 4}),
        ("2siv", {}),
        ("2siv", {"robust": "white"}),
        ("g2siv", {}),
    ],
)
def test_the_direct_interpretation_is_the_fit_with_z_among_x(name, options):
    frame = cross_section()
    new = moved(frame)
    w = economic(frame["z"])
    result = run(FITS[name], frame, w, q=None, **options).scenario(x=new, z=new)
    plain = FITS[name](frame["y"], frame[["a", "b", "z"]], None, w, **options)
    expected = plain.scenario(x=new).to_frame()
    pd.testing.assert_frame_equal(result.if_direct.to_frame(), expected, rtol=1e-4)
    assert_allclose(result.to_frame()["change_if_direct"], expected["change"], 1e-4)
    assert repr(result).count("Mean change") == 2


def test_the_direct_interpretation_of_a_system_moves_the_time_lags_too():
    frame, links = panel()
    frame = frame.sort_index()
    w = economic(frame["z"], w=links)
    model = se.ML_Endog_W(frame["y"], frame["x"], frame["z"], w, time_lag="system")
    frame = frame.assign(last_z=frame.groupby("unit")["z"].shift())
    x = frame[["x", "z", "last_z"]]
    plain = se.ML_Endog_W(frame["y"], x, None, w, time_lag=True)
    new = moved(frame)
    new["last_z"] = new.groupby("unit")["z"].shift()
    found = model.scenario(x=new["x"], z=new["z"]).if_direct.to_frame()
    pd.testing.assert_frame_equal(found, plain.scenario(x=new).to_frame(), rtol=1e-4)


def test_a_rise_in_x_everywhere_is_the_total_impact():
    frame = cross_section()
    clusters = np.arange(64) // 4
    model = run(FITS["2siv"], frame, LINKS, robust="cluster", clusters=clusters)
    result = model.scenario(x=frame["a"] + 1)
    mean = result.mean(level=0.9).iloc[0]
    total = model.impacts(0.9).loc["a"]
    assert_allclose(mean[:2], total[["total", "total_se"]])
    # beta / (1 - rho) is convex in rho, so its interval leans away from zero.
    assert mean["lower"] > total["total_lower"]
    assert mean["upper"] > total["total_upper"]


def test_without_a_lag_of_y_the_interval_is_the_coefficients():
    frame = cross_section()
    options = {"robust": "cluster", "clusters": np.arange(64) // 4, "lag_y": False}
    model = run(FITS["het"], frame, LINKS, **options)
    result = model.scenario(x=frame["a"] + 1)
    mean = result.mean(level=0.9).iloc[0]
    half = stats.t.ppf(0.95, result.df_t) * model.bse["a"]
    assert_allclose(
        mean[["lower", "upper"]], model.params["a"] + np.array([-half, half])
    )


@pytest.mark.parametrize("rho", [0.1, 0.4, 0.7])
def test_intervals_match_the_quantiles_of_dense_changes_at_drawn_coefficients(rho):
    """Far from the policy the change goes as a power of rho, and is skewed."""
    frame = table(LINKS, rho=rho, noise=0.5)
    model = se.ML_Endog_W(frame["y"], frame[["a", "b"]], None, LINKS)
    is_treated = np.arange(64) < 24
    found = model.scenario(x=frame["a"] + is_treated).to_frame()

    rng = np.random.default_rng(0)
    draws = rng.multivariate_normal(model.params, model.vm, 40_000)
    draws = pd.DataFrame(draws, columns=model.params.index)
    values, vectors = np.linalg.eig(full(LINKS))
    gains = draws[["a"]].to_numpy() / (1 - draws[["W_y"]].to_numpy() * values)
    changes = (gains * np.linalg.solve(vectors, is_treated) @ vectors.T).real
    # A treated unit, and those one and three links away.
    places = [4, 28, 44]
    lower, upper = np.quantile(changes[:, places], [0.025, 0.975], axis=0)
    ours = found.iloc[places]
    assert_allclose((ours["lower"] - lower) / (upper - lower), 0, atol=0.03)
    assert_allclose((ours["upper"] - upper) / (upper - lower), 0, atol=0.03)


def test_an_interval_is_finite_where_rhos_own_passes_the_stable_range():
    frame = table(LINKS, rho=0.9, noise=3.0)
    model = se.GM_Endog_W(frame["y"], frame[["a", "b"]], None, LINKS, method="2siv")
    assert model.rho < 1 < model.rho + 2 * model.bse["W_y"]
    mean = model.scenario(x=frame["a"] + 1).mean().iloc[0]
    assert -np.inf < mean["lower"] < mean["change"] < mean["upper"] < np.inf


@cache
def counties():
    """A formula's fit on labelled rows, in another order than the weights."""
    names = [f"c{j}" for j in range(64)]
    frame = cross_section().set_axis(names).assign(income=lambda f: np.exp(f["z"]))
    w = economic(np.log(frame["income"]), w=pd.DataFrame(full(LINKS), names, names))
    frame = frame.sample(frac=1, random_state=0)
    model = se.GM_Endog_W.from_formula(
        "y ~ a + I(a**2) + side", frame, w, z="log(income)", method="2siv"
    )
    return frame, w, model


def test_all_ways_to_pass_the_same_change_agree():
    frame, w, model = counties()
    untouched = frame.copy()
    is_poor = frame["income"] < 1
    new = frame.assign(income=frame["income"].mask(is_poor, 1.3 * frame["income"]))
    expected = model.scenario(new).to_frame()
    raised = new.loc[is_poor, "income"]
    for arguments in (
        {"data": new.sort_index()},
        {"data": new["income"]},
        {"data": {"income": raised}},
        {"data": {"income": new["income"].to_numpy()}},
        {"data": {"income": new["income"].sort_index().to_dict()}},
        {"z": raised[::-1]},
        {"z": np.log(raised).rename("log(income)")},
        {"data": raised.reset_index(), "ids": "index"},
    ):
        found = model.scenario(**arguments).to_frame()
        pd.testing.assert_frame_equal(found, expected, atol=1e-10)
    pd.testing.assert_frame_equal(frame, untouched)
    held = model.scenario(new, w=w).if_direct.to_frame()
    assert_allclose(held["change"], model.scenario(new).if_direct.to_frame()["fixed_w"])


def by_dense_algebra(model, w, step):
    """The change in y when the variable a rises by `step`, in a static model."""
    s = np.eye(len(step)) - model.rho * full(w)
    return np.linalg.solve(s, model.params["a"] * np.asarray(step, float))


@strict
@pytest.mark.parametrize("route", ["formula", "arrays"])
def test_the_first_rows_are_taken_as_any_others(route):
    frame = cross_section()
    x = frame[["a", "b"]]
    model = se.GM_Endog_W.from_formula("y ~ a + b", frame, LINKS)
    if route == "arrays":
        model = se.GM_Endog_W(frame["y"], x, None, LINKS)
    first = x.iloc[:20]

    def assert_change(new):
        step = (new["a"] - x["a"]).fillna(0)
        found = model.scenario(x=new).to_frame()["change"]
        assert_allclose(found, by_dense_algebra(model, LINKS, step), atol=1e-10)

    # A line in the fitted values, or an unchanged column, shows which rows these are.
    for new in (first[["a"]] + 1, first[["a"]] / 2, first.assign(a=0.0)):
        assert_change(new)
    with pytest.warns(se.AlignmentWarning, match="numbered 0 to 19"):
        assert_change(first[["a"]] ** 2)
    renumbered = x.iloc[30:50].reset_index(drop=True)
    with pytest.warns(se.AlignmentWarning, match="numbered 0 to 19"):
        model.scenario(x=renumbered[["a"]] + 1)
    with pytest.raises(ValueError, match="values of other rows"):
        model.scenario(x=renumbered.assign(a=0.0))
    found = model.scenario(x=renumbered[["a"]] + 1, ids=range(30, 50))
    expected = by_dense_algebra(model, LINKS, x.index.isin(range(30, 50)))
    assert_allclose(found.to_frame()["change"], expected)


@strict
@pytest.mark.parametrize("b", [np.arange(64.0), np.arange(64.0) * 5 % 8])
def test_a_trend_or_a_repeated_pattern_does_not_vouch_for_renumbered_rows(b):
    frame = cross_section().assign(b=b)
    model = se.GM_Endog_W.from_formula("y ~ a + b", frame, LINKS)
    with pytest.warns(se.AlignmentWarning, match="numbered 0 to 15"):
        model.scenario(frame[["b"]].iloc[16:32].reset_index(drop=True) + 1)


def test_all_periods_but_the_last_are_not_taken_for_all_but_the_first():
    frame, links = panel()
    flat = frame.reset_index().sort_values(["period", "unit"], ignore_index=True)
    model = se.GM_Endog_W(
        flat["y"], flat["x"], None, links, ids=flat[EFFECTS], time_lag=True
    )
    early, late = flat["period"] < 4, flat["period"] > 0
    for rows, some in (
        (early, flat["x"][early]),
        (late, flat["x"][late].reset_index(drop=True)),
    ):
        expected = model.scenario(x=flat["x"] + rows).to_frame()
        pd.testing.assert_frame_equal(model.scenario(x=some + 1).to_frame(), expected)


def test_an_array_is_taken_as_the_finished_columns_of_a_formula():
    frame = cross_section()
    model = se.GM_Endog_W.from_formula("y ~ a + I(a**2)", frame, LINKS)
    columns = np.column_stack([frame["a"] + 1, frame["a"] ** 2])
    with pytest.warns(se.FormulaWarning, match="finished columns"):
        found = model.scenario(x=columns).to_frame()["change"]
    assert_allclose(found, by_dense_algebra(model, LINKS, np.ones(64)))


def test_rows_without_their_time_lags_count_in_no_mean():
    frame, links = panel(0.05)
    model = se.GM_Endog_W(frame["y"], frame["x"], None, links, time_lag=True)
    result = model.scenario(x=frame["x"] + 1)
    changes = result.to_frame()["change"]
    has_lag = np.array([(i, t - 1) in frame.index for i, t in changes.index])
    assert not has_lag.all()
    assert_allclose(result.mean()["change"], changes[has_lag].mean())
    by_period = changes[has_lag].groupby("period").mean()
    assert_allclose(result.mean(by="period")["change"], by_period)
    assert f"leave out the {(~has_lag).sum()} rows" in repr(result)
    with pytest.raises(ValueError, match="that have their time lags"):
        result.mean(~has_lag)


def test_a_formulas_terms_and_categories_follow_the_data():
    frame, _, model = counties()
    new = frame.assign(a=1.0, side="odd")
    expected = model.predict(data=new) - model.predict()
    found = model.scenario(new[["a", "side"]]).to_frame()["change"]
    assert_allclose(found, expected[:, 0], atol=1e-9)
    assert_allclose(model.scenario({"a": 1, "side": "odd"}).to_frame()["change"], found)


def test_a_column_made_constant_keeps_its_lag():
    frame = cross_section()
    model = run(FITS["het"], frame, economic(frame["z"]), slx_lags=1)
    new = frame[["a", "b"]].assign(a=0.0)
    expected = model.predict(new) - model.predict()
    assert_allclose(model.scenario(x=new).to_frame()["change"], expected[:, 0], 0, 1e-9)


def test_weights_from_a_formulas_raw_variable_are_rebuilt():
    frame = counties()[0].reset_index(drop=True)
    model = se.GM_Endog_W.from_formula(
        "y ~ a", frame, economic(frame["income"]), z="log(income)", method="2siv"
    )
    income = frame["income"].mask(frame["a"] > 0, 2 * frame["income"])
    expected = model.scenario(income, w=economic(income)).to_frame()
    pd.testing.assert_frame_equal(model.scenario(income).to_frame(), expected)


def test_means_by_labels_masks_and_levels():
    frame, _, model = counties()
    result = model.scenario(frame["a"] + 1)
    changes = result.to_frame()["change"]
    mask = (frame["b"] > 1).sort_index()
    for units in (mask, mask.index[mask], list(mask.index[mask])):
        assert_allclose(result.mean(units)["change"], changes[mask].mean())
    assert_allclose(result.mean("c3"), result.to_frame().loc[["c3"]])
    with pytest.raises(ValueError, match=r"rows that the fit lacks.*'c99'"):
        result.mean(["c1", "c99"])
    with pytest.raises(ValueError, match="pass the column itself"):
        result.mean(by="side")
    with pytest.raises(ValueError, match="not negative"):
        result.mean(weights=frame["a"])

    frame, links = panel()
    model = se.GM_Endog_W(frame["y"], frame["x"], None, links, time_lag=True)
    result = model.scenario(x=frame["x"] / 2)
    changes = result.to_frame()["change"].unstack("unit")[[3, 7]].sort_index()
    sizes = pd.Series(np.arange(25.0))[::-1]
    found = result.mean([3, 7], by="period", weights=sizes)["change"]
    assert_allclose(found, changes @ [0.3, 0.7])


def test_weights_that_cannot_be_rebuilt_are_not_held_in_silence():
    frame = cross_section()
    z = moved(frame)["z"]
    transformed = economic(frame["z"], normalize=None)
    transformed.transform = "r"
    for name, w, text in (
        ("2siv", LINKS, "does not say how"),
        ("2siv", economic(frame["z"] / 2), "does not say how"),
        ("2siv", transformed, "transformed afterwards"),
        ("het", economic(frame["z"] / 2), "seems to be built from z"),
        ("het", economic(frame["z"]).sparse, "seems to be built from z"),
    ):
        model = run(FITS[name], frame, w)
        with pytest.raises(ValueError, match=text):
            model.scenario(z=z)
        assert not model.scenario(z=z, w=w).to_frame()["through_w"].any()


def test_weights_from_a_ratio_of_regressors_are_not_held_in_silence():
    frame = cross_section()
    new = moved(frame)
    w = economic(frame["a"] - frame["b"])
    model = se.GM_Endog_W(frame["y"], frame[["a", "b", "q1"]], None, w)
    with pytest.raises(ValueError, match=r"seems to be built from a.*as z="):
        model.scenario(x=new["a"])
    assert not model.scenario(x=frame["q1"] + 1).to_frame()["through_w"].any()
    ratio = new["a"] - new["b"]
    pd.testing.assert_frame_equal(
        model.scenario(x=new["a"], z=ratio).to_frame(),
        model.scenario(x=new["a"], w=economic(ratio)).to_frame(),
    )


def test_an_unstable_scenario_names_its_cause():
    frame = cross_section()
    model = run(FITS["2siv"], frame, LINKS)
    with pytest.raises(ValueError, match=r"not stable.*normalised"):
        model.scenario(w=lattice(8, "b"))
    s = se.dgp.ehsar(100, rho=1.2, seed=0)
    model = se.ML_EHSAR(s.y, s.x, s.z, s.w, s.q)
    with pytest.raises(ValueError, match=r"not stable.*new z takes psi"):
        model.scenario(z=s.z + 50)


@strict
def test_changes_that_would_be_lost_are_refused_or_warned_of():
    frame, w, model = counties()
    for arguments, text in (
        ({}, "something new"),
        ({"data": frame["income"].rename("Income")}, "the model's are"),
        ({"data": frame["income"][["c2", "c1"]].set_axis(["c2", "c99"])}, "fit lacks"),
        ({"data": {"income": np.ones(5)}}, "no labels that say which"),
        ({"data": frame["a"].mask(frame["b"] > 1)}, "missing"),
        ({"data": frame, "z": frame["income"] * 2}, "passed twice"),
        ({"data": frame.assign(side="left")}, "did not see|left"),
    ):
        with pytest.raises(ValueError, match=text):
            model.scenario(**arguments)
    with pytest.warns(se.SpecificationWarning, match="changes nothing"):
        model.scenario(frame)
    model = se.GM_Endog_W.from_formula(
        "y ~ a", frame.assign(income=frame["income"] + 20), w, z="log(income)"
    )
    with pytest.warns(se.FormulaWarning, match="looks like values of log"):
        model.scenario(z=np.log(frame["income"] + 21), w=w)
    s = se.dgp.endog_w(49, seed=0)
    model = se.GM_Endog_W(s.y, s.x, s.z, s.w)
    with pytest.warns(se.TiesWarning, match="In the scenario"):
        model.scenario(z=s.z.clip(lower=0))


def test_a_fit_from_arrays_reads_each_role_from_its_own_argument():
    frame = cross_section()
    model = run(FITS["2siv"], frame, LINKS, regimes=frame["side"])
    with pytest.raises(ValueError, match="from a formula"):
        model.scenario(frame)
    with pytest.raises(ValueError, match="keeps each unit in its regime"):
        model.scenario(x=frame.assign(side="odd"))
    with pytest.warns(se.FormulaWarning, match="column z differs .* not read"):
        model.scenario(x=moved(frame))


def test_the_map_shows_each_units_change_in_one_period():
    geopandas = pytest.importorskip("geopandas")
    pyplot = pytest.importorskip("matplotlib.pyplot")
    frame, links = panel(0.05)
    model = se.GM_Endog_W(frame["y"], frame["x"], None, links)
    result = model.scenario(x=frame["x"] / 2)
    units = np.arange(25)[::-1]
    gdf = geopandas.GeoDataFrame(
        {"unit": units}, geometry=geopandas.points_from_xy(units, units)
    )
    by_unit = result.to_frame()["change"].unstack("period").loc[units]
    for period in (None, 1):
        ax = se.plots.scenario_map(result, gdf, period=period, ids="unit")
        expected = by_unit[period or 4].dropna()
        assert_allclose(ax.collections[0].get_array(), expected)
        pyplot.close(ax.figure)
    with pytest.raises(ValueError, match="not among the fitted periods"):
        se.plots.scenario_map(result, gdf, period=9)


def test_the_map_leaves_unmarked_the_units_that_a_policy_does_not_reach():
    geopandas = pytest.importorskip("geopandas")
    pyplot = pytest.importorskip("matplotlib.pyplot")
    frame, links = panel()
    # Nothing spills over, so the neighbours' intervals include zero.
    y = frame["x"] + np.random.default_rng(0).normal(size=len(frame))
    model = se.GM_Endog_W(y, frame["x"], None, links)
    assert model.pvalues.iloc[-1] > 0.05
    result = model.scenario(x=frame["x"].loc[[(0, 4)]] + 1)
    gdf = geopandas.GeoDataFrame(geometry=geopandas.points_from_xy(*[range(25)] * 2))
    ax = se.plots.scenario_map(result, gdf, ids=gdf.index)
    changes = result.to_frame().xs(4, level="period")
    reached = changes[changes["upper"] >= 0.01 * changes["change"].max()]
    assert 1 < len(reached) < 12
    typical = (reached["upper"] - reached["lower"]).median() / 2
    assert (
        ax.texts[0].get_text().startswith(f"A typical 95% interval is ±{typical:.2g}")
    )
    unsure = reached.index[reached["lower"] < 0]
    assert 0 < len(unsure) < (changes["lower"] < 0).sum()
    assert_allclose(ax.collections[1].get_offsets()[:, 0], unsure.sort_values())
    pyplot.close(ax.figure)


def test_a_dynamic_scenario_prints_its_last_period():
    frame, links = panel()
    model = se.ML_Endog_W(frame["y"], frame["x"], None, links, time_lag=True)
    result = model.scenario(x=frame["x"] + 1)
    last = result.mean(by="period").iloc[-1]
    (line,) = (row for row in repr(result).splitlines() if "last period" in row)
    shown = [float(word) for word in line.split()[-4:]]
    assert_allclose(shown, last[["change", "std_err", "lower", "upper"]], atol=0.01)
    assert "through W" not in repr(result)
    assert line in result._repr_html_()


def test_in_a_flat_panel_labels_are_of_rows_or_of_units_but_not_both():
    frame, links = panel()
    flat = frame.reset_index()
    model = se.ML_Endog_W(flat["y"], flat["x"], None, links, ids=flat[EFFECTS])
    result = model.scenario(x=flat["x"] * 2)
    expected = result.to_frame()["change"][[30, 100]].mean()
    assert result.mean({30, 100})["change"].item() == pytest.approx(expected)
    with pytest.raises(ValueError, match="units or row labels"):
        result.mean([3, 4])
    with pytest.raises(ValueError, match="none of the fitted rows"):
        result.mean(flat["x"] > 99)


def test_a_column_that_was_constant_cannot_be_changed():
    frame = cross_section().assign(policy=0.0)
    model = se.ML_Endog_W(frame["y"], frame[["a", "policy"]], None, LINKS)
    with pytest.raises(ValueError, match=r"'policy'.* of x were constant"):
        model.scenario(x=frame[["policy"]] + (frame[["a"]].to_numpy() > 0))


def test_a_misspelt_key_of_a_dict_is_named():
    s = se.dgp.endog_w(100, seed=0)
    data = s.to_frame().assign(other=1.0)
    model = se.ML_Endog_W.from_formula("y ~ x", data, s.w)
    with pytest.warns(se.FormulaWarning, match=r"keys \['X2'\]"):
        model.scenario({"x": data.x + 1, "other": 2.0, "X2": data.x})
