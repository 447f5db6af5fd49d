"""One model's impacts as a comparison shows them, or why it has none."""

import re
import warnings
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from ..._base.coefficients import coefficient_frame
from ..._fit.fitted import Fitted
from ..._impacts.direct_and_indirect import KINDS
from ...exceptions import FormulaWarning
from ..tables.export import COLUMNS
from .compared_fits import coefficients_of, is_ours, spreg_family

LONG_RUN = "long-run "
PARTS = [*KINDS, *(LONG_RUN + kind for kind in KINDS)]


@dataclass
class Impacts:
    # By part of the table, such as "total" or "long-run total": a row a variable.
    frames: dict[str, pd.DataFrame] = field(default_factory=dict)
    # Sentences in which {models} stands for the headings of all that share them.
    notes: list[str] = field(default_factory=list)
    # The variables that are followed through several terms.
    followed: list[str] = field(default_factory=list)
    # Whether psi moves with those of them that are behind z.
    through_psi: bool = False


def _spread_columns(fitted: Fitted) -> dict[str, set[str]]:
    """The columns that cannot move alone, each with the variables behind it.

    A variable is in several terms, or in a term of several columns such as a spline.
    """
    data = fitted.data
    design = fitted.design
    roles = {"x": data.x}
    if data.z_in_x:
        roles[fitted.prepared.z_role] = data.z
    behind = {name: {name} for columns in roles.values() for name in columns.names}
    spread: set[str] = set()
    if design is not None:
        spread.update(design.shared(*roles))
        for role in roles.keys() & design.fitted.keys():
            spec = design.fitted[role].spec
            variables = design.variables(role)
            for term, places in spec.term_indices.items():
                names = [spec.column_names[j] for j in places]
                of_term = set(variables.get(str(term), ()))
                behind |= dict.fromkeys(names, of_term)
                if len(names) > 1 and "[T." not in names[0]:
                    spread |= of_term
    if data.z_in_x and data.z_terms.k:
        spread.update(*(behind[name] for name in data.z.names))
    return {name: variables for name, variables in behind.items() if variables & spread}


def _with_df(frame: pd.DataFrame) -> pd.DataFrame:
    df = frame.attrs["df"]
    frame = frame.assign(df=np.inf if df is None else df)
    frame.attrs = {}
    return frame


def _average_impacts(model: Any, horizon: str, out: Impacts) -> pd.DataFrame:
    """A row for each term, but one for each variable that is in several."""
    fitted: Fitted = model._fitted
    by_term = _with_df(model.impacts(horizon=horizon))
    columns = _spread_columns(fitted)
    if not columns:
        return by_term
    with warnings.catch_warnings():
        # A note names what is left out, if the table would have shown it.
        warnings.simplefilter("ignore", FormulaWarning)
        by_variable = model.marginal_impacts(horizon=horizon)
    variables = set().union(*columns.values())
    out.notes += [
        f"No impacts of {name} for {{models}}: {why}."
        for name, why in by_variable.attrs["left_out"].items()
        if name.split("[T.")[0] in variables
    ]
    is_followed = [name.split("[T.")[0] in variables for name in by_variable.index]
    by_variable = _with_df(by_variable).loc[is_followed]
    out.followed = list(by_variable.index)
    out.through_psi = fitted.estimate.psi_varies
    regimes = fitted.data.regimes
    terms = tuple(columns) if regimes is None else regimes.names(tuple(columns))
    return pd.concat([by_variable, by_term.drop(list(terms), errors="ignore")])


def _by_kind(frame: pd.DataFrame, prefix: str) -> dict[str, pd.DataFrame]:
    frames = {}
    for kind in KINDS:
        values = frame[kind].to_numpy()
        errors = frame[f"{kind}_se"].to_numpy()
        # An impact that the model sets to zero has no standard error.
        errors = np.where((values == 0) & (errors == 0), np.nan, errors)
        df = frame["df"].to_numpy(float)
        table = coefficient_frame(values, errors, frame.index, 0.95, df)
        frames[prefix + kind] = table[COLUMNS]
    return frames


def _our_impacts(model: Any) -> Impacts:
    fitted: Fitted = model._fitted
    data = fitted.data
    out = Impacts()
    if not fitted.is_stable:
        out.notes.append("No impacts for {models}: the estimate is not stable.")
        return out
    out.frames = _by_kind(_average_impacts(model, "short", out), "")
    if data.regimes is not None:
        out.notes.append(
            "In {models}, a regime's impacts are those if all units had its slopes."
        )
    if data.past is None:
        return out
    try:
        out.frames |= _by_kind(_average_impacts(model, "long", out), LONG_RUN)
    except ValueError as error:
        why = str(error)
        out.notes.append(f"No long-run impacts for {{models}}. {why}")
        return out
    if data.z_with_past:
        text = "In the long run of {models}, x also acts through z's equation"
        if data.z_in_x:
            text += ", and z's impact is that of a lasting unit shock to it"
        out.notes.append(f"{text}.")
    return out


def _spreg_impacts(model: Any, regressors: list[str]) -> Impacts:
    """Without a lag of y or x, a slope is the direct impact and the total one."""
    family = spreg_family(model)
    coefficients = coefficients_of(model)[COLUMNS]
    if hasattr(model, "rho") or any(re.match(r"W\d*_", v) for v in coefficients.index):
        why = "spreg's fit does not keep its weights"
        return Impacts(notes=[f"No impacts for {{models}}: {why}."])
    if not re.search("OLS|TSLS|Error|KKP", family) or "Regimes" in family:
        why = "they are not computed for this kind of spreg's models"
        return Impacts(notes=[f"No impacts for {{models}}: {why}."])
    slopes = coefficients.loc[[name for name in regressors if name != "CONSTANT"]]
    zeros = slopes.assign(estimate=0.0, std_err=np.nan, p=np.nan)
    return Impacts({"direct": slopes, "indirect": zeros, "total": slopes})


def impacts_of(model: Any, regressors: list[str]) -> Impacts:
    return _our_impacts(model) if is_ours(model) else _spreg_impacts(model, regressors)
