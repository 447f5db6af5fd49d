"""This module finds columns that are linear combinations of others.

It drops those that the model itself makes redundant, and refuses the rest. A column is
judged at the precision that it came in.
"""

from dataclasses import dataclass, replace

import numpy as np

from .._base.notes import Note
from .._base.typing import Array
from .._data.data import Columns, Data, join
from .._linalg.basis import independent_columns, orthonormal, r_factor, spanning
from .._projection.effects import Projection
from ..exceptions import ConstantWarning, IdentificationWarning
from .rows.read_columns import EncodedColumns

# Rounding to six or seven digits leaves about this share of a standard deviation.
NEARLY_ABSORBED = 1e-5


def undo_rounding(
    tables: dict[str, EncodedColumns], constant: bool, effects: Projection | None = None
) -> dict[str, EncodedColumns]:
    """Make exact any collinearity that only the rounding of float32 hides.

    The linear combination may include the fixed effects. The checks that follow then
    treat it as they would in float64.
    """
    if not any(table.rounding.any() for table in tables.values()):
        return tables
    roles = sorted(tables, key=["x", "z", "yend", "q", "y"].index)
    ones = np.ones((len(tables["y"].columns.values), int(constant and not effects)))
    values = np.hstack([ones, *(tables[role].columns.values for role in roles)])
    rounding = np.concatenate([0 * ones[0], *(tables[role].rounding for role in roles)])
    # Rounding goes by a column's whole length, however little the effects leave.
    errors = rounding * np.linalg.norm(values, axis=0)
    within = values if effects is None else effects.unscaled(values)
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


@dataclass(frozen=True)
class Dropped:
    """These are the columns of x that a fit leaves out, because others determine them.

    With k columns of x, of which d are dropped, the fitted rows satisfy
    ``x[:, ~kept] = [1, x[:, kept]] @ relation``, where `relation` is (1 + k - d, d).
    """

    names: tuple[str, ...]
    kept: Array
    relation: Array

    def broken_by(self, x: Array) -> Array:
        """Return the names of those whose relation fails in new rows of the whole x."""
        others = np.column_stack([np.ones(len(x)), x[:, self.kept]])
        error = np.abs(x[:, ~self.kept] - others @ self.relation)
        rounding = 1e-6 * np.abs(others).max(axis=0) @ np.abs(self.relation)
        return np.array(self.names, object)[(error > rounding).any(axis=0)]


def drop_columns(
    x: Columns, constant: bool, first_period: Array | None, period: Array | None
) -> tuple[Dropped, list[Note]]:
    """Choose the columns of x to leave out, and return any warnings about them.

    A constant column goes if the model has its own `constant`. With time lags, x has
    lost the rows `first_period`, and `period` is each remaining row's. The dummy of the
    first period is then zero. If that period was the base category, the other dummies
    now sum to one, and the first of them becomes the base.
    """
    kept = x.varies.copy() if constant else np.ones(x.k, bool)
    if first_period is not None:
        kept &= x.values.any(axis=0)
        while (base := _new_base(x, kept, constant, first_period)) is not None:
            kept[base] = False
    relation = np.zeros((1 + kept.sum(), x.k - kept.sum()))
    notes: list[Note] = []
    for place, j in enumerate(np.flatnonzero(~kept).tolist()):
        column = x.values[:, j]
        if x.varies[j]:
            basis = orthonormal(_beside_constant(x.values[:, kept], constant))
            relation[basis.kept, place] = basis.coefficients(column)
            reason = "other columns determine it once the first period is set aside"
        else:
            relation[0, place] = column[0]
            reason = "it is constant, and the model adds its own"
        if not _is_period_dummy(column, j, first_period, period):
            notes.append((ConstantWarning, f"Dropped {x.names[j]!r} from x: {reason}."))
    return Dropped(x.take(~kept).names, kept, relation), notes


def _beside_constant(values: Array, constant: bool) -> Array:
    """Put a column of ones before these, or of zeros if there is no constant."""
    return np.column_stack([np.full(len(values), float(constant)), values])


def _new_base(
    x: Columns, kept: Array, constant: bool, first_period: Array
) -> int | None:
    """Return a column that is collinear with others only for want of the first period.

    It is the first of the collinear columns that is zero throughout that period. So in
    a + a:C(year) an interaction goes, and not a. Return None if there is none.
    """
    places = np.append(-1, np.flatnonzero(kept))
    earlier = _beside_constant(first_period[:, kept], constant)
    is_candidate = ~np.nan_to_num(earlier).any(axis=0) & (places >= 0)
    if not is_candidate.any():
        return None
    values = _beside_constant(x.values[:, kept], constant)
    basis = orthonormal(values)
    lengths = np.linalg.norm(values, axis=0)
    for j in np.setdiff1d(np.arange(1, len(places)), basis.kept):
        weights = np.zeros(len(places))
        weights[basis.kept] = basis.coefficients(values[:, j])
        weights[j] = -1.0
        involved = np.abs(weights) * lengths > 1e-7 * lengths[j]
        terms = earlier[:, involved] * weights[involved]
        # A missing value in the first period counts as breaking the relation.
        holds = np.abs(terms.sum(axis=1)) <= 1e-7 * np.abs(terms).sum(axis=1)
        if not holds.all() and (involved & is_candidate).any():
            return int(places[np.argmax(involved & is_candidate)])
    return None


def _is_period_dummy(
    column: Array, j: int, first_period: Array | None, period: Array | None
) -> bool:
    """Say whether column j of x, with time lags, is the dummy of a single period."""
    if first_period is None or period is None:
        return False
    if not column.any():
        return bool((first_period[:, j] == 1).all())
    return np.array_equal(column, period == period[np.argmax(column)])


def check_rank(data: Data, y: Columns, z_role: str, optional_z: bool) -> list[Note]:
    """Refuse collinear regressors, and a y that the other columns reproduce.

    Return a warning for any variable that the fixed effects nearly absorb.
    """
    data.require_rows(data.regressors.k + 1)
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
    """Return a warning if the effects leave almost nothing of a variable.

    What is left may be only rounding, as in numbers that were saved with few digits.
    """
    deviations = np.concatenate([part.values.std(axis=0) for part in parts])
    left = np.sqrt(np.einsum("ij,ij->j", projected.values, projected.values))
    share = left / np.sqrt(len(projected.values)) / deviations.clip(1e-300)
    suspect = np.flatnonzero((share > 0) & (share < NEARLY_ABSORBED))
    if not len(suspect):
        return []
    text = (
        f"The fixed effects leave {share[suspect].max():.0e} of the standard "
        f"deviation of {list(projected.take(suspect).names)}. That may be only "
        "rounding, in which case nothing varies within their groups and the estimates "
        "mean nothing. Drop the variable or the effect."
    )
    return [(IdentificationWarning, text)]


def _require_z_to_vary(data: Data, optional_z: bool) -> None:
    """Refuse a column of z that the fixed effects absorb."""
    if (varies := data.within(data.z.values).any(axis=0)).all():
        return
    remedy = "pass z=None" if optional_z else "use ML_Endog_W with z=None"
    if varies.any():
        remedy = "leave those columns out of z"
    data.require_variation(
        data.z,
        "A W that is fixed over time is exogenous under unit effects, so it needs no "
        f"control: {remedy}. If W changes over time, pass each period's own z.",
    )


def _refuse_z_among_x(data: Data, z_role: str) -> None:
    """Refuse a column of z that is also a column of x."""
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
