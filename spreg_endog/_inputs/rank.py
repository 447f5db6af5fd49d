"""Refuse variables that repeat one another, to the precision that they came in."""

from dataclasses import replace

import numpy as np

from .._base.notes import Note
from .._data.data import Columns, Data, join
from .._linalg.basis import independent_columns, r_factor, spanning
from .._projection.effects import Projection
from ..exceptions import IdentificationWarning
from .rows.read_columns import Table

# Rounding to six or seven digits leaves about this share of a standard deviation.
NEARLY_ABSORBED = 1e-5


def undo_rounding(
    tables: dict[str, Table], constant: bool, effects: Projection | None = None
) -> dict[str, Table]:
    """Make exact any combination that only the rounding of narrow floats spoils.

    The combination may include fixed effects. The checks that follow then treat it as
    they would in float64.
    """
    if not any(table.rounding.any() for table in tables.values()):
        return tables
    roles = sorted(tables, key=["x", "z", "yend", "q", "y"].index)
    ones = np.ones((len(tables["y"].columns.values), int(constant and not effects)))
    values = np.hstack([ones, *(tables[role].columns.values for role in roles)])
    rounding = np.concatenate([0 * ones[0], *(tables[role].rounding for role in roles)])
    # Rounding goes by a column's whole length, however little the effects leave.
    errors = rounding * np.linalg.norm(values, axis=0)
    within = values if effects is None else effects(values)
    r = r_factor(within)
    lengths = np.linalg.norm(r, axis=0)
    kept = np.empty(0, int)
    for j in independent_columns(r)[0] if len(values) > len(lengths) else ():
        scaled = r[:, kept] / lengths[kept]
        shares = np.linalg.lstsq(scaled, r[:, j], rcond=None)[0]
        noise = np.hypot(
            np.linalg.norm(shares * errors[kept] / lengths[kept]), errors[j]
        )
        if np.linalg.norm(r[:, j] - scaled @ shares) >= noise:
            kept = np.append(kept, j)
            continue
        used = kept[np.abs(shares) > 10 * noise]
        exact = within[:, used] @ np.linalg.lstsq(r[:, used], r[:, j], None)[0]
        values[:, j] = (values[:, j] - within[:, j]) + exact
    out = {}
    start = ones.shape[1]
    for role in roles:
        names = tables[role].columns.names
        part = np.asfortranarray(values[:, start : start + len(names)])
        out[role] = replace(tables[role], columns=Columns(part, names))
        start += len(names)
    return out


def check_rank(data: Data, y: Columns, z_role: str, optional_z: bool) -> list[Note]:
    """Refuse collinear regressors, and a y that the other columns reproduce."""
    others = [data.q] if data.z_in_x else [data.z, data.q]
    if z_role == "z":
        _require_z_to_vary(data, optional_z)
    data.require_variation(join([y, data.regressors]))
    everything = data.project(join([data.regressors, *others, y]))
    k = data.regressors.k
    kept = spanning(everything.values)
    if len(kept) < everything.k:
        _refuse_z_among_x(data, z_role)
    if (kept < k).sum() < k:
        what = "regressors and fixed effects" if data.absorbed else "regressors"
        everything.take(slice(k)).full_rank(what)
    if everything.k - 1 not in kept and data.df(len(kept)) > 0:
        join([everything.take(kept), data.project(y)]).full_rank("variables")
    if data.absorbed is None:
        return []
    return _nearly_absorbed([data.regressors, *others, y], everything)


def _nearly_absorbed(parts: list[Columns], projected: Columns) -> list[Note]:
    """A warning for what may be only rounding, as of numbers saved with few digits."""
    spread = np.concatenate([part.values.std(axis=0) for part in parts])
    left = np.sqrt(np.einsum("ij,ij->j", projected.values, projected.values))
    share = left / np.sqrt(len(projected.values)) / spread.clip(1e-300)
    doubtful = np.flatnonzero((share > 0) & (share < NEARLY_ABSORBED))
    if not len(doubtful):
        return []
    text = (
        f"The fixed effects leave {share[doubtful].max():.0e} of the standard "
        f"deviation of {list(projected.take(doubtful).names)}. That may be only "
        "rounding, in which case nothing varies within their groups and the estimates "
        "mean nothing. Drop the variable or the effect."
    )
    return [(IdentificationWarning, text)]


def _require_z_to_vary(data: Data, optional_z: bool) -> None:
    if data.absorbed is None:
        return
    fixed = np.asarray(~data.within(data.z.values).any(axis=0))
    if not fixed.any():
        return
    effects = " and ".join(str(levels.name) for levels in data.absorbed.levels)
    remedy = "pass z=None" if optional_z else "use ML_Endog_W with z=None"
    if not fixed.all():
        remedy = "leave those columns out of z"
    raise ValueError(
        f"The effects of {effects} absorb {list(data.z.take(fixed).names)}: nothing "
        "varies within their groups. A W that is fixed over time is exogenous under "
        f"unit effects, so it needs no control: {remedy}. If W changes over time, pass "
        "each period's own z."
    )


def _refuse_z_among_x(data: Data, z_role: str) -> None:
    remedy = "It is a regressor already"
    if z_role == "z":
        remedy = (
            "To make it a regressor, pass z_in_x=True, or [z ~ q] in a formula; that "
            "needs an instrument q, except in Copula_SAR"
        )
    for name, z in zip(data.z.names, data.z.values.T, strict=True):
        for other, x in zip(data.x.names, data.x.values.T, strict=True):
            if np.allclose(x, z, rtol=1e-12, atol=0):
                raise ValueError(
                    f"{z_role} is also in x: {name!r} is a combination of {other!r}. "
                    f"Take it out of x, which is exogenous. {remedy}."
                )
