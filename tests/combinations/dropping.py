"""This module works out by hand which rows a fit keeps, and the values of a lag().

It follows the manual's rules for ``missing="drop"`` and for lag() in a formula. Rows
are in the sample's order.
"""

import re

import numpy as np
import pandas as pd

from .choices import listed

# The options that name columns of the table.
COLUMN_OPTIONS = ("absorb", "clusters", "regimes", "weights")


def read_lag(term):
    """Return the variable and the number of periods of a term such as "lag(x2, 2)"."""
    name, k = re.fullmatch(r"lag\((\w+)(?:, (\d))?\)", term).groups()
    return name, int(k or 1)


def earlier_rows(sample, k):
    """Return the row of the same unit k periods earlier, or -1 if there is none."""
    unit, period = sample.table.unit, sample.table.period
    rows = pd.MultiIndex.from_arrays([unit, period])
    return rows.get_indexer(pd.MultiIndex.from_arrays([unit, period - k]))


def _columns_in_use(draw):
    """Return the columns that a row needs, among those that may have blanks."""
    names = ["y", "x1", "x2"] + ["z1"] * bool(draw.n_z) + ["q1"] * bool(draw.n_q)
    for option in COLUMN_OPTIONS:
        for text in listed(draw.options.get(option) or []):
            names += text.split("^")
    return names


def complete_rows(draw, sample):
    """Mark the rows that have every value which the draw's model needs of them."""
    blanks, period = sample.blanks, sample.table.period.to_numpy()
    is_complete = ~blanks.filter(_columns_in_use(draw)).any(axis=1).to_numpy()
    first = 0
    if draw.lag_term:
        name, first = read_lag(draw.lag_term)
        earlier = earlier_rows(sample, first)
        # A row whose unit is absent from the earlier period stays, as a neighbour.
        is_blank = blanks.filter([name]).any(axis=1).to_numpy()
        is_complete &= (period >= first) & ~(is_blank[earlier] & (earlier >= 0))
    if draw.time_lag and draw.periods:
        # The period before the fitted ones needs only the values that it supplies.
        supplied = ["y", "z1"] if draw.time_lag == "system" and draw.n_z else ["y"]
        supplies = ~blanks.filter(supplied).any(axis=1).to_numpy()
        is_complete = np.where(period == max(first - 1, 0), supplies, is_complete)
    return is_complete


def without_new_islands(stays, matrices):
    """Take out the rows that lose all their neighbours in a row-standardised matrix."""
    for w in matrices:
        is_linked = w.any(axis=1)
        is_alone = stays & is_linked & ~w[:, stays].any(axis=1)
        if is_alone.any() and np.allclose(w[is_linked].sum(axis=1), 1):
            return without_new_islands(stays & ~is_alone, matrices)
    return stays
