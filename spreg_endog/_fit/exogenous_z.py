"""This module specifies the conventional model, in which z is exogenous.

That is what ``refit(z=None)`` fits. The control terms and the equation of z go. Any
term in z that the equation of y had stays there, as one more column of x.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd

from .._data.columns import Columns, join
from .._inputs.prepare import Prepared
from .._inputs.rows.read_columns import as_frame, column_names, read_table, to_pandas
from .._inputs.weights.read_weights import arranged, named_weights, read_weights
from .._linalg.operator import Operator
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
    added, z_formula = pd.DataFrame(), ""
    if name_z and (is_regressor or any(name in lagged for name in name_z)):
        prepared = specification.read()[0]
        added = _terms_in_z(specification, prepared)
        if arguments["slx_lags"]:
            data = prepared.data
            names = data.x.take(data.lagged).names
            if is_regressor:
                names += tuple(data.z.names[j] for j in data.slx_z)
            arguments = {**arguments, "slx_vars": list(names)}
        if is_regressor and specification.formula and arguments["name_z"] is None:
            z_formula = specification.formula.design.parts.get("z", "")
    changed = replace(specification, arguments={**arguments, **_NO_Z})
    if specification.family.without_z is not None:
        family, arguments = specification.family.without_z(changed.arguments)
        changed = replace(changed, family=family, arguments=arguments)
    if changed.formula is None:
        return _with_more_x(changed, added)
    return _with_more_terms(changed, added, z_formula, len(name_z) if z_formula else 0)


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
        matrix = read_weights(named_weights(arguments["w"], True)[0].weights)[0]
        w = Operator(arranged(matrix, prepared.given.matched))
        lags = z.take(np.array(data.slx_z, int)).every_lag(w, data.slx_lags)
        columns = join(lags)
    return pd.DataFrame(columns.values, columns=list(columns.names))


def _with_more_x(specification: Specification, added: pd.DataFrame) -> Specification:
    """Add columns to an x that was given as an array or a table."""
    if added.empty:
        return specification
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


def _with_more_terms(
    specification: Specification, added: pd.DataFrame, z_formula: str, n_z: int
) -> Specification:
    """Evaluate the formula again without z and q, and with the added columns in x.

    The first `n_z` of those columns come from `z_formula`, which keeps its transforms.
    """
    assert specification.formula is not None
    design = specification.formula.design
    arguments = dict(specification.arguments)
    table = specification.formula.table.copy(deep=False)
    terms = [design.parts["x"], *([f"({z_formula})"] if z_formula else [])]
    for name in added.columns[n_z:]:
        table[name] = added[name].to_numpy()
        terms.append(f"`{name}`")
    text = f"{design.parts['y']} ~ {' + '.join(terms)}"
    asked = {name: arguments[name] for name in ("w", "ids", "time_lag")}
    context = dict(design.context.items())
    formula, given = Formula.read(text, table, specification.family, asked, context)
    if arguments["name_x"] is not None:
        names = np.atleast_1d(arguments["name_x"]).tolist()
        renamed = dict(zip(arguments["x"], names, strict=True))
        arguments["name_x"] = [renamed.get(name, name) for name in given["x"]]
    return Specification(specification.family, arguments | {"x": given["x"]}, formula)
