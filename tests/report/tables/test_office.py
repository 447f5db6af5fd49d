"""Word and Excel files, read back and held to the models' own numbers."""

import re
import sys
from io import BytesIO, StringIO
from zipfile import ZipFile

import docx
import numpy as np
import openpyxl
import pytest
from docx.enum.section import WD_ORIENT
from numpy.testing import assert_allclose

import spreg_endog as se

from ...helpers import FITS, run, table

DATA = table()
MODELS = {"Joint": run(FITS["ml"], DATA), "IV": run(FITS["het"], DATA)}
TABLE = se.compare(MODELS, impacts=True)
BOTH = pytest.mark.parametrize("method", ["to_docx", "to_excel"])


def document(shown, **options):
    file = BytesIO()
    shown.to_docx(file, **options)
    return docx.Document(file)


def sheet(shown, **options):
    file = BytesIO()
    shown.to_excel(file, **options)
    return openpyxl.load_workbook(file).active


def texts(word_table):
    return [[cell.text for cell in row.cells] for row in word_table.rows]


def stars(p):
    return "***" if p < 0.01 else "**" if p < 0.05 else "*" if p < 0.1 else ""


def estimates(model):
    """For each: the heading above it, its name, its value and standard error."""
    for name in model.params.index:
        yield None, name, model.params[name], model.bse[name]
    for name, row in model.impacts().iterrows():
        for kind in ("direct", "indirect", "total"):
            yield f"{kind.capitalize()} impacts", name, row[kind], row[f"{kind}_se"]


def place(names, part, name):
    return names.index(name, names.index(part) if part else 0)


@pytest.mark.parametrize("heading", MODELS)
def test_excel_holds_the_models_numbers_unrounded(heading):
    model = MODELS[heading]
    names, *columns = map(list, sheet(TABLE, digits=2).iter_cols(values_only=True))
    column = next(column for column in columns if column[0] == heading)
    for part, name, *numbers in estimates(model):
        at = place(names, part, name)
        assert_allclose(column[at : at + 2], numbers, rtol=1e-14)
    assert column[names.index("Observations")] == 144
    assert_allclose(column[names.index("Pseudo R-squared")], model.pr2, rtol=1e-14)
    assert column[names.index("AIC")] == pytest.approx(getattr(model, "aic", None))


@pytest.mark.parametrize("heading", MODELS)
def test_word_holds_the_models_numbers_and_stars(heading):
    model = MODELS[heading]
    (only,) = document(TABLE, digits=3).tables
    names, *columns = map(list, zip(*texts(only), strict=True))
    column = next(column for column in columns if column[0] == heading)
    for part, name, value, std_err in estimates(model):
        at = place(names, part, name)
        assert column[at].rstrip("*") == f"{value:.3f}"
        assert column[at + 1] == f"({std_err:.3f})"
    for name, p in model.to_frame()["p"].items():
        assert column[names.index(name)].count("*") == len(stars(p))
    assert column[names.index("Observations")] == "144"


def test_digits_stars_and_brackets_are_a_cells_format():
    frame = MODELS["Joint"].to_frame().iloc[:4].set_axis(list("abcd"))
    frame["estimate"] = [-1.5, 2.0, 3e-7, np.inf]
    frame["std_err"] = [0.7, 5.0, 1e-7, np.nan]
    frame["p"] = [0.03, 0.7, 0.003, np.nan]
    cells = sheet(se.Table({"A": frame}, []), digits=2)["B"][1:9]
    assert [v.value for v in cells] == [-1.5, 0.7, 2, 5, 3e-7, 1e-7, "inf", None]
    shown = [cell.number_format.split("_")[0] for cell in cells[:6]]
    assert shown[:4] == ['0.00"**"', r"\(0.00\)", "0.00", r"\(0.00\)"]
    assert shown[4:] == ['0.0E+00"***"', r"\(0.0E+00\)"]


@pytest.mark.parametrize("text", ["=1+1", "+a", "-a", "@a", "#N/A", "2020", "<&> 北京"])
def test_a_label_stays_text(text):
    shown = se.Table({"A": MODELS["Joint"].to_frame()}, [text])
    options = {"caption": text, "labels": {"a": text, "A": text}}
    cells = [v for row in sheet(shown, **options) for v in row if v.value == text]
    assert [cell.data_type for cell in cells] == ["s"] * 4
    word = document(shown, **options)
    assert sum(row.count(text) for row in texts(word.tables[0])) == 2
    assert word.paragraphs[0].text == text
    assert word.paragraphs[-1].text.endswith(text)


@pytest.mark.parametrize("name", ["W_x2010_pop", "_x0041_x0042_", "_x005F_", "_x201_"])
def test_no_name_is_read_as_an_escape(name):
    options = {"labels": {"a": name}, "caption": name, "rows": ["a"]}
    file = BytesIO()
    TABLE.to_excel(file, **options)
    # openpyxl does not decode the text as Excel does, so the XML is read here.
    with ZipFile(file) as book:
        parts = [v for v in book.namelist() if re.search("Strings|sheet1.xml$", v)]
        xml = "".join(book.read(part).decode() for part in parts)
    stored = [text for text in re.findall("<t[^>]*>([^<]*)</t>", xml) if "_x" in text]
    escape = re.compile("_x([0-9A-Fa-f]{4})_")
    assert {escape.sub(lambda m: chr(int(m[1], 16)), v) for v in stored} == {name}
    assert texts(document(TABLE, **options).tables[0])[1][0] == name


def test_a_character_that_xml_refuses_becomes_a_space():
    options = {"labels": {"a": "x\x00y\x0bz"}, "rows": ["a"]}
    assert sheet(TABLE, **options)["A2"].value == "x y z"
    assert texts(document(TABLE, **options).tables[0])[1][0] == "x y z"


@pytest.mark.slow
def test_a_wide_table_turns_the_page_and_then_continues():
    frame = MODELS["Joint"].to_frame()

    def wide(count):
        columns = {f"M{j}": frame.assign(estimate=j + 0.5) for j in range(count)}
        columns["M0"] = columns["M0"].rename({"a": "first only"})
        return document(se.Table(columns, []), digits=1, caption="Wide")

    assert wide(4).sections[0].orientation == WD_ORIENT.PORTRAIT
    word = wide(30)
    page = word.sections[0]
    assert page.orientation == WD_ORIENT.LANDSCAPE
    room = page.page_width - page.left_margin - page.right_margin
    assert all(sum(v.width for v in piece.columns) <= room for piece in word.tables)
    first, *later = pieces = list(map(texts, word.tables))
    found = [
        (heading, float(cell.rstrip("*")))
        for head, constant, *_ in pieces
        for heading, cell in zip(head[1:], constant[1:], strict=True)
    ]
    assert found == [(f"M{j}", j + 0.5) for j in range(30)]
    assert "first only" in [row[0] for row in first]
    assert "first only" not in [row[0] for row in later[0]]
    assert word.paragraphs[1].text == "Wide (continued)"


def test_no_page_break_parts_an_impact_from_its_title():
    (only,) = document(TABLE, rows=["direct", "total"]).tables
    styles = [row.cells[0].paragraphs[0].paragraph_format for row in only.rows[1:]]
    # A title, and then three variables with their standard errors.
    assert [v.keep_with_next for v in styles] == ([True] * 6 + [False]) * 2


@BOTH
def test_a_file_is_replaced_only_by_a_whole_table(method, tmp_path):
    path = tmp_path / "table"
    path.write_bytes(b"old")
    with pytest.raises(ValueError, match="rows has"):
        getattr(TABLE, method)(path, rows=["nothing"])
    assert path.read_bytes() == b"old"
    getattr(TABLE, method)(str(path))
    assert path.read_bytes().startswith(b"PK")
    with pytest.raises(TypeError, match="open for bytes"):
        getattr(TABLE, method)(StringIO())


@BOTH
def test_without_the_extra_the_error_names_it(method, monkeypatch):
    monkeypatch.setitem(sys.modules, "docx", None)
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(ImportError, match=r"pip install .spreg_endog\[office\]"):
        getattr(TABLE, method)(BytesIO())
    assert "Total impacts" in TABLE.to_latex()
