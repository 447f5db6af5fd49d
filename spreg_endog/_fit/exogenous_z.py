"""This module specifies the conventional model, in which z is exogenous.

That is what ``refit(z=None)`` fits. The control terms and the equation of z go. Any
term in z that the equation of y had stays there, as one more column of x.
"""

from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import chain
from keyword import iskeyword
from typing import Any

import numpy as np
import pandas as pd

from .._base.typing import Array
from .._data.columns import Columns, join
from .._data.z_terms import ZTerms
from .._inputs.formula.design import FormulaDesign
from .._inputs.formula.formula_text import split
from .._inputs.prepare import Prepared
from .._inputs.rows.read_columns import (
    as_frame,
    column_names,
    preview,
    read_table,
    to_pandas,
)
from .._inputs.weights.read_weights import named_weights, place_beside
from .._linalg.operator import Operator
from ..exceptions import FormulaWarning
from .family import RefusedError
from .specification import Formula, Specification

_NO_Z = dict.fromkeys(("z", "q", "name_z", "name_q")) | {
    "z_in_x": False,
    "z_spline": 0,
    "z_slopes": False,
}


def without_z(specification: Specification, name_z: tuple[str, ...]) -> Specification:
    """Return the same model with an exogenous z, whose columns have these names."""
    arguments = specification.arguments
    if "z" not in arguments:
        raise RefusedError(
            f"{specification.family.name} takes no z. To treat yend as exogenous, put "
            "it in x. To treat W as exogenous, pass w_iv=None."
        )
    lagged = np.atleast_1d(np.array(arguments["slx_vars"], object)).tolist()
    is_regressor = arguments["z_in_x"] or arguments["z_spline"] or arguments["z_slopes"]
    prepared = None
    if arguments["z"] is not None and (is_regressor or set(name_z) & set(lagged)):
        complete = specification.complete()
        prepared = complete.read()[0]
        name_z = prepared.data.z.names
        if arguments["slx_lags"]:
            data = prepared.data
            names = data.x.take(data.lagged).names
            if is_regressor:
                names += tuple(data.z.names[j] for j in data.slx_z)
            arguments = {**arguments, "slx_vars": list(names)}
    changed = replace(specification, arguments={**arguments, **_NO_Z})
    if specification.family.without_z is not None:
        family, arguments = specification.family.without_z(changed.arguments)
        changed = replace(changed, family=family, arguments=arguments)
    formula = changed.formula
    if prepared is None:
        return changed if formula is None else _with_more_terms(changed, {}, {})
    if is_regressor and formula is not None and "z" in formula.design.parts:
        assert complete.formula is not None
        return _with_terms_of_formula(changed, complete.formula.design, prepared)
    added = _terms_in_z(complete, prepared)
    if complete.selection is not None:
        # z itself is known in the rows that were dropped, and some may now come back.
        z = as_frame(to_pandas(specification.arguments["z"]), "z")
        added = added.set_axis(complete.selection.kept).reindex(range(len(z)))
        added.update(pd.DataFrame(z.to_numpy(float, na_value=np.nan), columns=name_z))
    fixed = [name for name in added if name not in name_z]
    if fixed:
        text = (
            f"The terms {preview(fixed)} are now plain columns of x, so "
            f"marginal_impacts, predict and scenario hold them fixed when "
            f"{', '.join(name_z)} changes. Use the model with z for those."
        )
        changed = replace(changed, notes=(*changed.notes, (FormulaWarning, text)))
    if formula is None:
        return _with_more_x(changed, added)
    table = formula.table.assign(**{name: added[name].to_numpy() for name in added})
    changed = replace(changed, formula=replace(formula, table=table))
    return _with_more_terms(changed, {f"`{name}`": [name] for name in added}, {})


def _terms_in_z(specification: Specification, prepared: Prepared) -> pd.DataFrame:
    """Return the regressors that are made from z, on all the rows that were given.

    They include a first period that only supplies time lags, since a later refit may
    have no time lags.
    """
    arguments, data = specification.arguments, prepared.data
    values = as_frame(to_pandas(arguments["z"]), "z").to_numpy(float, na_value=np.nan)
    z = Columns(values, data.z.names)
    if data.z_in_x or data.z_terms.k:
        x = np.full((len(values), data.x.k), np.nan)
        x[prepared.rows] = data.x.values
        if data.z_terms.sloped and data.past is not None:
            # The first period may have missing values, and then so have its terms.
            with suppress(ValueError):
                like = prepared.encodings["x"]
                table = read_table(
                    arguments["x"], "x", "{}", categories=True, like=like
                )
                x = table.columns.values[:, prepared.kept_x]
        columns = join([z, data.z_terms.columns(x, values)])
    else:
        first = named_weights(arguments["w"], True)[0].weights
        w = Operator(place_beside(first, prepared.given, "w").matrix)
        lags = z.take(np.array(data.slx_z, int)).every_lag(w, data.slx_lags)
        columns = join(lags)
    return pd.DataFrame(columns.values, columns=list(columns.names))


def _with_more_x(specification: Specification, added: pd.DataFrame) -> Specification:
    """Add columns to an x that was given as an array or a table."""
    arguments = dict(specification.arguments)
    given = to_pandas(arguments["x"])
    x = added[[]] if given is None else as_frame(given, "x")
    names = column_names(given, x.shape[1], arguments["name_x"], "x", "var_{}")
    if not isinstance(given, pd.DataFrame):
        x = x.set_axis(names, axis=1)
    joined = pd.concat([x, added.set_axis(x.index)], axis=1)
    joined.attrs = dict(getattr(given, "attrs", {}))
    if not isinstance(given, pd.DataFrame | pd.Series):
        # An array has no labels, so the result must not gain row numbers as labels.
        joined = joined.to_numpy()
    arguments |= {"x": joined, "name_x": names + list(added)}
    return replace(specification, arguments=arguments)


@dataclass(frozen=True)
class _TermsInZ:
    """This function of a formula computes the spline in z and the products x times z.

    It takes the table's `variables`, so that the terms follow any new values of them.
    """

    design: FormulaDesign
    terms: ZTerms
    kept_x: Array
    variables: tuple[str, ...]

    def __call__(self, *values: pd.Series) -> dict[str, Array]:
        table = pd.DataFrame(dict(zip(self.variables, values, strict=True)))
        z = self.design.columns("z", table).to_numpy(float)
        x = z[:, :0]
        if self.terms.sloped:
            x = self.design.columns("x", table).to_numpy(float)[:, self.kept_x]
        columns = self.terms.columns(x, z)
        return dict(zip(columns.names, columns.values.T, strict=True))


def _with_terms_of_formula(
    specification: Specification, design: FormulaDesign, prepared: Prepared
) -> Specification:
    """Move the formula of z among the regressors, together with the terms in z."""
    data = prepared.data
    terms = {f"({design.parts['z']})": list(data.z.names)}
    if not data.z_terms.k:
        return _with_more_terms(specification, terms, {})
    roles = ["z", "x"] if data.z_terms.sloped else ["z"]
    variables = tuple(dict.fromkeys(v for r in roles for v in design.fitted[r].dtypes))
    # Inside a call, formulaic can garble a plain name that stands in backticks.
    quoted = [
        v if v in design.lags or (v.isidentifier() and not iskeyword(v)) else f"`{v}`"
        for v in variables
    ]
    call = f"_terms_in_z({', '.join(quoted)})"
    function = _TermsInZ(design, data.z_terms, prepared.kept_x, variables)
    terms[call] = list(data.z_terms.names)
    return _with_more_terms(specification, terms, {"_terms_in_z": function})


def _with_more_terms(
    specification: Specification, terms: dict[str, list[str]], functions: dict[str, Any]
) -> Specification:
    """Evaluate the formula again without z and q, and with more terms in x.

    `terms` maps the text of each new term to the names that its columns are to have.
    """
    assert specification.formula is not None
    design, table = specification.formula.design, specification.formula.table
    arguments = dict(specification.arguments)
    text = f"{design.parts['y']} ~ {' + '.join([design.parts['x'], *terms])}"
    if bar := split(specification.formula.text).get("absorb"):
        text += f" | {bar}"
    asked = {name: arguments[name] for name in ("w", "ids", "time_lag", "missing")}
    context = dict(design.context.items()) | functions
    formula, given = Formula.read(text, table, specification.family, asked, context)
    old = list(arguments["x"])
    name_x = old if arguments["name_x"] is None else np.atleast_1d(arguments["name_x"])
    names = dict(zip(old, map(str, name_x), strict=True))
    new = [label for label in given["x"] if label not in names]
    # formulaic puts interactions last, so the function's columns may precede z's own.
    new.sort(key=lambda label: label.startswith("_terms_in_z("))
    names |= dict(zip(new, chain(*terms.values()), strict=False))
    arguments |= {"x": given["x"], "name_x": [names[label] for label in given["x"]]}
    if arguments["name_x"] == list(given["x"]):
        arguments["name_x"] = None
    return replace(specification, arguments=arguments, formula=formula)
