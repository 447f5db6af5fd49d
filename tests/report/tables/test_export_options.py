"""Every export takes another statistic, other stars and the user's own rows."""

import inspect
import math
import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import spreg_endog as se

from ...helpers import FITS, run
from .test_journal_table import DATA, in_panel, lines, names
from .test_office import document, sheet, texts

MODEL = run(FITS["ml"], DATA)
TABLE = se.compare({"A": MODEL, "B": run(FITS["het"], DATA)}, impacts=True)
NUMBERS = pd.DataFrame(
    {
        "estimate": [-1.5, 2.0],
        "std_err": [0.75, 0.625],
        "p": [0.046, 0.002],
        "lower": [-2.97, 0.78],
        "upper": [-0.03, 3.22],
    },
    ["a", "b"],
)
SMALL = se.Table({"A": NUMBERS}, [])
EXPORTS = ["to_text", "to_latex", "to_markdown", "to_html", "to_docx", "to_excel"]


def written(table, export, **options):
    """Return all the text of an export, without the marks of its format."""
    if export == "to_docx":
        word = document(table, **options)
        return f"{texts(word.tables[0])} {word.paragraphs[-1].text}"
    if export == "to_excel":
        return str([cell.value for row in sheet(table, **options) for cell in row])
    return re.sub(r"\\(?=[][*])|\$|\{\}\^\{", "", getattr(table, export)(**options))


def below(table, row, **options):
    """Return the numbers in brackets under a row's first estimate."""
    text = table.to_markdown(rows=row, digits=8, **options)
    cell = re.search(r"^\|  \| ([(\\].*?) \|", text, re.M)[1]
    return [float(v) for v in re.findall(r"-?\d\.\d+(?:e.\d+)?|-?[\d.]+", cell)]


@pytest.mark.parametrize("export", EXPORTS)
@pytest.mark.parametrize(
    ("statistic", "cell", "note"),
    [
        ("se", "(0.750)", "Standard errors in brackets."),
        ("t", "(-2.000)", "t statistics in brackets."),
        ("p", "(0.046)", "p-values in brackets."),
        ("ci", "[-2.970, -0.030]", "% confidence intervals in brackets."),
    ],
)
def test_each_statistic_in_each_export(export, statistic, cell, note):
    text = written(SMALL, export, statistic=statistic, digits=3)
    if export == "to_excel" and statistic != "ci":
        cell = f"None, {float(cell[1:-1]):g}, 'b'"
    assert cell in text
    assert note in text


def test_excel_keeps_a_minus_inside_its_brackets():
    cell = sheet(SMALL, statistic="t", digits=1)["B3"]
    sections = [v.split("_")[0] for v in cell.number_format.split(";")]
    assert sections == [r"\(0.0\)", r"\(-0.0\)"]


def test_latex_sets_an_interval_as_one_formula_on_any_page():
    text = SMALL.to_latex(statistic="ci", digits=8, page=(150, 500))
    assert " & $[-2.97000000, -0.03000000]$ " in text


def test_intervals_and_p_values_follow_students_t_under_few_clusters():
    with pytest.warns(se.FewClustersWarning):
        model = in_panel(robust="cluster", clusters="period")
    impacts = model.impacts()
    value, error = impacts.loc["x", ["direct", "direct_se"]]
    student = stats.t(impacts.attrs["df"][0], value, error)
    compared = se.compare(model, impacts=True)
    for table, row in ((compared, "direct: x"), (model.impacts_table(), "x")):
        assert_allclose(below(table, row, statistic="ci"), student.interval(0.95), 1e-6)
        assert_allclose(below(table, row, statistic="t"), value / error, 1e-6)
        p = 2 * student.cdf(0)
        assert_allclose(below(table, row, statistic="p"), p, atol=1e-8)
    expected = model.conf_int().loc["W_y"]
    assert_allclose(below(compared, "W_y", statistic="ci"), expected, atol=1e-8)


def test_the_rivals_intervals_have_their_own_level():
    rivals = MODEL.rivals(level=0.8, progress=False)
    expected = stats.norm(MODEL.rho, MODEL.bse["W_y"]).interval(0.8)
    assert_allclose(below(rivals, "W_y", statistic="ci"), expected, atol=1e-8)
    assert "80% confidence intervals" in rivals.to_text(statistic="ci")


@pytest.mark.parametrize("statistic", ["t", "p", "ci"])
def test_an_impact_that_is_zero_by_form_has_no_statistic(statistic):
    table = run(FITS["het"], DATA, lag_y=False).impacts_table()
    row = table.to_markdown(statistic=statistic).splitlines()[3]
    assert [bool(cell.strip()) for cell in row.split("|")[2:5]] == [True, False, True]


def test_frames_without_intervals_leave_them_blank():
    table = se.Table({"A": NUMBERS[["estimate", "std_err", "p"]]}, [])
    assert "nan" not in table.to_text(statistic="ci")


@pytest.mark.parametrize("export", EXPORTS)
def test_no_stars(export):
    assert "*" in written(SMALL, export)
    assert "*" not in written(SMALL, export, stars=False)


@pytest.mark.parametrize("stars", [(0.05, 0.01, 0.001), np.array([0.001, 0.05, 0.01])])
def test_other_levels_of_stars(stars):
    assert lines(SMALL, digits=1) == [("a", ["-1.5**"]), ("b", ["2.0***"])]
    assert lines(SMALL, digits=1, stars=stars) == [("a", ["-1.5*"]), ("b", ["2.0**"])]
    assert "* p < 0.05, ** p < 0.01, *** p < 0.001." in SMALL.to_text(stars=stars)


def test_the_users_rows():
    extra = {
        "Trends": [False, np.True_],
        "Mean of y": pd.Series({"B": 1.234, "A": np.nan}),
        "States": np.array([48, 50]),
        "Sample": "South",
        "Placebo": {"B": "passed"},
        "Year": (None, 1990),
    }
    assert lines(TABLE, extra_rows=extra, digits=2)[-6:] == [
        ("Trends", ["no", "yes"]),
        ("Mean of y", ["", "1.23"]),
        ("States", ["48", "50"]),
        ("Sample", ["South", "South"]),
        ("Placebo", ["", "passed"]),
        ("Year", ["", "1990"]),
    ]
    assert "Trends" not in TABLE.to_text()


def test_the_users_rows_come_last_unless_they_are_placed():
    options = {"extra_rows": {"One": 1, "Two": 2}, "labels": {"One": "First"}}
    shown = names(TABLE, rows=["a", "Two", "n"], **options)
    assert shown == ["a", "Two", "Observations", "First"]


@pytest.mark.parametrize("export", EXPORTS)
def test_the_users_rows_in_each_export(export):
    text = written(TABLE, export, extra_rows={"Mine": [0.1234, "other"]})
    assert re.search(r"Mine.*0\.1234.*other", text)


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"statistic": "z"}, ValueError, "statistic must be one of 'se', 't'"),
        ({"stars": (0.1, 0.05)}, ValueError, "three different levels"),
        ({"stars": (0.1, 0.1, 0.01)}, ValueError, "three different levels"),
        ({"stars": 0.05}, ValueError, "three different levels"),
        ({"stars": (10, 5, 1)}, ValueError, "level of stars must be .* below 1"),
        ({"extra_rows": ["Trends"]}, TypeError, "extra_rows must map names"),
        ({"extra_rows": {"Trends": [1]}}, ValueError, r"columns \['A', 'B'\]"),
        ({"extra_rows": {"Trends": {"C": 1}}}, ValueError, r"columns \['A', 'B'\]"),
        ({"escape": "no"}, ValueError, "escape must be True or False"),
        ({"star": False}, TypeError, "unexpected keyword argument 'star'"),
    ],
)
def test_a_bad_option_is_named(options, error, words):
    with pytest.raises(error, match=words):
        TABLE.to_latex(**options)


@pytest.mark.parametrize("export", EXPORTS)
def test_the_signature_lists_the_options(export):
    found = inspect.signature(getattr(TABLE, export)).parameters
    defaults = [found[name].default for name in ("statistic", "stars", "extra_rows")]
    assert defaults == ["se", True, None]


@pytest.mark.parametrize("page", [(150, 200), (345, 550), (math.inf, math.inf)])
def test_raw_latex_is_kept_whole_and_other_names_are_still_escaped(page):
    long = r"\textbf{The share of $\sum_j w_{ij} y_j$ in all of the 48 states}"
    options = {
        "labels": {"a": long, "b": "Plain words", "B": r"$\hat\theta$"},
        "caption": r"5\% of $R^2$",
        "extra_rows": {r"$\chi^2$": [r"\checkmark", 2]},
        "page": page,
    }
    text = TABLE.to_latex(escape=False, **options)
    assert f"\n{long} &" in text
    assert r"\caption{5\% of $R^2$}" in text
    assert "\n$\\chi^2$ & \\checkmark" in text
    # The heading is in a note too.
    assert re.search(r"footnotesize .*\$\\hat\\theta\$", text)
    assert "\nW\\_y &" in text
    assert text.isascii()
    assert r"\chi" not in TABLE.to_latex(**options)
