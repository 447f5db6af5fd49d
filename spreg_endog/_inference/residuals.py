"""Tests of the residuals' variance and shape, and spreg's view of a fit."""

from types import SimpleNamespace

import numpy as np
from spreg.diagnostics import jarque_bera

from .._base.typing import Array
from .._data.data import Data
from .._estimators.control.terms import ControlEstimate
from .._estimators.estimate import Estimate
from .._linalg.basis import orthonormal, r_factor, spanning
from .wald import HypothesisTest, NotApplicableError, zero_test

KINDS = {"koenker": "Koenker", "breusch_pagan": "Breusch-Pagan", "white": "White"}
_MOST_ENTRIES = 200_000_000


def _variance_depends_on(data: Data, fit: Estimate, kind: str) -> Array:
    x = data.exogenous.values[:, data.intercept.k : data.time_places.start]
    if kind == "koenker":
        given = data.z if isinstance(fit, ControlEstimate) else data.q
        return np.hstack([x, given.values])
    if kind == "breusch_pagan":
        return x**2
    x = orthonormal(np.hstack([np.ones((data.n, 1)), x])).q
    left, right = np.triu_indices(x.shape[1])
    if len(left) * data.n > _MOST_ENTRIES or len(left) > 5 * data.n:
        raise ValueError(
            f"White's test would take {len(left)} products of the regressors, too many "
            "for these data. Use Koenker's."
        )
    return x[:, left] * x[:, right]


def heteroskedasticity(data: Data, fit: Estimate, kind: str) -> HypothesisTest:
    """xi squared on some variables. The last two kinds give spreg's numbers."""
    rows, e = (
        (slice(None), fit.xi)
        if data.absorbed is None
        else data.absorbed.standardised(fit.xi)
    )
    columns = np.hstack([np.ones((data.n, 1)), _variance_depends_on(data, fit, kind)])
    q = orthonormal(columns[rows]).q[:, 1:]
    if not q.size:
        raise NotApplicableError("There is no variable for the variance to depend on.")
    if kind == "white" and q.shape[1] > len(e) / 2:
        raise ValueError(
            f"White's test would fit {q.shape[1]} products to {len(e)} rows. Use "
            "Koenker's."
        )
    e = e if kind == "koenker" else e - e.mean()
    squares = e**2 - np.mean(e**2)
    # Breusch and Pagan take the errors to be normal.
    size = 2 * np.mean(e**2) ** 2 if kind == "breusch_pagan" else np.mean(squares**2)
    # Residuals within a group are correlated, and so are their squares.
    spread = q.T @ (q if data.absorbed is None else data.absorbed.correlated(q, 2))
    name = f"Heteroskedasticity ({KINDS[kind]})"
    return zero_test(name, "equal variances", squares @ q, spread * size)


def normality(data: Data, fit: Estimate) -> HypothesisTest:
    name, null = "Normality (Jarque-Bera)", "normal errors"
    e = fit.xi if data.absorbed is None else data.absorbed.standardised(fit.xi)[1]
    e = ((e - e.mean()) / e.std())[:, None]
    if data.absorbed is None:
        return HypothesisTest(
            name, null, float(jarque_bera(SimpleNamespace(u=e, n=len(e)))["jb"]), 2
        )
    # The same, for correlated residuals. Those of a group of two have no skew.
    ones = np.ones_like(e)
    spread = np.array(
        [f * data.absorbed.correlated(ones, k).sum() for f, k in ((6, 3), (24, 4))]
    )
    live = spread > 1e-9 * len(e)
    return zero_test(
        name,
        null,
        np.array([np.sum(e**3), np.sum(e**4 - 3)])[live],
        np.diag(spread[live]),
    )


def condition_number(data: Data) -> float:
    """Of the exogenous regressors, net of any effects and scaled to unit length."""
    if not data.exogenous.k:
        return np.nan
    r = r_factor(data.within(data.exogenous.values))
    return float(np.linalg.cond(r / np.linalg.norm(r, axis=0)))


class _Count(float):
    """spreg reads `k` in two senses: in `akaike` as a number, the parameters, and in
    `white` through int(), as the columns of x."""

    columns: int

    def __int__(self) -> int:
        return self.columns


def spreg_view(
    data: Data, fit: Estimate, logll: float | None, n_params: int
) -> SimpleNamespace:
    """What the functions of spreg.diagnostics read from a regression."""
    if data.absorbed is not None:
        raise ValueError(
            "spreg's tests do not allow for absorbed effects, which correlate the "
            "residuals. Use diagnostics() and condition_number, which do."
        )
    own = data.exogenous.values
    # The tests need one constant, and first.
    x = np.hstack([np.ones((data.n, 1)), own])
    x, u = x[:, spanning(x)], (fit.xi - fit.xi.mean())[:, None]
    k = _Count(n_params)
    k.columns = x.shape[1]
    return SimpleNamespace(
        n=data.n,
        k=k,
        y=data.y[:, None].copy(),
        x=x,
        xtx=own.T @ own,
        u=u,
        utu=float(np.sum(u**2)),
        # Without one, spreg would quietly use the likelihood of least squares.
        logll=np.nan if logll is None else logll,
    )
