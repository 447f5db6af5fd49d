"""With missing="drop", a fit equals that of data and weights which were cut by hand."""

import pickle

import libpysal
import numpy as np
import pandas as pd
import pytest
from libpysal.weights import Kernel
from scipy import sparse

import spreg_endog as se
from spreg_endog import dgp

from ..helpers import every_model, ignoring, lattice, neighbours, run, table

pytestmark = ignoring("ignore::spreg_endog.SpregEndogWarning")
N = 144
W = lattice()
DATA = table().assign(
    region=np.arange(N) % 36 * 1.0, half=np.arange(N) % 2, kind=list("abc") * 48
)
BLANKS = {"y": [3, 50], "a": [17, 50], "z": [90], "q1": [143]}


def with_blanks(data, blanks):
    data = data.copy()
    for name, rows in blanks.items():
        data[name] = data[name].mask(np.isin(np.arange(len(data)), rows))
    return data


def by_hand(w, kept, standardise=True):
    dense = (w if sparse.issparse(w) else w.sparse).toarray()[kept][:, kept]
    return sparse.csr_array(dense / dense.sum(1)[:, None] if standardise else dense)


def same(a, b):
    assert (a.n, a.name_x) == (b.n, b.name_x)
    np.testing.assert_allclose(a.betas, b.betas, rtol=1e-6, atol=1e-8)
    np.testing.assert_allclose(a.vm, b.vm, rtol=1e-5, atol=1e-9)


def complete(data, *names):
    kept = np.flatnonzero(data[list(names)].notna().all(axis=1))
    return kept, data.iloc[kept].reset_index(drop=True)


def test_columbus_equals_spatialreg():
    path = libpysal.examples.get_path
    records = libpysal.io.open(path("columbus.dbf"))
    data = pd.DataFrame({v: records.by_col(v) for v in ("CRIME", "INC", "HOVAL")})
    file = libpysal.io.open(path("columbus.gal"))
    linked = 1.0 * (file.read().full()[0] > 0)
    # R's neighbour list lacks three of libpysal's links.
    rows, columns = [4, 24, 30], [15, 29, 38]
    linked[rows, columns] = linked[columns, rows] = 0
    w = se.normalize_weights(sparse.csr_array(linked))
    records.close()
    file.close()
    data.loc[[2, 16, 39], "CRIME"] = np.nan
    model = se.ML_Endog_W.from_formula("CRIME ~ INC + HOVAL", data, w, missing="drop")
    # lagsarlm of spatialreg 1.4.3, without the units 3, 17 and 40. Its standard errors
    # come from the expected information and ours from the observed, so they differ.
    betas = [49.9428695951, -1.2168389686, -0.26369310835, 0.36334217514]
    np.testing.assert_allclose(model.betas[:, 0], betas, rtol=1e-5)
    assert model.logll == pytest.approx(-173.2890025714, abs=1e-5)
    assert model.sig2 == pytest.approx(105.6137251769, rel=1e-5)


@every_model
def test_every_class_drops_rows_and_leaves_the_data_alone(fit):
    data = with_blanks(DATA, {"y": [3, 50], "a": [17, 50], "z": [90]})
    before = data.copy()
    kept, rest = complete(data, "y", "a", "z")
    model = run(fit, data, missing="drop")
    same(model, run(fit, rest, by_hand(W, kept)))
    assert model.index.tolist() == kept.tolist()
    pd.testing.assert_frame_equal(data, before)
    assert "n = 140 (4 dropped for missing values)" in repr(model)


@pytest.mark.parametrize(
    "form",
    [
        lambda v: v.to_numpy(),
        lambda v: v.to_numpy().tolist(),
        lambda v: v.astype("Float64"),
        lambda v: np.ma.masked_invalid(v.to_numpy()),
    ],
)
def test_any_form_of_data_is_cut(form):
    data = with_blanks(DATA, BLANKS)
    kept, rest = complete(data, *BLANKS)

    def fit(data, w, **options):
        y, x, z, q = (form(data[v]) for v in ("y", ["a", "b"], "z", "q1"))
        return se.GS2SLS_Het(y, x, z, q, w, **options)

    same(fit(data, W, missing="drop"), fit(rest, by_hand(W, kept)))


@pytest.mark.parametrize("by_name", [False, True])
@pytest.mark.parametrize("option", ["clusters", "absorb", "regimes", "weights"])
def test_a_row_without_its_label_or_weight_goes(option, by_name):
    name = {"regimes": "half", "weights": "b"}.get(option, "region")
    data = with_blanks(DATA, {name: [5, 77], "y": [9]})
    kept, rest = complete(data, name, "y")

    def fit(data, w, **options):
        options |= {option: name if by_name else data[name].to_numpy()}
        options |= {"robust": "cluster"} if option == "clusters" else {}
        return se.GM_Endog_W.from_formula("y ~ a", data, w, z="z", **options)

    same(fit(data, W, missing="drop"), fit(rest, by_hand(W, kept)))
    with pytest.raises(ValueError, match="missing='drop'"):
        fit(data.fillna({"y": 0}), W)


def test_crossed_and_listed_groups_are_cut():
    data = with_blanks(DATA, {"region": [5], "kind": [8]})
    kept, rest = complete(data, "region", "kind")

    def fit(data, w, **options):
        ways = {"robust": "cluster", "clusters": [data.region, "kind"]}
        formula = "y ~ a | half^kind"
        return se.GM_Endog_W.from_formula(formula, data, w, **ways, **options)

    same(fit(data, W, missing="drop"), fit(rest, by_hand(W, kept)))


def test_every_matrix_is_cut_and_only_standardised_ones_are_standardised():
    data = with_blanks(DATA, BLANKS)
    kept, rest = complete(data, *BLANKS)
    near, binary = neighbours(N), lattice(transform="b").sparse / 8
    points = np.random.default_rng(0).uniform(size=(N, 2))
    kernel = Kernel(points, k=6, function="triangular", diagonal=True)
    formula, options = "y ~ a + b + [z ~ q1]", {"robust": "hac"}
    model = se.GS2SLS_Het.from_formula(
        formula,
        data,
        {"W": binary, "N": near},
        m=neighbours(N, seed=1),
        w_iv=[W, near],
        gwk=kernel,
        missing="drop",
        **options,
    )
    direct = se.GS2SLS_Het.from_formula(
        formula,
        rest,
        {"W": by_hand(binary, kept, False), "N": by_hand(near, kept)},
        m=by_hand(neighbours(N, seed=1), kept),
        w_iv=[by_hand(W, kept), by_hand(near, kept)],
        gwk=by_hand(kernel, kept, False),
        **options,
    )
    same(model, direct)
    only_m = se.GS2SLS_Het(data.y, data.b, m=W, missing="drop")
    kept, rest = complete(data, "y")
    same(only_m, se.GS2SLS_Het(rest.y, rest.b, m=by_hand(W, kept)))


def test_weights_that_a_file_has_rounded_are_standardised_again():
    data = with_blanks(DATA, {"y": [3, 50]})
    rounded = W.sparse.copy()
    rounded.data = rounded.data.round(4)
    kept, rest = complete(data, "y")
    model = se.GM_Endog_W(data.y, data.a, None, rounded, missing="drop")
    same(model, se.GM_Endog_W(rest.y, rest.a, None, by_hand(W, kept)))


def test_rows_are_matched_by_id_before_any_is_dropped():
    names = [f"u{j}" for j in range(N)]
    w = pd.DataFrame(W.sparse.toarray(), names, names)
    data = with_blanks(DATA, BLANKS).assign(name=names)
    shuffled = data.sample(frac=1, random_state=0).reset_index(drop=True)
    options = {"z": "z", "missing": "drop"}
    model = se.GM_Endog_W.from_formula("y ~ a", shuffled, w, m=w, **options)
    same(model, se.GM_Endog_W.from_formula("y ~ a", data, W, m=W, **options))
    assert "column 'name'" in model.summary


def test_transforms_and_categories_are_those_of_the_rows_that_remain():
    data = with_blanks(DATA, BLANKS)
    data.loc[[3, 17], "kind"] = "A"
    kept, rest = complete(data, *BLANKS)
    formula = "y ~ scale(a) + bs(b, df=4) + kind + [z ~ q1]"
    model = se.GM_Endog_W.from_formula(formula, data, W, missing="drop")
    direct = se.GM_Endog_W.from_formula(formula, rest, by_hand(W, kept))
    same(model, direct)
    pd.testing.assert_frame_equal(model.marginal_impacts(), direct.marginal_impacts())
    x = data[["a", "kind"]].astype({"kind": "category"})
    model = se.GM_Endog_W(data.y, x, None, W, missing="drop")
    assert model.name_x == ["CONSTANT", "a", "kind_b", "kind_c", "W_y"]


def test_a_nan_that_a_transform_makes_is_dropped_with_a_warning():
    data = DATA.assign(c=np.where(np.arange(N) % 50 == 7, -1.0, DATA.b))
    with pytest.warns(se.FormulaWarning, match=r"is NaN in 3 rows.*\[7, 57, 107\]"):
        model = se.GM_Endog_W.from_formula("y ~ np.log(c)", data, W, missing="drop")
    kept, rest = complete(data.assign(c=data.c.where(data.c > 0)), "c")
    same(model, se.GM_Endog_W.from_formula("y ~ np.log(c)", rest, by_hand(W, kept)))
    with pytest.raises(ValueError, match="missing='drop'"):
        se.GM_Endog_W.from_formula("y ~ np.log(c)", data, W)
    with pytest.raises(ValueError, match="infinite"):
        se.GM_Endog_W.from_formula("y ~ np.log(c + 1)", data, W, missing="drop")


def test_a_term_that_reads_other_rows_gets_a_warning():
    data = with_blanks(DATA, {"y": [3]})
    with pytest.warns(se.FormulaWarning, match=r"a.rank\(\) depends on other rows"):
        se.GM_Endog_W.from_formula("y ~ a.rank()", data, W, missing="drop")


def test_the_lost_weight_is_reported_and_much_of_it_gets_a_warning():
    rows = np.arange(3, N, 10)
    data = with_blanks(DATA, {"a": rows})
    share = np.delete(W.sparse.toarray(), rows, 0)[:, rows].sum() / (N - len(rows))
    text = f"missing values: 15 of 144. The rows that remain lost {share:.1%} of"
    with pytest.warns(se.SpecificationWarning, match=text):
        se.GM_Endog_W(data.y, data.a, None, W, missing="drop")
    data = with_blanks(DATA, {"a": [0]})
    model = se.GM_Endog_W(data.y, data[["a", "b"]], None, W, missing="drop")
    assert not any("lost" in text for text in model.warnings)


def test_a_small_loss_gets_a_warning_where_rho_is_precise():
    data = with_blanks(table(noise=0.01, rho=0.8), {"y": [20, 60, 100, 125]})
    with pytest.warns(se.SpecificationWarning, match=r"lost 3\.0% of"):
        se.GM_Endog_W(data.y, data[["a", "b"]], None, W, missing="drop")


def test_a_row_that_loses_all_its_neighbours_goes_too():
    # Unit 0 has the neighbours 1, 12 and 13, and unit 143 is linked to unit 0 alone.
    dense = W.sparse.toarray()
    dense[143] = np.eye(N)[0]
    w = sparse.csr_array(dense)
    data = with_blanks(DATA.assign(y=DATA.y + 100), {"y": [1, 12, 13]})
    with pytest.warns(se.IslandWarning, match=r"2 rows lost all.*\[0, 143\]"):
        model = se.GM_Endog_W(data.y, data.a, None, w, missing="drop")
    kept, rest = complete(with_blanks(data, {"y": [0, 143]}), "y")
    same(model, se.GM_Endog_W(rest.y, rest.a, None, by_hand(w, kept)))
    # A sum over no neighbours is rightly zero.
    binary = lattice(transform="b")
    assert se.GM_Endog_W(data.y, data.a, None, binary, missing="drop").n == 141


def test_economic_weights_are_rebuilt_on_the_rows_that_remain():
    data = with_blanks(DATA, {"y": [3, 50], "a": [17]})
    kept, rest = complete(data, "y", "a")
    links = lattice(transform="b")
    w = se.economic_weights(links, data.z)
    cut = se.economic_weights(by_hand(links, kept, False), rest.z)
    model = se.GM_Endog_W(data.y, data.a, data.z, w, missing="drop")
    direct = se.GM_Endog_W(rest.y, rest.a, rest.z, cut)
    np.testing.assert_allclose(
        model.scenario(z=data.z.iloc[kept] ** 2).to_frame(),
        direct.scenario(z=rest.z**2).to_frame(),
        rtol=1e-5,
        atol=1e-8,
    )
    # New weights may cover all the rows, as the fit's did.
    np.testing.assert_allclose(
        model.predict(w=W), direct.predict(w=by_hand(W, kept)), rtol=1e-5
    )


@pytest.mark.parametrize("time_lag", [False, True, "system"])
def test_a_panel_gets_holes_and_its_first_period_needs_no_x(time_lag):
    s = dgp.panel(25, 6, gamma=0.3, seed=0)
    data = s.to_frame()
    period = data.index.get_level_values(1)
    later, first = np.flatnonzero(period > period.min()), period == period.min()
    data = with_blanks(data, {"y": later[[3, 40]], "x": [later[70], first.argmax()]})
    rest = data[data.y.notna() & (data.x.notna() | (first & bool(time_lag)))]
    by_period = {t: lattice(5) if t % 2 else neighbours(25) for t in period.unique()}
    options = {"z": "z", "time_lag": time_lag, "absorb": data.index.names[0]}

    def fit(data, **more):
        w = se.panel_weights(by_period, data.index)
        return se.GM_Endog_W.from_formula("y ~ x", data, w, **options, **more)

    model = fit(data, missing="drop")
    same(model, fit(rest))
    assert model.n_without_lags == (3 if time_lag else 0)
    assert "Rows dropped for missing values" in " ".join(model.summary.split())


def test_a_refit_brings_rows_back_and_drops_others():
    data = with_blanks(DATA, BLANKS | {"region": [30]})
    options = {"z": "z", "q": "q1", "missing": "drop"}
    clusters = {"robust": "cluster", "clusters": "region"}
    fit = se.GM_Endog_W.from_formula
    model = fit("y ~ center(a)", data, W, **options)
    clustered = fit("y ~ center(a)", data, W, **options, **clusters)
    without_z = fit("y ~ center(a)", data, W, missing="drop")
    data.loc[:, ["y", "a"]] = 0.0
    same(model.refit(**clusters), clustered)
    same(pickle.loads(pickle.dumps(clustered)).refit(robust=None), model)
    same(model.refit(z=None), without_z)
    assert (clustered.n, model.n, without_z.n) == (138, 139, 141)
    with pytest.raises(ValueError, match="missing='drop'"):
        model.refit(missing="raise")


@pytest.mark.parametrize("by_formula", [False, True])
def test_without_z_its_terms_stay_on_the_right_rows(by_formula):
    data = with_blanks(DATA, BLANKS)

    def fit(data, w, **options):
        if by_formula:
            return se.GM_Endog_W.from_formula("y ~ a", data, w, z="z", **options)
        return se.GM_Endog_W(data.y, data.a, data.z, w, **options)

    kept, rest = complete(data, "y", "a", "z")
    model = fit(data, W, z_spline=2, missing="drop").refit(z=None)
    same(model, fit(rest, by_hand(W, kept), z_spline=2).refit(z=None))
    model = se.GM_Endog_W(
        data.y, data.a, data.z, W, data.q1, z_in_x=True, missing="drop"
    )
    direct = se.GM_Endog_W(rest.y, rest[["a", "z"]], None, by_hand(W, kept))
    same(model.refit(z=None), direct)


def test_bad_input_is_refused():
    with pytest.raises(ValueError, match="missing must be one of 'raise', 'drop'"):
        se.GM_Endog_W(DATA.y, DATA.a, None, W, missing="omit")
    data = with_blanks(DATA, {"y": range(72), "a": range(72, N)})
    with pytest.raises(ValueError, match=r"No row is complete.*'y': 72, 'x': 72"):
        se.GM_Endog_W(data.y, data.a, None, W, missing="drop")
    with pytest.raises(ValueError, match="No row has a value for all of"):
        se.GM_Endog_W.from_formula("b ~ y + a", data, W, missing="drop")
    with pytest.raises(ValueError, match="spatial weights as w"):
        se.GM_Endog_W(data.y, DATA.a, None, W, weights=W, missing="drop")
    with pytest.raises(ValueError, match="missing='drop'"):
        se.GM_Endog_W(data.y, DATA.a, None, W)
