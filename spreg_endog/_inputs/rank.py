"""Refuse variables that repeat one another, to the precision that they came in."""

from dataclasses import replace

import numpy as np

from .._data.data import Columns, Data, join
from .._linalg.basis import independent_columns, r_factor, spanning
from .columns import Table


def undo_rounding(tables: dict[str, Table], constant: bool) -> dict[str, Table]:
    """Make exact any combination that only the rounding of narrow floats spoils.

    The checks that follow then treat it as they would in float64.
    """
    if not any(table.rounding.any() for table in tables.values()):
        return tables
    roles = sorted(tables, key=["x", "z", "yend", "q", "y"].index)
    ones = np.ones((len(tables["y"].columns.values), int(constant)))
    values = np.hstack([ones, *(tables[role].columns.values for role in roles)])
    rounding = np.concatenate([0 * ones[0], *(tables[role].rounding for role in roles)])
    r = r_factor(values)
    lengths, kept = np.linalg.norm(r, axis=0), np.empty(0, int)
    for j in independent_columns(r)[0] if len(values) > len(lengths) else ():
        scaled = r[:, kept] / lengths[kept]
        shares = np.linalg.lstsq(scaled, r[:, j], rcond=None)[0]
        noise = np.linalg.norm(
            np.append(shares * rounding[kept], lengths[j] * rounding[j])
        )
        if np.linalg.norm(r[:, j] - scaled @ shares) >= noise:
            kept = np.append(kept, j)
            continue
        used = kept[np.abs(shares) > 10 * noise]
        values[:, j] = values[:, used] @ np.linalg.lstsq(r[:, used], r[:, j], None)[0]
    out, start = dict(tables), ones.shape[1]
    for role in roles:
        names = tables[role].columns.names
        own = np.asfortranarray(values[:, start : start + len(names)])
        out[role], start = (
            replace(tables[role], columns=Columns(own, names)),
            start + len(names),
        )
    return out


def check_rank(data: Data, y: Columns, z_role: str) -> None:
    """Refuse collinear regressors, and a y that the other columns reproduce."""
    others = [data.q] if data.z_in_x else [data.z, data.q]
    data.require_variation(join([y, data.regressors]))
    everything, k = data.project(join([data.regressors, *others, y])), data.regressors.k
    kept = spanning(everything.values)
    if len(kept) < everything.k:
        _refuse_z_among_x(data, z_role)
    if (kept < k).sum() < k:
        everything.take(slice(k)).full_rank(
            "regressors" + " and fixed effects" * bool(data.absorbed)
        )
    if everything.k - 1 not in kept and data.df(len(kept)) > 0:
        join([everything.take(kept), data.project(y)]).full_rank("variables")


def _refuse_z_among_x(data: Data, z_role: str) -> None:
    remedy = "It is a regressor already"
    if z_role == "z":
        remedy = "To make it a regressor, pass z_in_x=True, or [z ~ q] in a formula"
    for name, z in zip(data.z.names, data.z.values.T, strict=True):
        for other, x in zip(data.x.names, data.x.values.T, strict=True):
            if np.allclose(x, z, rtol=1e-12, atol=0):
                raise ValueError(
                    f"{z_role} is also in x: {name!r} is a combination of {other!r}. "
                    f"Take it out of x, which is exogenous. {remedy}."
                )
