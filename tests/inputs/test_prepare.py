"""What the estimators are handed: no z, several lag matrices, a period set aside."""

import numpy as np
import pandas as pd
import pytest
from libpysal.weights import W
from scipy import sparse

import spreg_endog as se
from spreg_endog._inputs.covariance_options import Errors
from spreg_endog._inputs.prepare import prepare
from spreg_endog._inputs.rows.groups import read_groups
from spreg_endog._inputs.rows.matching import Clues
from spreg_endog._inputs.weights.error_weights import Dependence
from spreg_endog._inputs.weights.read_weights import read_beside

from ..dense import full
from ..helpers import among, lattice, neighbours, run, table

FRAME = table()


def prepared(w, frame=FRAME, z="z", q=None, dependence=None, **options):
    columns = {"y": "y", "x": ["a", "b"], "z": z, "q": q}
    variables = {k: (None if v is None else frame[v], None) for k, v in columns.items()}
    defaults = {"ids": None, "constant": True, "slx_lags": 0, "z_in_x": False}
    defaults |= {"errors": Errors(), "optional_z": True, "several_w": True}
    dependence = dependence or Dependence(None, False, False)
    return prepare(variables, w, dependence, **(defaults | options))


def relabelled(w, order):
    """The same weights with text ids, listed in this order."""
    links = {f"u{i}": [f"u{j}" for j in w.neighbors[i]] for i in order}
    values = {f"u{i}": w.weights[i] for i in order}
    return W(links, values, id_order=list(links), silence_warnings=True)


def test_without_z_there_is_no_equation_for_it():
    m = neighbours(144)
    data = prepared(lattice(), z=None, dependence=Dependence(m, True, True)).data
    assert data.z.values.shape == (144, 0)
    assert (data.error_lag, data.z_lag) == (True, False)
    data = prepared(lattice(), z=None, dependence=Dependence(m, False, True)).data
    assert data.m is data.w
    with pytest.raises(ValueError, match="q holds instruments for z, but z is None"):
        prepared(lattice(), z=None, q="q1")
    with pytest.raises(ValueError, match="Leave z_in_x out"):
        prepared(lattice(), z=None, z_in_x=True)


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
    found = prepared({"border": first, "alike": second}, frame)
    expected = full(se.economic_weights(near, FRAME.z))
    assert found.data.w_names == ("border", "alike")
    np.testing.assert_allclose(found.data.w.sparse.toarray(), full(lattice()))
    np.testing.assert_allclose(found.data.further_w[0].sparse.toarray(), expected)
    assert found.recipes[0] is None
    moved = found.recipes[1](FRAME[["a"]].to_numpy()).toarray()
    np.testing.assert_allclose(moved, full(se.economic_weights(near, FRAME.a)))


def test_a_list_numbers_its_matrices_unless_it_has_one():
    assert prepared([lattice(), neighbours(144)]).data.w_names == ("W1", "W2")
    data = prepared([lattice()]).data
    assert (data.w_names, data.further_w) == (("W",), ())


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
            prepared(w)


@among("ehsar", "many_iv")
def test_other_classes_point_to_those_that_take_several(fit):
    with pytest.raises(ValueError, match="GM_Endog_W, Copula_SAR and GS2SLS_Het"):
        run(fit, FRAME, [lattice(), neighbours(144)])


def test_a_time_lag_cuts_the_first_period_from_every_argument():
    index = pd.MultiIndex.from_product([range(36), range(4)], names=["unit", "year"])
    frame = FRAME.set_axis(index)
    shuffled = index[np.random.default_rng(0).permutation(144)]
    first = se.panel_weights(lattice(6), index)
    second = se.panel_weights(neighbours(36), shuffled)
    m = se.panel_weights(neighbours(36, 3, seed=1), shuffled)
    cut = prepared(
        [first, second],
        frame,
        dependence=Dependence(m, True, False),
        errors=Errors("cluster", clusters="unit"),
        time_lag=True,
    )
    data = cut.data
    for found, w in [
        (data.further_w[0], neighbours(36)),
        (data.m, neighbours(36, 3, 1)),
    ]:
        np.testing.assert_allclose(found.sparse.toarray(), np.kron(full(w), np.eye(3)))
    codes = read_groups("unit", "clusters", cut.units, Clues(index))[0]
    np.testing.assert_array_equal(codes, np.repeat(range(36), 3))


def test_a_kernel_on_all_rows_is_cut_too():
    index = pd.MultiIndex.from_product([range(36), range(4)], names=["unit", "year"])
    kernel = sparse.csr_array(np.eye(36) + 0.3 * full(lattice(6, "b")))
    gwk = se.panel_weights(kernel, index[::-1])
    units = prepared(
        se.panel_weights(lattice(6), index),
        FRAME.set_axis(index),
        errors=Errors("hac", gwk=gwk),
        time_lag=True,
    ).units
    found = read_beside(gwk, units, "gwk", diagonal=1.0)[0]
    np.testing.assert_allclose(found.toarray(), np.kron(kernel.toarray(), np.eye(3)))
