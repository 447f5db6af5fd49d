"""Check a model's arguments against one another and assemble its data."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._base import options
from .._base.notes import Note
from .._base.typing import Array, Names
from .._data.data import Columns, Data
from .._linalg.operator import Operator
from ..exceptions import ConstantWarning
from .columns import Encoding, Table, preview, read_table
from .dependence import Dependence, read_others
from .errors import Errors
from .groups import absorbing, read_factors, read_regimes, with_regimes
from .picking import pick
from .rank import check_rank, undo_rounding
from .recipe import Recipe, recipe_for
from .rows import Units, match, read_ids
from .spatial import arranged, island_notes, read_for
from .time_lag import read_past


@dataclass(frozen=True)
class Prepared:
    """The data, and what is needed to speak of it in the user's terms."""

    data: Data
    units: Units
    # The rows as given, and those of them that are fitted: all, but for a time lag.
    given: Units
    rows: Array
    encodings: dict[str, Encoding]
    # The columns of x as given, and those of them that are not constant.
    name_x: tuple[str, ...]
    kept_x: Array
    z_role: str
    # How W and M are made from z, where that is known.
    recipe: Recipe | None
    m_recipe: Recipe | None
    notes: list[Note]


def common_index(tables: dict[str, Table]) -> pd.Index | None:
    """The pandas index that all arguments share, if any has one."""
    (first, head), *rest = tables.items()
    n = len(head.columns.values)
    for role, table in rest:
        if len(table.columns.values) != n:
            raise ValueError(
                f"{first} has {n} rows but {role} has {len(table.columns.values)}."
            )
    indexes = [(role, t.index) for role, t in tables.items() if t.index is not None]
    for role, index in indexes[1:]:
        first, expected = indexes[0]
        if not index.equals(expected):
            differs = (a != b for a, b in zip(expected, index, strict=True))
            at = next((i for i, bad in enumerate(differs) if bad), 0)
            raise ValueError(
                f"The indexes of {first} and {role} disagree from row {at}: {first} "
                f"has {preview(expected[at:])} and {role} has {preview(index[at:])}. "
                "Take them from one DataFrame, or reindex one to the other."
            )
    return indexes[0][1] if indexes else None


def _read_tables(
    variables: dict[str, tuple[Any, Names]], constant: bool
) -> tuple[pd.Index | None, dict[str, Table]]:
    """The index that the variables share, and each as columns of floats."""
    defaults = {"y": "dep_var", "x": "var_{}", "q": "instrument_{}"}
    defaults |= {"z": "z_{}", "yend": "endogenous_{}"}
    if variables["y"][0] is None:
        raise ValueError("y is required.")
    tables = {
        role: read_table(
            value,
            role,
            defaults[role],
            names,
            categories=role in ("x", "q"),
            all_levels=role == "x" and not constant,
        )
        for role, (value, names) in variables.items()
        if value is not None
    }
    index, tables = common_index(tables), undo_rounding(tables, constant)
    if tables["y"].columns.k != 1:
        raise ValueError(f"y must be one column; it has {tables['y'].columns.k}.")
    if "z" in variables and ("z" not in tables or not tables["z"].columns.k):
        raise ValueError("z is required: the variables behind W or behind psi.")
    for role in tables.keys() - {"x", "q"}:
        if not (columns := tables[role].columns).varies.all():
            name = columns.names[int(np.argmin(columns.varies))]
            raise ValueError(f"Column {name!r} of {role} is constant.")
    return index, tables


def prepare(
    variables: dict[str, tuple[Any, Names]],
    w: Any,
    dependence: Dependence,
    *,
    ids: Any,
    constant: bool,
    slx_lags: int,
    z_in_x: bool,
    errors: Errors,
    absorb: Any = None,
    time_lag: bool = False,
    regimes: Any = None,
    slx_vars: Any = None,
) -> Prepared:
    """Check y, x, z (or yend) and q, each with its names, and align the weights."""
    # Absorbed effects hold the constant.
    absorbs = absorb is not None and not (
        isinstance(absorb, list | tuple) and not absorb
    )
    constant, z_role = (
        options.flag("constant", constant),
        "z" if "z" in variables else "yend",
    )
    index, tables = _read_tables(variables, constant or absorbs)
    n = len(tables["y"].columns.values)
    empty = Columns(np.empty((n, 0)), ())
    y, x, z, q = (
        tables[r].columns if r in tables else empty for r in ("y", "x", z_role, "q")
    )

    matrix, labels = read_for(w, n, "w")
    matched = match(clues := read_ids(ids, index, n), labels, "w")
    matrix, labels = arranged(matrix, matched), matched.arrange(labels)
    units = given = Units(labels if index is None else index, labels, matched)
    factors, rows, past = read_factors(absorb, units, clues), np.arange(n), None
    if time_lag:
        rows, past = read_past(labels, y.values[:, 0], matrix)
        y, x, z, q = (
            Columns(np.asfortranarray(v.values[rows]), v.names) for v in (y, x, z, q)
        )
        matrix, units = (
            matrix[rows][:, rows],
            Units(units.index[rows], labels[rows], matched),
        )

    lag, recipe = Operator(matrix), recipe_for(w, units.ids, z.values)
    notes = matched.notes("w") or (recipe.stale([z, x, q]) if recipe else [])
    notes += island_notes(lag, units.index, "w")
    w_iv, m, m_recipe, doubts = read_others(dependence, lag, units, z)
    filtered, split = dependence.error_lag or dependence.z_lag, None
    if regimes is not None:
        width = x.varies.sum() + 1 + z.k * bool(z_in_x)
        split = read_regimes(regimes, given, clues, rows, width)
        if factors:
            # The effects hold the constants, so they must hold each regime's.
            factors = with_regimes(factors, split, rows)
    absorbed = absorbing(factors, rows, m if filtered else None)
    covariance, cautions = errors.read(units, clues, absorbed)
    notes += doubts + cautions

    kept_x = x.varies if constant or absorbs else np.ones(x.k, bool)
    if not kept_x.all():
        dropped = ", ".join(map(repr, x.take(~kept_x).names))
        text = f"Dropped {dropped} from x: it is constant, and the model adds its own."
        notes.append((ConstantWarning, text))
    encodings = {role: table.encoding for role, table in tables.items()}
    if slx_vars is None or (
        isinstance(slx_vars, str)
        and slx_vars.lower() == "all"
        and slx_vars not in x.names
    ):
        lagged = None
    elif not slx_lags:
        raise ValueError(
            "slx_vars picks the columns to lag, so it needs slx_lags=1 or more."
        )
    else:
        lagged = pick(slx_vars, "slx_vars", x.names, encodings.get("x"), kept_x)
    data = Data(
        y=y.values[:, 0],
        x=x.take(kept_x),
        z=z,
        q=q,
        w=lag,
        w_iv=w_iv,
        m=m,
        name_y=y.names[0],
        constant=constant and not absorbs,
        slx_lags=options.count("slx_lags", slx_lags, 0),
        z_in_x=options.flag("z_in_x", z_in_x),
        covariance=covariance,
        error_lag=dependence.error_lag,
        z_lag=dependence.z_lag,
        absorbed=absorbed,
        past=past,
        regimes=split,
        slx_vars=lagged,
    )
    data.require_rows(data.regressors.k + 1)
    check_rank(data, y, z_role)
    if z_role != "z":
        recipe = m_recipe = None
    return Prepared(
        data,
        units,
        given,
        rows,
        encodings,
        x.names,
        kept_x,
        z_role,
        recipe,
        m_recipe,
        notes,
    )
