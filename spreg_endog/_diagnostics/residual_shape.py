"""Tests of the residuals' variance and shape, and spreg's view of a fit."""

from types import SimpleNamespace

import numpy as np
from spreg.diagnostics import jarque_bera

from .._base.typing import Array
from .._data.data import Data
from .._estimators.control.control_terms import ControlEstimate
from .._estimators.estimate import Estimate
from .._hypotheses.wald import HypothesisTest, NotApplicableError, zero_test
from .._linalg.basis import orthonormal, r_factor, spanning

KINDS = {"koenker": "Koenker", "breusch_pagan": "Breusch-Pagan", "white": "White"}
_MOST_ENTRIES = 200_000_000


def objection(data: Data, kind: str) -> str:
    """Why the test of this kind, or of "normality", fails under the model's errors."""
    if not data.covariance.clusters or kind == "koenker":
        return ""
    return "it needs errors that are independent within the clusters."


def _variance_depends_on(data: Data, fit: Estimate, kind: str) -> Array:
    x = _strictly_exogenous(data)[:, data.intercept.k :]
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


def _strictly_exogenous(data: Data) -> Array:
    """The constant, x and lagged x. Time lags hold past errors, so they stay out."""
    return data.exogenous.values[:, : data.time_places.start]


def _standardised(data: Data, fit: Estimate) -> tuple[Array | slice, Array]:
    """The rows that have a residual, and theirs at a common variance."""
    if data.absorbed is None:
        return slice(None), fit.xi
    return data.absorbed.standardised(fit.xi)


def heteroskedasticity(data: Data, fit: Estimate, kind: str) -> HypothesisTest:
    """That B'(e^2 - mean e^2) is zero, for a basis B of some centred variables.

    The last two kinds give spreg's numbers.
    """
    rows, e = _standardised(data, fit)
    columns = np.hstack([np.ones((data.n, 1)), _variance_depends_on(data, fit, kind)])
    basis = orthonormal(columns[rows]).q[:, 1:]
    if not basis.size:
        raise NotApplicableError("There is no variable for the variance to depend on.")
    if kind == "white" and basis.shape[1] > len(e) / 2:
        raise ValueError(
            f"White's test would fit {basis.shape[1]} products to {len(e)} rows. Use "
            "Koenker's."
        )
    if kind != "koenker":
        e = e - e.mean()
    squares = e**2 - np.mean(e**2)
    if kind == "koenker" and data.covariance.clusters:
        vm = _spread_under_ties(data, rows, basis, squares)
    else:
        # Breusch and Pagan take the errors to be normal.
        is_normal = kind == "breusch_pagan"
        variance = 2 * np.mean(e**2) ** 2 if is_normal else np.mean(squares**2)
        # Residuals within a group are correlated, and so are their squares.
        image = basis if data.absorbed is None else data.absorbed.correlated(basis, 2)
        vm = variance * basis.T @ image
    name = f"Heteroskedasticity ({KINDS[kind]})"
    return zero_test(name, "equal variances", squares @ basis, vm)


def _spread_under_ties(
    data: Data, rows: Array | slice, basis: Array, squares: Array
) -> Array:
    """s'Ks, for the rows' shares s of the score, which are left uncentred.

    Squares are skewed, and a variance centred on the sample would reject too often.
    """
    shares = np.zeros((data.n, basis.shape[1]))
    shares[rows] = basis * squares[:, None]
    return np.asarray(sum(tie.outer(shares) for tie in data.covariance.ties))


def normality(data: Data, fit: Estimate) -> HypothesisTest:
    """Jarque and Bera's test that the sums of e^3 and of e^4 - 3 are zero.

    For residuals with correlations r, their variances are 6 sum r^3 and 24 sum r^4.
    """
    name = "Normality (Jarque-Bera)"
    null = "normal errors"
    e = _standardised(data, fit)[1]
    e = ((e - e.mean()) / e.std())[:, None]
    if data.absorbed is None:
        statistic = jarque_bera(SimpleNamespace(u=e, n=len(e)))["jb"]
        return HypothesisTest(name, null, float(statistic), 2)
    ones = np.ones_like(e)
    moments = np.array([np.sum(e**3), np.sum(e**4 - 3)])
    variances = np.array(
        [
            6 * data.absorbed.correlated(ones, 3).sum(),
            24 * data.absorbed.correlated(ones, 4).sum(),
        ]
    )
    # The residuals of a group of two have no skew.
    varies = variances > 1e-9 * len(e)
    return zero_test(name, null, moments[varies], np.diag(variances[varies]))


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
    regressors = data.exogenous.values
    # The tests need one constant, and first.
    x = np.hstack([np.ones((data.n, 1)), _strictly_exogenous(data)])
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
