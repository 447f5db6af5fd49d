"""The arguments meet one another: no z, several lag matrices, a period set aside."""

import numpy as np
import pandas as pd
import pytest
from libpysal.weights import W
from numpy.testing import assert_allclose
from scipy import sparse

import spreg_endog as se

from ..dense import full
from ..helpers import FITS, among, ignoring, lattice, neighbours, run, table

pytestmark = ignoring("ignore::spreg_endog.SpregEndogWarning")
FRAME = table()
INDEX = pd.MultiIndex.from_product([range(36), range(4)], names=["unit", "year"])


def fit(w, frame=FRAME, **options):
    return run(FITS["2siv"], frame, w, **({"q": None} | options))


def relabelled(w, order):
    """Return the same weights with text ids, listed in this order."""
    links = {f"u{i}": [f"u{j}" for j in w.neighbors[i]] for i in order}
    values = {f"u{i}": w.weights[i] for i in order}
    return W(links, values, id_order=list(links), silence_warnings=True)


def assert_same(model, expected):
    assert_allclose(model.betas, expected.betas, rtol=1e-7)
    assert_allclose(model.std_err, expected.std_err, rtol=1e-7)


def test_without_z_there_is_no_equation_for_it():
    m = neighbours(144)
    model = fit(lattice(), z=None, m=m)
    assert model.name_x == ["CONSTANT", "a", "b", "W_y", "lambda"]
    assert_same(model, fit(lattice(), z=None, m=m, z_lag=False))
    assert_same(fit(lattice(), z=None, m=m, error_lag=False), fit(lattice(), z=None))
    with pytest.raises(ValueError, match="q holds instruments for z, but z is None"):
        fit(lattice(), z=None, q=FRAME.q1)
    with pytest.raises(ValueError, match="Leave z_in_x out"):
        fit(lattice(), z=None, z_in_x=True)


@pytest.mark.parametrize("kind", [se.Copula_SAR, se.ML_EHSAR])
def test_some_classes_need_z(kind):
    with pytest.raises(ValueError, match="z is required"):
        kind.from_formula("y ~ a", FRAME, lattice())


def test_each_matrix_is_matched_by_its_own_ids():
    rng = np.random.default_rng(0)
    near = neighbours(144)
    frame = FRAME.rename(index="u{}".format)
    first = relabelled(lattice(), rng.permutation(144))
    second = se.economic_weights(relabelled(near, rng.permutation(144)), frame.z)
    model = fit({"border": first, "alike": second}, frame)
    in_order = fit([lattice(), se.economic_weights(near, FRAME.z)])
    assert model.name_x[-2:] == ["border_y", "alike_y"]
    assert_same(model, in_order)
    # A new z rebuilds the second matrix, and leaves the first.
    rebuilt = [lattice(), se.economic_weights(near, FRAME.a)]
    assert_allclose(
        model.scenario(z=frame.a.rename("z")).to_frame()["change"],
        in_order.scenario(z=FRAME.a.rename("z"), w=rebuilt).to_frame()["change"],
        atol=1e-7,
    )


def test_a_list_numbers_its_matrices_unless_it_has_one():
    assert fit([lattice(), neighbours(144)]).name_x[-2:] == ["W1_y", "W2_y"]
    assert fit([lattice()]).name_x == fit(lattice()).name_x


def test_bad_lists_of_weights_are_refused():
    a, b = lattice().sparse, neighbours(144).sparse
    for w, message in [
        ([a, a], r"w\[1\] is proportional to w\[0\]"),
        ({"a": a, "b": b, "c": -3 * b}, r"w\['c'\] is proportional to w\['b'\]"),
        ([a, b, a + 2 * b], r"a combination of w\[0\] and w\[1\]"),
        ([a, lattice(5)], r"w\[1\] has 25 units"),
        ([a, a @ a], r"w\[1\] has a non-zero diagonal"),
        ({2000: a, 2001: b}, "panel_weights"),
    ]:
        with pytest.raises(ValueError, match=message):
            fit(w)


@among("ehsar", "many_iv")
def test_other_classes_point_to_those_that_take_several(fit):
    with pytest.raises(ValueError, match="GM_Endog_W, Copula_SAR and GS2SLS_Het"):
        run(fit, FRAME, [lattice(), neighbours(144)])


def later(weights):
    """Return one period's weights for the three years after the first."""
    return sparse.csr_array(np.kron(weights, np.eye(3)))


def test_a_time_lag_cuts_the_first_period_from_every_argument():
    frame = FRAME.set_axis(INDEX)
    shuffled = INDEX[np.random.default_rng(0).permutation(144)]
    first = se.panel_weights(lattice(6), INDEX)
    m = neighbours(36, 3, seed=1)
    options = {"time_lag": True, "robust": "cluster"}
    model = fit(
        [first, se.panel_weights(neighbours(36), shuffled)],
        frame,
        m=se.panel_weights(m, shuffled),
        clusters="unit",
        **options,
    )
    expected = fit(
        [first, se.panel_weights(neighbours(36), INDEX)],
        frame,
        m=later(full(m)),
        clusters=np.repeat(range(36), 4),
        **options,
    )
    assert model.n == 108
    assert_same(model, expected)
    b = model.params
    y = frame.y.to_numpy().reshape(36, 4)
    lags = [y[:, :-1], *(full(w) @ y[:, :-1] for w in (lattice(6), neighbours(36)))]
    lags += [full(w) @ y[:, 1:] for w in (lattice(6), neighbours(36))]
    lags = np.column_stack([lag.ravel() for lag in lags])
    fitted = frame.query("year > 0")
    predicted = b["CONSTANT"] + fitted[["a", "b"]] @ b[["a", "b"]]
    predicted += lags @ b[["L_y", "LW1_y", "LW2_y", "W1_y", "W2_y"]]
    assert_allclose(model.u[:, 0], fitted.y - predicted, atol=1e-8)


def test_a_kernel_on_all_rows_is_cut_too():
    kernel = np.eye(36) + 0.3 * full(lattice(6, "b"))
    w = se.panel_weights(lattice(6), INDEX)
    whole, cut = (
        fit(w, FRAME.set_axis(INDEX), robust="hac", gwk=gwk, time_lag=True)
        for gwk in (se.panel_weights(kernel, INDEX[::-1]), later(kernel))
    )
    assert_same(whole, cut)


@pytest.mark.parametrize("island", ["a", "m17x", "z"])
def test_the_place_of_an_island_does_not_change_absorbed_effects(island):
    """Q must remove the unit effects and their lags by M, wherever the island is."""
    rng = np.random.default_rng(0)
    names = [f"m{i:02}" for i in range(36)] + [island]
    links = pd.DataFrame(np.pad(full(lattice(6)), (0, 1)), names, names)
    index = pd.MultiIndex.from_product([names, range(6)], names=["unit", "period"])
    data = pd.DataFrame(rng.normal(size=(222, 2)), index, ["x", "y"])
    data = data[rng.random(222) > 0.1].sort_index()
    w = se.panel_weights(links, data.index)
    model = se.ML_Endog_W.from_formula("y ~ x | unit", data, w, m=w)
    units = pd.get_dummies(data.index.get_level_values(0)).to_numpy(float)
    removed = np.hstack([units, full(w) @ units])
    u = data.y - model.params["x"] * data.x - model.rho * full(w) @ data.y
    e = u - model.lam * full(w) @ u
    e -= removed @ np.linalg.lstsq(removed, e, rcond=None)[0]
    assert_allclose(model.sig2, e @ e / (len(e) - np.linalg.matrix_rank(removed)))
