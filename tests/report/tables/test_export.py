"""Tables for a paper."""

import re

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import spreg_endog as se

from ...helpers import FITS, run, table

DATA = table()
MODEL = run(FITS["ml"], DATA)
TABLE = se.compare({"Joint": MODEL, "Copula": run(FITS["copula_ml"], DATA)})
FORMS = pytest.mark.parametrize("form", ["to_latex", "to_markdown", "to_html"])


@FORMS
def test_digits_caption_labels_and_notes(form):
    labels = {"a": "Income", "Joint": "Ours", "n": "Counties"}
    text = getattr(TABLE, form)(digits=2, caption="Poverty", labels=labels)
    assert f"{MODEL.params.b:.2f}" in text
    assert f"({MODEL.bse.b:.2f})" in text
    assert f"{MODEL.params.b:.4f}" not in text
    for word in ("Poverty", "Income", "Ours", "Counties", "brackets", "AICs"):
        assert word in text


@FORMS
def test_impacts_keep_their_note(form):
    text = getattr(MODEL.impacts_table(marginal=True), form)()
    assert f"({MODEL.impacts().loc['a', 'total_se']:.4f})" in text
    assert "averaged" in text


def test_an_impact_that_the_model_rules_out_says_so():
    shown = run(FITS["het"], DATA, lag_y=False).impacts_table()
    assert (shown.to_frame()["Indirect"][["estimate", "std_err"]] == 0).all(axis=None)
    assert "zero by the model's form" in shown.to_markdown()
    assert "zero by" not in MODEL.impacts_table().to_markdown()


@FORMS
def test_a_misspelt_label_is_refused(form):
    with pytest.raises(ValueError, match="labels has"):
        getattr(TABLE, form)(labels={"A": "Income"})


def test_latex_floats_only_with_a_caption_or_label():
    assert TABLE.to_latex().startswith(r"\begin{tabular}")
    assert TABLE.to_latex().endswith("\\end{tabular}\n")
    text = TABLE.to_latex(caption="5% of R&D", label="tab:a_b")
    assert "\\caption{5\\% of R\\&D}\n\\label{tab:a_b}" in text


def test_small_numbers_keep_their_digits():
    model = run(FITS["ml"], DATA.assign(a=DATA.a * 1e6))
    assert re.search(r"\$\d\.\d{3}\\times10\^\{-6\}", se.compare(model).to_latex())


def test_markdown_rows_have_one_width():
    text = TABLE.to_markdown(labels={"a": "a|b"})
    rows = [line for line in text.splitlines() if line.startswith("|")]
    assert {len(re.findall(r"(?<!\\)\|", row)) for row in rows} == {4}


def test_a_notebook_shows_the_standard_error_in_the_estimates_cell():
    assert (
        f">{MODEL.params.a:.4f}***<br>({MODEL.bse.a:.4f})</td>" in TABLE._repr_html_()
    )


AWKWARD = ["a\nb", "a\r\n\nb", "a|b", "*a", "\\", "<td>", "a & b", "n", "", 7, (1, "a")]


@pytest.mark.parametrize("name", AWKWARD, ids=repr)
def test_any_name_leaves_the_table_whole(name):
    x = DATA[["a", "b"]].set_axis(pd.Index([name, name], tupleize_cols=False), axis=1)
    model = run(FITS["2siv"], DATA, x=x)
    plain = se.compare(run(FITS["2siv"], DATA), MODEL)
    odd = se.compare(model, run(FITS["ml"], DATA, x=x), names=[name, name])
    assert_allclose(odd.to_frame(), plain.to_frame())

    def shape(text, separator):
        lines = text.split("\n")
        return [count for v in lines if (count := len(re.findall(separator, v)))]

    for form, separator in (
        ("to_markdown", r"(?<!\\)\|"),
        ("to_latex", r"(?<!\\)&"),
        ("to_html", "<t[dh][ >]"),
    ):
        text = getattr(odd, form)(caption=str(name), labels={name: name})
        assert shape(text, separator) == shape(getattr(plain, form)(), separator)
    assert "\n*" not in odd.to_latex()
    assert len(str(odd).splitlines()) == len(str(plain).splitlines())
    assert len(model.impacts_table().to_markdown().split("\n\n")[0].splitlines()) == 6
