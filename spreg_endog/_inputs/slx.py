"""The argument slx_vars: which columns of x, and of z, get spatial lags."""

from typing import Any

import numpy as np

from .._base.typing import Array
from .._data.data import Columns, Data
from .picking import pick
from .rows.read_columns import Encoding


def read_slx_vars(
    slx_vars: Any,
    slx_lags: int,
    x: Columns,
    z: Columns,
    encoding: Encoding | None,
    kept: Array,
) -> tuple[Array | None, tuple[int, ...]]:
    """A mask of the `kept` columns of x, or None for all; and the places in z."""
    if slx_vars is None:
        return None, ()
    is_word = isinstance(slx_vars, str) and slx_vars not in x.names + z.names
    if is_word and slx_vars.lower() == "all":
        return None, ()
    if not slx_lags:
        raise ValueError(
            "slx_vars picks the columns to lag, so it needs slx_lags=1 or more."
        )
    items = [slx_vars] if np.isscalar(slx_vars) else list(slx_vars)
    # Positions and booleans refer to x alone, and so does a name that both have.
    of_z = {v for v in items if isinstance(v, str)} & set(z.names) - set(x.names)
    of_x = [v for v in items if not (isinstance(v, str) and v in of_z)]
    mask = pick(of_x, "slx_vars", x.names, encoding, kept, others=z.names)
    places = tuple(j for j, name in enumerate(z.names) if name in of_z)
    return mask & x.varies[kept], places


def check_wz(data: Data, z_role: str) -> None:
    """Refuse a lag of z where the fit could not allow for it."""
    if not data.slx_z:
        return
    name = data.z.names[data.slx_z[0]]
    if z_role != "z":
        raise ValueError(
            f"slx_vars has {name!r}, which is in yend, so its lag is endogenous too. "
            "Pass that lag as another column of yend, or use a control class such as "
            "ML_Endog_W with z_in_x=True."
        )
    if data.z_with_past:
        raise ValueError(
            f"With time_lag='system', W_{name} would carry each shock to {name} on to "
            "the neighbours' y, which the correction for the time lags and the long "
            f"run leave out. Use time_lag=True, or take {name!r} out of slx_vars."
        )
