"""The manual's examples run, its tables are true, and its API is whole."""

import inspect
import re
import runpy
import tomllib
import warnings
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from matplotlib import pyplot
from scipy import sparse

import spreg_endog as se

from .helpers import FITS, lattice, neighbours
from .results import LINK, number, rounds_to, source_row, table_rows

ROOT = Path(__file__).parents[1]
# A python block, and the comment that asks for its figure.
BLOCK = re.compile(r"```python\n(.*?)```(\s*<!-- figure: )?", re.S)
PAGES = {
    str(path.relative_to(ROOT)): blocks
    for path in [
        ROOT / "README.md",
        *sorted(ROOT.glob("docs/*.md")),
        *sorted(ROOT.glob("docs/models/*.md")),
    ]
    if (blocks := BLOCK.findall(path.read_text("utf-8")))
}
SLOW_PAGES = {"docs/analysis.md", "docs/standard_errors.md"}


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, marks=pytest.mark.slow) if page in SLOW_PAGES else page
        for page in PAGES
    ],
)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for block, has_figure in PAGES[page]:
        pyplot.close("all")
        exec(compile(block, page, "exec"), names)
        if has_figure:
            assert len(pyplot.get_fignums()) == 1
    assert names["model"].converged


@pytest.mark.parametrize("plot", se.plots.__all__)
def test_every_plot_has_a_figure(plot):
    drawn = [block for page in PAGES.values() for block, figure in page if figure]
    assert any(f"se.plots.{plot}(" in block for block in drawn)


def test_the_input_rules_name_every_warning():
    named = re.findall(r"`(\w+)`", (ROOT / "docs/inputs.md").read_text("utf-8"))
    assert set(se.exceptions.__all__) - set(named) == {"SpregEndogWarning"}


def rows_that_quote_a_study(page):
    rows = table_rows((ROOT / "docs" / page).read_text("utf-8"))
    return [row for row in rows if "Ours" in row or "Coverage" in row]


@pytest.mark.parametrize("row", rows_that_quote_a_study("replication.md"))
def test_the_claims_quote_the_results_and_the_papers(row):
    # A link's title names a cell: estimator/parameter/column.
    file, study, cell = LINK.search(row["Figure"]).groups()
    estimator, parameter, column = cell.split("/")
    title, source = source_row(file, study, estimator, parameter)
    assert rounds_to(number(source[column]), row["Ours"])
    papers = (ROOT / "spreg_endog/replication/papers.toml").read_text("utf-8")
    printed = tomllib.loads(papers)[title][estimator][parameter]
    position = {"Mean": 0, "Median bias": 0, "SD": 1, "DQ": 1, "Coverage": 2}[column]
    assert rounds_to(printed[position], row["Paper"])


@pytest.mark.parametrize("row", rows_that_quote_a_study("assumptions.md"))
def test_the_failures_quote_the_results(row):
    file, study, cell = LINK.search(row["Data"]).groups()
    _, source = source_row(file, study, *cell.split("/"))
    for column in ("True", "Mean", "Coverage"):
        assert rounds_to(number(source[column]), row[column])
    assert ("**" in row["Coverage"]) == (not 0.93 <= number(row["Coverage"]) <= 0.97)


def planted_rows():
    rows = table_rows((ROOT / "README.md").read_text("utf-8"))
    return [row for row in rows if "Recommended" in row]


@pytest.mark.parametrize("row", planted_rows())
def test_the_readme_quotes_the_planted_spillovers(row):
    file, study = re.search(r"results/(\w+\.md)#([\w-]+)", row["Data"]).groups()
    _, source = source_row(file, study, "ML_Endog_W")
    renamed = {
        "First fit": "First mean",
        "Recommended": "Mean",
        "From x": "Coverage from x",
    }
    for column in row.keys() - {"Data"}:
        assert rounds_to(number(source[renamed.get(column, column)]), row[column])


def test_every_public_name_and_method_has_a_page():
    api = runpy.run_path(ROOT / "docs/_ext/api.py")
    listed = set(re.findall(r"^   (\w+)$", api["index"](), re.M))
    public = {
        name: getattr(module, name)
        for module in (se, se.dgp, se.datasets, se.plots, se.exceptions)
        for name in module.__all__
    }
    assert listed == {name for name in public if not inspect.ismodule(public[name])}

    def documented(kind):
        page = api["describe"](kind)
        inherited = documented(public[page["parent"]]) if page["parent"] else set()
        return {*page["methods"], *page["properties"], *inherited}

    for kind in filter(inspect.isclass, public.values()):
        if not issubclass(kind, BaseException):
            fields = set(getattr(kind, "__dataclass_fields__", ()))
            members = {name for name in dir(kind) if not name.startswith("_")}
            assert members - fields <= documented(kind), kind


def cells_of_the_options_table():
    for row in table_rows((ROOT / "docs/options.md").read_text("utf-8")):
        option = row.pop("")
        for kind, cell in row.items():
            for name, method in METHODS[kind].items():
                yield option, name, cell == "yes" or cell.split(",")[0] == method


METHODS = {
    "`ML_Endog_W`": {"ml": "ML"},
    "`GM_Endog_W`": {"g2siv": "IV", "gmm": "GMM"},
    "`Copula_SAR`": {"copula_iv": "IV", "copula_ml": "ML"},
    "`ML_EHSAR`": {"ehsar": "ML"},
    "`GS2SLS_Het`": {"het": "IV"},
    "`GS2SLS_ManyIV`": {"many_iv": "IV"},
}
PANEL = se.dgp.panel(25, 8, gamma=0.2, seed=0)
ROWS = PANEL.y.index
SECOND = se.panel_weights(neighbours(25), ROWS)
KERNEL = se.panel_weights(sparse.identity(25) + lattice(5, "b").sparse / 4, ROWS)
# For each row of the table: its arguments, and those of the fit that it must change.
ARGUMENTS = {
    "`m`": ({"m": SECOND}, {}),
    "`error_lag=False`": ({"m": SECOND, "error_lag": False}, {"m": SECOND}),
    "`z_lag=False`": ({"m": SECOND, "z_lag": False}, {"m": SECOND}),
    "`z=None`": ({"z": None, "q": None}, {}),
    "several `w`": ({"w": [PANEL.w, SECOND]}, {}),
    "`control_degree`": ({"control_degree": 2}, {}),
    "`z_spline`": ({"z_spline": 2}, {}),
    "`z_slopes`": ({"z_slopes": True}, {}),
    '`robust="qml"`': ({"robust": "qml"}, {}),
    '`robust="white"`': (
        {"robust": "white"},
        {"robust": "cluster", "clusters": "unit"},
    ),
    '`robust="hac"`': ({"robust": "hac", "gwk": KERNEL}, {}),
    '`robust="cluster"`': ({"robust": "cluster", "clusters": "unit"}, {}),
    "`efficient`": ({"efficient": True}, {}),
    '`instruments="x"`': ({"instruments": "x"}, {}),
    "`lag_y=False`": ({"lag_y": False, "m": SECOND}, {"m": SECOND}),
    "`weights`": ({"weights": 1.0 + np.arange(len(ROWS)) % 3}, {}),
    '`missing="drop"`': ({"missing": "drop", "y": PANEL.y.mask(PANEL.y > 5)}, {}),
    "`w_iv`": ({"w_iv": "links"}, {}),
    "`absorb`": ({"absorb": "period"}, {}),
    "`time_lag`": ({"time_lag": True}, {}),
    '`time_lag="system"`': ({"time_lag": "system"}, {"time_lag": True}),
    "`factors`": ({"factors": 1}, {}),
    "`regimes`": ({"regimes": np.arange(len(ROWS)) % 2}, {}),
    "`slx_vars`": ({"slx_lags": 1, "slx_vars": "x"}, {}),
}


def std_err(name, options):
    given = {"y": PANEL.y, "x": PANEL.x, "z": PANEL.z, "q": PANEL.q, "w": PANEL.w}
    with warnings.catch_warnings(action="ignore"):
        return FITS[name](**(given | options)).std_err


@cache
def plain(name):
    return std_err(name, {})


@pytest.mark.parametrize(
    ("option", "name", "works"), list(cells_of_the_options_table())
)
def test_the_table_of_options_is_true(option, name, works):
    if not works:
        with pytest.raises((TypeError, ValueError)):
            std_err(name, ARGUMENTS[option][0])
        return
    options, without = ARGUMENTS[option]
    found = std_err(name, options)
    before = std_err(name, without) if without else plain(name)
    assert np.isfinite(found).all()
    assert found.shape != before.shape or not np.allclose(found, before, rtol=1e-4)
