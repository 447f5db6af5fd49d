"""What the GS2SLS classes refuse, with the reason, and what they warn of."""

from collections.abc import Callable, Mapping
from functools import wraps
from typing import Any, cast

import numpy as np

from .._base.notes import Note
from .._data.data import Data
from .._linalg.basis import orthonormal
from ..exceptions import SpecificationWarning
from .base import Constructor

_NO_CONTROL = "yend is instrumented, so there is no control term"
_ONE_COVARIANCE = (
    "its bias correction and criterion need independent errors with one variance. "
    "GS2SLS_Het allows for any other kind"
)
# The other classes' options, and why each has no place here.
HET_REFUSES = {
    "z_lag": f"{_NO_CONTROL} to filter. Its first stage may be dependent as it is",
    "control_degree": f"{_NO_CONTROL}. Add powers of the instruments to q instead",
}
MANY_IV_REFUSES = HET_REFUSES | {
    "time_lag": (
        "its bias correction takes the instruments as strictly exogenous, which last "
        "period's y is not. Use GS2SLS_Het"
    ),
    "robust": _ONE_COVARIANCE,
    "gwk": _ONE_COVARIANCE,
    "clusters": _ONE_COVARIANCE,
    "efficient": "under its equal variances, 2SLS is already the efficient GMM",
    "w_iv": (
        "its bias correction is a mean over the errors with W held fixed, which is "
        "wrong for a W that depends on them. Use GS2SLS_Het"
    ),
}


class _RefusedError(TypeError, ValueError):
    """An argument that the class does not have: a caller may catch either."""


def refusing(reasons: Mapping[str, str]) -> Callable[[Constructor], Constructor]:
    """Give the reason for each of these keywords, unless its value is None."""

    def decorate(constructor: Constructor) -> Constructor:
        @wraps(constructor)
        def checked(self: Any, *arguments: Any, **named: Any) -> None:
            for name, reason in reasons.items():
                if named.pop(name, None) is not None:
                    kind = type(self).__name__
                    raise _RefusedError(f"{kind} takes no {name}: {reason}.")
            constructor(self, *arguments, **named)

        return cast(Constructor, checked)

    return decorate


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
