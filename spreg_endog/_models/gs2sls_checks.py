"""What the GS2SLS classes refuse, with the reason, and what they warn of."""

import numpy as np

from .._base.notes import Note
from .._data.data import Data
from .._linalg.basis import orthonormal
from ..exceptions import SpecificationWarning


def lags_among_yend(data: Data) -> list[Note]:
    """A warning for each yend that is W, or W squared, times one column of x.

    Such a column may have been rescaled or centred.
    """
    x = data.x.take(data.x.varies)
    if not (data.z.k and x.k):
        return []
    # The first rows nearly always clear a column.
    rows = slice(10_000)
    lags = np.hstack([lag.values[rows] for lag in x.lags(data.w, 2)])
    notes: list[Note] = []
    for name, yend in zip(data.z.names, data.z.values[rows].T, strict=True):
        centred = orthonormal((yend - yend.mean())[:, None])
        for place, lag in enumerate((lags - lags.mean(axis=0)).T):
            left = np.linalg.norm(centred.residual(lag))
            if left < 1e-5 * np.linalg.norm(lag):
                order, column = divmod(place, x.k)
                notes.append(_split_impact(name, x.names[column], order + 1))
                break
    return notes


def _split_impact(yend: str, x: str, order: int) -> Note:
    text = (
        f"{yend} in yend is a spatial lag of {x}, so the impacts of {x} leave it out, "
        f"and it gets a row of its own. Take it out of yend and pass slx_lags={order}, "
        f"slx_vars=[{x!r}]. If W is endogenous, w_iv instruments the lag."
    )
    return SpecificationWarning, text
