"""A loaded model is the model that was saved."""

import datetime as dt
from decimal import Decimal
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from libpysal.weights import lat2W
from numpy import sqrt
from pandas.testing import assert_frame_equal, assert_index_equal
from scipy import sparse, stats

import spreg_endog as se

from ..helpers import every_model, ignoring
from . import files

S = se.dgp.endog_w(64, n_q=1, seed=1)
TABLE = S.to_frame()
PANEL = se.dgp.panel(16, 5, seed=1)
QUICK = {"spat_diag": False, "spat_impacts": None}
# The samples are small, so some of the estimates are poor.
pytestmark = [
    pytest.mark.slow,
    ignoring(
        "ignore::spreg_endog.IdentificationWarning",
        "ignore::spreg_endog.StabilityWarning",
        "ignore::spreg_endog.WeakInstrumentWarning",
    ),
]


def fit(formula, table=TABLE, w=S.w, **options):
    return se.GM_Endog_W.from_formula(formula, table, w, **QUICK, **options)


def assert_same(loaded, model):
    assert type(loaded) is type(model)
    assert_frame_equal(loaded.to_frame(), model.to_frame(), rtol=1e-12)
    assert_index_equal(loaded.index, model.index, exact="equiv")
    assert loaded.warnings == model.warnings


@every_model
def test_every_class_comes_back(fit, reloaded):
    model = fit(S.y, S.x, S.z, S.w, S.q, **QUICK)
    loaded = reloaded(model)
    assert_same(loaded, model)
    assert loaded.summary == loaded.stored["summary"] == model.summary
    assert_frame_equal(loaded.stored["estimates"], model.to_frame(), check_exact=True)
    assert np.array_equal(loaded.stored["covariance"], model.vm)
    assert loaded.stored["versions"]["spreg_endog"] == se.__version__


FORMS = {
    "array": lambda v: v.to_numpy(),
    "list": lambda v: v.to_numpy().tolist(),
    "float32": lambda v: v.astype("float32"),
    "nullable": lambda v: v.astype("Float64"),
    "arrow": lambda v: v.astype("double[pyarrow]"),
    "objects": lambda v: v.to_numpy(object),
    "unnamed": lambda v: pd.DataFrame(v.to_numpy()),
    "numbered": lambda v: pd.DataFrame(v.to_numpy(), columns=[7]),
    "polars": lambda v: pytest.importorskip("polars").from_pandas(v),
    "sparse": lambda v: sparse.csr_array(v.to_numpy().reshape(len(v), 1)),
}


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_variables_come_back_in_any_form(form, reloaded):
    model = se.GM_Endog_W(form(S.y), form(S.x), form(S.z), S.w, **QUICK)
    loaded = reloaded(model)
    assert_same(loaded, model)
    assert np.array_equal(loaded.x, model.x)


KINDS = pd.Categorical(np.resize(["b", "c", "a"], 64), ["c", "b", "a"])
OPTIONS = {
    "categories": {"x": KINDS},
    "columns of labels": {"absorb": [np.arange(64) // 16, pd.Series(KINDS)]},
    "list of labels": {"regimes": KINDS.tolist()},
    "names": {"name_x": S.x.columns + "!", "name_ds": Path("counties.shp")},
    "numpy's numbers": {"slx_lags": np.int64(1), "slx_vars": np.array([True])},
    "set": {"slx_lags": 1, "slx_vars": {"x"}},
    "range": {"ids": range(64)},
}


@pytest.mark.parametrize("options", OPTIONS.values(), ids=OPTIONS)
def test_options_come_back_in_any_form(options, reloaded):
    model = se.GM_Endog_W(**{"y": S.y, "x": S.x, "z": S.z, "w": S.w} | QUICK | options)
    loaded = reloaded(model)
    assert_same(loaded, model)
    assert loaded.summary == model.summary


def test_a_model_may_have_no_columns_of_x(reloaded):
    model = se.ML_Endog_W(S.y, S.x[[]], None, S.w, **QUICK)
    assert_same(reloaded(model), model)


MONTHS = pd.period_range("2003-02", periods=5, freq="M")
STAGES = ["seed", "shoot", "leaf", "bud", "flower"]
LABELS = {
    "text": pd.Index(["NA", "01", 'a "b", c', "é\r\nü", " nan "]),
    "empty text": pd.Index(["", "(empty)", "a", "b", "c"]),
    "large integers": pd.Index(2**62 + np.arange(5)),
    "nullable integers": pd.Index(2**62 + np.arange(5), dtype="Int64"),
    "floats": pd.Index([0.1, 1 / 3, 1e-300, 5e-324, np.inf]),
    "mixed": pd.Index([1, "a", 2.5, dt.date(2000, 1, 1), Decimal("7.10")]),
    "dates": pd.Index([dt.date(2000 + j, 1, 31) for j in range(5)]),
    "times": MONTHS.to_timestamp().as_unit("ns") + pd.Timedelta(1, "ns"),
    "time zone": MONTHS.to_timestamp().tz_localize("Europe/Paris"),
    "months": MONTHS,
    "fiscal quarters": pd.period_range("2003Q3", periods=5, freq="Q-MAR"),
    "weeks": pd.period_range("2003-01-01", periods=5, freq="W"),
    "durations": pd.to_timedelta(np.arange(5), "h"),
    "ordered": pd.CategoricalIndex(STAGES, [*STAGES, "unused"], ordered=True),
    "bins": pd.CategoricalIndex(pd.cut([0.1, 0.3, 0.5, 0.7, 0.9], 5)),
    "ordered months": pd.CategoricalIndex(MONTHS, MONTHS[::-1], ordered=True),
}


@ignoring("ignore::spreg_endog.LabelWarning")
@pytest.mark.parametrize("labels", LABELS.values(), ids=LABELS)
def test_labels_keep_their_values_and_types(labels, reloaded):
    groups = labels[np.arange(64) % 5]
    index = pd.MultiIndex.from_arrays([groups, np.arange(64)], names=["group", None])
    model = fit("y ~ x | group", TABLE.set_axis(index), z="z", ids=np.arange(64))
    loaded = reloaded(model)
    assert_same(loaded, model)
    assert [*map(type, loaded.index.unique(0))] == [*map(type, labels)]


@pytest.mark.parametrize("kind", ["ordered", "months", "time zone", "dates"])
@pytest.mark.parametrize("columns", [[], ["period"], ["unit", "period"]])
def test_a_panel_keeps_its_order_in_time(kind, columns, reloaded):
    table = PANEL.to_frame()
    unit, period = (table.index.get_level_values(j) for j in (0, 1))
    period = LABELS[kind][pd.factorize(period, sort=True)[0]]
    table.index = pd.MultiIndex.from_arrays(
        [unit.map("town {}".format), period], names=["unit", "period"]
    )
    ids = [f"town {j}" for j in range(16)]
    links = pd.DataFrame(se.normalize_weights(lat2W(4, 4)).full()[0], ids, ids)
    w = se.panel_weights(links, table.index)
    table = table.sample(frac=1, random_state=0).reset_index(columns)
    model = fit("y ~ x", table, w, time_lag=True)
    assert_same(reloaded(model), model)


@pytest.mark.parametrize(
    "terms",
    [
        "log(size) + np.sqrt(size) + I(x**2) + I(x > cut)",
        "sqrt(size) + abs(x) + {x * size} + np.where(x > 0, x, 0):size",
        "poly(x, 2) + bs(size, df=3) + center(q)",
        "x * C(kind, Treatment('b (2)')) + I(size - size.mean())",
        "C(kind, contr.sum) + log(`the size`) + Q('x')",
        "x + C(kind, levels=levels) - 1",
        "x + I(day.dt.month) +\n size",
    ],
)
def test_a_formula_still_applies_to_new_data(terms, reloaded):
    table = TABLE.assign(
        size=np.exp(TABLE.q),
        kind=np.resize(["a", "b (2)", "c"], 64),
        day=pd.date_range("2001-01-01", periods=64, freq="W"),
    )
    table["the size"] = table["size"]
    context = {"np": np, "sqrt": sqrt, "cut": 0.3, "levels": ["c", "a", "b (2)"]}
    model = se.ML_Endog_W.from_formula(
        f"y ~ {terms}", table, S.w, context=context, **QUICK
    )
    loaded = reloaded(model)
    assert_same(loaded, model)
    new = table.assign(x=table.x * 0.9)
    assert np.array_equal(loaded.predict(data=new), model.predict(data=new))


def test_brackets_bars_and_dots_come_back(reloaded):
    table = TABLE.assign(block=np.arange(64) // 16, side=np.arange(64) % 2)
    model = fit("y ~ . + [z ~ q] | block^side", table)
    loaded = reloaded(model)
    assert_same(loaded, model)
    # Another formula replaces the bracket and the bar.
    assert_same(loaded.refit(formula="y ~ x"), fit("y ~ x"))


@ignoring("ignore::spreg_endog.SpregEndogWarning")
@pytest.mark.parametrize("by_formula", [True, False])
def test_dropped_rows_and_observation_weights_come_back(by_formula, reloaded, path):
    table = TABLE.assign(people=np.arange(64) + 10, kind=np.resize(["a", "b", "c"], 64))
    table.loc[[3, 20], "y"] = np.nan
    table.loc[40, "kind"] = None
    table["people"] = table.people.astype("Int64").mask(table.index == 50)
    options = {"weights": table.people, "missing": "drop"} | QUICK
    model = se.ML_Endog_W(table.y, table[["x", "kind"]], table.z, S.w, **options)
    if by_formula:
        options |= {"weights": "people", "z": "z"}
        model = se.ML_Endog_W.from_formula("y ~ x + kind", table, S.w, **options)
    loaded = reloaded(model)
    assert loaded.n == 60
    assert_same(loaded, model)
    assert loaded.summary == model.summary
    assert len(files.table(path, "rows.csv")) == 64


@pytest.mark.parametrize(
    "terms", ["lag(x)", "lag(np.exp(x), k=2) + I(lag(lag(`q`))**2)"]
)
def test_lags_in_a_formula_come_back(terms, reloaded):
    model = fit(f"y ~ x + {terms}", PANEL.to_frame(), PANEL.w)
    assert_same(reloaded(model), model)


def test_a_function_of_ones_own_beside_lags_is_refused(path):
    context = {"own": np.cbrt}
    model = fit("y ~ lag(x) + own(x)", PANEL.to_frame(), PANEL.w, context=context)
    with pytest.raises(ValueError, match=r"cannot be saved.*own\(x\)"):
        model.save(path)


def test_a_refit_is_saved_with_its_changes(reloaded, path):
    model = fit("y ~ x", TABLE.assign(pair=np.arange(64) // 2), z="z")
    model = model.refit(z=None, robust="cluster", clusters="pair", slx_lags=1)
    assert_same(reloaded(model), model)
    assert list(files.table(path, "data.csv")) == ["y", "x", "pair"]


@ignoring("ignore::spreg_endog.SpregEndogWarning")
def test_a_recommended_fit_keeps_its_account(reloaded, path):
    model = fit("y ~ x", z="z").recommended()
    loaded = reloaded(model)
    assert_same(loaded, model)
    assert loaded.summary == model.summary
    assert files.description(path)["recommendation"]["changes"]


def test_a_loaded_model_can_be_saved_again(reloaded, path):
    loaded = reloaded(fit("y ~ x + I(x**2)", z="z"))
    first = files.members(path)
    loaded.save(path)
    assert files.members(path) == first


def test_other_columns_stay_private(path):
    table = TABLE.assign(patient="Ada Lovelace", white=1.5, ok=np.arange(64))
    fit("y ~ x", table, z="z", robust="white").save(path)
    content = b"".join(files.members(path).values())
    assert b"Lovelace" not in content
    assert b"patient" not in content
    assert list(files.table(path, "data.csv")) == ["y", "x", "z"]


def test_the_column_that_matched_the_rows_is_kept(reloaded, path):
    ids = [f"county {j}" for j in range(64)]
    w = pd.DataFrame(S.w.full()[0], ids, ids)
    table = TABLE.assign(code=ids).sample(frac=1, random_state=0, ignore_index=True)
    model = fit("y ~ x", table, w)
    assert_same(reloaded(model), model)

    # Another program finds the same spatial lag from the files alone.
    data, links = files.table(path, "data.csv"), files.table(path, "w.csv")
    rows = files.table(path, "rows.csv").w_row.to_numpy() - 1
    matrix = np.zeros((64, 64))
    matrix[links.focal - 1, links.neighbor - 1] = links.weight
    b = files.table(path, "estimates.csv").estimate.to_numpy()
    predicted = b[0] + b[1] * data.x + b[2] * (matrix[np.ix_(rows, rows)] @ data.y)
    assert np.allclose(predicted, model.predy[:, 0], rtol=1e-12)


def test_a_warning_about_a_column_that_is_left_out_stays(reloaded):
    with pytest.warns(se.AlignmentWarning, match="rank"):
        model = fit("y ~ x", TABLE.assign(rank=np.arange(64)[::-1]))
    with pytest.warns(se.AlignmentWarning, match="rank"):
        assert_same(reloaded(model), model)


@pytest.mark.parametrize(
    ("links", "options"),
    [
        (lat2W(8, 8), {"kernel": "inverse_power", "power": 1.5, "floor": 0.2}),
        (lat2W(8, 8), {"kernel": "exponential", "bandwidth": 2, "normalize": "minmax"}),
        (lat2W(8, 8, rook=False), {"k": 3}),
        (None, {"k": 4, "kernel": np.ones_like}),
        (None, {"kernel": "exponential"}),
    ],
)
def test_scenarios_and_the_bootstrap_rebuild_w(links, options, reloaded):
    w = se.economic_weights(links, S.z, **options)
    model = se.ML_Endog_W(S.y, S.x, S.z, w, **QUICK)
    loaded = reloaded(model)
    new = S.z * np.linspace(0.5, 2, 64)[:, None]
    expected = model.scenario(z=new).to_frame()
    assert expected.through_w.abs().max() > 1e-3
    assert_frame_equal(loaded.scenario(z=new).to_frame(), expected)
    draws = [m.bootstrap(2, progress=False) for m in (model, loaded)]
    assert_frame_equal(draws[0].to_frame(), draws[1].to_frame())


@pytest.mark.parametrize("over_time", ["mean", "first", "previous"])
def test_weights_from_earlier_periods_are_rebuilt(over_time, reloaded):
    table = PANEL.to_frame()
    period = table.index.get_level_values(1)
    sample = table[period > period.min()]
    links = se.panel_weights(lat2W(4, 4), sample.index)
    w = se.economic_weights(links, table[["z"]], over_time=over_time)
    model = fit("y ~ x", sample, w, **({} if over_time == "first" else {"z": "z"}))
    new = {"z": sample.z + (sample.x > 0), "x": sample.x + 1}
    expected = model.scenario(new).to_frame()
    assert (expected.through_w.abs().max() > 1e-3) == (over_time != "first")
    assert_frame_equal(reloaded(model).scenario(new).to_frame(), expected)


def test_the_names_of_several_matrices_are_not_used_for_files(reloaded, path):
    w = {"../trade": S.w, "near é": se.normalize_weights(lat2W(8, 8, rook=False))}
    model = fit("y ~ x", w=w, z="z")
    assert_same(reloaded(model), model)
    assert {"w_1.csv", "w_2.csv"} < files.members(path).keys()


def test_a_distribution_of_scipy_is_saved_by_name(reloaded):
    s = se.dgp.ehsar(100, seed=0)
    model = se.ML_EHSAR(s.y, s.x, s.z, s.w, link=stats.t(3, scale=2), **QUICK)
    assert_same(reloaded(model), model)


def test_a_psi_of_ones_own_is_refused(path):
    def psi(theta, z):
        return theta[1] + theta[0] * np.tanh(z[:, 0])

    model = se.ML_EHSAR(S.y, S.x, S.z, S.w, psi=psi, psi_start=[0, 0], **QUICK)
    with pytest.raises(ValueError, match="psi is a function of your own"):
        model.save(path)
    assert list(path.parent.iterdir()) == []


def assert_saved_with_loss(model, path, match):
    with pytest.warns(se.SavedModelWarning, match=match):
        model.save(path)
    with pytest.warns(se.SavedModelWarning, match=match):
        loaded = se.load(path)
    assert_frame_equal(loaded.to_frame(), model.to_frame(), rtol=1e-10)
    assert "SavedModelWarning" in loaded.summary
    with pytest.warns(se.SavedModelWarning, match=match):
        loaded.refit(robust="white")


def test_a_kernel_of_ones_own_is_lost_with_a_warning(path):
    w = se.economic_weights(lat2W(8, 8), S.z, kernel=lambda d: 1 / (1 + d))
    assert_saved_with_loss(fit("y ~ x", w=w, z="z"), path, "kernel of w")


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ x + log(x)",
        "log(y) ~ x",
        "y ~ x + [log(z) ~ q]",
        'y ~ C(kind, Treatment("d\'Or")) + x - 1',
        "y ~ x + I(x.rank()) + np.cumsum(`x 2`)",
    ],
)
def test_other_functions_are_saved_as_their_values(formula, path):
    table = TABLE.assign(kind=np.resize(["a", "d'Or"], 64), **{"x 2": TABLE.q})
    # This log is not the one that a formula has by default.
    model = fit(formula, table, context={"log": lambda v: v + v**3 / 10})
    assert_saved_with_loss(model, path, "evaluated columns")


def test_a_constant_that_the_formula_denies_is_kept(path):
    table = TABLE.assign(kind=np.resize(["a", "b"], 64))
    model = fit("y ~ x + kind", table).refit(constant=False)
    assert_saved_with_loss(model, path, "constant")


def test_an_exogenous_curve_in_z_is_saved_as_its_values(path):
    model = fit("y ~ x", z="z", q="q", z_spline=2).refit(z=None)
    assert_saved_with_loss(model, path, "evaluated columns")
