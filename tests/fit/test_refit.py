"""A refit equals the direct call with the same changes."""

import pickle

import numpy as np
import pandas as pd
import pytest
from libpysal.weights import W
from pandas.testing import assert_frame_equal

import spreg_endog as se
from spreg_endog import dgp

from ..helpers import FITS, call, every_model, ignoring, lattice, neighbours, run, table

pytestmark = [pytest.mark.slow, ignoring("ignore::spreg_endog.SpregEndogWarning")]
W_LATTICE = lattice()
DATA = table().assign(
    region=np.arange(144) % 36, half=np.arange(144) % 2, kind=list("abc") * 48
)
CONVENTIONAL = [
    (se.ML_Endog_W, {}, se.ML_Endog_W, {}),
    (se.GM_Endog_W, {"method": "gmm"}, se.GM_Endog_W, {"method": "gmm"}),
    (se.Copula_SAR, {"method": "ml"}, se.ML_Endog_W, {}),
    (se.Copula_SAR, {}, se.GM_Endog_W, {"method": "2siv", "w_lags": 2}),
]


def same(a, b):
    assert (type(a), a.name_x, a.title) == (type(b), b.name_x, b.title)
    np.testing.assert_allclose(a.betas, b.betas, rtol=1e-7, atol=1e-9)
    np.testing.assert_allclose(a.vm, b.vm, rtol=1e-6, atol=1e-10)
    assert a.index.equals(b.index)


def same_afterwards(a, b, new):
    same(a, b)
    assert a.summary == b.summary
    assert_frame_equal(a.marginal_impacts(), b.marginal_impacts())
    assert_frame_equal(a.scenario(new).to_frame(), b.scenario(new).to_frame())


@pytest.mark.parametrize(("kind", "options", "plain", "its_options"), CONVENTIONAL)
@pytest.mark.parametrize("z_term", ["", "np.exp(z / 4)"])
def test_without_z_the_formula_is_kept(kind, options, plain, its_options, z_term):
    formula = "y ~ a + I(a**2) + kind"
    given = {"z": z_term or "z", "z_in_x": bool(z_term)} | options
    if kind is not se.Copula_SAR:
        given["q"] = "q1"
    model = kind.from_formula(formula, DATA, W_LATTICE, **given)
    formula += f" + {z_term}" if z_term else ""
    direct = plain.from_formula(formula, DATA, W_LATTICE, **its_options)
    new = DATA[["a", "z"] if z_term else ["a"]] + 1
    same_afterwards(model.refit(z=None), direct, new)


def test_the_rival_with_an_exogenous_w_keeps_the_formula():
    formula = "y ~ a + I(a**2)"
    model = se.GM_Endog_W.from_formula(formula, DATA, W_LATTICE, z="z")
    rival = model.rivals(progress=False).models["Exogenous W"]
    same_afterwards(rival, se.GM_Endog_W.from_formula(formula, DATA, W_LATTICE), DATA)


@pytest.mark.parametrize("as_given", [lambda v: v, lambda v: v.to_numpy()])
def test_without_z_a_regressor_z_joins_x(as_given):
    y, x, z, q = (as_given(DATA[v]) for v in ("y", ["a", "b"], ["z"], ["q1"]))
    names = {"name_x": ["a", "b"], "name_z": ["z"]}
    model = se.ML_Endog_W(y, x, z, W_LATTICE, q, z_in_x=True, slx_lags=1, **names)
    x = as_given(DATA[["a", "b", "z"]])
    options = {"name_x": ["a", "b", "z"], "slx_lags": 1, "slx_vars": ["a", "b"]}
    same(model.refit(z=None), se.ML_Endog_W(y, x, None, W_LATTICE, **options))
    assert "z" not in model.refit(z=None, z_in_x=False).name_x


@pytest.mark.parametrize(
    "term",
    [
        {"z_in_x": True},
        {"z_spline": 2},
        {"z_slopes": True},
        {"slx_lags": 1, "slx_vars": "z"},
    ],
)
@pytest.mark.parametrize("kind", [se.ML_Endog_W, se.GM_Endog_W])
def test_without_z_a_new_term_in_z_is_refused_as_in_the_direct_call(kind, term):
    with pytest.raises(ValueError, match=r"z is None|slx_vars has 'z'") as direct:
        kind(DATA.y, DATA.a, None, W_LATTICE, **term)
    model = kind(DATA.y, DATA.a, DATA.z, W_LATTICE, DATA.q1)
    with pytest.raises(ValueError, match=r"z is None|slx_vars has 'z'") as refit:
        model.refit(z=None, **term)
    assert str(refit.value) == str(direct.value)
    # To restate a term that the model has changes nothing.
    model = model.refit(**term)
    same(model.refit(z=None, **term), model.refit(z=None))


def test_without_z_a_categorical_column_stays_one():
    x = DATA[["a", "kind"]]
    model = se.ML_Endog_W(DATA.y, x, DATA.z, W_LATTICE, DATA.q1, z_in_x=True)
    direct = se.ML_Endog_W(DATA.y, x.join(DATA.z), None, W_LATTICE)
    new = x.join(DATA.z).assign(kind="b")
    np.testing.assert_allclose(model.refit(z=None).predict(new), direct.predict(new))


@pytest.mark.parametrize(
    "terms", [{"z_spline": 2}, {"z_slopes": True}, {"slx_lags": 1, "slx_vars": "z"}]
)
@pytest.mark.parametrize("by_formula", [False, True])
def test_terms_in_z_outlast_a_change_of_the_time_lags(terms, by_formula):
    s = dgp.panel(25, 5, gamma=0.3, seed=0)
    options = {"absorb": "unit", "time_lag": True} | terms
    if by_formula:
        model = se.ML_Endog_W.from_formula("y ~ x", s.to_frame(), s.w, z="z", **options)
    else:
        model = se.ML_Endog_W(s.y, s.x, s.z, s.w, **options)
    at_once = model.refit(z=None, time_lag=False)
    same(at_once, model.refit(time_lag=False).refit(z=None))
    if "z_spline" in terms or "z_slopes" in terms:
        # Without q, z as a regressor does the work of its control term.
        assert at_once.rho == pytest.approx(model.refit(time_lag=False).rho, abs=1e-6)
    assert model.refit(z=None).refit(time_lag=False).n == 125


@pytest.mark.parametrize(
    "changes",
    [
        {"robust": "cluster", "clusters": "region"},
        {"absorb": "region^half"},
        {"regimes": "half"},
    ],
)
@pytest.mark.parametrize("kind", [se.ML_Endog_W, se.GM_Endog_W, se.GS2SLS_Het])
def test_a_refit_names_any_column_of_the_table(kind, changes):
    model = kind.from_formula("y ~ a + [z ~ q1]", DATA, W_LATTICE)
    direct = kind.from_formula("y ~ a + [z ~ q1]", DATA, W_LATTICE, **changes)
    same(model.refit(**changes), direct)
    same(pickle.loads(pickle.dumps(model)).refit().refit(**changes), direct)


def test_a_refit_ignores_later_changes_to_the_data_and_follows_the_ids():
    data = DATA.assign(name=[f"u{j}" for j in range(144)])
    links = {f"u{i}": [f"u{j}" for j in row] for i, row in W_LATTICE.neighbors.items()}
    w = W(links)
    w.transform = "r"
    data = data.sample(frac=1, random_state=0).reset_index(drop=True)
    formula = "y ~ a + I(a**2) | half"
    model = se.ML_Endog_W.from_formula(formula, data, w, z="z")
    options = {"m": w, "robust": "cluster", "clusters": "region", "slx_lags": 1}
    direct = se.ML_Endog_W.from_formula(formula, data, w, z="z", **options)
    new = data[["name", "a"]].iloc[::-1].reset_index(drop=True).assign(a=0.0)
    data.loc[:, ["y", "a", "z", "region"]] = 0
    w.transform = "b"
    same_afterwards(direct.refit(), direct, new)
    same(direct.refit(m=None, robust=None, slx_lags=0), model)
    assert "column 'name'" in model.refit().summary


def test_a_refit_with_m_keeps_the_flags_that_the_model_was_given():
    model = run(FITS["ml"], DATA, error_lag=False)
    same(model.refit(m="links"), run(FITS["ml"], DATA, error_lag=False, m="links"))


def test_a_refit_takes_options_only():
    model = run(FITS["ml"], DATA)
    with pytest.raises(ValueError, match="changes options, not data"):
        model.refit(y=DATA.a)
    with pytest.raises(TypeError, match="z_splines"):
        model.refit(z_splines=4)


@pytest.mark.parametrize("name", ["het", "many_iv"])
@pytest.mark.parametrize("option", ["factors", "z_spline"])
def test_a_refit_is_refused_for_the_reason_that_the_constructor_gives(name, option):
    s = dgp.panel(25, 12, seed=0)
    with pytest.raises(ValueError, match=f"takes no {option}: ") as direct:
        call(FITS[name], s, **{option: 1})
    model = call(FITS[name], s, **{option: 0})
    with pytest.raises(TypeError) as refit:
        model.refit(**{option: 1})
    assert str(refit.value) == str(direct.value)


def test_a_subclass_runs_its_own_constructor_and_refits_as_its_parent():
    class Robust(se.ML_Endog_W):
        def __init__(self, **arguments):
            super().__init__(**arguments, robust="white")
            self.mark = True

    model = Robust.from_formula("y ~ a + I(a**2)", DATA, W_LATTICE, z="z")
    assert (type(model), model.mark) == (Robust, True)
    refit = model.refit()
    assert (type(refit), refit.robust) == (se.ML_Endog_W, "white")
    assert refit.marginal_impacts().index.equals(pd.Index(["a"], name="variable"))


@pytest.mark.parametrize("kind", [se.ML_Endog_W, se.GM_Endog_W])
def test_only_a_fit_with_a_z_is_titled_endogenous(kind):
    model = kind(DATA.y, DATA.a, DATA.z, W_LATTICE)
    assert "ENDOGENOUS WEIGHTS" in model.title
    assert "ENDOGENOUS" not in model.refit(z=None).title
    assert model.refit(z=None, m="links").title.startswith("SPATIAL LAG AND ERROR")


@pytest.mark.parametrize("terms", [{"z_spline": 3}, {"z_slopes": True}])
@pytest.mark.parametrize("names", [{}, {"name_z": ["size"]}])
def test_the_terms_in_z_still_follow_the_variables_of_a_formula(terms, names):
    options = {"z": "np.exp(z / 4)", "q": "q1"} | terms | names
    formula = "y ~ a + a:b + kind"
    model = se.ML_Endog_W.from_formula(formula, DATA, W_LATTICE, **options)
    refit = pickle.loads(pickle.dumps(model.refit(z=None)))
    assert set(refit.name_x) == {v for v in model.name_x if "control" not in v}
    assert not refit.warnings
    # The model with z builds the same regressors, so it must agree at these estimates.
    b = refit.params
    new = DATA.assign(z=DATA.z + 1, a=DATA.a - 1)
    z_terms = model._data.z_terms

    def structural(data):
        x = pd.get_dummies(data.kind, prefix="kind", dtype=float).iloc[:, 1:]
        x = np.column_stack([data.a, x, data.a * data.b])
        z = np.exp(data[["z"]].to_numpy() / 4)
        columns = np.hstack([x, z, z_terms.columns(x, z).values])
        return columns @ b[[v for v in model.name_x[1:-1] if "control" not in v]]

    s = np.eye(144) - refit.rho * W_LATTICE.sparse.toarray()
    change = np.linalg.solve(s, structural(new) - structural(DATA))
    np.testing.assert_allclose(
        (refit.predict(data=new) - refit.predict())[:, 0], change, atol=1e-8
    )
    np.testing.assert_allclose(refit.scenario(new).to_frame().change, change, atol=1e-8)
    step = structural(DATA.assign(z=DATA.z + 1e-6)) - structural(DATA)
    total = np.linalg.solve(s, step / 1e-6).mean()
    impacts = refit.marginal_impacts()
    assert impacts.total["z"] == pytest.approx(total, rel=1e-3)
    assert set(impacts.index) == {"a", "b", "z", "kind[T.b]", "kind[T.c]"}


def test_terms_in_z_that_become_plain_columns_are_named():
    model = run(FITS["ml"], DATA, z_spline=2)
    with pytest.warns(se.FormulaWarning, match="'spline1_z', 'spline2_z'.* plain col"):
        refit = model.refit(z=None)
    assert refit.refit(robust="white").warnings == refit.warnings


@pytest.mark.parametrize("kind", [se.ML_Endog_W, se.GM_Endog_W, se.GS2SLS_Het])
@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("y ~ a + [z ~ q1] | region", "np.exp(y / 9) ~ b + kind - 1"),
        ("y ~ a - 1", "y ~ a + b + [z ~ q1 + q2] | half"),
        ("y ~ a + [z ~ q1] | half", "y ~ b + [I(2 * z) ~ q2] | region"),
    ],
)
def test_another_formula_replaces_all_that_the_old_one_gave(kind, old, new):
    options = {"robust": "cluster", "clusters": "region"}
    model = kind.from_formula(old, DATA, W_LATTICE, **options)
    direct = kind.from_formula(new, DATA, W_LATTICE, **options)
    same_afterwards(model.refit(formula=new), direct, DATA[["b"]] + 1)
    same(model.refit(formula=new).refit(formula=old), model)


@pytest.mark.parametrize("z", ["np.exp(z / 4)", ["z"], DATA.z])
def test_arguments_passed_by_name_outlast_another_formula(z):
    options = {"z": z, "q": "q1", "z_in_x": True, "absorb": ["half"], "slx_lags": 1}
    model = se.GM_Endog_W.from_formula("y ~ a", DATA, W_LATTICE, **options)
    direct = se.GM_Endog_W.from_formula("y ~ b", DATA, W_LATTICE, **options)
    same(model.refit(formula="y ~ b"), direct)
    same(model.refit(formula="y ~ b", z=None), direct.refit(z=None))
    same(model.refit(formula="y ~ b", absorb=None), direct.refit(absorb=None))


def test_another_formula_sees_the_callers_functions_and_loses_the_old_labels():
    def twice(v):
        return 2 * v

    names = {"name_x": ["first"], "name_y": "outcome"}
    model = se.GM_Endog_W.from_formula("y ~ a | half", DATA, W_LATTICE, z="z", **names)
    refit = model.refit(z=None).refit(formula="y ~ twice(a)")
    assert refit.name_x == ["CONSTANT", "twice(a)", "W_outcome"]
    other = model.refit(z=None, formula="y ~ f(a)", context={"f": twice})
    np.testing.assert_allclose(other.betas, refit.betas)
    with pytest.raises(ValueError, match="fitted to arrays"):
        run(FITS["ml"], DATA).refit(formula="y ~ a")


@every_model
def test_other_weights_give_the_direct_fit(fit):
    names = pd.Index([f"u{j}" for j in range(144)])
    data = DATA.set_axis(names)
    old, new = (
        pd.DataFrame(w.sparse.toarray(), names, names)
        for w in (W_LATTICE, neighbours(144))
    )
    new = new.iloc[::-1]
    refit = run(fit, data, old, name_w="queen", slx_lags=1).refit(w=new)
    direct = run(fit, data, new, slx_lags=1)
    same(refit, direct)
    assert refit.name_w == direct.name_w


def test_other_weights_may_be_several_and_keep_their_recipe():
    model = se.GM_Endog_W.from_formula("y ~ a", DATA, W_LATTICE, z="z")
    w = {"E": se.economic_weights(W_LATTICE, DATA.z), "N": neighbours(144)}
    direct = se.GM_Endog_W.from_formula("y ~ b", DATA, w, z="z")
    same_afterwards(model.refit(formula="y ~ b", w=w), direct, DATA[["z"]] ** 2)
