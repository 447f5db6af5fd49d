"""This module is the one place that calls spreg's formatter.

That function is internal to spreg: it prints, warns, consumes the object it is given,
and takes longer than a small fit. So it lays out one throwaway proxy, once, and each
summary fills in that layout.
"""

import contextlib
import io
import re
import threading
import warnings
from collections.abc import Sequence
from functools import cache
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
from spreg.output import output

from .._base.coefficients import number, z_table
from .._base.typing import Array
from .tables.latex import frame_as_latex

# Two threads that both redirected the output would leave it redirected.
_ONE_AT_A_TIME = threading.Lock()
WIDTH = 84
# spreg gives a variable's name this width. A table widens to fit a longer one.
_NAME_WIDTH = 20


def one_line(name: object) -> str:
    """Return a name without its line breaks and tabs."""
    return re.sub(r"\s*[^\S ]\s*", " ", str(name))


def headings(is_student: bool) -> list[str]:
    """Return the headings of spreg's coefficient table, for t or for z statistics."""
    statistic = "t-Statistic" if is_student else "z-Statistic"
    return ["Coefficient", "Std.Error", statistic, "Probability"]


def row_cells(row: Array) -> list[str]:
    """Format an estimate, its standard error, its statistic and its p-value."""
    estimate, error, z, p = row[:4]
    return [number(estimate, digits=5), number(error, digits=5), f"{z:.5f}", f"{p:.5f}"]


def aligned(rows: Sequence[tuple[object, Sequence[str]]]) -> list[str]:
    """Return a line for each name and its cells, in the columns of spreg's table."""
    names = [one_line(name) for name, _ in rows]
    width = max(_NAME_WIDTH, *map(len, names))
    column = max(16, *(len(cell) + 2 for _, cells in rows for cell in cells))
    return [
        f"{name:>{width}}" + "".join(cell.rjust(column) for cell in cells)
        for name, (_, cells) in zip(names, rows, strict=True)
    ]


@cache
def _layout() -> str:
    """Return spreg's report, with \\0 marking the places for our text."""
    column = np.array([[0.0], [1.0], [3.0]])
    proxy = SimpleNamespace(
        **dict.fromkeys(("name_ds", "name_w", "name_y"), "name"),
        **{"n": 3, "k": 1, "mean_y": 0.0, "std_y": 1.0, "y": column, "predy": column},
        **dict.fromkeys(("betas", "vm"), np.ones((1, 1))),
        title="\0title",
        other_top="\0top",
        output=pd.DataFrame(
            [{"var_names": "\0row", "var_type": "x", "regime": 0, "equation": 0}]
        ),
    )
    quiet = warnings.catch_warnings(action="ignore")
    with _ONE_AT_A_TIME, contextlib.redirect_stdout(io.StringIO()), quiet:
        output(proxy, vm=False, other_end="\0end")
    return re.sub(r" +Variable +Coef.*\n-+\n.*\x00row.*\n", "\0table", proxy.summary)


def _coefficient_table(model: Any, latex: bool) -> str:
    table = z_table(model.betas[:, 0], model.std_err, model.df_t)
    # z's own terms mean little one at a time, so they get joint tests instead.
    shown = np.delete(np.arange(model.k), model._data.z_term_places)
    cells = [row_cells(row) for row in table[shown]]
    names = [one_line(model.name_x[j]) for j in shown]
    columns = headings(model.df_t is not None)
    if latex:
        return frame_as_latex(pd.DataFrame(cells, names, columns), "Variable")
    head, *rows = aligned([("Variable", columns), *zip(names, cells, strict=True)])
    return "\n".join([head, "-" * len(head), *rows, ""])


def spreg_summary(model: Any, df: int, top: str, end: str, latex: bool) -> str:
    """Return spreg's header and coefficient table, with `top` between, `end` after."""
    header = {
        "Data set": model.name_ds,
        "Weights matrix": model.name_w,
        "Dependent Variable": model.name_y,
        "Number of Observations": model.n - model.n_without_lags,
        "Mean dependent var": number(model.mean_y),
        "Number of Variables": model.k,
        "S.D. dependent var": number(model.std_y),
        "Degrees of Freedom": df,
        "Pseudo R-squared": f"{model.pr2:.4f}",
    }
    table = _coefficient_table(model, latex)
    pieces = {"title": model.title, "top": top, "table": table, "end": end}

    def fill(match: re.Match[str]) -> str:
        if match[1]:
            return pieces[match[1]]
        return f"{match[2]}{one_line(header[match[3]]):>12}"

    # One pass, so that no name is ever read as part of the layout.
    slots = rf"\x00({'|'.join(pieces)})|(({'|'.join(header)}) *:).{{12}}"
    return re.sub(slots, fill, _layout())
