"""This module lays out the average impacts as a table for a paper."""

import numpy as np
import pandas as pd

from .._base.coefficients import coefficient_frame
from .._fit.fitted import Fitted
from .._impacts.direct_and_indirect import KINDS
from .comparison.compared_fits import effects_of
from .tables.export import Table


def as_table(fitted: Fitted, frame: pd.DataFrame, standard_errors: str) -> Table:
    """Average impacts, laid out for a paper."""
    df = None if frame.attrs["df"] is None else np.array(frame.attrs["df"])
    columns = {
        kind.capitalize(): coefficient_frame(
            frame[kind].to_numpy(),
            frame[f"{kind}_se"].to_numpy(),
            frame.index,
            0.95,
            df,
        )
        for kind in KINDS
    }
    notes = [frame.attrs["note"], f"Standard errors: {standard_errors}."]
    effects = effects_of(fitted.data)
    if effects:
        notes.append(f"Absorbed effects: {', '.join(effects)}.")
    return Table(columns, notes)
