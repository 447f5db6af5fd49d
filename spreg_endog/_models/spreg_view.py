"""This module presents a fit as the functions of ``spreg.diagnostics`` expect it."""

from types import SimpleNamespace

import numpy as np

from .._data.data import Data
from .._estimators.estimate import Estimate
from .._linalg.basis import r_factor, spanning


def condition_number(data: Data) -> float:
    """Return the condition number of the exogenous regressors, as spreg defines it.

    The columns are net of any fixed effects, and are scaled to unit length.
    """
    if not data.exogenous.k:
        return np.nan
    r = r_factor(data.within(data.exogenous.values))
    return float(np.linalg.cond(r / np.linalg.norm(r, axis=0)))


class _Count(float):
    """This number stands for spreg's `k`, which spreg reads in two senses.

    In `akaike` it is the number of parameters. In `white`, which calls int() on it, it
    is the number of columns of x.
    """

    columns: int

    def __int__(self) -> int:
        return self.columns


def spreg_view(
    data: Data, fit: Estimate, logll: float | None, n_params: int
) -> SimpleNamespace:
    """Return the attributes that those functions read from a regression.

    Under observation weights, the residuals are scaled to one variance. `x` is not,
    since the tests take it for the variables on which that variance may depend.
    """
    if data.absorbed is not None:
        raise ValueError(
            "spreg's tests do not allow for absorbed effects, which correlate the "
            "residuals. Use diagnostics() and condition_number, which do."
        )
    regressors = data.exogenous.values
    # The tests need one constant, and first.
    variables = data.unscaled.exogenous.values[:, : data.time_places.start]
    x = np.hstack([np.ones((data.n, 1)), variables])
    x = x[:, spanning(x)]
    u = (fit.xi - fit.xi.mean())[:, None]
    k = _Count(n_params)
    k.columns = x.shape[1]
    return SimpleNamespace(
        n=data.n,
        k=k,
        y=data.y[:, None].copy(),
        x=x,
        xtx=regressors.T @ regressors,
        u=u,
        utu=float(np.sum(u**2)),
        # Without one, spreg would quietly use the likelihood of least squares.
        logll=np.nan if logll is None else logll,
    )
