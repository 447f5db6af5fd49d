"""The one place that calls spreg's formatter.

That function is internal to spreg: it prints, warns, and consumes the object it is
given. So it gets a throwaway proxy, with placeholders in place of names.
"""

import contextlib
import io
import re
import warnings
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
from spreg.output import output

from .tables import latex_table, needs_exponent, number

WIDTH = 84
HEADINGS = ["Coefficient", "Std.Error", "z-Statistic", "Probability"]


def row_cells(row: Any) -> list[str]:
    estimate, error, z, p = row[:4]
    return [number(estimate, digits=5), number(error, digits=5), f"{z:.5f}", f"{p:.5f}"]


def row_text(name: str, row: Any) -> str:
    """A line of spreg's coefficient table."""
    return f"{name:>20}" + "".join(f"    {cell:>12}" for cell in row_cells(row))


def spreg_summary(model: Any, top: str, end: str, latex: bool) -> str:
    """spreg's header and coefficient table, with `top` between and `end` after."""
    shared = ("title", "n", "k", "mean_y", "std_y", "y", "predy", "betas", "vm")
    labels = {"name_ds": "\0d", "name_w": "\0w", "name_y": "\0y"}
    proxy = SimpleNamespace(
        **{name: getattr(model, name) for name in shared},
        **{name: mark.rjust(12, "\0") for name, mark in labels.items()},
        other_top="\0top",
        output=pd.DataFrame(
            {"var_names": "\0row", "var_type": "x", "regime": 0, "equation": 0},
            index=range(model.k),
        ),
    )
    with (
        contextlib.redirect_stdout(io.StringIO()),
        warnings.catch_warnings(),
        np.errstate(all="ignore"),
    ):
        warnings.simplefilter("ignore")
        output(proxy, vm=False, other_end="\0end")

    frame = model.to_frame()
    rows = iter(zip(frame.index, frame.to_numpy(), strict=True))
    text = proxy.summary
    if latex:
        cells = pd.DataFrame([row_cells(r) for _, r in rows], frame.index, HEADINGS)
        text = re.sub(r" +Variable +Coef.*\n-+\n(.*\x00row.*\n)+", "\0tex", text)
    pieces = {
        "top": top,
        "end": end,
        "tex": latex_table(cells, "Variable") if latex else "",
    }
    pieces |= {mark[1]: f"{getattr(model, name):>12}" for name, mark in labels.items()}

    def fill(match: re.Match[str]) -> str:
        if match[1]:
            return pieces[match[1]]
        name, row = next(rows)
        if any(map(needs_exponent, row[:2])):
            return row_text(name, row)
        return f"{name:>20}{match[2]}"

    return re.sub(r"\x00+(top|end|tex|d|w|y)| *\x00row(.*)", fill, text)
