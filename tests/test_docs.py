"""Every Python example in the README and the manual runs."""

import re
import warnings
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from scipy import sparse

import spreg_endog as se

from .helpers import FITS, lattice, neighbours

ROOT = Path(__file__).parents[1]
PAGES = {
    str(path.relative_to(ROOT)): blocks
    for path in [
        ROOT / "README.md",
        *sorted(ROOT.glob("docs/*.md")),
        *sorted(ROOT.glob("docs/models/*.md")),
    ]
    if (blocks := re.findall(r"```python\n(.*?)```", path.read_text("utf-8"), re.S))
}


@pytest.mark.parametrize("page", PAGES)
def test_examples_run(page):
    names = {}
    for block in PAGES[page]:
        exec(compile(block, page, "exec"), names)
    assert names["model"].converged


def cells_of_the_options_table():
    page = (ROOT / "docs/choosing.md").read_text("utf-8")
    section = page.split("## Options by class")[1]
    lines = [line for line in section.splitlines() if line.startswith("|")]
    head, _, *rows = (line.strip("| ").split(" | ") for line in lines)
    for option, *cells in rows:
        for kind, cell in zip(head, cells, strict=True):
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
