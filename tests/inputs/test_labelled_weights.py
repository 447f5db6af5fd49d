"""A square DataFrame is weights, matched to the data by name."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import spreg_endog as se

from ..dense import full
from ..helpers import FITS, every_model, ignoring, lattice, neighbours, run, table

pytestmark = ignoring("ignore::spreg_endog.SpregEndogWarning")
IDS = 1001 + 7 * np.arange(64)
LINKS = lattice(8)
NEAR = neighbours(64)
FRAME = table(LINKS)
DATA = FRAME.set_axis(IDS)
KERNEL = np.eye(64) + 0.2 * full(lattice(8, "b"))


def sheet(values, seed=0):
    """Shuffle the rows and the columns apart, and pass them through a CSV file."""
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(values, IDS, IDS).iloc[
        rng.permutation(64), rng.permutation(64)
    ]
    return pd.read_csv(io.StringIO(frame.to_csv()), index_col=0)


def assert_same(model, expected):
    assert_allclose(model.betas, expected.betas, rtol=1e-5)
    assert_allclose(model.std_err, expected.std_err, rtol=1e-5)


@every_model
def test_every_class_takes_a_table(fit):
    w = sheet(full(LINKS))
    before = w.copy()
    assert_same(run(fit, DATA, w), run(fit, FRAME, LINKS))
    pd.testing.assert_frame_equal(w, before)


@pytest.mark.parametrize("role", ["m", "w_iv", "gwk"])
def test_other_weights_may_be_tables(role):
    values = KERNEL if role == "gwk" else full(NEAR)
    options = {"robust": "hac"} if role == "gwk" else {}
    model = run(
        FITS["het"], DATA, sheet(full(LINKS)), **{role: sheet(values, 1)}, **options
    )
    expected = run(
        FITS["het"], FRAME, LINKS, **{role: sparse.csr_array(values)}, **options
    )
    assert_same(model, expected)
    assert_same(model.refit(w_lags=1), expected.refit(w_lags=1))


def test_several_tables_and_new_ones():
    first, second = sheet(full(LINKS)), sheet(full(NEAR), 1)
    expected = run(FITS["2siv"], FRAME, [LINKS, NEAR])
    assert_same(run(FITS["2siv"], DATA, [first, second]), expected)
    assert_same(run(FITS["2siv"], DATA, {"near": first, "far": second}), expected)
    model, expected = run(FITS["2siv"], DATA, first), run(FITS["2siv"], FRAME, LINKS)
    assert_allclose(
        model.scenario(w=second).to_frame(), expected.scenario(w=NEAR).to_frame(), 1e-6
    )


def test_weights_are_built_from_tables():
    binary = sheet(full(lattice(8, "b")))
    for built, expected in [
        (se.normalize_weights(binary), LINKS),
        (se.economic_weights(binary, DATA.z), se.economic_weights(LINKS, FRAME.z)),
    ]:
        order = np.argsort(built.id_order)
        assert_allclose(full(built)[order][:, order], full(expected))


def test_a_column_of_a_formula_can_hold_the_names():
    data = FRAME.assign(code=IDS).sample(frac=1, random_state=0)[["y", "a", "code"]]
    model = se.GM_Endog_W.from_formula("y ~ .", data, sheet(full(LINKS)))
    assert_same(model, se.GM_Endog_W.from_formula("y ~ a", FRAME, LINKS))


def test_tables_that_are_no_weights_are_refused():
    w = sheet(full(LINKS))
    for bad, message in [
        (w.reset_index(), "must be square.*index_col=0"),
        (w.reset_index(drop=True), "must name the same units"),
        (w.rename(columns={"1001": "1008.0"}), "must name the same units"),
        (w.astype(object).replace(0.0, "-"), "only numbers"),
        (w.replace(0.0, np.nan), "non-finite"),
    ]:
        with pytest.raises(ValueError, match=message):
            run(FITS["2siv"], DATA, bad)


def test_the_advice_on_a_diagonal_keeps_the_names():
    w = sheet(full(LINKS) + np.eye(64))
    with pytest.raises(ValueError, match="non-zero diagonal") as caught:
        run(FITS["2siv"], DATA, w)
    mended = eval(str(caught.value).split("links with ")[1].rstrip("."), {"w": w})
    assert_same(run(FITS["2siv"], DATA, mended), run(FITS["2siv"], FRAME, LINKS))


def test_a_square_x_is_not_taken_for_misplaced_weights():
    with pytest.raises(TypeError, match="weights came as argument 3"):
        se.ML_Endog_W(DATA.y, DATA.a, sheet(full(LINKS)), DATA.z)
    square = pd.DataFrame(np.random.default_rng(0).normal(size=(64, 64)))
    for x in (square, square.add_prefix("x")):
        with pytest.raises(ValueError, match="coefficients but only 64"):
            se.ML_Endog_W(FRAME.y, x, FRAME.z, LINKS)
