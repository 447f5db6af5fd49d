"""This module finds a NaN for which the user is given no reason."""

import re

import numpy as np
import pandas as pd

import spreg_endog as se

# A warning explains a NaN if it puts the whole fit in doubt, or if it speaks of one.
_EXPLAINS = re.compile(
    r"^(Stability|Convergence)Warning|\bNaN\b|singular|no standard error"
    r"|negative variance|variance is negative|has no value"
)


def _has_no_one_correlation(draw):
    sets_rows_aside = (draw.time_lag or draw.lag_term) and (draw.holes or draw.blanks)
    return draw.m or draw.absorb or draw.factors or draw.weights or sets_rows_aside


# The manual gives the reason for these. Each line has a pattern for the call, one for
# the place in its result, a condition on the draw, and the reason.
DOCUMENTED = (
    ("diagnostics", "df_resid", None, "Only an F test has a second df."),
    (
        "instrument_strength",
        r"(_y|W\d*_.*) pvalue",
        None,
        "A lag's errors are dependent.",
    ),
    (r"(compare|rivals).*\.(to_frame|statistics)", "", None, "Fits differ in rows."),
    ("rivals.*spillovers", "failed", None, "The row's name says that it failed."),
    ("impacts_table", "'Indirect', 'p'", lambda d: d.lag_y is False, "It is zero."),
    ("impacts_table", "^z2 .*'p'", lambda d: d.psi, "The draw's psi ignores z2."),
    ("selection", "criterion", None, "That set does not identify the model."),
    ("corr|sigma_v", "", _has_no_one_correlation, "No one correlation describes it."),
    (r"recommended\.(corr|sigma_v)", "", None, "It has an m, so the same holds."),
    ("lm_tests", "error", lambda d: d.clusters or d.gwk, "They may cover the links."),
)


def _places(value):
    """Yield a description of each place in a result that holds a NaN."""
    if isinstance(value, se.HypothesisTest):
        if np.isnan(value.statistic) or np.isnan(value.pvalue):
            yield value.name
    elif isinstance(value, dict):
        for key, item in value.items():
            yield from (f"{key} {place}" for place in _places(item))
    elif isinstance(value, pd.Series | pd.DataFrame):
        frame = pd.DataFrame(value).select_dtypes("float")
        for row, column in np.argwhere(frame.isna().to_numpy()):
            yield f"{frame.index[row]} {frame.columns[column]}"
    elif isinstance(value, list | tuple):
        for item in value:
            yield from _places(item)
    elif isinstance(value, str):
        lines = value.splitlines()
        yield from (" ".join(s.split()) for s in lines if re.search(r"\bnan\b", s))
    elif isinstance(value, float | np.ndarray) and np.any(pd.isna(value)):
        yield "its value"


def unexplained(name, value, draw, warnings, left_out):
    """Return the places of the NaNs in one result that have no stated reason.

    `warnings` are the texts from the fit and from this call. `left_out` names the tests
    for which ``diagnostics()`` gives a reason.
    """
    if any(_EXPLAINS.search(text) for text in warnings):
        return []
    allowed = [
        place
        for call, place, condition, _ in DOCUMENTED
        if re.search(call, name) and (condition is None or condition(draw))
    ]
    allowed += map(re.escape, left_out)
    return [
        place
        for place in _places(value)
        if not any(re.search(pattern, place) for pattern in allowed)
    ]
