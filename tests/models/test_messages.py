"""An error names its cause, and a remedy that works."""

import pandas as pd
import pytest
from libpysal.graph import Graph

import spreg_endog as se

from ..helpers import FITS, assert_same, every_model, lattice, run, table

DATA = table()


def test_a_bad_cell_is_named_with_its_row():
    text = DATA.a.round(3).astype(str).mask(DATA.index == 100, "#DIV/0!")
    with pytest.raises(ValueError, match=r"\['#DIV/0!'\] in rows \[100\]"):
        run(FITS["ml"], DATA.assign(a=text))


def test_missing_and_repeated_columns():
    fit = se.GS2SLS_Het.from_formula
    with pytest.raises(ValueError, match=r"income.*The data have \['a', 'q1'"):
        fit("y ~ a + income", DATA, lattice())
    twice = pd.concat([DATA, DATA[["a"]]], axis=1)
    with pytest.raises(ValueError, match="two columns named 'a'"):
        fit("y ~ a", twice, lattice())
    assert_same(fit("y ~ b", twice, lattice()), fit("y ~ b", DATA, lattice()))
    with pytest.raises(ValueError, match=r"lacks the columns \['b'\].*has \['a', 'z'"):
        run(FITS["ml"], DATA).predict(DATA[["a", "z"]])


@every_model
def test_z_among_x(fit):
    with pytest.raises(ValueError, match=r"is also in x.*(z_in_x=True|already)"):
        run(fit, DATA, x=DATA[["a", "z"]])


def test_spregs_order_of_arguments():
    y, x, z, q, w = DATA.y, DATA[["a"]], DATA.z, DATA.q1, lattice()
    for kind, arguments, order in (
        (se.ML_Endog_W, (y, x, w), "y, x, z, w, q"),
        (se.GM_Endog_W, (y, x, z, q, w), "y, x, z, w, q"),
        (se.Copula_SAR, (y, x, z, q, w), "y, x, z, w"),
        (se.GS2SLS_ManyIV, (y, x, z, w, q), "y, x, yend, q, w"),
    ):
        with pytest.raises(TypeError, match=rf"{kind.__name__}\({order}\)"):
            kind(*arguments)


def test_the_remedy_for_a_graph_with_self_weights_works():
    graph = Graph.from_W(lattice()).assign_self_weight(1)
    with pytest.raises(ValueError, match=r"w\.assign_self_weight\(0\)"):
        run(FITS["ml"], DATA, graph)
    assert_same(
        run(FITS["ml"], DATA, graph.assign_self_weight(0)), run(FITS["ml"], DATA)
    )
